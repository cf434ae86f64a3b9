"""The base class of the Gymnasium and PettingZoo environments, which run one episode at a time."""

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, Self

import numpy as np

from hetbp_gym import checks
from hetbp_gym.checks import Array
from hetbp_gym.envs.running.adjusting import Adjustable
from hetbp_gym.envs.running.batch import Batch
from hetbp_gym.envs.running.episode import Episode
from hetbp_gym.envs.running.setup import Setup
from hetbp_gym.features.stage_graph import StageGraph
from hetbp_gym.policies.model_stage import ModelStage
from hetbp_gym.policies.policy import Policy
from hetbp_gym.scenario.scenario import Scenario
from hetbp_gym.sim.driver.result import Result
from hetbp_gym.sim.driver.simulation import Simulation
from hetbp_gym.sim.driver.slot_state import SlotState
from hetbp_gym.viewer.screen import Screen

_PLAYED: ContextVar[tuple[Episode, np.random.Generator] | None] = ContextVar("played", default=None)


@contextmanager
def standing_in(episode: Episode, generator: np.random.Generator) -> Iterator[None]:
    """Make an environment report on `episode`, in place of its own, within this context.

    A policy from `as_policy` runs outside the environment, but its model or an environment wrapper
    may still read `env.unwrapped`. They must then see the episode that the policy is running.
    """
    token = _PLAYED.set((episode, generator))
    try:
        yield
    finally:
        _PLAYED.reset(token)


class OneEpisodeEnv(Adjustable):
    """Methods for inspecting, forking and rendering the current episode."""

    np_random: Any

    def __init__(self, render_mode: str | None, setup: Setup) -> None:
        self._screen = Screen(render_mode)
        self.render_mode = render_mode
        self._setup = setup
        self._batch = Batch(self._setup, 1)

    @property
    def _played(self) -> tuple[Episode, np.random.Generator] | None:
        """The episode and generator that `standing_in` has set for this environment, if any."""
        played = _PLAYED.get()
        return played if played and played[0].setup is self._setup else None

    @property
    def _simulation(self) -> Simulation:
        return (self._played[0] if self._played else self._batch.episode(0)).simulation

    @property
    def scenario(self) -> Scenario:
        """The scenario of the current episode."""
        return self._simulation.scenario

    def slot_state(self) -> SlotState:
        """Return the unscaled arrays behind the current observation, valid until the next step."""
        return SlotState(self._simulation)

    def fork(self, seed: int | None) -> Self:
        """Return a copy of the environment with the same present and a resampled future.

        The copy has the same queues, link rates and history. Stepping it leaves the original
        unchanged. Use it for planning, where `copy.deepcopy` would reveal the true future.

        Args:
            seed: The seed of all later randomness, such as arrivals and fading. Forks with the
                same seed share their future. None keeps the true future.
        """
        own = self._batch.episodes[0]
        episode = self._played[0] if self._played else self._batch.episode(0)
        setup = copy.copy(self._setup)
        forked = episode.fork(setup, seed)
        shared = setup.view, setup.observation_space, self._simulation.graph
        memo = {id(each): each for each in shared} | {id(self._setup): setup}
        twin = copy.deepcopy(self, memo | ({id(own): forked} if own else {}))
        if self._played:
            twin._batch.take_over(forked)
        if (future := forked.simulation.future) is not None and seed is not None:
            twin.np_random = np.random.default_rng(future.seed)
        return twin

    def observe(self) -> StageGraph:
        """Return the observation graph behind the current observation, without padding.

        Raises:
            ValueError: Under the padded view, which has no observation graph.
        """
        if self._setup.view.stage is None:
            raise ValueError("observe() needs view='graph' or view='compact'")
        return self._setup.view.stage(self.slot_state())

    def _action_of(self, teacher: Policy) -> Array:
        checks.of_type("the teacher", teacher, Policy)
        episode = self._played[0] if self._played else self._batch.running(0)
        simulation, actions = episode.simulation, []
        for control in self._setup.controls:
            stage = getattr(teacher, control)
            if not isinstance(stage, ModelStage):
                raise ValueError(f"the teacher has no trained {control} stage")
            sight, y = stage.single_output(simulation)
            actions.append(self._setup.view.action_for(simulation, control, sight, y))
        return np.sum(actions, axis=0)

    def result(self) -> Result:
        """Return the episode's measures so far, in the form that `simulate` returns."""
        return self._simulation.result()

    def render(self) -> Any:
        """Draw the queues and the scheduled links of each layer.

        Returns:
            An array of shape (height, width, 3) if `render_mode` is "rgb_array", and else None.
        """
        return self._screen.render(self._simulation)

    def close(self) -> None:
        """Release the figure or window that rendering has opened."""
        self._screen.close()
