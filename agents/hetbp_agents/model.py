"""An architecture with its weights."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from hetbp_agents import stages
from hetbp_agents.architecture import FEATURES, Architecture
from hetbp_agents.inference import Layers
from hetbp_gym import Policy
from hetbp_gym.checks import Array

_ADJUSTERS: dict[str, Any] = {
    "modality": stages.LearnedModality,
    "routing": stages.LearnedRouting,
    "scheduler": stages.LearnedScheduler,
}


@dataclass(frozen=True, eq=False)
class Model:
    architecture: Architecture
    weights: dict[str, Array]  # float32, by the names and shapes of `architecture.shapes()`

    @classmethod
    def untrained(cls, architecture: Architecture, seed: int = 0) -> "Model":
        """Random hidden layers under an output of exactly 0, so it plays as the reference."""
        rng, weights = np.random.default_rng(seed), {}
        for name, shape in architecture.shapes().items():
            hidden = name.split(".")[1] in ("embed", "updates") and name.endswith("weight")
            weights[name] = (hidden * rng.normal(0, shape[-1] ** -0.5, shape)).astype(np.float32)
        return cls(architecture, weights)

    def vector(self) -> Array:
        return np.concatenate([self.weights[name].ravel() for name in self.architecture.shapes()])

    def with_vector(self, vector: Array) -> "Model":
        shapes = self.architecture.shapes()
        parts = np.split(vector.astype(np.float32), np.cumsum([*map(math.prod, shapes.values())]))
        weights = {
            name: part.reshape(shapes[name]) for name, part in zip(shapes, parts, strict=False)
        }
        return Model(self.architecture, weights)

    def policy(self) -> Policy:
        chosen: dict[str, Any] = {}
        for stage, net in self.architecture.stages.items():
            if stage == "bias":
                chosen[stage] = stages.LearnedBias(
                    self.layers(stage), self.architecture.demand, net.features
                )
            else:
                chosen[stage] = _ADJUSTERS[stage](self.layers(stage))
        return Policy(**chosen)

    def layers(self, stage: str) -> Layers:
        """A stage's weights for the compiled forward pass, which gets every feature."""
        net, known = self.architecture.stages[stage], FEATURES[stage]
        chosen = [known.index(feature) for feature in net.features]

        def matrix(name: str, rows: int, inputs: int, columns: Any = slice(-1)) -> Array:
            joined = np.zeros((rows, inputs + 1), np.float32)
            joined[:, columns] = self.weights.get(f"{stage}.{name}.weight", 0.0)
            joined[:, -1] = self.weights.get(f"{stage}.{name}.bias", 0.0)
            return joined

        updates = np.zeros((net.rounds, net.hidden, 2 * net.hidden + 1), np.float32)
        for index in range(net.rounds):
            updates[index] = matrix(f"updates.{index}", net.hidden, 2 * net.hidden)
        return Layers(
            linear=matrix("linear", net.outputs, len(known), chosen),
            embed=matrix("embed", net.hidden, len(known), chosen),
            updates=updates,
            head=matrix("head", net.outputs, net.hidden),
        )
