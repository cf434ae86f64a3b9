"""Imitation of the exact maximum weight independent set (MWIS) by the scheduler.

LGS returns a given maximal set exactly when every link outside it conflicts with a heavier link
inside it. The loss is a smooth count of the outside links for which that fails. It is derived from
that rule alone.
"""

from functools import partial

import numpy as np
import torch

from hetbp_gym.toolkit import conflicts_among
from hetbp_train.training.algorithms.labels import Example, solve_slots
from hetbp_train.training.algorithms.supervised import Supervised
from hetbp_train.training.run import ShippedRun

_SHARPNESS = 3.0  # of the comparison between two links' log weights
_LARGEST_MARGIN = 30.0


class MwisImitation(Supervised):
    """The method `imitation`, which fits `gcn-lgs` to exactly solved slots of the reference."""

    updates, minibatch = 50, 8

    def __init__(self, run: ShippedRun) -> None:
        (net,) = run.start.architecture.stages.values()
        super().__init__(run, run.start, partial(solve_slots, net.features))

    def loss(self, examples: Example, output: torch.Tensor) -> torch.Tensor:
        """Penalise each link of the optimum for the outside neighbours that it fails to block."""
        pairs = np.array(conflicts_among(examples.ends.T, examples.nearby).tocoo().coords, np.int64)
        inside, outside = torch.as_tensor(pairs[:, examples.labels[pairs[0]]])
        share = torch.as_tensor(examples.attention)
        score = _SHARPNESS * (share.log() + output)
        margin = (score[inside] - score[outside]).clamp(-_LARGEST_MARGIN, _LARGEST_MARGIN)
        cover = torch.zeros_like(score).index_add(0, outside, margin.exp())
        threat = torch.zeros_like(score).index_add(0, inside, 1 / (cover[outside] + 1e-9))
        return (share * threat.log1p()).sum() / self.minibatch
