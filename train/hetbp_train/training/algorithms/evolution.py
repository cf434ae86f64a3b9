"""Evolution strategies with antithetic sampling.

Source: Salimans, Ho, Chen, Sidor and Sutskever, "Evolution Strategies as a Scalable Alternative to
Reinforcement Learning", 2017.

Each perturbation of the weights is run with both signs on one scenario. The two episodes have the
same topology, packets and fading, so their difference is due to the weights alone, and no run of
the reference is needed. `Search` is the algorithm. `LinearSearch` applies it to the linear baseline
and the teacher, `NetworkSearch` to a shipped agent, and the file `head_search` to a wrapper's head.
"""

import math
from collections.abc import Sequence
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from hetbp_agents.model import Model
from hetbp_agents.parts import LinearRule, LinearStage, Stack
from hetbp_agents.shipped_model import ShippedModel
from hetbp_gym.checks import Array
from hetbp_train.training.algorithms.whitening import for_one_output, sample_inputs, whitening
from hetbp_train.training.cases import Case, in_groups, scale_scenarios, training_cases
from hetbp_train.training.presets import TUNING
from hetbp_train.training.run import Run, ShippedRun
from hetbp_train.training.trainer import Trainer, falling_rate

_LARGEST_DIFFERENCE = 2.0  # between a pair's losses, in units of the typical difference
_MEMORY = 0.9  # the decay per step of the running mean of squared differences
_AVERAGED_SHARE = 0.25  # the share of the steps so far that the average mostly covers
_HIDDEN_NOISE = 0.5  # on a shipped network's hidden path, where its linear path has 1

Searched = TypeVar("Searched", bound=Model)


class Pace(NamedTuple):
    """How far a search looks and moves.

    Attributes:
        learning_rate: The learning rate of the first update.
        noise: The scale of the perturbations.
        halving_steps: The updates after which the rate has fallen to half. The rate does not depend
            on the run's length, so the search can stop at any step with a usable result.
        share: A factor on every learning rate.
    """

    learning_rate: float
    noise: float
    halving_steps: float = math.inf
    share: float = 1.0


class Search(Trainer, Generic[Searched]):
    """Minimises the loss over the weights `names` of `start`, which are joined in `vector`.

    `scale` shapes the standard normal noise. It is either a factor for each weight, (weights,), or
    a matrix, (weights, weights).
    """

    saved: tuple[str, ...] = "vector", "mean_square", "average"
    pairs_in_a_job = 1

    def __init__(
        self, run: Run, start: Searched, names: Sequence[str], scale: Array, pace: Pace
    ) -> None:
        super().__init__(run)
        self.start, self.names, self.scale, self.pace = start, names, scale, pace
        self.vector = self.vector_of(start)
        self.average = self.vector.copy()  # of the recent vectors
        self.mean_square = np.zeros(len(run.config.tasks) or 1)  # of the recent differences

    def step(self, index: int) -> dict[str, float]:
        """Make one update, and return its learning rate and its typical difference in loss."""
        config, rate = self.run.config, self.rate(index)

        # Draw the scenarios, and a direction for each.
        rng = np.random.default_rng([config.seed, index])
        cases = training_cases(config, config.batch, rng)
        directions = rng.normal(size=(len(cases), len(self.vector)))
        directions = directions @ self.scale if self.scale.ndim == 2 else directions * self.scale

        # Run each scenario with the weights moved along its direction, and against it.
        offsets = self.pace.noise * directions
        vectors = self.vector + np.stack([offsets, -offsets], axis=1)
        models = [[*map(self.model_of, pair)] for pair in vectors]
        pairs = list(zip(cases, models, strict=True))
        jobs = [(group,) for group in in_groups(pairs, self.pairs_in_a_job)]
        values = np.concatenate(self.run.workers(self.measure_pairs, jobs))
        losses, weights = config.loss.terms(values), [case.weight for case in cases]
        differences = (losses[:, 0] - losses[:, 1]) * weights

        # Scale each family by its own typical difference, so that a noisy one cannot dominate.
        family = np.array([case.family for case in cases])
        for own in np.unique(family):
            square = np.mean(differences[family == own] ** 2)
            self.mean_square[own] = _MEMORY * self.mean_square[own] + (1 - _MEMORY) * square
        typical = np.sqrt(self.mean_square / (1 - _MEMORY ** (index + 1)))[family]
        scores = (differences / typical.clip(1e-12)).clip(-_LARGEST_DIFFERENCE, _LARGEST_DIFFERENCE)
        scores *= np.abs(weights) if config.tasks else 1.0

        # Move against the estimated gradient.
        self.vector -= rate * np.einsum("t,tw->w", scores, directions) / math.sqrt(scores.size)
        self.average += (self.vector - self.average) / (1 + _AVERAGED_SHARE * index)
        return {"learning_rate": rate, "typical_difference": float(np.median(typical))}

    def rate(self, index: int) -> float:
        """Return the learning rate of update `index`."""
        return self.pace.learning_rate / (1 + index / self.pace.halving_steps) * self.pace.share

    @staticmethod
    def measure_pairs(pairs: Sequence[tuple[Case, Sequence[Searched]]]) -> Array:
        """On a worker, run each case with both its models, and return the measures, (cases, 2)."""
        values = []
        for case, models in pairs:
            scenario, loss = case.scenario(), case.config.loss
            values += [loss.measure(model.policy(), [scenario], [case.measure]) for model in models]
        return np.reshape(values, (-1, 2))

    def model(self) -> Searched:
        """Return the model with the running average of the recent weights."""
        return self.model_of(self.average)

    def model_of(self, vector: Array) -> Searched:
        """Return the model with the weights in `vector`."""
        weights, rest = dict(self.start.weights), vector.astype(np.float32)
        for name in self.names:
            own, rest = np.split(rest, [weights[name].size])
            weights[name] = own.reshape(weights[name].shape)
        return self.start.with_weights(weights)

    def vector_of(self, model: Searched) -> Array:
        """Join the model's searched weights into one vector."""
        arrays = [model.weights[name] for name in self.names]
        return np.concatenate(arrays, axis=None, dtype=float)


