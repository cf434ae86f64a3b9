"""The agent `gnn-raw`, which runs without PyTorch.

This is a NumPy implementation of the module `Hetero` in examples/own_gnn.py, inside the wrapper of
`hetbp train`. A test compares the two.
"""

from collections.abc import Sequence

import numpy as np

import hetbp_gym as hb
from hetbp_agents.architecture import LARGEST_OUTPUT
from hetbp_agents.parts import StoredModule
from hetbp_agents.waiting import end_idle_waits
from hetbp_gym.checks import Array
from hetbp_gym.toolkit import ShownRows, Simulation


class RawStage(hb.ModelStage):
    """The scheduler of `gnn-raw`, built from its stored weights."""

    batched = False  # so that an episode's rounding does not depend on the others in a batch

    def __init__(self, stored: StoredModule) -> None:
        super().__init__(stored.view(), _Forward(stored.weights))
        self.weights = stored.weights

    def decide(self, simulations: Sequence[Simulation], sights: Sequence[ShownRows]) -> list[Array]:
        """Return each episode's outputs, (2, nodes), with the limit of `end_idle_waits` applied."""
        decided = super().decide(simulations, sights)
        for sight, outputs in zip(sights, decided, strict=True):
            end_idle_waits(self.control, sight, outputs)
        return decided


class _Forward:
    def __init__(self, weights: dict[str, Array]) -> None:
        self.weights = weights

    def __call__(self, graph: hb.StageGraph) -> Array:
        weights = self.weights
        x = (graph.x - weights["mean"]) * weights["scale"]
        hidden, ones = self._hidden(graph, x), np.ones((len(x), 1), np.float32)
        own = np.hstack([x, self._dense("out", hidden), hidden, ones])
        basis = np.hstack([x, own @ weights["mix"], ones])
        return (basis @ weights["head"].T).clip(-LARGEST_OUTPUT, LARGEST_OUTPUT)

    def _hidden(self, graph: hb.StageGraph, x: Array) -> Array:
        assert graph.surroundings is not None
        subnodes, devices, queues, on, _, (source, target), _ = graph.surroundings
        (sender, receiver), (centre, near) = graph.ends, graph.nearby
        zone_size = np.bincount(centre)
        radios = np.hstack([subnodes, np.log(zone_size, dtype=np.float32)[:, None], devices[on]])
        fall = np.exp(queues[source, 1:2]) - np.exp(queues[target, 1:2])
        around = radios[sender], radios[receiver], queues[source], queues[target]
        inputs = np.hstack([x, *around, np.tanh(fall), np.log(np.maximum(fall, 0.05))])
        hidden = _silu(self._dense("embed.2", _silu(self._dense("embed.0", inputs))))

        m = (self._dense("speak", hidden) + np.log(graph.weight)[:, None]).clip(-15, 15)
        said = np.exp(m)
        at_radio = _sums(said, sender, len(on)) + _sums(said, receiver, len(on))
        in_zone = np.add.reduceat(at_radio[near], zone_size.cumsum() - zone_size)
        nearby = np.log(np.hstack([in_zone, _sums(at_radio, on, len(devices))[on]]) + 1e-7)
        leaving, coming = (np.log(_sums(said, end, len(queues)) + 1e-3) for end in (source, target))
        sums = nearby[sender], nearby[receiver], leaving[source], leaving[target], coming[source]
        heard = (np.hstack(sums) - np.tile(m, 7)) / 3
        return _silu(self._dense("hear.0", np.hstack([hidden, heard])))

    def _dense(self, layer: str, x: Array) -> Array:
        return x @ self.weights[f"network.{layer}.weight"].T + self.weights[f"network.{layer}.bias"]


def _silu(x: Array) -> Array:
    half = 0.5 * x
    return half + half * np.tanh(half)


def _sums(values: Array, places: Array, size: int) -> Array:
    return np.stack([np.bincount(places, each, size) for each in values.T], 1, dtype=np.float32)
