"""Training the scheduler to imitate the exact maximum weight independent set (MWIS).

LGS returns a given maximal set exactly when every link outside it conflicts with a heavier link
inside it. The loss is a smooth count of the outside links for which that fails.
"""

import numpy as np
import torch

from hetbp_agents.model import Model
from hetbp_gym.toolkit import conflicts_among
from hetbp_train.training.config import Config
from hetbp_train.training.labels import Example, solve_slots
from hetbp_train.training.supervised import Supervised
from hetbp_train.training.trainer import Mapper

_SHARPNESS = 3.0  # of the comparison between two links' log weights
_LARGEST_MARGIN = 30.0


class MwisImitation(Supervised):
    """The method `imitation`, which fits `gcn-lgs` to exactly solved slots of the reference."""

    def __init__(self, config: Config, run: Mapper, start: Model) -> None:
        super().__init__(config, run, start, solve_slots, updates=50, minibatch=8)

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
