"""Trained agents for HetBP Gym, and the tools that turn your own models into policies.

`load` returns a shipped agent or a stored model as a policy, and `export` writes a trained model as
an ONNX file. `from_module` makes a policy of a PyTorch module, `RandomLGS` is a distribution over
schedules for policy gradients, and `GnnPolicy` is a GNN policy for Stable-Baselines3. The last
three are imported only when they are used, so the shipped agents run without PyTorch.
"""

from typing import TYPE_CHECKING, Any

from hetbp_agents.checkpoint import SHIPPED
from hetbp_agents.exporting.api import export
from hetbp_agents.loading import load
from hetbp_gym.extras import import_on_use, require_extra

if TYPE_CHECKING:
    from hetbp_agents.random_lgs import RandomLGS
    from hetbp_agents.sb3 import GnnPolicy
    from hetbp_agents.user_modules import from_module

__all__ = ["SHIPPED", "GnnPolicy", "RandomLGS", "export", "from_module", "load"]

_HOMES = {"GnnPolicy": "sb3", "RandomLGS": "random_lgs", "from_module": "user_modules"}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        libraries = ["torch", "torch_geometric"]
        if _HOMES[name] == "sb3":
            libraries.append("stable_baselines3")
        require_extra("learn", name, *libraries)
    return import_on_use(__name__, _HOMES, name)
