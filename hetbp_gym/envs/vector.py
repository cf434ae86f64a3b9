"""The native vector environment behind `gym.make_vec`."""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium.utils import seeding
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from hetbp_gym import checks
from hetbp_gym.checks import Array
from hetbp_gym.envs.running.adjusting import Adjustable
from hetbp_gym.envs.running.batch import Batch
from hetbp_gym.envs.running.episode import Episode
from hetbp_gym.envs.running.lockstep import Lockstep
from hetbp_gym.envs.running.setup import Setup
from hetbp_gym.envs.running.sources import PortableSpec
from hetbp_gym.envs.running.threads import thread_count
from hetbp_gym.envs.single import Observation
from hetbp_gym.scenario.scenario import Scenario
from hetbp_gym.sim.driver.result import Result
from hetbp_gym.viewer.screen import RENDER_METADATA, Screen

Options = dict[str, Any] | None
Transition = tuple[Observation, Array, Array, Array, dict[str, Any]]


class HetMuNetVectorEnv(PortableSpec, Adjustable, VectorEnv):
    """`num_envs` copies of `HetMuNetEnv`, with its arguments, stepped in compiled code.

    For equal seeds and actions it gives what `SyncVectorEnv` gives. `autoreset_mode` is
    "NextStep", "SameStep" or "Disabled". `threads` share each step; by default there is one for
    each core, within `OMP_NUM_THREADS`.
    """

    metadata = {**RENDER_METADATA, "autoreset_mode": AutoresetMode.NEXT_STEP}  # noqa: RUF012

    def __init__(
        self,
        num_envs: int = 1,
        render_mode: str | None = None,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        max_episode_steps: int | None = None,
        threads: int | None = None,
        **arguments: Any,
    ) -> None:
        if max_episode_steps is not None:
            raise ValueError("set the length of an episode with slots=, not max_episode_steps=")
        name = getattr(autoreset_mode, "value", autoreset_mode)
        checks.one_of("autoreset_mode", name, (each.value for each in AutoresetMode))
        self.metadata = {**self.metadata, "autoreset_mode": AutoresetMode(name)}
        self.num_envs = size = checks.whole("num_envs", num_envs, 1, 10_000)
        self.render_mode, self.threads = render_mode, thread_count(threads)
        self._screens = [Screen(render_mode) for _ in range(size)]
        self._setup = setup = Setup(**arguments)
        self._batch = Batch(setup, size)
        self._lockstep: Lockstep | None = None
        self._generators = [seeding.np_random()[0] for _ in range(size)]
        self.single_observation_space = setup.observation_space
        self.single_action_space = setup.action_space
        self.observation_space = batch_space(setup.observation_space, size)
        self.action_space = batch_space(setup.action_space, size)
        self.action_slices = setup.view.action_slices

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_lockstep": None}

    def reset(
        self,
        *,
        seed: int | Sequence[int | None] | None = None,
        options: Options | Sequence[Options] = None,
    ) -> tuple[Observation, dict[str, Any]]:
        """Environment i gets `seed + i`. A list gives each its own seed, or its own options.

        With `options={"reset_mask": mask}`, the episodes where it is false go on.
        `np_random_seed` is the seed of environment 0.
        """
        batch, everyone = self._batch, range(self.num_envs)
        if seed is not None and not isinstance(seed, Sequence):
            seed = [checks.whole("seed", seed) + row for row in everyone]
        seeds = [None if s is None else checks.whole("seed", s) for s in self._each("seed", seed)]
        chosen, own_options = self._chosen(options), self._each("options", options)
        kept = [row for row in everyone if row not in chosen and batch.episode(row)]
        episodes = {row: self._new_episode(row, seeds[row], own_options[row]) for row in chosen}
        frames = batch.observer.new_frames()
        infos: dict[str, Any] = {}
        self._lockstep = None
        super().reset(seed=seeds[0] if 0 in episodes else None)
        for row, episode in episodes.items():
            if seeds[row] is not None:
                self._generators[row] = seeding.np_random(seeds[row])[0]
            batch.reset(row, episode, frames)
            self._add_info(infos, batch.info(row), row)
        for row in kept:
            batch.observe(row, frames)
        return batch.observer.assemble(frames, slice(None)), infos

    def _chosen(self, options: object) -> list[int]:
        if not isinstance(options, dict) or "reset_mask" not in options:
            return list(range(self.num_envs))
        mask = checks.numeric_array("reset_mask", options["reset_mask"], (self.num_envs,))
        if mask.dtype != bool:
            raise ValueError(f"reset_mask must hold bools, not {mask.dtype}")
        return np.flatnonzero(mask).tolist()

    def _each(self, name: str, value: Any) -> list[Any]:
        values = list(value) if isinstance(value, Sequence) else [value] * self.num_envs
        if len(values) != self.num_envs:
            raise ValueError(f"{name} needs {self.num_envs} entries, one for each environment")
        return values

    def _new_episode(self, row: int, seed: int | None = None, options: Options = None) -> Episode:
        scenario = self._setup.scenario_for(seed, self._generators[row], options)
        return Episode.start(self._setup, scenario)

    def step(self, actions: Array) -> Transition:
        self._setup.store(actions, self._batch.actions)
        if self.metadata["autoreset_mode"] is AutoresetMode.DISABLED:
            for row in range(self.num_envs):
                self._batch.running(row)
        # Its pointers are good again only if the step ends well; otherwise it is built anew.
        lockstep, self._lockstep = self._lockstep or Lockstep(self._batch, self.threads), None
        transition = self._step(lockstep)
        self._lockstep = lockstep
        return transition

    def _step(self, lockstep: Lockstep) -> Transition:
        batch, size = self._batch, self.num_envs
        frames, slots = batch.observer.new_frames(), np.empty(size, np.int64)
        lockstep.step(frames, slots)

        infos: dict[str, Any] = {"slot": slots, "_slot": np.ones(size, bool)}
        for name, value in batch.unfinished().items():
            infos |= {name: np.full(size, value), f"_{name}": np.ones(size, bool)}
        terminated, truncated, restarted = (np.zeros(size, bool) for _ in range(3))
        left = np.flatnonzero(slots < 0).tolist()
        for row in left:
            if batch.episode(row).over:
                batch.reset(row, self._new_episode(row), frames)
                restarted[row] = True
            else:
                batch.step(row, frames)
                terminated[row], truncated[row] = batch.episode(row).ending
        rewards = np.where(restarted, 0.0, batch.team_rewards())
        resets_at_once = self.metadata["autoreset_mode"] is AutoresetMode.SAME_STEP
        for row in left:
            if batch.episode(row).over and resets_at_once:
                last = copy.deepcopy(batch.observer.assemble(frames, row))
                self._add_info(infos, {"final_obs": last, "final_info": batch.info(row)}, row)
                batch.reset(row, self._new_episode(row), frames)
            self._add_info(infos, batch.info(row), row)
            lockstep.follow(row)
        observations = batch.observer.assemble(frames, slice(None))
        return observations, rewards, terminated, truncated, infos

    def set_attr(self, name: str, value: Any) -> None:
        """For all environments. Gymnasium takes a list for one value each, which is refused."""
        if isinstance(value, list | tuple) and len(value) == self.num_envs:
            raise ValueError(
                f"these environments share their {name}. If all are to have this list, assign "
                f"env.unwrapped.{name}"
            )
        super().set_attr(name, value)

    def results(self) -> list[Result]:
        """The measures so far of each environment's current episode."""
        return [self._batch.episode(row).simulation.result() for row in range(self.num_envs)]

    def scenarios(self) -> list[Scenario]:
        """The scenario of each environment's current episode."""
        return [self._batch.episode(row).simulation.scenario for row in range(self.num_envs)]

    def render(self) -> Any:
        simulations = (self._batch.episode(row).simulation for row in range(self.num_envs))
        return tuple(map(Screen.render, self._screens, simulations))

    def close_extras(self, **kwargs: Any) -> None:
        for screen in self._screens:
            screen.close()
