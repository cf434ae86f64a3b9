"""Evolution strategies with antithetic sampling.

Each perturbation of the weights is run with both signs on one scenario. The two episodes have the
same topology, packets and fading, so their difference is due to the weights alone, and no run of
the reference is needed.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

import hetbp_gym as hb
from hetbp_agents.model import Model
from hetbp_agents.parts import LinearStage
from hetbp_gym.checks import Array
from hetbp_train.training.config import Config
from hetbp_train.training.objectives import OWN
from hetbp_train.training.trainer import Mapper, falling_rate
from hetbp_train.training.trials import (
    Trial,
    measure_models,
    scale_scenarios,
    training_trials,
    trial_weight,
)
from hetbp_train.training.whitening import for_one_output, sample_inputs

_LARGEST_DIFFERENCE = 2.0  # between a pair's losses, in units of the typical difference
_MEMORY = 0.9  # the decay per step of the running mean of squared differences
_AVERAGED_SHARE = 0.25  # the share of the steps so far that the average mostly covers
# Without these, a joint stage's weights drift far in directions that hardly affect the loss.
_JOINT_DECAY = 0.25  # times the learning rate, in each step
_JOINT_LEAST_VARIANCE = 0.15


class MirroredSearch(ABC):
    """Minimises the loss over `vector` by antithetic evolution strategies.

    `scale` shapes the standard normal noise. It is either a factor for each entry, (weights,), or a
    matrix, (weights, weights).
    """

    def __init__(self, config: Config, run: Mapper, vector: Array, scale: Array) -> None:
        self.config, self.run = config, run
        self.vector, self.scale = vector.astype(float), scale
        self.mean_square = np.zeros(len(config.tasks) or 1)  # of recent differences

    @abstractmethod
    def rate(self, index: int) -> float:
        """Return the learning rate of step `index`."""

    @abstractmethod
    def measure(self, trials: list[Trial], offsets: Array) -> Array:
        """Return each trial's measure with its offset added and subtracted, as (trials, 2)."""

    def step(self, index: int) -> dict[str, float]:
        """Run a batch of antithetic pairs, update `vector`, and return figures for the log."""
        config = self.config
        rng = np.random.default_rng([config.seed, index])
        trials = training_trials(config, config.batch, rng)
        directions = rng.normal(size=(len(trials), len(self.vector)))
        directions = directions @ self.scale if self.scale.ndim == 2 else directions * self.scale
        values = self.measure(trials, config.noise * directions)
        losses = values if trials[0].measure == OWN else np.log(values)
        weights = [trial_weight(config, trial.measure) for trial in trials]
        differences = (losses[:, 0] - losses[:, 1]) * weights

        # Each family is scaled by its own typical difference, so that a noisy one cannot dominate.
        family = np.array([trial.family for trial in trials])
        for own in np.unique(family):
            square = np.mean(differences[family == own] ** 2)
            self.mean_square[own] = _MEMORY * self.mean_square[own] + (1 - _MEMORY) * square
        typical = np.sqrt(self.mean_square / (1 - _MEMORY ** (index + 1)))[family]
        scores = (differences / typical.clip(1e-12)).clip(-_LARGEST_DIFFERENCE, _LARGEST_DIFFERENCE)
        scores *= np.abs(weights) if config.tasks else 1.0
        rate = self.rate(index)
        self.vector -= rate * np.einsum("t,tw->w", scores, directions) / math.sqrt(scores.size)
        return {"learning_rate": rate, "typical_difference": float(np.median(typical))}

    def state(self) -> dict[str, Array]:
        """Return the arrays that resuming the search needs."""
        return {"vector": self.vector, "mean_square": self.mean_square}

    def restore(self, state: dict[str, Array]) -> None:
        """Resume from the arrays of `state`."""
        self.vector, self.mean_square = state["vector"].copy(), state["mean_square"].copy()


