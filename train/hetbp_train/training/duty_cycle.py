"""The published recipe for a learned bias: predict each link's duty cycle.

The duty cycle x is the share of slots in which the reference schedules the link, and the link's
weight is proportional to 1 / x. The prediction is fitted by least squares, from the topology alone.
"""

import numpy as np
import torch

from hetbp_agents.architecture import FEATURES, Architecture, Net
from hetbp_agents.link_features import LOAD_FEATURES, bias_features
from hetbp_agents.model import Model
from hetbp_gym.policies.registry import start
from hetbp_train.training.config import Config
from hetbp_train.training.supervised import Example, Supervised
from hetbp_train.training.trainer import Mapper
from hetbp_train.training.trials import Trial

_FEATURES = tuple(name for name in FEATURES["bias"] if name not in LOAD_FEATURES)
_MEAN_LINK_WEIGHT = 3.0  # of a link of mean duty cycle, in units of r_max; beat 1 and 10


def observe_duty_cycles(trial: Trial) -> list[Example]:
    """The labels are duty cycles in units of their mean."""
    simulation = start(trial.scenario(), "reference")
    simulation.run_to(simulation.end)
    graph, active = simulation.graph, simulation.state.activity.slots
    features = bias_features(simulation.scenario, graph, "uniform", _FEATURES)[: len(_FEATURES)]
    duty = active / max(active.sum() / max(len(active), 1), 1e-9)
    return [Example(features, graph.link_ends.T, np.ones(len(duty)), graph.nearby, duty)]


class DutyCycle(Supervised):
    def __init__(self, config: Config, run: Mapper) -> None:
        rounds = config.rounds if config.hidden else 0
        net = Net(features=_FEATURES, hidden=config.hidden, rounds=rounds)
        start = Model.untrained(Architecture(stages={"bias": net}), config.seed)
        super().__init__(config, run, start, observe_duty_cycles, updates=4, minibatch=1)

    def loss(self, examples: Example, output: torch.Tensor) -> torch.Tensor:
        # The weight is r_max · (r̄ / r) · e^output, and the feature `rate` is log(r / r̄).
        rate = torch.as_tensor(examples.features[_FEATURES.index("rate")])
        predicted = _MEAN_LINK_WEIGHT * torch.exp((rate - output).clamp(max=8))
        return (predicted - torch.as_tensor(examples.labels)).square().mean()
