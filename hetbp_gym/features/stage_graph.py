"""`StageGraph`, the observation graph of one stage in one or more episodes."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property, lru_cache
from itertools import accumulate, pairwise
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from scipy.sparse import block_diag, csr_array

from hetbp_gym.checks import Array
from hetbp_gym.compiling import entry
from hetbp_gym.extras import require_extra
from hetbp_gym.features.edges import edge_features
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
    """The observation graph that a model receives: n nodes from B episodes, without padding.

    A `StageView` makes it. Its fields are NumPy arrays, and `to_pyg` turns it into PyTorch
    Geometric data. The nodes of each episode are consecutive, and no edge joins two episodes. The
    manual's page "Features" gives the formulas of `x`, `weight` and `edge_attr`.

    Attributes:
        x: The nodes' features, as float32 of shape (n, features), in the order of
            `StageView.names`.
        ptr: Shape (B + 1,). Episode b has the nodes from `ptr[b]` to `ptr[b + 1] - 1`.
        ends: Shape (2, n). Each node's sending and receiving subnode. A queue has its own subnode
            twice. Each episode's subnodes are numbered after those of the episode before it.
        weight: Shape (n,). The positive weight by which conflict neighbours are ranked. For an
            offer, it is the offer's weight divided by the mean and by the largest link rate. For
            a queue, it is 1 plus its packets, and for the bias the link's long-term rate, both
            divided by the mean link rate.
        link: Shape (n,). Each node's link within its own episode, or -1 for a queue.
        commodity: Shape (n,). Each node's commodity, or -1 for a node of the bias that has none.
        surroundings: The subnodes, devices and queues that `to_hetero` uses, as arrays. It is
            `None` unless the view has `hetero=True`.

    Example:
        >>> graphs = []
        >>> def model(graph):
        ...     graphs.append(graph)
        ...     return 0 * graph.weight
        >>> policy = hb.ModelStage(hb.StageView("scheduler", "raw"), model).policy()
        >>> result = hb.simulate(hb.random_scenario(10, slots=5), policy)
        >>> graph = graphs[-1]
        >>> graph.x.shape, graph.edge_index.shape, graph.edge_attr.shape
        ((4, 7), (2, 12), (12, 11))
    """

    x: Array
    ptr: Array
    ends: Array
    weight: Array
    link: Array
    commodity: Array
    _graphs: tuple[LayeredGraph, ...]
    _most_rivals: int
    _own_device_only: bool
    surroundings: Surroundings | None = None
    _most_interferers: int = 0
    _per_commodity: bool = False  # each episode has a copy of its links for each commodity
    _has_conflicts: bool = True  # scheduled links have none, so interferers take their place

    @cached_property
    def batch(self) -> Array:
        """Each node's episode, of shape (n,)."""
        return np.arange(len(self.ptr) - 1).repeat(self.ptr[1:] - self.ptr[:-1])

    @cached_property
    def rivals(self) -> Array:
        """Each node's conflict neighbours, the heaviest first, of shape (n, rivals).

        The entries are indices of nodes, and -1 fills the places that are left over. For the
        power stage, whose links never conflict, these are the `interferers`.
        """
        if not self._has_conflicts:
            return self.interferers
        first, nearby, _ = _side_by_side(self._graphs, self._own_device_only)
        ends = self.ends[[0, 0]] if self._own_device_only else self.ends
        if not self._per_commodity:
            return find_rivals(heaviest_first(self.weight), ends, first, nearby, self._most_rivals)
        # Edges stay within a commodity, so find those of the first and repeat them for the rest.
        own = np.flatnonzero(self.commodity == 0)
        order, ends = heaviest_first(self.weight[own]), np.ascontiguousarray(ends[:, own])
        among_own = find_rivals(order, ends, first, nearby, self._most_rivals)
        twin = self.ptr[self.batch] + self.link
        rivals, shift = among_own[np.searchsorted(own, twin)], np.arange(len(twin)) - twin
        return np.where(rivals >= 0, own[rivals] + shift[:, None], -1).astype(np.int32)

    @cached_property
    def interferers(self) -> Array:
        """Each node's interferers under SINR, the loudest first, of shape (n, interferers).

        The entries are indices of nodes, and -1 fills the places that are left over.
        """
        parts = []
        for graph, base, (start, stop) in self._episodes(self.ptr):
            ends, weight = self.ends[:, start:stop] - base, self.weight[start:stop]
            own = find_interferers(graph, ends, weight, self._most_interferers)
            parts.append(np.where(own >= 0, own + np.int32(start), own))
        return np.concatenate(parts)

    @cached_property
    def _heard(self) -> Array:
        if self._has_conflicts and self._most_interferers and any(map(interferes, self._graphs)):
            return np.hstack([self.rivals, self.interferers])
        return self.rivals

    def _episodes(self, bounds: Array) -> Iterator[tuple[LayeredGraph, int, tuple[int, int]]]:
        """Yield each episode's network, its first subnode, and its start and stop in `bounds`."""
        bases = accumulate((graph.num_subnodes for graph in self._graphs), initial=0)
        return zip(self._graphs, bases, pairwise(bounds.tolist()), strict=False)

    @cached_property
    def edge_index(self) -> Array:
        """The directed edges, of shape (2, edges).

        An edge leads from one of a node's `rivals` or `interferers`, in the first row, to that
        node, in the second.
        """
        return edges_of(self._heard)

    @property
    def nearby(self) -> Array:
        """The pairs of subnodes that interfere, of shape (2, pairs).

        Each pair appears in both orders, and each subnode is paired with itself. Under
        `per_device`, the pairs are those of subnodes on the same device.
        """
        return _side_by_side(self._graphs, self._own_device_only)[2].copy()

    @cached_property
    def edge_attr(self) -> Array:
        """The edges' features, as float32 of shape (edges, 11). They are computed on first use.

        `EDGE_FEATURES` names the columns. An edge leads from a neighbour to a node:

        - `shared_radio`, `shared_device`: 1 if the two have an end on the same subnode, or on the
          same device.
        - `same_sender`, `same_commodity`: 1 if they send from the same device, or carry the same
          commodity.
        - `feeds`: 1 if the neighbour sends to the node's sending device. `is_fed` is the reverse.
        - `weight_ratio`: the logarithm of the neighbour's weight over the node's, clipped to ±8.
        - `interference_heard`: log₁₀(1 + mean power over noise) of the neighbour's sender at the
          node's receiver. `interference_caused` is the reverse, and `signal` is the same for the
          node's own link. All three are 0 without a link budget.
        - `interferer`: 1 if the neighbour is an interferer, and 0 if it is a conflict neighbour.
        """
        rivals, parts = self._most_rivals * self._has_conflicts, []
        for graph, base, (start, stop) in self._episodes(self.ptr):
            own = slice(start, stop)
            # The padding turns into other negative numbers, which count as padding too.
            nodes = self._heard[own] - np.int32(start), rivals, self.ends[:, own] - base
            parts.append(
                edge_features(gains_of(graph), *nodes, self.commodity[own], self.weight[own])
            )
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def episode(self, index: int) -> "StageGraph":
        """Return the graph that one episode would have alone.

        Args:
            index: The episode's position in the batch. A negative one counts from the end.

        Returns:
            A new graph that holds copies of that episode's arrays.
        """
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
        """Return the graph as PyTorch Geometric data.

        Args:
            lazy: Whether to compute `edge_attr` only when it is first read, which saves time for
                a model that does not use it.

        Returns:
            A `torch_geometric.data.Batch` with the fields `x`, `edge_index`, `edge_attr`, `batch`,
            `ptr`, `ends`, `weight`, `link`, `commodity` and `nearby`. Its tensors share their
            memory with this graph's arrays. `to_data_list` splits it into its episodes.
        """
        arrays = {name: getattr(self, name) for name in _PYG_FIELDS}
        if self.surroundings is not None:
            arrays |= self.surroundings._asdict()
        subnodes = [0, *accumulate(graph.num_subnodes for graph in self._graphs)]
        if lazy:
            return pyg_data().batch_of(arrays, lambda: self.edge_attr, subnodes)
        return pyg_data().batch_of(arrays | {"edge_attr": self.edge_attr}, None, subnodes)

    def to_hetero(self) -> Any:
        """Return the heterogeneous graph.

        Returns:
            A `torch_geometric.data.HeteroData` with the node types `row` (this graph's nodes),
            `subnode`, `device` and `queue`. The manual's page "The graph that a model sees" lists
            its types of edge.

        Raises:
            ValueError: If the graph's view does not have `hetero=True`.
        """
        if self.surroundings is None:
            raise ValueError("a heterogeneous graph comes from StageView(..., hetero=True)")
        return pyg_data().as_hetero(self.to_pyg())

    def __repr__(self) -> str:
        rows, features = self.x.shape
        return f"StageGraph({rows} nodes, {features} features, {len(self.ptr) - 1} episodes)"


