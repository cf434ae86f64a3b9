"""The part of an observation graph that has no key in the observation, such as `edge_attr`.

An observation cannot gain keys without breaking saved models. Its array `rivals` is therefore of a
subclass that carries the rest of the graph, for `to_pyg`. The graph then stays with the observation
when a wrapper builds a new dictionary, and when it is indexed by episode, deep-copied or pickled.
"""

import copy
from typing import Any, NamedTuple

import numpy as np

from hetbp_gym.checks import Array
from hetbp_gym.compiling import entry, item_of, kernel, put, repeated
from hetbp_gym.features.edges import EDGE_FEATURES
from hetbp_gym.features.surroundings import side_by_side


class GraphArrays(NamedTuple):
    """One episode's graph of n nodes, without `x`. The fields are those of `StageGraph`."""

    ends: Array  # (2, n)
    weight: Array
    link: Array
    commodity: Array
    neighbours: Array  # (n, rivals + interferers), padded with -1
    edge_attr: Array
    nearby: Array  # (2, pairs), sorted


NO_GRAPH = GraphArrays(
    np.zeros((2, 0), np.int64),
    np.zeros(0, np.float32),
    np.zeros(0, np.int64),
    np.zeros(0, np.int64),
    np.zeros((0, 0), np.int32),
    np.zeros((0, len(EDGE_FEATURES)), np.float32),
    np.zeros((2, 0), np.int64),
)


class Stage(NamedTuple):
    """The settings of a `StageView` that matter here. Unlike a view, it can always be pickled."""

    control: str
    rivals: int


class Carried:
    """The graphs of some `episodes` of a batch, as they were at one step."""

    def __init__(self, graphs: Any, episodes: Array, surroundings: list[Any], stage: Stage) -> None:
        self.graphs, self.episodes, self.surroundings = graphs, episodes, surroundings
        self.stage = stage

    def __getitem__(self, chosen: Any) -> "Carried":
        episodes = np.atleast_1d(self.episodes[chosen])
        return Carried(self.graphs, episodes, self.surroundings, self.stage)

    def __reduce__(self) -> tuple[Any, ...]:
        graphs = [item_of(self.graphs, episode) for episode in self.episodes.tolist()]
        return _restored, (
            graphs,
            [self.surroundings[each] for each in self.episodes],
            self.stage,
        )

    def joined(self, rivals: Array) -> tuple[dict[str, Array], Array] | None:
        """Return new arrays for all the episodes as one graph, and where their subnodes start.

        Return None if the observation's (episodes, nodes, rivals) `rivals` has been changed.
        """
        bounds = _bounds(self.graphs, self.episodes, rivals, self.stage.rivals)
        if len(bounds) == 0:
            return None
        nodes, edges, _, pairs = bounds[:, -1].tolist()
        arrays = {
            "edge_index": np.empty((2, edges), np.int64),
            "edge_attr": np.empty((edges, len(EDGE_FEATURES)), np.float32),
            "ends": np.empty((2, nodes), np.int64),
            "nearby": np.empty((2, pairs), np.int64),
            "weight": np.empty(nodes, np.float32),
            **{name: np.empty(nodes, np.int64) for name in ("link", "commodity", "batch")},
        }
        _join(self.graphs, self.episodes, bounds, *arrays.values())
        if self.surroundings[self.episodes[0]] is not None:
            arrays |= side_by_side([self.surroundings[each] for each in self.episodes])._asdict()
        return arrays | {"ptr": bounds[_NODES]}, bounds[_SUBNODES]

    def conflict_in(self, schedule: Array) -> tuple[int, int] | None:
        """Return two nodes that conflict, if any, in a schedule with an entry for each node."""
        one, other = _conflict_in(self.graphs, self.episodes, schedule)
        return None if one < 0 else (one, other)


def _restored(graphs: list[GraphArrays], surroundings: list[Any], stage: Stage) -> Carried:
    listed = repeated(NO_GRAPH, len(graphs))
    for index, graph in enumerate(graphs):
        put(listed, index, graph)
    return Carried(listed, np.arange(len(graphs)), surroundings, stage)


