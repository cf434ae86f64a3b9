"""The vector environment behind Stable-Baselines3's `VecEnv` interface."""

import time
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from stable_baselines3.common.vec_env.base_vec_env import VecEnv, VecEnvIndices

from hetbp_gym.checks import Array
from hetbp_gym.envs.running.adjusting import Adjustable
from hetbp_gym.envs.running.setup import named_arguments
from hetbp_gym.envs.vector import HetMuNetVectorEnv
from hetbp_gym.features.catalogue import Choice
from hetbp_gym.policies.policy import Policy
from hetbp_gym.rewards import LinkRewardLike, RewardLike
from hetbp_gym.scenario.scenario import Scenario
from hetbp_gym.storage import PathLike


def _by_row(infos: dict[str, Any]) -> list[dict[str, Any]]:
    """Turn Gymnasium's dictionary of arrays into a dictionary for each environment."""
    arrays = {key: infos[key] for key in infos if not key.startswith(("_", "final_"))}
    columns = {key: each.tolist() if each.ndim == 1 else each for key, each in arrays.items()}
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


class HetMuNetVecEnv(VecEnv):
    """A `HetMuNetVectorEnv` behind Stable-Baselines3's `VecEnv` interface.

    Make it with `sb3_vec_env`. It reports each episode's return and length as Stable-Baselines3's
    `Monitor` does, so it needs no such environment wrapper. `HetMuNetEnv` describes the arguments
    from `scenario` on in full.

    Args:
        num_envs: The number of environments.
        render_mode: None, "rgb_array" or "human".
        threads: The number of threads that share a step. None means one for each core, but no
            more than `OMP_NUM_THREADS`.
        scenario: One scenario, or the path of its file, in place of random scenarios.
        scenarios: A list of scenarios or paths, or a function from a seed to a scenario.
        reseed: Whether a given scenario gets new arrivals and fading at each reset.
        shuffle: Whether a reset picks from the list `scenarios` at random, or else takes the next.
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
    """

    def __init__(
        self,
        num_envs: int = 1,
        *,
        render_mode: str | None = None,
        threads: int | None = None,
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
        if hetero is True:
            raise ValueError("Stable-Baselines3's buffers cannot hold the heterogeneous graph")
        self.vector = vector = HetMuNetVectorEnv(
            num_envs,
            render_mode,
            autoreset_mode="SameStep",
            threads=threads,
            **named_arguments(locals()),
            **settings,
        )
        self._returns, self._lengths = np.zeros(num_envs), np.zeros(num_envs, int)
        self._started = time.monotonic()
        super().__init__(num_envs, vector.single_observation_space, vector.single_action_space)

    def reset(self) -> Any:
        """Start new episodes, with any seeds and options set before, and return observations."""
        observations, batched = self.vector.reset(seed=self._seeds, options=self._options)
        self.reset_infos = _by_row(batched)
        self._returns[:], self._lengths[:] = 0, 0
        self._reset_seeds()
        self._reset_options()
        return observations

    def step_async(self, actions: Array) -> None:
        """Store the actions for `step_wait`, which does the work.

        Args:
            actions: An action for each environment, with a first axis of length `num_envs`.
        """
        self._actions = actions

    def step_wait(self) -> Any:
        """Apply the stored actions, and restart at once each episode that ends.

        Returns:
            The observations, the rewards, whether each episode ended, and a list of infos. The
            info of an ended episode has its measures, `terminal_observation` and `episode`.
        """
        observations, rewards, terminated, truncated, batched = self.vector.step(self._actions)
        ended = terminated | truncated
        self._returns += rewards
        self._lengths += 1
        infos = [info | {"TimeLimit.truncated": False} for info in _by_row(batched)]
        for row in np.flatnonzero(ended):
            infos[row] |= {
                **_by_row(batched["final_info"])[row],
                "TimeLimit.truncated": bool(truncated[row]),
                "terminal_observation": batched["final_obs"][row],
                "episode": {
                    "r": self._returns.item(row),
                    "l": self._lengths.item(row),
                    "t": time.monotonic() - self._started,
                },
            }
            self._returns[row], self._lengths[row] = 0, 0
        return observations, rewards.astype(np.float32), ended, infos

    def close(self) -> None:
        """Release the figures that rendering has opened."""
        self.vector.close()

    def get_images(self) -> Any:
        """Return a picture of each environment, if `render_mode` is "rgb_array"."""
        return self.vector.render()

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        """Return a list with an attribute's value for each environment.

        Args:
            attr_name: The attribute. Only "scenario" differs between the environments.
            indices: The environments to ask, as a number or a list. None means all.
        """
        if attr_name == "scenario":
            return [self.vector.scenarios()[row] for row in self._get_indices(indices)]
        name = f"single_{attr_name}" if attr_name.endswith("_space") else attr_name
        return [getattr(self.vector, name) for _ in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        """Change a setting of the scenarios in all the environments, from their next episode on.

        Args:
            attr_name: The setting, such as "rate".
            value: Its new value. A list counts as one value.
            indices: Must be None, because the environments share their settings.
        """
        if indices is not None:
            raise ValueError("these environments share their attributes; leave out indices")
        Adjustable.set_attr(self.vector, attr_name, value)  # here a list is one value

    def env_method(
        self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any
    ) -> list[Any]:
        """Return a list with the result of a method for each environment.

        Args:
            method_name: "result" or "render".
            *args: Ignored, since neither method takes arguments.
            indices: The environments to ask, as a number or a list. None means all.
            **kwargs: Ignored.
        """
        methods = {"result": self.vector.results, "render": self.vector.render}
        if method_name not in methods:
            raise AttributeError(f"env_method offers 'result' and 'render', not {method_name!r}")
        values = methods[method_name]()
        return [values[row] for row in self._get_indices(indices)]

    def env_is_wrapped(self, wrapper_class: type, indices: VecEnvIndices = None) -> list[bool]:
        """Return, for each environment, whether it behaves as if it had an environment wrapper.

        Args:
            wrapper_class: The wrapper's class. The answer is true only for `Monitor`.
            indices: The environments to ask, as a number or a list. None means all.
        """
        # SB3 asks for `Monitor` to learn whether infos carry "episode", and they do.
        return [wrapper_class.__name__ == "Monitor" for _ in self._get_indices(indices)]
