"""Finding the environment inside its wrappers, and reproducing what each wrapper does.

An environment wrapper is identified by the classes that define its `step` and `reset`. A subclass
that adds only `observation` or `action` is therefore reproduced, and one with a `step` of its own
is refused.
"""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from hetbp_gym.envs.running.setup import Setup

Step = Callable[[Any], Any]

_STEPPING = ("step", "reset", "step_async", "step_wait", "observe")
# Environment wrappers that cannot change a decision, by package. They affect only rewards, infos,
# rendering or time limits, or they join several environments.
NO_EFFECT = {
    "gymnasium": """Wrapper VectorWrapper SyncVectorEnv RewardWrapper VectorRewardWrapper Autoreset
        NormalizeReward TimeLimit PassiveEnvChecker OrderEnforcing RecordEpisodeStatistics
        RenderCollection RecordVideo HumanRendering DictInfoToList""",
    "stable_baselines3": """VecEnv VecEnvWrapper DummyVecEnv Monitor VecMonitor VecCheckNan
        VecVideoRecorder""",
    "pettingzoo": """BaseWrapper BaseParallelWrapper OrderEnforcingWrapper AssertOutOfBoundsWrapper
        CaptureStdoutWrapper aec_to_parallel_wrapper parallel_to_aec_wrapper""",
    "supersuit": """gym_reward_lambda aec_reward_lambda black_death_par MarkovVectorEnv ConcatVecEnv
        SB3VecEnvWrapper""",
    "minari": "DataCollector",
    "hetbp_gym": "HetMuNetVecEnv",
}
_IDLE = {(package, name) for package, names in NO_EFFECT.items() for name in names.split()}


class Unwrapped(NamedTuple):
    """An environment's setup, with its wrappers as functions of observations and actions."""

    setup: Setup
    by_device: bool  # a PettingZoo environment
    observation_steps: list[Step]  # from the environment's observation to the model's
    action_steps: list[Step]  # from the model's action to the environment's


def unwrap(env: Any, ignore: Sequence[type] = ()) -> Unwrapped:
    """Take `env` apart, or raise a `ValueError` for a wrapper that cannot be reproduced."""
    layers = [env]
    while "_setup" not in getattr(layers[-1], "__dict__", {}):
        layers.append(_inner(layers[-1]))
    base = layers.pop()
    found = Unwrapped(base._setup, hasattr(base, "possible_agents"), [], [])
    for wrapper in layers:
        if not isinstance(wrapper, tuple(ignore)):
            _add_steps(wrapper, found)
    return found


def _inner(env: Any) -> Any:
    for name in ("env", "venv", "vector", "aec_env", "par_env", "envs", "vec_envs"):
        if (inner := getattr(env, "__dict__", {}).get(name)) is not None:
            return inner[0] if name.endswith("envs") else inner
    raise ValueError(
        f"as_policy cannot see a HetBP environment within {type(env).__name__}. Pass one that is "
        "made with the same arguments and wrappers by gym.make or hb.parallel_env"
    )


def _key(kind: type) -> tuple[str, str]:
    return kind.__module__.partition(".")[0], kind.__name__