class Rivals(np.ndarray):
    """An observation's array `rivals`, with the rest of its graph in the attribute `carried`.

    Arrays that are computed from it carry nothing.
    """

    carried: Carried | None = None

    def __getitem__(self, key: Any) -> Any:
        part = self.view(np.ndarray)[key]
        by_episode = self.ndim == 3 and not isinstance(key, tuple) and np.ndim(key) <= 1
        if self.carried is None or not by_episode or key is None or key is Ellipsis:
            return part
        return carrying(part, self.carried[key])

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return array[()] if return_scalar else array.view(np.ndarray)

    def copy(self, order: Any = "C") -> Any:
        """Return a copy that carries the same graph, which never changes."""
        return carrying(np.array(self, order=order), self.carried)

    def __copy__(self) -> Any:
        return self.copy()

    def __deepcopy__(self, memo: Any) -> Any:
        return carrying(np.array(self), copy.copy(self.carried))

    def __reduce_ex__(self, protocol: Any) -> Any:
        return carrying, (np.asarray(self), self.carried)

    def __repr__(self) -> str:
        return repr(np.asarray(self))


def carrying(rivals: Array, carried: Carried | None) -> Rivals:
    """Return a view of `rivals` that carries the rest of its graph."""
    view = rivals.view(Rivals)
    view.carried = carried
    return view


_NODES, _EDGES, _SUBNODES, _PAIRS = range(4)


@entry
def _bounds(graphs: Any, episodes: Array, rivals: Array, most: int) -> Array:
    """Return where each episode's nodes, edges, subnodes and pairs start, shape (4, episodes + 1).

    The result is empty if `rivals` is not that of the graphs.
    """
    bounds, changed = np.zeros((4, len(episodes) + 1), np.int64), False
    for place, episode in enumerate(episodes):
        graph = graphs[episode]
        neighbours = graph.neighbours
        if len(neighbours) > rivals.shape[1]:
            return np.zeros((0, 0), np.int64)
        for node in range(len(neighbours)):
            for column in range(min(rivals.shape[2], most)):
                changed |= rivals[place, node, column] != neighbours[node, column]
        pairs = graph.nearby.shape[1]
        subnodes = graph.nearby[0, pairs - 1] + 1  # each subnode is near itself
        for kind, count in enumerate((len(neighbours), len(graph.edge_attr), subnodes, pairs)):
            bounds[kind, place + 1] = bounds[kind, place] + count
    return np.zeros((0, 0), np.int64) if changed else bounds


@entry
def _join(
    graphs: Any,
    episodes: Array,
    bounds: Array,
    edge_index: Array,
    edge_attr: Array,
    ends: Array,
    nearby: Array,
    weight: Array,
    link: Array,
    commodity: Array,
    batch: Array,
) -> None:
    for place, episode in enumerate(episodes):
        graph = graphs[episode]
        node, edge, subnode, pair = bounds[:, place]
        _shift(graph.edge_attr.reshape(-1), np.float32(0), edge_attr[edge:].reshape(-1))
        _shift(graph.weight, np.float32(0), weight[node:])
        _shift(graph.link, 0, link[node:])
        _shift(graph.commodity, 0, commodity[node:])
        for side in range(2):
            _shift(graph.ends[side], subnode, ends[side][node:])
            _shift(graph.nearby[side], subnode, nearby[side][pair:])
        _list_edges(graph.neighbours, node, edge_index[0][edge:], edge_index[1][edge:])
        for own in range(node, node + len(graph.weight)):
            batch[own] = place


@kernel
def _shift(values: Array, offset: Any, out: Array) -> None:
    for index in range(len(values)):
        out[index] = values[index] + offset


@kernel
def _list_edges(neighbours: Array, offset: int, sources: Array, targets: Array) -> None:
    edge = 0
    for node in range(len(neighbours)):
        for column in range(neighbours.shape[1]):
            if neighbours[node, column] >= 0:
                sources[edge], targets[edge] = offset + neighbours[node, column], offset + node
                edge += 1


@entry
def _conflict_in(graphs: Any, episodes: Array, schedule: Array) -> tuple[int, int]:
    start = 0
    for episode in episodes:
        ends, nearby = graphs[episode].ends, graphs[episode].nearby
        if start + ends.shape[1] > len(schedule):  # a wrapper has hidden some nodes
            break
        user = np.full(nearby[0, -1] + 1, -1)  # the scheduled node that has an end on each subnode
        for node in range(ends.shape[1]):
            for side in range(2 if schedule[start + node] else 0):
                if user[ends[side, node]] >= 0:
                    return user[ends[side, node]], start + node
                user[ends[side, node]] = start + node
        for pair in range(nearby.shape[1]):
            one, other = user[nearby[0, pair]], user[nearby[1, pair]]
            if min(one, other) >= 0 and one != other:
                return one, other
        start += ends.shape[1]
    return -1, -1
