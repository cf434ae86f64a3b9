"""Learned stages for HetBP Gym: `hb.simulate(scenario, hetbp_agents.load("gnn-full"))`."""

from typing import TYPE_CHECKING, Any

from hetbp_agents.checkpoint import SHIPPED, load
from hetbp_gym.factories import require_extra

if TYPE_CHECKING:
    from hetbp_agents.sb3 import GnnPolicy

__all__ = ["SHIPPED", "GnnPolicy", "load"]


def __getattr__(name: str) -> Any:
    if name != "GnnPolicy":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    require_extra("learn", "GnnPolicy", "torch", "torch_geometric", "stable_baselines3")
    from hetbp_agents.sb3 import GnnPolicy

    return GnnPolicy
