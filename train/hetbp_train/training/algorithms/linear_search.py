"""Evolution strategies on linear models, with whitened noise. `evolution` has the source.

On a module's own features, such a model is the linear baseline. On a wider set of features, it is
the module's teacher.
"""

from collections.abc import Sequence

import numpy as np

import hetbp_gym as hb
from hetbp_agents.architecture import Adaptation
from hetbp_agents.parts import RULE, LinearRule, Stack, later_features
from hetbp_train.training.algorithms.evolution import Pace, Search
from hetbp_train.training.algorithms.whitening import sample_inputs, whitening
from hetbp_train.training.cases import scale_scenarios
from hetbp_train.training.run import Run


def rule_on(view: hb.StageView, outputs: int) -> LinearRule:
    """Return a linear model of the view's features, with all weights at zero."""
    shape = Adaptation(
        module="",
        control=view.control,
        features=view.names,
        later_features=later_features(view),
        rivals=view.rivals,
        per_device=view.per_device,
        tap=None,
        width=1,
        outputs=outputs,
        linear=True,
    )
    weights = {RULE: np.zeros((outputs, len(view.names) + 1))}
    return LinearRule(shape, weights, features=view.features)


class LinearSearch(Search[Stack[LinearRule]]):
    """The search for one linear model for each controlled stage. It counts its own `steps`."""

    saved = (*Search.saved, "steps")
    pairs_in_a_job = 2

    def __init__(self, run: Run, rules: Sequence[LinearRule], pace: Pace) -> None:
        scenarios, start = scale_scenarios(run.config), Stack(tuple(rules))
        scale = whitening(rules, [sample_inputs(rule.stage(), scenarios) for rule in rules])
        super().__init__(run, start, [*start.weights], scale, pace)
        self.steps = 0

    def advance(self) -> None:
        """Make the next update."""
        self.step(self.steps)
        self.steps += 1