class LinearSearch(Search[Stack[LinearRule]]):
    """The search for a linear model of each stage, with whitened noise. It counts its `steps`."""

    saved = (*Search.saved, "steps")
    pairs_in_a_job = 2

    def __init__(self, run: Run, rules: Sequence[LinearRule], pace: Pace) -> None:
        scenarios, start = scale_scenarios(run.config), Stack(tuple(rules))
        scale = whitening(rules, [sample_inputs(rule.stage(), scenarios) for rule in rules])
        super().__init__(run, start, [*start.weights], scale, pace)
        self.steps = 0

    def update(self) -> None:
        """Make the next update."""
        self.step(self.steps)
        self.steps += 1


class NetworkSearch(Search[ShippedModel]):
    """The method `es` for a shipped agent, which searches all the weights of its networks."""

    saved = "vector", "mean_square"

    def __init__(self, run: ShippedRun) -> None:
        shapes, scales, decays = run.start.architecture.shapes(), [], []
        for name, shape in shapes.items():
            stage, layer = name.split(".")[:2]
            noise = TUNING[stage].network_noise * (1.0 if layer == "linear" else _HIDDEN_NOISE)
            decay = TUNING[stage].network_decay if layer in ("linear", "head") else 0.0
            scales += [noise] * math.prod(shape)
            decays += [decay] * math.prod(shape)
        pace = Pace(run.config.learning_rate, run.config.noise)
        super().__init__(run, run.start, [*shapes], np.array(scales), pace)
        self.decay = np.array(decays)
        for stage in run.start.architecture.stages:
            if least_variance := TUNING[stage].network_least_variance:
                self._whiten_input_layers(stage, least_variance)

    def step(self, index: int) -> dict[str, float]:
        """Apply the weight decay, and then make one update."""
        self.vector *= 1 - self.decay * self.rate(index)
        return super().step(index)

    def rate(self, index: int) -> float:
        """Return a learning rate that falls linearly over the run's steps."""
        return falling_rate(self.run.config, index)

    def model(self) -> ShippedModel:
        """Return the networks with the latest weights, since the falling rate averages them."""
        return self.model_of(self.vector)

    def _whiten_input_layers(self, stage: str, least_variance: float) -> None:
        """Make `scale` a matrix that whitens the noise on the weights of a stage's features."""
        scenarios = scale_scenarios(self.run.config, len(self.run.config.tasks))
        inputs = sample_inputs(LinearStage(self.start.stage(stage).view, np.zeros(0)), scenarios)
        block = for_one_output(inputs, stage, least_variance)
        self.scale = np.diag(self.scale) if self.scale.ndim == 1 else self.scale
        places = self.model_of(np.arange(len(self.vector))).weights
        for layer in (f"{stage}.linear", f"{stage}.embed"):
            if f"{layer}.weight" in places:
                rows = np.column_stack([places[f"{layer}.weight"], places[f"{layer}.bias"]])
                for own in rows.astype(int):
                    self.scale[np.ix_(own, own)] = block * self.scale[own[0], own[0]]
