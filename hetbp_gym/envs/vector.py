"""The native vector environment behind `gym.make_vec`."""

import copy
from collections.abc import Callable, Sequence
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
from hetbp_gym.envs.running.setup import Setup, named_arguments
from hetbp_gym.envs.running.sources import PortableSpec
from hetbp_gym.envs.running.threads import thread_count
from hetbp_gym.envs.single import Observation
from hetbp_gym.features.catalogue import Choice
from hetbp_gym.policies.policy import Policy
from hetbp_gym.rewards import LinkRewardLike, RewardLike
from hetbp_gym.scenario.scenario import Scenario
from hetbp_gym.sim.driver.result import Result
from hetbp_gym.storage import PathLike
from hetbp_gym.viewer.screen import RENDER_METADATA, Screen

Options = dict[str, Any] | None
Transition = tuple[Observation, Array, Array, Array, dict[str, Any]]


class HetMuNetVectorEnv(PortableSpec, Adjustable, VectorEnv):
    """A batch of `HetMuNetEnv` environments that are stepped together.

    Make it with `gym.make_vec("HetMuNet-v0", num_envs, ...)`. Observations, actions and rewards
    have a first axis of length `num_envs`. For the same seeds and actions, it gives what
    Gymnasium's `SyncVectorEnv` gives. Under the padded view, and the graph view of the scheduler
    with the features of `FEATURES`, the whole batch is stepped in compiled code, on several
    threads. `HetMuNetEnv` describes the arguments from `scenario` on in full.

    Args:
        num_envs: The number of environments.
        render_mode: None, "rgb_array" or "human".
        autoreset_mode: When an episode that has ended is replaced: "NextStep", "SameStep" or
            "Disabled", or the same as a Gymnasium `AutoresetMode`.
        max_episode_steps: Must be None. Set the length of an episode with `slots`.
        threads: The number of threads that share a step. None means one for each core, but no
            more than `OMP_NUM_THREADS`.
        scenario: One scenario, or the path of its file, in place of random scenarios.
        scenarios: A list of scenarios or paths, or a function from a seed to a scenario.
        reseed: Whether a given scenario gets new arrivals and fading at each reset.
        shuffle: Whether a reset picks from the list `scenarios` at random. With False, the
            environments share out the list: number `i` takes the entries `i`, `i + num_envs` and
            so on. Those of a `SyncVectorEnv` would each run through all of it.
        control: The controlled stage, or a list of stages.
        policy: The policy, or its name, whose stages the actions adjust.
        slots_per_step: The number of slots for which an action is held.
        reward: A reward's name, a dictionary of names and weights, or a function of a `Step`.
        link_rewards: Whether `info` has a reward for each link, or a function that computes it.
        terminate: Whether the last slot terminates an episode, instead of truncating it.
        view: The layout of observations and actions: "padded", "graph" or "compact".
        features: The features of each node, under the graph and compact views.
        rivals: The number of conflict neighbours of each node, under the graph view.
        interferers: The number of interferers of each node, under the graph view.
        hetero: Whether `to_pyg` gives the heterogeneous graph, under the graph view.
        actions: "continuous", "discrete" or "coefficients".
        training: Whether to map every seed to a scenario that no evaluation uses.
        structure: Whether the padded view includes the arrays of indices.
        headroom: A factor on the room for links and interfering pairs in padded arrays.
        constant_info: Whether `info` has the same keys at every step.
        **settings: Arguments of `random_scenario`, such as `num_devices`, `traffic` and `slots`.

    Example:
        >>> import gymnasium as gym
        >>> import numpy as np
        >>> envs = gym.make_vec("HetMuNet-v0", num_envs=4, num_devices=20)
        >>> observations, infos = envs.reset(seed=0)
        >>> observations, rewards, *_ = envs.step(np.zeros(envs.action_space.shape))
        >>> observations["links"].shape, rewards.shape
        ((4, 990, 10), (4,))
    """

    metadata = {**RENDER_METADATA, "autoreset_mode": AutoresetMode.NEXT_STEP}  # noqa: RUF012

    def __init__(
        self,
        num_envs: int = 1,
        render_mode: str | None = None,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        max_episode_steps: int | None = None,
        threads: int | None = None,
        *,
        scenario: Scenario | PathLike | None = None,
        scenarios: Sequence[Scenario | PathLike] | Callable[[int], Scenario] | None = None,
        reseed: bool = False,
        shuffle: bool = True,
        control: str | Sequence[str] = "scheduler",
        policy: Policy | str = "reference",
        slots_per_step: int | None = None,
        reward: RewardLike = "backlog",
        link_rewards: LinkRewardLike = False,
        terminate: bool = False,
        view: str = "padded",
        features: Choice = None,
        rivals: int | None = None,
        interferers: int = 0,
        hetero: bool = False,
        actions: str = "continuous",
        training: bool = False,
        structure: bool = True,
        headroom: float = 1.0,
        constant_info: bool | None = None,
        **settings: Any,
    ) -> None:
        if max_episode_steps is not None:
            raise ValueError("set the length of an episode with slots=, not max_episode_steps=")
        name = getattr(autoreset_mode, "value", autoreset_mode)
        checks.one_of("autoreset_mode", name, (each.value for each in AutoresetMode))
        self.metadata = {**self.metadata, "autoreset_mode": AutoresetMode(name)}
        self.num_envs = size = checks.whole("num_envs", num_envs, 1, 10_000)
        self.render_mode, self.threads = render_mode, thread_count(threads)
        self._screens = [Screen(render_mode) for _ in range(size)]
        self._setup = setup = Setup(**named_arguments(locals()), **settings)
        setup.share_turns(size)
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
        """Start new episodes in all the environments, or in some.

        Args:
            seed: A number, of which environment `i` gets `seed + i`, or a list with a seed for
                each. `np_random_seed` is then the seed of environment 0.
            options: The options of `HetMuNetEnv.reset`, for all environments or as a list with
                an entry for each. With `{"reset_mask": mask}`, only the environments where the
                Boolean array `mask` is true are reset, and the others continue.

        Returns:
            The observations and `infos` of all the environments.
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
        self._add_link_rewards(infos)
        return batch.observer.assemble(frames, slice(None)), infos

    def _add_link_rewards(self, infos: dict[str, Any]) -> None:
        if (rewards := self._batch.link_rewards()) is not None:
            infos |= {"link_rewards": rewards, "_link_rewards": np.ones(self.num_envs, bool)}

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
        scenario = self._setup.scenario_for(seed, self._generators[row], options, row)
        return Episode.start(self._setup, scenario)

    def step(self, actions: Array) -> Transition:
        """Apply an action in each environment, and simulate up to its next decision.

        Args:
            actions: An element of `action_space`, whose first axis has length `num_envs`.

        Returns:
            The observations, rewards, `terminated`, `truncated` and `infos`, each with an entry
            for every environment.
        """
        self._setup.store(actions, self._batch.actions)
        if self.metadata["autoreset_mode"] is AutoresetMode.DISABLED:
            for row in range(self.num_envs):
                self._batch.running(row)
        # A step that raises may leave the lockstep's pointers stale, so it is then rebuilt.
        lockstep, self._lockstep = self._lockstep or Lockstep(self._batch, self.threads), None
        transition = self._step(lockstep)
        self._lockstep = lockstep
        return transition

    def _step(self, lockstep: Lockstep) -> Transition:
        batch, size = self._batch, self.num_envs
        frames, slots = batch.observer.new_frames(), np.empty(size, np.int64)
        batch.note_offers()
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
        self._add_link_rewards(infos)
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
        """Change a setting of the scenarios in all the environments, from their next episode on.

        Args:
            name: The setting, such as "rate".
            value: Its new value, which all the environments share.

        Raises:
            ValueError: If `value` is a list or tuple of length `num_envs`, which Gymnasium would
                take as a value for each environment.
        """
        if isinstance(value, list | tuple) and len(value) == self.num_envs:
            raise ValueError(
                f"these environments share their {name}. If all are to have this list, assign "
                f"env.unwrapped.{name}"
            )
        super().set_attr(name, value)

    def results(self) -> list[Result]:
        """Return the measures so far of each environment's current episode."""
        return [self._batch.episode(row).simulation.result() for row in range(self.num_envs)]

    def scenarios(self) -> list[Scenario]:
        """Return the scenario of each environment's current episode."""
        return [self._batch.episode(row).simulation.scenario for row in range(self.num_envs)]

    def render(self) -> Any:
        """Return a tuple with what `HetMuNetEnv.render` gives for each environment."""
        simulations = (self._batch.episode(row).simulation for row in range(self.num_envs))
        return tuple(map(Screen.render, self._screens, simulations))

    def close_extras(self, **kwargs: Any) -> None:
        """Release the figures that rendering has opened. Gymnasium's `close` calls this.

        Args:
            **kwargs: Ignored.
        """
        for screen in self._screens:
            screen.close()
