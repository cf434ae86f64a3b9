"""A model made of the shipped networks, held as NumPy arrays."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from hetbp_agents.architecture import Architecture
from hetbp_agents.power_control import LearnedPower
from hetbp_agents.stages import LearnedStage
from hetbp_agents.traits import TRAITS
from hetbp_gym import Policy, Rule
from hetbp_gym.checks import Array


@dataclass(frozen=True, eq=False)
class ShippedModel:
    """The `Model` of a shipped agent: an `Architecture` with its weights."""

    architecture: Architecture
    weights: dict[str, Array]  # float32, by the names and shapes of `architecture.shapes()`
    parts = ()  # it runs none of a user's code

    @classmethod
    def untrained(cls, architecture: Architecture, seed: int = 0) -> "ShippedModel":
        """Return a model with random hidden layers, whose outputs do not depend on them yet.

        The outputs are exactly zero, unless a stage has `Traits.first_weights`.
        """
        rng, weights = np.random.default_rng(seed), {}
        for name, shape in architecture.shapes().items():
            hidden = name.split(".")[1] in ("embed", "updates") and name.endswith("weight")
            weights[name] = (hidden * rng.normal(0, shape[-1] ** -0.5, shape)).astype(np.float32)
        for stage, net in architecture.stages.items():
            if first := TRAITS[stage].first_weights:
                weights[f"{stage}.linear.weight"][0] = [first.get(n, 0.0) for n in net.features]
                weights[f"{stage}.linear.bias"][0] = first[""]
        return cls(architecture, weights)

    def starting_from(self, other: "ShippedModel") -> "ShippedModel":
        """Return a copy that takes the weights of `other` wherever their names and inputs match.

        In a matrix that is taken over, inputs that `other` lacks get zero weights. So additional
        features and channels have no effect at first.
        """
        weights = {name: array.copy() for name, array in self.weights.items()}
        for name in weights.keys() & other.weights.keys():
            stage, layer = name.split(".")[:2]
            own, theirs = self.architecture.stages[stage], other.architecture.stages[stage]
            rows = min(len(weights[name]), len(other.weights[name]))
            own_rows, their_rows = weights[name][:rows], other.weights[name][:rows]
            if name.endswith(".bias"):
                own_rows[:] = their_rows
                continue
            own_rows[:] = 0
            mine, given = own.inputs(layer), theirs.inputs(layer)
            for each in set(mine) & set(given):
                own_rows[:, mine.index(each)] = their_rows[:, given.index(each)]
        return ShippedModel(self.architecture, weights)

    def vector(self) -> Array:
        """Return all weights as one flat array, in the order of `architecture.shapes()`."""
        return np.concatenate([self.weights[name].ravel() for name in self.architecture.shapes()])

    def with_weights(self, weights: dict[str, Array]) -> "ShippedModel":
        """Return the same architecture with other weights."""
        return ShippedModel(self.architecture, weights)

    def stage(self, control: str) -> LearnedStage:
        """Return the network of one controlled stage, ready to run in a policy."""
        net = self.architecture.stages[control]
        weights = {name: self.weights[f"{control}.{name}"] for name in net.shapes()}
        uniform = control == "bias" and self.architecture.demand == "uniform"
        kind = LearnedPower if control == "power" else LearnedStage
        return kind(control, net, weights, uniform)

    def policy(self) -> Policy:
        """Return the policy with all learned stages, and with the architecture's built-in rules."""
        stages: dict[str, Any] = {name: self.stage(name) for name in self.architecture.stages}
        if (v := self.architecture.admission) is not None:
            stages["admission"] = Rule("drift-plus-penalty", v=v)
        if test := self.architecture.sinr_test:
            stages["sinr_test"] = Rule("sinr-pairwise", **test.model_dump())
        return Policy(**stages, sharing=self.architecture.sharing)