def _part_of(around: Surroundings, rows: slice, subnodes: slice, devices: slice) -> Surroundings:
    queues = slice(*np.searchsorted(around.queue_device, [devices.start, devices.stop]))
    return Surroundings(
        subnode_x=around.subnode_x[subnodes].copy(),
        device_x=around.device_x[devices].copy(),
        queue_x=around.queue_x[queues].copy(),
        subnode_device=around.subnode_device[subnodes] - devices.start,
        queue_device=around.queue_device[queues] - devices.start,
        row_queues=around.row_queues[:, rows] - queues.start,
        device_batch=np.zeros(devices.stop - devices.start, np.int64),
    )


@cache
def pyg() -> tuple[Any, Any]:
    """Import and return `torch` and `torch_geometric.data`, or explain how to install them."""
    require_extra("learn", "A PyG graph", "torch", "torch_geometric")
    import torch
    from torch_geometric import data

    return torch, data


@cache
def pyg_data() -> Any:
    """Import and return the module `pyg_data`, which needs torch."""
    pyg()
    from hetbp_gym.features import pyg_data

    return pyg_data


_PAIRS: WeakKeyDictionary[LayeredGraph, Array] = WeakKeyDictionary()


def nearby_pairs(graph: LayeredGraph) -> Array:
    """Return one network's `StageGraph.nearby`. It is shared, and must not be changed."""
    if graph not in _PAIRS:
        _PAIRS[graph] = np.array(graph.nearby.sorted_indices().tocoo().coords, np.int64)
    return _PAIRS[graph]


