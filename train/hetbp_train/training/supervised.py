"""Fitting one stage's network to labelled links by gradient descent."""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Sequence

import numpy as np
import torch
from scipy.sparse import block_diag

from hetbp_agents.model import Model
from hetbp_agents.networks import LinkNet
from hetbp_gym.checks import Array
from hetbp_train.training import torch_state
from hetbp_train.training.config import Config
from hetbp_train.training.labels import Example
from hetbp_train.training.trainer import Mapper, falling_rate
from hetbp_train.training.trials import Trial, training_trials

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


class Supervised(ABC):
    """Each step labels new scenarios, then makes `updates` on minibatches of recent examples."""

    def __init__(
        self,
        config: Config,
        run: Mapper,
        start: Model,
        label: Callable[[Trial], list[Example]],
        updates: int,
        minibatch: int,
    ) -> None:
        self.config, self.run, self.label = config, run, label
        self.updates, self.minibatch = updates, minibatch
        self.architecture = start.architecture
        (self.stage,) = start.architecture.stages
        self.network = LinkNet.of(start, self.stage)
        self.optimiser = torch.optim.Adam(self.network.parameters())
        self.recent: deque[list[Example]] = deque(maxlen=_REMEMBERED_STEPS * config.batch)

    @abstractmethod
    def loss(self, examples: Example, output: torch.Tensor) -> torch.Tensor:
        """Return the scalar loss of the network's output, (links,), on these labelled links."""

    def step(self, index: int) -> dict[str, float]:
        """Label new scenarios, make the updates, and return figures for the log."""
        rng = np.random.default_rng([self.config.seed, index])
        trials = training_trials(self.config, self.config.batch, rng)
        self.recent.extend(self.run(self.label, [(trial,) for trial in trials]))
        examples = [each for own in self.recent for each in own if each.labels.any()]
        if not examples:
            return {}
        rate = self.optimiser.param_groups[0]["lr"] = falling_rate(self.config, index)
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

    def model(self) -> Model:
        """Return the model with the network's current weights."""
        return Model(self.architecture, self.network.weights(self.stage))

    def state(self) -> dict[str, Array]:
        """Return the network and the optimiser as arrays. The examples are not stored."""
        return torch_state.as_arrays(self.network, self.optimiser)

    def restore(self, state: dict[str, Array]) -> None:
        """Load the network and the optimiser from the arrays of `state`."""
        torch_state.load_arrays(self.network, self.optimiser, state)
