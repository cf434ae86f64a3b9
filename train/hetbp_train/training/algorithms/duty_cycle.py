"""A learned bias that predicts each link's duty cycle.

Source: Zhao, Radojičić, Verma, Swami and Segarra, "Delay-aware Backpressure Routing Using Graph
Neural Networks", 2023.

The duty cycle x is the share of slots in which the reference schedules the link, and the link's
weight is proportional to 1 / x. The prediction is fitted by least squares, from the topology alone.
"""

import torch

from hetbp_agents.architecture import Architecture, Net
from hetbp_agents.shipped_model import ShippedModel
from hetbp_gym.toolkit import TOPOLOGY_FEATURES
from hetbp_train.training.algorithms.labels import Example, observe_duty_cycles
from hetbp_train.training.algorithms.supervised import Supervised
from hetbp_train.training.run import ShippedRun

_MEAN_LINK_WEIGHT = 3.0  # the length of a link of mean duty cycle, in units of r_max


class DutyCycle(Supervised):
    """The method `duty-cycle`, which fits the bias network to the reference's duty cycles."""

    updates, minibatch = 4, 1

    def __init__(self, run: ShippedRun) -> None:
        config = run.config
        rounds = config.rounds if config.hidden else 0
        net = Net(features=TOPOLOGY_FEATURES, hidden=config.hidden, rounds=rounds)
        start = ShippedModel.untrained(Architecture(stages={"bias": net}), config.seed)
        super().__init__(run, start, observe_duty_cycles)

    def loss(self, examples: Example, output: torch.Tensor) -> torch.Tensor:
        """Return the mean squared error of the duty cycles that the output (links,) implies."""
        # The weight is r_max · (r̄ / r) · e^output, and the feature `rate` is log(r / r̄).
        rate = torch.as_tensor(examples.features[TOPOLOGY_FEATURES.index("rate")])
        predicted = _MEAN_LINK_WEIGHT * torch.exp((rate - output).clamp(max=8))
        return (predicted - torch.as_tensor(examples.labels)).square().mean()
