"""Evolution strategies on the wrapper's head, while the user's module stays fixed.

The episodes of a job differ only in their heads, so they share one forward pass in each slot.
"""

import copy
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import nn

import hetbp_gym as hb
from hetbp_agents.adapter import Adapter, ModuleModel, bounded
from hetbp_agents.parts import Stack, policy_of
from hetbp_gym.checks import Array
from hetbp_gym.toolkit import Memories, Simulation
from hetbp_train.training.config import Config
from hetbp_train.training.evolution import AveragedSearch, split
from hetbp_train.training.trainer import Mapper
from hetbp_train.training.trials import Trial, in_groups, measure_policy, scale_scenarios
from hetbp_train.training.whitening import whitening

_PAIRS_IN_A_JOB = 4
_RATE_AFTER_A_TEACHER = 0.2


class HeadSearch(AveragedSearch):
    """The search over the heads of all controlled stages, joined into one vector."""

    halving_steps = 30

    def __init__(self, config: Config, run: Mapper, start: Stack) -> None:
        heads = np.concatenate([part.weights["head"].ravel() for part in start.parts])
        scale, scenarios = np.ones(len(heads)), scale_scenarios(config)
        if config.self_taught:
            shapes = [part.architecture for part in start.parts]
            scale = whitening(shapes, [_sample_basis(part, scenarios) for part in start.parts])
        super().__init__(config, run, heads, scale)
        self.start = start

    def rate(self, index: int) -> float:
        """Return the learning rate, reduced after a named teacher unless `self_taught` is set."""
        slowed = self.config.teacher and not self.config.self_taught
        return super().rate(index) * (_RATE_AFTER_A_TEACHER if slowed else 1.0)

    def measure(self, trials: list[Trial], offsets: Array) -> Array:
        """Run both perturbed heads on each trial, and return the measures as (trials, 2)."""
        heads = self.vector + np.stack([offsets, -offsets], axis=1)
        groups = zip(*(in_groups(each, _PAIRS_IN_A_JOB) for each in (trials, heads)), strict=True)
        values = self.run(explore, [(self.start, *group) for group in groups])
        return np.concatenate(values).reshape(-1, 2)

    def model(self) -> Stack:
        """Return the model with the running average of recent heads."""
        heads = _split(self.start, self.average[None])
        return Stack(
            tuple(
                replace(part, weights=part.weights | {"head": head[0]})
                for part, head in zip(self.start.parts, heads, strict=True)
            )
        )


def _split(model: Stack, vectors: Array) -> list[Array]:
    """Cut (vectors, weights) into heads of (vectors, outputs, head inputs) for each stage."""
    return split(vectors, [part.weights["head"].shape for part in model.parts])


@torch.no_grad()
def _sample_basis(model: ModuleModel, scenarios: list[hb.Scenario]) -> Array:
    """Return the head's inputs under the reference, without the constant, as (inputs, nodes)."""
    adapter = model.adapter()
    return torch.cat([adapter.basis(data) for data in model.samples(scenarios)]).numpy().T[:-1]


class _Basis(nn.Module):
    """The wrapper without its head. It returns the head's inputs."""

    def __init__(self, adapter: Adapter) -> None:
        super().__init__()
        self.adapter = adapter
        self.eval()

    def forward(self, data: Any) -> torch.Tensor:
        return self.adapter.basis(data, seed=None)


class _ExploringStage(hb.ModelStage):
    """A stage with a head for each scenario, whether its episodes share a batch or run alone."""

    def __init__(self, part: ModuleModel, scenarios: list[hb.Scenario], heads: Array) -> None:
        plain = part.stage(_Basis(part.adapter()))
        super().__init__(plain.view, plain.model, plain.knows)
        self.heads, self.places = heads, {id(each): place for place, each in enumerate(scenarios)}

    def _result(
        self, memories: Memories, simulations: Sequence[Simulation], graph: hb.StageGraph
    ) -> Array:
        basis = torch.from_numpy(super()._result(memories, simulations, graph))
        places = np.array([self.places[id(each.scenario)] for each in simulations])
        heads = torch.from_numpy(self.heads[places[graph.batch]])
        return bounded((heads * basis[:, None]).sum(dim=2)).numpy()


def explore(model: Stack, trials: list[Trial], vectors: Array) -> list[float]:
    """Run each trial with each of its heads, (trials, 2, weights), and return all the measures."""
    judges = [trial for trial in trials for _ in range(vectors.shape[1])]
    drawn = [trial.scenario() for trial in trials]
    # A stage tells the episodes apart by their scenarios, so each gets an object of its own.
    scenarios = [copy.copy(each) for each in drawn for _ in range(vectors.shape[1])]
    heads = _split(model, vectors.reshape(len(scenarios), -1))
    stages = [
        _ExploringStage(part, scenarios, head)
        for part, head in zip(model.parts, heads, strict=True)
    ]
    # With a bias, no stage is batched: batching changes the rounding, and so the seeded results.
    together = all(stage.control != "bias" for stage in stages)
    for stage in stages:
        stage.batched = together
    return measure_policy(policy_of(stages), scenarios, judges)
