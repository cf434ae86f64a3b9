"""A stage's observation: the rows of one or more episodes as one graph."""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property, lru_cache
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
from scipy.sparse import block_diag, csr_array

from hetbp_gym.checks import Array
from hetbp_gym.compiling import entry
from hetbp_gym.extras import require_extra
from hetbp_gym.features.edges import EDGE_FEATURES, describe_edges
from hetbp_gym.features.gains import gains_of
from hetbp_gym.features.interferers import find_interferers, interferes
from hetbp_gym.features.rivals import edges_of, find_rivals, heaviest_first
from hetbp_gym.features.rows import Rows
from hetbp_gym.features.surroundings import Surroundings
from hetbp_gym.sim.data.layered_graph import LayeredGraph

_PYG_FIELDS = ("x", "edge_index", "batch", "ptr", "ends", "weight", "link", "commodity", "nearby")
_OF_ROWS = ("x", "weight", "link", "commodity")


@dataclass(frozen=True, eq=False, repr=False)
class StageGraph:
    """n rows of B episodes, without padding. Subnodes are numbered on from episode to episode.

    `weight` is an offer's weight over r̄ · r_max; (1 + a queue's packets) / r̄; or for the bias,
    the rate over r̄. The columns of `edge_attr`, which `EDGE_FEATURES` names, are:

    - `shared_radio`, `shared_device`: 1 if the rival and the row have an end on one subnode; on one
      device.
    - `same_sender`, `same_commodity`: 1 if they send from one device; carry one commodity.
    - `feeds`, `is_fed`: 1 if the rival sends to the row's sender; if the row sends to the rival's.
    - `weight_ratio`: the logarithm of the rival's weight over the row's, within ±8.
    - `interference_heard`, `interference_caused`, `signal`: under a link budget, log₁₀(1 + mean
      power over noise) from the rival's sender at the row's receiver; the reverse; of the row's own
      link. Otherwise 0.
    - `interferer`: 1 if the two do not conflict.
    """

    x: Array  # (n, features) float32
    ptr: Array  # (B + 1,) episode b has the rows ptr[b] to ptr[b + 1] - 1
    ends: Array  # (2, n) sending and receiving subnode; a queue's own subnode twice
    weight: Array  # (n,) what makes a rival heavy: an offer's weight, a backlog, or a link's rate
    link: Array  # (n,) within its episode; -1 for a queue
    commodity: Array  # (n,) -1 for the bias
    _graphs: tuple[LayeredGraph, ...]
    _most_rivals: int
    _own_device_only: bool
    surroundings: Surroundings | None = None  # the nodes of a heterogeneous view, as arrays
    _most_interferers: int = 0
    _per_commodity: bool = False  # each episode has a copy of its links for each commodity

    @cached_property
    def batch(self) -> Array:
        """(n,) each row's episode."""
        return np.arange(len(self.ptr) - 1).repeat(self.ptr[1:] - self.ptr[:-1])

    @cached_property
    def rivals(self) -> Array:
        """(n, rivals) the heaviest rows that each row conflicts with, then -1."""
        first, nearby, _ = _side_by_side(self._graphs, self._own_device_only)
        ends = self.ends[[0, 0]] if self._own_device_only else self.ends
        if not self._per_commodity:
            return find_rivals(heaviest_first(self.weight), ends, first, nearby, self._most_rivals)
        # A commodity's rows hear only each other, and as those of the first commodity do.
        own = np.flatnonzero(self.commodity == 0)
        order, ends = heaviest_first(self.weight[own]), np.ascontiguousarray(ends[:, own])
        among_own = find_rivals(order, ends, first, nearby, self._most_rivals)
        twin = self.ptr[self.batch] + self.link
        rivals, shift = among_own[np.searchsorted(own, twin)], np.arange(len(twin)) - twin
        return np.where(rivals >= 0, own[rivals] + shift[:, None], -1).astype(np.int32)

    @cached_property
    def interferers(self) -> Array:
        """(n, interferers) under SINR, the loudest rows that do not conflict with it, then -1."""
        parts = []
        for graph, base, (start, stop) in self._episodes(self.ptr):
            ends, weight = self.ends[:, start:stop] - base, self.weight[start:stop]
            own = find_interferers(graph, ends, weight, self._most_interferers)
            parts.append(np.where(own >= 0, own + np.int32(start), own))
        return np.concatenate(parts)

    @cached_property
    def _heard(self) -> Array:
        if self._most_interferers and any(map(interferes, self._graphs)):
            return np.hstack([self.rivals, self.interferers])
        return self.rivals

    def _episodes(self, bounds: Array) -> Iterator[tuple[LayeredGraph, int, tuple[int, int]]]:
        """Each episode's graph, its first subnode, and its part of `bounds`."""
        bases = accumulate((graph.num_subnodes for graph in self._graphs), initial=0)
        return zip(self._graphs, bases, pairwise(bounds.tolist()), strict=False)

    @cached_property
    def edge_index(self) -> Array:
        """(2, edges) from each of `rivals` and `interferers` to the row that hears it."""
        return edges_of(self._heard)

    @property
    def nearby(self) -> Array:
        """(2, pairs) subnodes that interfere, in both orders and each with itself."""
        return _side_by_side(self._graphs, self._own_device_only)[2].copy()

    @cached_property
    def edge_attr(self) -> Array:
        """(edges, EDGE_FEATURES) how each rival and the row that hears it are related."""
        edges = np.ascontiguousarray(self.edge_index.T)
        values = np.zeros((len(edges), len(EDGE_FEATURES)), np.float32)
        for graph, base, bounds in self._episodes(np.searchsorted(self.edge_index[1], self.ptr)):
            own, rows = slice(*bounds), (self.commodity, self.weight)
            describe_edges(gains_of(graph), edges[own], self.ends, base, *rows, values[own])
        if self._heard is not self.rivals:
            values[:, -1] = np.nonzero(self._heard >= 0)[1] >= self._most_rivals
        return values

    def episode(self, index: int) -> "StageGraph":
        """Return a copy of one episode's rows, as the graph that it would have alone."""
        index = range(len(self._graphs))[index]
        start, stop = self.ptr[index : index + 2].tolist()
        rows, earlier, graph = slice(start, stop), self._graphs[:index], self._graphs[index]
        base = sum(each.num_subnodes for each in earlier)
        around = self.surroundings
        if around is not None:
            first = sum(each.num_devices for each in earlier)
            subnodes = slice(base, base + graph.num_subnodes)
            around = _part_of(around, rows, subnodes, slice(first, first + graph.num_devices))
        return replace(
            self,
            **{name: getattr(self, name)[rows].copy() for name in _OF_ROWS},
            ptr=np.array([0, stop - start]),
            ends=self.ends[:, rows] - base,
            _graphs=(graph,),
            surroundings=around,
        )

    def to_pyg(self, lazy: bool = False) -> Any:
        """A `torch_geometric.data.Batch` with these fields, on the same memory.

        With `lazy`, `edge_attr` is computed only when it is first needed.
        """
        arrays = {name: getattr(self, name) for name in _PYG_FIELDS}
        if self.surroundings is not None:
            devices = [graph.num_devices for graph in self._graphs]
            arrays |= self.surroundings._asdict()
            arrays["device_batch"] = np.repeat(np.arange(len(devices)), devices)
        if lazy:
            return pyg_data().batch_of(arrays, lambda: self.edge_attr)
        return pyg_data().batch_of(arrays | {"edge_attr": self.edge_attr})

    def to_hetero(self) -> Any:
        """A `torch_geometric.data.HeteroData` of rows, subnodes, devices and queues."""
        if self.surroundings is None:
            raise ValueError("a heterogeneous graph comes from StageView(..., hetero=True)")
        return pyg_data().as_hetero(self.to_pyg())

    def __repr__(self) -> str:
        rows, features = self.x.shape
        return f"StageGraph({rows} rows, {features} features, {len(self.ptr) - 1} episodes)"


