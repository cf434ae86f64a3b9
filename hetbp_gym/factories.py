"""What is imported only on request."""

import importlib.util
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from hetbp_gym.envs.parallel import HetMuNetParallelEnv
    from hetbp_gym.envs.sb3 import HetMuNetVecEnv


def require_extra(extra: str, purpose: str, *modules: str) -> None:
    """Say what to install if one of `modules` is missing."""
    for module in modules:
        if importlib.util.find_spec(module) is None:
            raise ImportError(
                f"{purpose} needs {module}, which is not installed. Install hetbp-gym with its "
                f'{extra!r} extra: in its checkout, pip install ".[{extra}]"'
            )


def import_on_use(package: str, homes: Mapping[str, str], name: str) -> Any:
    """For a package's `__getattr__`; `homes` gives the submodule of each name."""
    if name not in homes:
        raise AttributeError(f"module {package!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{package}.{homes[name]}"), name)


def parallel_env(**arguments: Any) -> "HetMuNetParallelEnv":
    """A PettingZoo environment with one agent for each device. It takes `gym.make`'s arguments."""
    from hetbp_gym.envs.parallel import HetMuNetParallelEnv

    return HetMuNetParallelEnv(**arguments)


def sb3_vec_env(num_envs: int = 1, **arguments: Any) -> "HetMuNetVecEnv":
    """The native vector environment as a Stable-Baselines3 `VecEnv`."""
    require_extra("learn", "sb3_vec_env", "stable_baselines3")
    from hetbp_gym.envs.sb3 import HetMuNetVecEnv

    return HetMuNetVecEnv(num_envs, **arguments)
