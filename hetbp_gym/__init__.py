"""HetBP Gym: backpressure routing in multihop networks whose devices carry several radios.

Importing this package registers the Gymnasium environment "HetMuNet-v0", and one for each benchmark
task. These are the usual starting points:

- `random_scenario` and `import_scenario` make a network with its traffic.
- `simulate` runs a policy on a scenario, and returns its delay, goodput and other measures.
- `gymnasium.make("HetMuNet-v0")`, `sb3_vec_env` and `parallel_env` make environments.
- `as_policy` turns a model that was trained in an environment into a policy.

The package `hetbp_agents` has the trained agents, and `hetbp_train` has training and evaluation.
"""

from typing import TYPE_CHECKING, Any

import gymnasium

from hetbp_gym import extras, rewards
from hetbp_gym.envs.conversions import GraphObservation, to_action, to_pyg
from hetbp_gym.envs.replay.controller import as_policy
from hetbp_gym.envs.running.setup import SeedWarning
from hetbp_gym.envs.views.padded_layout import LINK_FEATURES, QUEUE_FEATURES, SUBNODE_FEATURES
from hetbp_gym.factories import parallel_env, sb3_vec_env
from hetbp_gym.features.catalogue import COMMODITY_FEATURES, FEATURES, TASK_FEATURES, Feature
from hetbp_gym.features.edges import EDGE_FEATURES
from hetbp_gym.features.stage_graph import StageGraph
from hetbp_gym.features.stage_view import StageView
from hetbp_gym.policies.biases import CostBias
from hetbp_gym.policies.exact import ExactScheduler, NotOptimalWarning
from hetbp_gym.policies.model_stage import ModelStage
from hetbp_gym.policies.policy import Policy, Pooled
from hetbp_gym.policies.registry import get_policy, policy_names
from hetbp_gym.policies.rules import Rule
from hetbp_gym.policies.running import simulate
from hetbp_gym.policies.side_by_side import simulate_many
from hetbp_gym.scenario.dynamics import (
    Dynamics,
    Failures,
    Outage,
    RandomWalk,
    RandomWaypoint,
    RecordedMovement,
)
from hetbp_gym.scenario.generator import random_flows, random_scenario
from hetbp_gym.scenario.impairments import ControlCost, Loss
from hetbp_gym.scenario.modalities import CoBand, Interferers, Modality, SharedChain
from hetbp_gym.scenario.network import Link, Network
from hetbp_gym.scenario.own_channel import ChannelState
from hetbp_gym.scenario.radio import Band, LinkBudget
from hetbp_gym.scenario.scenario import Scenario
from hetbp_gym.scenario.tasks import TASKS
from hetbp_gym.scenario.traffic import Flow, RecordedRates
from hetbp_gym.scenario.wardens import Warden
from hetbp_gym.sim.driver.forks import KnownFutureWarning
from hetbp_gym.sim.driver.reception import Air
from hetbp_gym.sim.driver.result import Result
from hetbp_gym.sim.driver.simulation import NoRouteWarning
from hetbp_gym.sim.driver.slot_state import Fork, SlotState
from hetbp_gym.user_models.memory import NoResetWarning

if TYPE_CHECKING:
    from hetbp_gym.bounding.api import bounds
    from hetbp_gym.importing.api import import_scenario
    from hetbp_gym.importing.exchange import from_networkx, to_networkx
    from hetbp_gym.scenario.loading import load_scenario
    from hetbp_gym.scenario.saving import save_scenario

__all__ = [
    "COMMODITY_FEATURES",
    "EDGE_FEATURES",
    "FEATURES",
    "LINK_FEATURES",
    "QUEUE_FEATURES",
    "SUBNODE_FEATURES",
    "TASKS",
    "TASK_FEATURES",
    "Air",
    "Band",
    "ChannelState",
    "CoBand",
    "ControlCost",
    "CostBias",
    "Dynamics",
    "ExactScheduler",
    "Failures",
    "Feature",
    "Flow",
    "Fork",
    "GraphObservation",
    "Interferers",
    "KnownFutureWarning",
    "Link",
    "LinkBudget",
    "Loss",
    "Modality",
    "ModelStage",
    "Network",
    "NoResetWarning",
    "NoRouteWarning",
    "NotOptimalWarning",
    "Outage",
    "Policy",
    "Pooled",
    "RandomWalk",
    "RandomWaypoint",
    "RecordedMovement",
    "RecordedRates",
    "Result",
    "Rule",
    "Scenario",
    "SeedWarning",
    "SharedChain",
    "SlotState",
    "StageGraph",
    "StageView",
    "Warden",
    "as_policy",
    "bounds",
    "from_networkx",
    "get_policy",
    "import_scenario",
    "load_scenario",
    "parallel_env",
    "policy_names",
    "random_flows",
    "random_scenario",
    "rewards",
    "save_scenario",
    "sb3_vec_env",
    "simulate",
    "simulate_many",
    "to_action",
    "to_networkx",
    "to_pyg",
]

# The file readers and solvers take a tenth of the time to import, and many programs never use them.
_ON_FIRST_USE = {
    **dict.fromkeys(("from_networkx", "to_networkx"), "importing.exchange"),
    "bounds": "bounding.api",
    "import_scenario": "importing.api",
    "load_scenario": "scenario.loading",
    "save_scenario": "scenario.saving",
}


def __getattr__(name: str) -> Any:
    return extras.import_on_use(__name__, _ON_FIRST_USE, name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


for _name, _settings in {
    "HetMuNet-v0": {},
    **{t.env_id: t.settings | ({"reward": t.reward} if t.reward else {}) for t in TASKS.values()},
}.items():
    gymnasium.register(
        _name,
        entry_point="hetbp_gym.envs.single:HetMuNetEnv",
        vector_entry_point="hetbp_gym.envs.vector:HetMuNetVectorEnv",
        kwargs=_settings,
    )
