"""The faces for other libraries, which are imported only on request."""

from typing import TYPE_CHECKING, Any

from hetbp_gym.extras import require_extra

if TYPE_CHECKING:
    from hetbp_gym.envs.parallel import HetMuNetParallelEnv
    from hetbp_gym.envs.sb3 import HetMuNetVecEnv


def parallel_env(**arguments: Any) -> "HetMuNetParallelEnv":
    """A PettingZoo environment with one agent for each device. It takes `gym.make`'s arguments."""
    from hetbp_gym.envs.parallel import HetMuNetParallelEnv

    return HetMuNetParallelEnv(**arguments)


def sb3_vec_env(num_envs: int = 1, **arguments: Any) -> "HetMuNetVecEnv":
    """The native vector environment as a Stable-Baselines3 `VecEnv`."""
    require_extra("learn", "sb3_vec_env", "stable_baselines3")
    from hetbp_gym.envs.sb3 import HetMuNetVecEnv

    return HetMuNetVecEnv(num_envs, **arguments)
