"""Evolution strategies on the wrapper's head, with the module fixed. `evolution` has the source.

The episodes of a job differ only in their heads, so they share one forward pass in each slot.
"""

import copy
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import nn

import hetbp_gym as hb
from hetbp_agents.adapter import Adapter, ModuleModel, bounded
from hetbp_agents.parts import RULE, LinearRule, Stack, policy_of
from hetbp_gym.checks import Array
from hetbp_gym.toolkit import SPECS, Memories, Simulation
from hetbp_train.training.algorithms.evolution import Pace, Search, split
from hetbp_train.training.algorithms.whitening import whitening
from hetbp_train.training.cases import Case, in_groups, measure_policy, scale_scenarios
from hetbp_train.training.run import ModuleRun


class HeadSettings(NamedTuple):
    """The settings of the head search, whose learning rate and noise are the run's.

    Attributes:
        baseline_shares: The shares of the linear baseline that are tried in the starting head.
        halving_steps: The updates after which the learning rate has fallen to half.
        slow_share: A factor on that rate after a named teacher, unless `self_taught` is set.
    """

    baseline_shares: tuple[float, ...]
    halving_steps: int
    slow_share: float


def best_blend(
    run: ModuleRun, model: Stack[ModuleModel], baseline: Stack[LinearRule], settings: HeadSettings
) -> Stack[ModuleModel]:
    """Return the mixture of the distilled head and the linear baseline that validates best.

    The module imitated a teacher whose inputs it partly lacks, whereas the baseline has learned to
    do without them, so a mixture can be better than either.
    """

    def blends_of(part: ModuleModel, rule: LinearRule) -> list[ModuleModel]:
        adapter = part.adapter()
        adapter.renew_directions(part.samples(scale_scenarios(run.config)))
        weights, linear = ModuleModel.weights_of(adapter), adapter.head_of(rule.weights[RULE])
        heads = ((1 - each) * weights["head"] + each * linear for each in settings.baseline_shares)
        return [part.with_weights(weights | {"head": head}) for head in heads]

    blends = map(Stack, zip(*map(blends_of, model.parts, baseline.parts), strict=True))
    return min(blends, key=lambda blend: run.validation(blend)[0])


class HeadSearch(Search[Stack[ModuleModel]]):
    """The search over the heads of all controlled stages."""

    pairs_in_a_job = 4

    def __init__(self, run: ModuleRun, start: Stack[ModuleModel], settings: HeadSettings) -> None:
        config, scenarios = run.config, scale_scenarios(run.config)
        scale = np.ones(sum(part.weights["head"].size for part in start.parts))
        if config.self_taught:
            scale = whitening(start.parts, [_sample_basis(part, scenarios) for part in start.parts])
        share = settings.slow_share if config.teacher and not config.self_taught else 1.0
        pace = Pace(config.learning_rate, config.noise, settings.halving_steps, share)
        super().__init__(run, start, start.names_of("head"), scale, pace)

    def measure(self, cases: list[Case], vectors: Array) -> Array:
        """Run each case with its two heads, and return the measures as (cases, 2)."""
        jobs = zip(
            *(in_groups(each, self.pairs_in_a_job) for each in (cases, vectors)), strict=True
        )
        values = self.run.workers(explore, [(self.start, *job) for job in jobs])
        return np.concatenate(values).reshape(-1, 2)


@torch.no_grad()
def _sample_basis(model: ModuleModel, scenarios: list[hb.Scenario]) -> Array:
    """Return the head's inputs under the reference, without the constant, as (inputs, nodes)."""
    adapter = model.adapter()
    return torch.cat([adapter.basis(data) for data in model.samples(scenarios)]).numpy().T[:-1]


def explore(model: Stack[ModuleModel], cases: list[Case], vectors: Array) -> list[float]:
    """Run each case with each of its heads, (cases, 2, weights), and return all the measures."""
    repeated = [case for case in cases for _ in range(vectors.shape[1])]
    drawn = [case.scenario() for case in cases]
    # A stage tells the episodes apart by their scenarios, so each gets an object of its own.
    scenarios = [copy.copy(each) for each in drawn for _ in range(vectors.shape[1])]
    shapes = [part.weights["head"].shape for part in model.parts]
    heads = split(vectors.reshape(len(scenarios), -1), shapes)
    pairs = zip(model.parts, heads, strict=True)
    stages = [_ExploringStage(part, scenarios, own) for part, own in pairs]
    # Beside a stage that decides once, none is batched: that changes the rounding, and so the
    # seeded results.
    together = not any(SPECS[stage.control].per_episode for stage in stages)
    for stage in stages:
        stage.batched = together
    return measure_policy(policy_of(stages), scenarios, repeated)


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


class _Basis(nn.Module):
    """The wrapper without its head. It returns the head's inputs."""

    def __init__(self, adapter: Adapter) -> None:
        super().__init__()
        self.adapter = adapter
        self.eval()

    def forward(self, data: Any) -> torch.Tensor:
        return self.adapter.basis(data, seed=None)