class AveragedSearch(MirroredSearch):
    """A search that keeps a running average of its recent vectors.

    Its learning rate does not depend on the total number of steps, so it can be stopped at any step
    with a usable result.
    """

    halving_steps: int

    def __init__(self, config: Config, run: Mapper, vector: Array, scale: Array) -> None:
        super().__init__(config, run, vector, scale)
        self.average = self.vector.copy()

    def rate(self, index: int) -> float:
        """Return a learning rate that has fallen to half after `halving_steps` steps."""
        return self.config.learning_rate / (1 + index / self.halving_steps)

    def step(self, index: int) -> dict[str, float]:
        """Update the vector, and then its running average."""
        figures = super().step(index)
        self.average += (self.vector - self.average) / (1 + _AVERAGED_SHARE * index)
        return figures

    def state(self) -> dict[str, Array]:
        """Return the search's arrays, including the running average."""
        return {**super().state(), "average": self.average}

    def restore(self, state: dict[str, Array]) -> None:
        """Resume from the arrays of `state`, including the running average."""
        super().restore(state)
        self.average = state["average"].copy()


def split(vectors: Array, sizes: Sequence[tuple[int, ...]]) -> list[Array]:
    """Cut (vectors, weights) into one float32 array of (vectors, *size) for each size."""
    bounds = np.cumsum([*map(math.prod, sizes)])[:-1]
    parts = zip(np.split(vectors.astype(np.float32), bounds, axis=1), sizes, strict=True)
    return [part.reshape(len(vectors), *size) for part, size in parts]


class Evolution(MirroredSearch):
    """The search over all weights of a shipped network."""

    def __init__(self, config: Config, run: Mapper, start: Model) -> None:
        shapes = start.architecture.shapes()
        scales = [np.full(math.prod(shape), _scale(name)) for name, shape in shapes.items()]
        scale = np.concatenate(scales)
        if "joint" in start.architecture.stages:
            of_each_family = scale_scenarios(config, len(config.tasks))
            scale = _with_joint_whitened(scale, start, of_each_family)
        super().__init__(config, run, start.vector(), scale)
        self.start = start
        decays = [name.startswith(("joint.linear", "joint.head")) for name in shapes]
        self.decay = _JOINT_DECAY * np.repeat(decays, [*map(len, scales)])

    def step(self, index: int) -> dict[str, float]:
        """Apply weight decay to a joint stage, and then make one update."""
        self.vector *= 1 - self.decay * self.rate(index)
        return super().step(index)

    def rate(self, index: int) -> float:
        """Return a learning rate that falls linearly over the run's steps."""
        return falling_rate(self.config, index)

    def measure(self, trials: list[Trial], offsets: Array) -> Array:
        """Run both perturbed networks on each trial, and return the measures as (trials, 2)."""
        jobs = [
            (trial, [self.start.with_vector(self.vector + sign * offset) for sign in (1, -1)])
            for trial, offset in zip(trials, offsets, strict=True)
        ]
        return np.array(self.run(measure_models, jobs))

    def model(self) -> Model:
        """Return the network with the current weights."""
        return self.start.with_vector(self.vector)


def _scale(name: str) -> float:
    """How far a parameter is perturbed, and moved, compared with the others."""
    stage, layer = name.split(".")[:2]
    return {"modality": 3.0, "joint": 2.0}.get(stage, 1.0) * (1.0 if layer == "linear" else 0.5)


def _with_joint_whitened(scale: Array, model: Model, scenarios: Sequence[hb.Scenario]) -> Array:
    """Return `scale` as a matrix that whitens the noise on the joint stage's input weights.

    Many of that stage's features are strongly correlated.
    """
    reader = LinearStage(model.stage("joint").view, np.zeros(0))
    block = for_one_output(sample_inputs(reader, scenarios), "joint", _JOINT_LEAST_VARIANCE)
    matrix, places = np.diag(scale), model.with_vector(np.arange(len(scale))).weights
    for layer in ("joint.linear", "joint.embed"):
        if f"{layer}.weight" in places:
            rows = np.column_stack([places[f"{layer}.weight"], places[f"{layer}.bias"]])
            for own in rows.astype(int):
                matrix[np.ix_(own, own)] = block * scale[own[0]]
    return matrix