def _part_of(around: Surroundings, rows: slice, subnodes: slice, devices: slice) -> Surroundings:
    queues = slice(*np.searchsorted(around.queue_device, [devices.start, devices.stop]))
    return Surroundings(
        subnode_x=around.subnode_x[subnodes].copy(),
        device_x=around.device_x[devices].copy(),
        queue_x=around.queue_x[queues].copy(),
        subnode_device=around.subnode_device[subnodes] - devices.start,
        queue_device=around.queue_device[queues] - devices.start,
        row_queues=around.row_queues[:, rows] - queues.start,
    )


def no_edge_attr() -> None:
    """Stand in for the `edge_attr` of a graph that cannot have one, with a warning."""
    warnings.warn(
        "edge_attr is None here: a copy of an observation, as in a learner's buffer, holds only x "
        "and the rivals. Convert the observation itself, or train by evolution strategies",
        stacklevel=3,
    )


@cache
def pyg() -> tuple[Any, Any]:
    """torch, and PyTorch Geometric's module `data`."""
    require_extra("learn", "A PyG graph", "torch", "torch_geometric")
    import torch
    from torch_geometric import data

    return torch, data


@cache
def pyg_data() -> Any:
    pyg()
    from hetbp_gym.features import pyg_data

    return pyg_data


@lru_cache(maxsize=4)
def _side_by_side(graphs: tuple[LayeredGraph, ...], own_device: bool) -> tuple[Array, Array, Array]:
    """The subnodes near each subnode: as `first` and `nearby` of `Links`, and as pairs."""
    blocks = [graph.nearby for graph in graphs]
    if own_device:
        siblings = (csr_array(np.ones((each.num_layers,) * 2, bool)) for each in graphs)
        blocks = [
            block_diag([block] * graph.num_devices)
            for block, graph in zip(siblings, graphs, strict=True)
        ]
    near = blocks[0].tocsr().sorted_indices() if len(blocks) == 1 else block_diag(blocks, "csr")
    pairs = np.array(near.tocoo().coords, np.int64)
    return near.indptr.astype(np.uint32), near.indices.astype(np.uint32), pairs


def joined(
    parts: Sequence[Rows],
    graphs: tuple[LayeredGraph, ...],
    columns: Array,
    rivals: int,
    own_device_only: bool,
) -> StageGraph:
    """`columns` has the index of each chosen feature; -1 for one that is left to the caller."""
    starts = [0, *accumulate([len(part.weight) for part in parts])]
    ptr, count, subnodes = np.array(starts), starts[-1], 0
    x, ends = np.empty((count, len(columns)), np.float32), np.empty((2, count), np.int64)
    for part, graph, start in zip(parts, graphs, starts, strict=False):
        _place(part.features, part.ends, columns, start, subnodes, x, ends)
        subnodes += graph.num_subnodes
    weight, link, commodity = map(np.concatenate, list(zip(*parts, strict=True))[2:])
    return StageGraph(x, ptr, ends, weight, link, commodity, graphs, rivals, own_device_only)


@entry
def _place(
    features: Array, own_ends: Array, columns: Array, start: int, base: int, x: Array, ends: Array
) -> None:
    # Unsigned indices spare each access the test for a negative one.
    count, first = np.uint64(features.shape[1]), np.uint64(start)
    for place in range(np.uint64(len(columns))):
        values = features[max(columns[place], 0)]
        for row in range(count):
            x[first + row, place] = values[row]
    for side in range(2):
        for row in range(count):
            ends[side, first + row] = base + own_ends[side, row]
