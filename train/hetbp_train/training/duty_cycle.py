"""The published recipe for a learned bias: predict each link's duty cycle.

The network's output y stands for a duty cycle x = x₀·e^(-y), so a link's weight is proportional
to 1 / (x·r), the time that it takes to serve a packet. Each step runs the current policy and fits
x to the share of slots in which the link was scheduled, by least squares.
"""

import numpy as np
import torch

from hetbp_agents.link_features import bias_features
from hetbp_agents.model import Model
from hetbp_agents.networks import LinkNet
from hetbp_gym.checks import Array
from hetbp_gym.policies.registry import start
from hetbp_train.training import torch_state
from hetbp_train.training.config import Config
from hetbp_train.training.trainer import Mapper
from hetbp_train.training.trials import Trial, training_trials


def observe_duty_cycles(trial: Trial, model: Model) -> tuple[Array, Array, Array, Array]:
    """The links' features, ends, nearby subnodes, and duty cycles in units of their mean x₀."""
    simulation = start(trial.scenario(), model.policy())
    simulation.run_to(simulation.end)
    graph, architecture = simulation.graph, model.architecture
    wanted = architecture.stages["bias"].features
    features = bias_features(simulation.scenario, graph, architecture.demand, wanted)
    active = simulation.state.activity.slots
    duty = (active / max(active.mean(), 1e-9)).astype(np.float32)
    return features.T, graph.link_ends.T, np.array(graph.nearby.tocoo().coords, np.int64), duty


class DutyCycle:
    def __init__(self, config: Config, run: Mapper) -> None:
        self.config, self.run = config, run
        self.network = LinkNet.of(Model.untrained(config.architecture(), config.seed), "bias")
        self.optimiser = torch.optim.Adam(self.network.parameters(), config.learning_rate)

    def step(self, index: int) -> dict[str, float]:
        rng, model = np.random.default_rng([self.config.seed, index]), self.model()
        trials = training_trials(self.config, self.config.batch, rng)
        errors = []
        for sample in self.run(observe_duty_cycles, [(trial, model) for trial in trials]):
            x, ends, nearby, duty = map(torch.tensor, sample)
            output = self.network(x, ends, nearby, int(nearby.max()) + 1, torch.ones(len(x)))
            errors.append(torch.nn.functional.mse_loss(torch.exp(-output[:, 0].clamp(-8, 8)), duty))
        error = torch.stack(errors).mean()
        self.optimiser.zero_grad()
        error.backward()
        self.optimiser.step()
        return {"squared_error": error.item()}

    def model(self) -> Model:
        return Model(self.config.architecture(), self.network.weights("bias"))

    def state(self) -> dict[str, Array]:
        return torch_state.as_arrays(self.network, self.optimiser)

    def restore(self, state: dict[str, Array]) -> None:
        torch_state.load_arrays(self.network, self.optimiser, state)