@lru_cache(maxsize=4)
def _side_by_side(graphs: tuple[LayeredGraph, ...], own_device: bool) -> tuple[Array, Array, Array]:
    """Return the subnodes near each subnode of a batch of networks.

    The first two arrays are like `first_nearby` and `nearby` of `Links`, and the third has the same
    relation as (2, pairs). With `own_device`, a subnode is near those of its own device only.
    """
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
    """Return the nodes of several episodes as one graph.

    `columns` has the index of each chosen feature among the built-in ones, or -1 for a column that
    the caller fills in.
    """
    starts = [0, *accumulate([len(part.weight) for part in parts])]
    ptr, count, subnodes = np.array(starts), starts[-1], 0
    x, ends = np.empty((count, len(columns)), np.float32), np.empty((2, count), np.int64)
    for part, graph, start in zip(parts, graphs, starts, strict=False):
        place_rows(part.features, part.ends, columns, start, subnodes, x, ends)
        subnodes += graph.num_subnodes
    weight, link, commodity = map(np.concatenate, list(zip(*parts, strict=True))[2:])
    return StageGraph(x, ptr, ends, weight, link, commodity, graphs, rivals, own_device_only)


@entry
def place_rows(
    features: Array, own_ends: Array, columns: Array, start: int, base: int, x: Array, ends: Array
) -> None:
    """Write one episode's chosen features and its ends, from node `start` and subnode `base`."""
    # With unsigned indices, Numba omits the test for a negative index.
    count, first = np.uint64(features.shape[1]), np.uint64(start)
    for place in range(np.uint64(len(columns))):
        values = features[max(columns[place], 0)]
        for row in range(count):
            x[first + row, place] = values[row]
    for side in range(2):
        for row in range(count):
            ends[side, first + row] = base + own_ends[side, row]
