"""HetBP Gym: backpressure routing in multihop networks whose devices carry several radios."""

import gymnasium

from hetbp_gym.envs import rewards
from hetbp_gym.envs.graphs import GraphObservation, to_pyg
from hetbp_gym.envs.observations import LINK_FEATURES, QUEUE_FEATURES, SUBNODE_FEATURES
from hetbp_gym.factories import parallel_env, sb3_vec_env
from hetbp_gym.policies.exact import ExactScheduler, NotOptimalWarning
from hetbp_gym.policies.policy import Policy, Pooled
from hetbp_gym.policies.registry import get_policy, policy_names, simulate
from hetbp_gym.scenario.files import load_scenario, save_scenario
from hetbp_gym.scenario.generator import random_scenario
from hetbp_gym.scenario.network import CoBand, Link, Modality, Network, SharedChain
from hetbp_gym.scenario.scenario import Scenario
from hetbp_gym.scenario.traffic import Flow
from hetbp_gym.sim.result import Result
from hetbp_gym.sim.simulation import NoRouteWarning
from hetbp_gym.sim.view import SlotState

__all__ = [
    "LINK_FEATURES",
    "QUEUE_FEATURES",
    "SUBNODE_FEATURES",
    "CoBand",
    "ExactScheduler",
    "Flow",
    "GraphObservation",
    "Link",
    "Modality",
    "Network",
    "NoRouteWarning",
    "NotOptimalWarning",
    "Policy",
    "Pooled",
    "Result",
    "Scenario",
    "SharedChain",
    "SlotState",
    "get_policy",
    "load_scenario",
    "parallel_env",
    "policy_names",
    "random_scenario",
    "rewards",
    "save_scenario",
    "sb3_vec_env",
    "simulate",
    "to_pyg",
]

gymnasium.register(
    "HetMuNet-v0",
    entry_point="hetbp_gym.envs.single:HetMuNetEnv",
    vector_entry_point="hetbp_gym.envs.vector:HetMuNetVectorEnv",
)
