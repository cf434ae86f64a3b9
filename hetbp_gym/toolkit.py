"""The simulator's internal names that `hetbp_agents` and `hetbp_train` use, in one place.

They make the shipped agents and the trainers faster, but offer no feature or effect that a user's
`ModelStage` lacks. This module is not public, and may change in any release.
"""

# ruff: noqa: F401
from hetbp_gym.compiling import IS_PLAIN, Handle, entry, kernel
from hetbp_gym.envs.conversions import stage_graph
from hetbp_gym.envs.running.sources import as_scenario
from hetbp_gym.envs.views.actions import BIAS_RANGE, OUTPUT_RANGE
from hetbp_gym.features import joint, modality, power, routing, scheduler
from hetbp_gym.features.bias import TOPOLOGY_FEATURES
from hetbp_gym.features.catalogue import SETS, UNIFORM, feature_names, features_for, offered
from hetbp_gym.features.edges import no_edge_attr
from hetbp_gym.features.interferers import INTERFERERS, exposure
from hetbp_gym.features.per_device import OFFERS_SHOWN
from hetbp_gym.features.races import first_of_each, start_in_turn, times_blocked
from hetbp_gym.features.rows import Rows, pool
from hetbp_gym.features.stage_graph import pyg, pyg_data
from hetbp_gym.features.stage_specs import SPECS, STAGES
from hetbp_gym.features.stage_view import ShownRows
from hetbp_gym.features.tasks import relative_energies
from hetbp_gym.policies.mixing import ProbeSchedule, differ
from hetbp_gym.policies.model_stage import check_output_shape
from hetbp_gym.policies.running import play, start
from hetbp_gym.policies.side_by_side import batched_stages, run_side_by_side
from hetbp_gym.scenario import limits, schema, text
from hetbp_gym.scenario.generator import TRAFFIC_KINDS, Settings
from hetbp_gym.scenario.saving import to_dict
from hetbp_gym.scenario.seeds import TRAINING_SEEDS
from hetbp_gym.sim.data.layered_graph import conflicts_among
from hetbp_gym.sim.data.layout import PHASES
from hetbp_gym.sim.driver.simulation import Simulation
from hetbp_gym.sim.stages.slot import preview_schedule
from hetbp_gym.user_models.copies import clear_memory, deep_copy, reset_hooks
from hetbp_gym.user_models.draws import seeded
from hetbp_gym.user_models.memory import Memories
from hetbp_gym.user_models.torch_layers import in_evaluation_mode, layers_of, refuse_cached_layers
from hetbp_gym.warm_up import warm_up_jobs
