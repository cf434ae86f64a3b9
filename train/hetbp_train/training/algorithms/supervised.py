"""Supervised learning of one stage's shipped network from labelled links, by Adam.

`duty_cycle` and `mwis_imitation` supply the labels and the loss.
"""

from abc import abstractmethod
from collections import deque
from collections.abc import Callable, Sequence

import numpy as np
import torch
from scipy.sparse import block_diag

from hetbp_agents.networks import LinkNet
from hetbp_agents.shipped_model import ShippedModel
from hetbp_train.training.algorithms.labels import Example
from hetbp_train.training.algorithms.torch_trainer import TorchTrainer
from hetbp_train.training.cases import Case, training_cases
from hetbp_train.training.run import ShippedRun
from hetbp_train.training.trainer import falling_rate

_REMEMBERED_STEPS = 100  # steps whose examples are reused; a resumed run collects new ones


def joined(examples: Sequence[Example]) -> Example:
    """Join the examples into one disconnected network, as a minibatch."""
    features, ends, attention, nearby, labels = zip(*examples, strict=True)
    offsets = np.cumsum([0, *(each.shape[0] for each in nearby[:-1])])
    return Example(
        np.hstack(features),
        np.hstack([each + offset for each, offset in zip(ends, offsets, strict=True)]),
        np.hstack(attention).astype(np.float32),
        block_diag(nearby, "csr"),
        np.hstack(labels),
    )


class Supervised(TorchTrainer):
    """Each step labels new scenarios, then makes `updates` on minibatches of recent examples."""

    network: LinkNet
    updates: int
    minibatch: int

    def __init__(
        self, run: ShippedRun, start: ShippedModel, label: Callable[[Case], list[Example]]
    ) -> None:
        super().__init__(run)
        self.start, self.label = start, label
        (self.stage,) = start.architecture.stages
        self.network = LinkNet.of(start, self.stage)
        self.optimiser = torch.optim.Adam(self.network.parameters())
        self.recent: deque[list[Example]] = deque(maxlen=_REMEMBERED_STEPS * run.config.batch)

    @abstractmethod
    def loss(self, examples: Example, output: torch.Tensor) -> torch.Tensor:
        """Return the scalar loss of the network's output, (links,), on these labelled links."""

    def step(self, index: int) -> dict[str, float]:
        """Label new scenarios, make the updates, and return figures for the log."""
        config = self.run.config
        rng = np.random.default_rng([config.seed, index])
        cases = training_cases(config, config.batch, rng)
        self.recent.extend(self.run.workers(self.label, [(case,) for case in cases]))
        examples = [each for own in self.recent for each in own if each.labels.any()]
        if not examples:
            return {}
        rate = self.optimiser.param_groups[0]["lr"] = falling_rate(config, index)
        draws = rng.integers(len(examples), size=(self.updates, self.minibatch))
        losses = [self._update(joined([examples[each] for each in drawn])) for drawn in draws]
        return {"learning_rate": rate, "loss": float(np.mean(losses))}

    def _update(self, examples: Example) -> float:
        output = self.network(
            torch.as_tensor(examples.features.T),
            torch.as_tensor(examples.ends, dtype=torch.int64),
            torch.as_tensor(np.array(examples.nearby.tocoo().coords, np.int64)),
            examples.nearby.shape[0],
            torch.as_tensor(examples.attention),
        )
        loss = self.loss(examples, output[:, 0])
        self.optimiser.zero_grad()
        loss.backward()
        torch.nn.utils.clip_grad_norm_(self.network.parameters(), 1.0)
        self.optimiser.step()
        return loss.item()

    def model(self) -> ShippedModel:
        """Return the model with the network's current weights."""
        return self.start.with_weights(self.network.weights(self.stage))