def _add_steps(wrapper: Any, found: Unwrapped) -> None:
    """Add the function that reproduces `wrapper` to `found`, if it needs one, or refuse it."""
    lineage = type(wrapper).__mro__
    defining = (next((k for k in lineage if name in vars(k)), None) for name in _STEPPING)
    kinds = {_key(kind) for kind in defining if kind is not None} - _IDLE
    before, after = partial(found.observation_steps.insert, 0), found.action_steps.append
    names = {name for package, name in kinds if package in NO_EFFECT}
    ancestors = {name for package, name in map(_key, lineage) if package == "gymnasium"}
    batched = hasattr(wrapper, "num_envs")
    if len(names) < len(kinds) or vars(wrapper).keys() & set(_STEPPING):
        raise _refusal(wrapper)
    if "AddRenderObservation" in ancestors or (names and batched and ancestors and found.by_device):
        raise _refusal(wrapper)
    if "NormalizeObservation" in ancestors:
        if any(
            {"observation", "observations"} & {*vars(k)}
            for k in lineage
            if _key(k)[0] != "gymnasium"
        ):
            raise _refusal(wrapper)
        before(_Normalised(wrapper.obs_rms.mean, (wrapper.obs_rms.var + wrapper.epsilon) ** 0.5))
    elif names == {"VecNormalize"}:
        if wrapper.norm_obs:
            before(wrapper.normalize_obs)
    elif names == {"ObservationWrapper"}:
        before(_Method(wrapper, "observation"))
    elif names == {"ActionWrapper"}:
        after(_Method(wrapper, "action"))
    elif names and names <= {"VectorObservationWrapper", "VectorizeTransformObservation"}:
        before(_OnABatch(wrapper, "observations"))
    elif names == {"VectorActionWrapper"}:
        after(_OnABatch(wrapper, "actions"))
    elif names == {"gym_observation_lambda"}:
        before(_WithSpace(wrapper.change_observation_fn, wrapper.env.observation_space))
    elif names == {"gym_action_lambda"}:
        after(_WithSpace(wrapper.change_action_fn, wrapper.env.action_space))
    elif "NumpyToTorch" in ancestors and names <= {"NumpyToTorch", "ArrayConversion"}:
        before(partial(as_tensors, device=wrapper.device))
    elif names:
        raise _refusal(wrapper)


def _refusal(wrapper: Any) -> ValueError:
    name, held = type(wrapper).__name__, vars(wrapper)
    # SuperSuit's classes are general, and the name that a user knows is in what they hold.
    for key in ("modifier", "modifier_class", "change_observation_fn", "change_action_fn"):
        if key in held:
            origin = held[key] if hasattr(held[key], "__qualname__") else type(held[key])
            name += f" ({origin.__qualname__.partition('.')[0]})"
    return ValueError(
        f"as_policy cannot repeat what {name} does. Pass the environment without it, and a model "
        "that does that work itself, with a reset() if it has memory. If the wrapper changes "
        f"neither observations nor actions, pass ignore=[{type(wrapper).__name__}]"
    )


def _each(function: Callable[..., Any], value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _each(function, part) for key, part in value.items()}
    return function(value)


def as_tensors(observation: Any, device: Any) -> Any:
    """Convert an array, or a dictionary of arrays, to torch tensors on `device`."""
    import torch

    return _each(partial(torch.as_tensor, device=device), observation)


def with_batch_axis(observation: Any) -> Any:
    """Add a first axis of size 1 to an array, or to each array of a dictionary."""
    return _each(lambda part: part[None], observation)


@dataclass(frozen=True)
class _Normalised:
    mean: Any
    spread: Any

    def __call__(self, observation: Any) -> Any:
        return ((observation - self.mean) / self.spread).astype("float32")


@dataclass(frozen=True)
class _WithSpace:
    function: Callable[[Any, Any], Any]
    space: Any

    def __call__(self, value: Any) -> Any:
        return self.function(value, self.space)


@dataclass(frozen=True)
class _Method:
    """Calls a wrapper's method, such as `observation` or `action`."""

    wrapper: Any
    name: str

    def for_an_episode(self) -> "_Method":
        """Return a copy with its own wrapper, so that episodes share none of its state."""
        inner = self.wrapper.env
        return type(self)(copy.deepcopy(self.wrapper, {id(inner): inner}), self.name)

    def __call__(self, value: Any) -> Any:
        return getattr(self.wrapper, self.name)(value)


class _OnABatch(_Method):
    """Applies a vector wrapper's method to the value of a single episode.

    The method is called on two batches: copies of the value, and the value followed by zeros. If
    the results differ, the wrapper mixes environments and cannot be reproduced.
    """

    def __call__(self, value: Any) -> Any:
        count, transform = self.wrapper.num_envs, super().__call__
        alike = transform(_each(lambda part: np.stack([part] * count), value))
        alone = transform(_each(lambda p: np.stack([p, *[np.zeros_like(p)] * (count - 1)]), value))
        pairs = (
            [(alike[k], alone[k]) for k in alike] if isinstance(alike, dict) else [(alike, alone)]
        )
        if not all(np.allclose(rows, first[0], equal_nan=True) for rows, first in pairs):
            raise ValueError(
                f"as_policy cannot repeat what {type(self.wrapper).__name__} does, since its "
                "result for one environment depends on the others or on its place among them"
            )
        return _each(lambda part: part[0], alike)
