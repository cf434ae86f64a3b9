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
from hetbp_train.training.algorithms.evolution import Pace, Search
from hetbp_train.training.algorithms.whitening import whitening
from hetbp_train.training.cases import Case, scale_scenarios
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
    return min(blends, key=lambda blend: run.validate(blend)[0])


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

    @staticmethod
    def measure_pairs(pairs: Sequence[tuple[Case, Sequence[Stack[ModuleModel]]]]) -> Array:
        """On a worker, run all the episodes in one batch, and return the measures, (cases, 2)."""
        measures = [case.measure for case, own in pairs for _ in own]
        models = [model.parts for _, own in pairs for model in own]
        # A stage tells the episodes apart by their scenarios, so each gets an object of its own.
        scenarios: list[hb.Scenario] = []
        for case, own in pairs:
            scenarios += map(copy.copy, [case.scenario()] * len(own))
        stages = [_ExploringStage(parts, scenarios) for parts in zip(*models, strict=True)]
        # Beside a stage that decides once, none is batched: that changes the rounding, and so the
        # seeded results.
        for stage in stages:
            stage.batched = not any(SPECS[each.control].per_episode for each in stages)
        values = pairs[0][0].config.loss.measure(policy_of(stages), scenarios, measures)
        return np.array(values).reshape(len(pairs), -1)


@torch.no_grad()
def _sample_basis(model: ModuleModel, scenarios: list[hb.Scenario]) -> Array:
    """Return the head's inputs under the reference, without the constant, as (inputs, nodes)."""
    adapter = model.adapter()
    bases = [adapter.basis(data) for data in model.samples(scenarios)]
    return torch.cat(bases).numpy().T[:-1]


class _ExploringStage(hb.ModelStage):
    """A stage with a head for each scenario, whether its episodes share a batch or run alone."""

    def __init__(self, parts: Sequence[ModuleModel], scenarios: list[hb.Scenario]) -> None:
        plain = parts[0].stage(_Basis(parts[0].adapter()))
        super().__init__(plain.view, plain.model, plain.knows)
        self.heads = np.array([part.weights["head"] for part in parts])
        self.places = {id(each): place for place, each in enumerate(scenarios)}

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
