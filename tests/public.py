"""The public names: those in each `__all__`, and the classes of what they return."""

import inspect
import pkgutil

import hetbp_agents
import hetbp_gym as hb
import hetbp_train

_RETURNED = (
    "hetbp_gym.bounding.api.Bounds",
    "hetbp_gym.envs.parallel.HetMuNetParallelEnv",
    "hetbp_gym.envs.sb3.HetMuNetVecEnv",
    "hetbp_gym.envs.single.HetMuNetEnv",
    "hetbp_gym.envs.vector.HetMuNetVectorEnv",
    "hetbp_gym.importing.api.Imported",
    "hetbp_gym.importing.report.ImportReport",
    "hetbp_gym.scenario.tasks.BenchmarkTask",
    "hetbp_gym.sim.data.layered_graph.LayeredGraph",
    "hetbp_gym.sim.driver.result.ClassResult",
    "hetbp_gym.sim.driver.result.FlowResult",
    "hetbp_gym.sim.driver.result.Signalling",
)
_LISTED = [
    f"{module.__name__}.{name}"
    for module in (hb, hb.rewards, hetbp_agents, hetbp_train)
    for name in module.__all__
    if name != "rewards"
]
_VALUES = {name: pkgutil.resolve_name(name) for name in (*_LISTED, *_RETURNED)}

DEFINITIONS = {k: v for k, v in _VALUES.items() if inspect.isclass(v) or inspect.isfunction(v)}
CONSTANTS = [name for name in _VALUES if name not in DEFINITIONS]


def with_members():
    """Each public class and function, and the methods and properties that we give those classes."""
    found = dict(DEFINITIONS)
    for path, value in DEFINITIONS.items():
        for base in reversed(getattr(value, "__mro__", ())):
            for name, member in vars(base).items() if base.__module__.startswith("hetbp_") else ():
                function = getattr(member, "__func__", member)
                is_code = inspect.isfunction(function) or hasattr(member, "fget")
                if not name.startswith("_") and (is_code or hasattr(member, "func")):
                    found[f"{path}.{name}"] = function
    return found
