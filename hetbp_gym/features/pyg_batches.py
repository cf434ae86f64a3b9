"""Splitting a PyTorch Geometric batch that was built from joined arrays, and not by collating.

This module imports torch, which is optional.
"""

from typing import Any

import torch
from torch_geometric.data import Batch, HeteroData

# The fields that are not one entry for each node: what each counts, and along which axis.
_AXES = {
    "edge_index": ("edge", 1),
    "ends": ("row", 1),
    "row_queues": ("row", 1),
    "nearby": ("pair", 1),
    **dict.fromkeys(("subnode_x", "subnode_device"), ("subnode", 0)),
    **dict.fromkeys(("queue_x", "queue_device"), ("queue", 0)),
    **dict.fromkeys(("device_x", "device_batch"), ("device", 0)),
}
# The fields of indices, with what they point to.
_TARGETS = {
    "edge_index": "row",
    **dict.fromkeys(("ends", "nearby"), "subnode"),
    **dict.fromkeys(("subnode_device", "queue_device"), "device"),
    "device_batch": "episode",
    "row_queues": "queue",
}


class JoinedBatch(Batch):
    """A `Batch` that finds each episode's graph from `ptr`.

    A field that you add is split too, if it has an entry for each node, edge or episode.
    """

    def stores_as(self, data: Any) -> Any:
        """Note that PyG is collating such batches into this one, which it can then split itself."""
        self.__dict__["is_of_batches"] = True
        return super().stores_as(data)

    def get_example(self, idx: int) -> Any:
        """Return the graph of one episode, with indices that start from 0."""
        if "is_of_batches" in vars(self):
            return super().get_example(idx)
        episode, base = range(len(self))[idx], type(self).__bases__[1]
        split = _of_hetero if isinstance(self, HeteroData) else _of_plain
        return split(self, episode, base())

    @property
    def num_graphs(self) -> int:
        """The number of episodes."""
        if "is_of_batches" in vars(self):
            return super().num_graphs
        return len(self.node_stores[0]["ptr"]) - 1


def _of_plain(batch: Any, episode: int, graph: Any) -> Any:
    fields, parts = batch.to_dict(), _parts(batch, episode)
    sizes = {"row": len(batch.batch), "edge": batch.num_edges, "episode": len(batch)}
    for name, value in fields.items():
        kind, axis = _AXES.get(name) or (_kind_of(name, value, sizes), 0)
        if name in ("batch", "ptr"):
            continue
        if kind is not None:
            value = value[parts[kind]] if axis == 0 else value[:, parts[kind]]
        graph[name] = value - parts[_TARGETS[name]].start if name in _TARGETS else value
    return graph


def _parts(batch: Any, episode: int) -> dict[str, Any]:
    """Return what selects the episode's nodes, edges, subnodes and so on."""

    def within(indices: torch.Tensor, part: slice) -> slice:
        bounds = torch.tensor([part.start, part.stop], device=indices.device)
        return slice(*torch.searchsorted(indices.contiguous(), bounds).tolist())

    rows = slice(*batch.ptr[episode : episode + 2].tolist())
    parts = {"episode": slice(episode, episode + 1), "row": rows}
    edges = _edges_into(batch.edge_index, rows)
    if "nearby" in batch:
        parts["subnode"] = slice(*vars(batch)["first_subnodes"][episode : episode + 2])
        parts["pair"] = within(batch.nearby[0], parts["subnode"])
    if "device_batch" in batch:
        parts["device"] = within(batch.device_batch, parts["episode"])
        parts["queue"] = within(batch.queue_device, parts["device"])
    return parts | {"edge": edges}


def _of_hetero(batch: Any, episode: int, graph: Any) -> Any:
    nodes = {
        kind: slice(*batch[kind].ptr[episode : episode + 2].tolist()) for kind in batch.node_types
    }
    for kind, store in batch.node_items():
        _copy_part(store, nodes[kind], len(store.batch), graph[kind])
    for kind, store in batch.edge_items():
        sources, targets = nodes[kind[0]], nodes[kind[2]]
        edges = _edges_into(store.edge_index, targets)
        _copy_part(store, edges, len(edges), graph[kind])
        starts = store.edge_index.new_tensor([[sources.start], [targets.start]])
        graph[kind].edge_index = store.edge_index[:, edges] - starts
    for name, value in batch.stores[0].items():  # the fields of whole graphs
        graph[name] = value[episode : episode + 1] if _length_of(value) == len(batch) else value
    return graph


def _copy_part(store: Any, part: Any, size: int, target: Any) -> None:
    for name, value in store.items():
        if name not in ("batch", "ptr", "edge_index"):
            target[name] = value[part] if _length_of(value) == size else value


def _edges_into(edge_index: torch.Tensor, nodes: slice) -> torch.Tensor:
    """Return a mask, since a transform may have changed the order of the edges."""
    return (edge_index[1] >= nodes.start) & (edge_index[1] < nodes.stop)


def _kind_of(name: str, value: Any, sizes: dict[str, int]) -> str | None:
    """Return what a field has an entry for. As in PyG, the name decides where the size cannot."""
    kinds = [kind for kind, size in sizes.items() if size == _length_of(value)]
    return "edge" if "edge" in kinds and "edge" in name else next(iter(kinds), None)


def _length_of(value: Any) -> int | None:
    return len(value) if getattr(value, "ndim", 0) else None
