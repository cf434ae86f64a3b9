"""An observation graph as PyTorch Geometric data.

This module imports torch, which is optional, so import it through `stage_graph.pyg_data()`.
"""

import copy
from collections.abc import Callable, Mapping, Sequence
from functools import cache
from typing import Any

import torch
from torch_geometric.data import Batch, Data, HeteroData

from hetbp_gym.checks import Array
from hetbp_gym.features.edges import no_edge_attr
from hetbp_gym.features.pyg_batches import JoinedBatch

# Each field of indices, with the field that those indices point into.
_NUMBERS = {"subnode_device": "device_x", "queue_device": "device_x", "row_queues": "queue_x"}
# Each type of edge, with the name of its reverse.
_RELATIONS = {
    ("row", "sends_from", "subnode"): "sends",
    ("row", "sends_to", "subnode"): "receives",
    ("subnode", "is_on", "device"): "has_radio",
    ("queue", "is_on", "device"): "has_queue",
    ("row", "drains", "queue"): "is_drained_by",
    ("row", "fills", "queue"): "is_filled_by",
}


# The attributes that work without `edge_attr` and `ptr`. Using any other fills those in first.
_NEEDS_NOTHING = {
    *("x", "edge_index", "batch", "ends", "weight", "link", "commodity", "nearby", "edge_attr"),
    *("ptr", "num_nodes", "num_edges", "num_graphs", "batch_size", "to"),
    *("num_features", "num_node_features"),
}


class StageData(Data):
    """A PyG `Data` that fills in two of its fields only when they are needed.

    `edge_attr` is costly, so it can be computed on first use, by a function that is stored as
    `later`. And PyG makes no `ptr` when it collates items that are already batches, so that is
    added afterwards.
    """

    def __getattribute__(self, name: str) -> Any:
        if name not in _NEEDS_NOTHING and name[:1] != "_":
            StageData._complete(self)
        return object.__getattribute__(self, name)

    def _complete(self) -> None:
        self._add_ptr()
        if self.__dict__.get("later") not in (None, no_edge_attr):
            self.edge_attr  # noqa: B018  # reading it computes it

    def _add_ptr(self) -> None:
        if self.__dict__.get("collated") and (batch := self.batch) is not None:
            self.__dict__["collated"] = False
            if self.get("ptr") is None:
                at_least = len(self) if isinstance(self, Batch) else 1
                self["ptr"] = _ptr_of(batch, max(at_least, int(batch[-1]) + 1 if len(batch) else 0))

    def stores_as(self, data: Any) -> "StageData":
        """Mark this object as the result of collating, so that it later gets a `ptr`."""
        # PyG calls this on the result of collating, before it fills in the fields.
        self.__dict__["collated"] = True
        return super().stores_as(data)

    @property
    def ptr(self) -> Any:
        """The index of each episode's first node, and then the number of nodes."""
        self._add_ptr()
        return self.__getattr__("ptr")

    @property
    def num_nodes(self) -> Any:
        """The number of nodes. Reading it does not compute `edge_attr`."""
        return self.__getattr__("num_nodes")

    @num_nodes.setter
    def num_nodes(self, value: int | None) -> None:
        self["num_nodes"] = value

    @property
    def num_edges(self) -> int:
        """The number of edges. Reading it does not compute `edge_attr`."""
        return self.__getattr__("num_edges")

    def to(self, *args: Any, **kwargs: Any) -> "StageData":
        """Move the tensors as `Data.to` does, without computing `edge_attr`."""
        later = self.__dict__.pop("later", None)  # it is computed on the device of x, if at all
        try:
            return super().to(*args, **kwargs)
        finally:
            self.__dict__["later"] = later

    def __iter__(self) -> Any:
        self._complete()
        return super().__iter__()

    def __call__(self, *keys: str) -> Any:
        """Iterate over the fields as `Data` does, after filling in the postponed ones."""
        self._complete()
        return super().__call__(*keys)

    def __repr__(self) -> str:
        self._complete()
        return super().__repr__()

    def __reduce_ex__(self, protocol: Any) -> Any:
        self._complete()
        return super().__reduce_ex__(protocol)

    def __cat_dim__(self, key: str, value: Any, *args: Any, **kwargs: Any) -> Any:
        if key in ("ends", "nearby", "row_queues"):
            return 1
        return super().__cat_dim__(key, value, *args, **kwargs)

    def __inc__(self, key: str, value: Any, *args: Any, **kwargs: Any) -> Any:
        if key in ("ends", "nearby"):
            return int(self.nearby.max()) + 1  # each subnode is near itself
        if key in _NUMBERS:
            return len(self[_NUMBERS[key]])
        if key == "batch" and "ptr" in self:  # an episode without nodes counts too
            return len(self.ptr) - 1
        return super().__inc__(key, value, *args, **kwargs)

    def __getitem__(self, key: str) -> Any:
        return getattr(self, key) if key in ("edge_attr", "ptr") else super().__getitem__(key)

    def __setitem__(self, key: str, value: Any) -> None:
        if key == "edge_attr":
            self.__dict__["later"] = None
        super().__setitem__(key, value)

    def __delitem__(self, key: str) -> None:
        self._complete()
        super().__delitem__(key)

    def __delattr__(self, key: str) -> None:
        self._complete()
        super().__delattr__(key)

    @property
    def edge_attr(self) -> Any:
        """The edge features, computed on first use, or `None` if this graph has none."""
        later = self.__dict__.get("later")
        if later is not None and (values := later()) is not None:
            self["edge_attr"] = edge_attr = torch.from_numpy(values).to(self.x.device)
            return edge_attr
        return self.get("edge_attr")

    @edge_attr.setter
    def edge_attr(self, value: Any) -> None:
        self["edge_attr"] = value


class HeteroStageData(HeteroData):
    """A `HeteroData` in which each type of node has `batch` and `ptr`, as after a `DataLoader`."""

    def __inc__(self, key: str, value: Any, store: Any = None, *args: Any, **kwargs: Any) -> Any:
        if key == "batch" and "ptr" in store:  # PyG would fail on a type without nodes
            return len(store.ptr) - 1
        return super().__inc__(key, value, store, *args, **kwargs)

    @property
    def num_graphs(self) -> int:
        """The number of episodes in the graph."""
        return len(self["row"].ptr) - 1 if "ptr" in self["row"] else 1

    batch_size = num_graphs


def _ptr_of(batch: torch.Tensor, episodes: int) -> torch.Tensor:
    return torch.searchsorted(batch, torch.arange(episodes + 1, device=batch.device))


@cache
def _batch_class(base: type) -> Any:
    """Return the class that PyG derives from `JoinedBatch` and `base`."""
    return type(JoinedBatch.from_data_list([base(num_nodes=0)]))


@cache
def _empty_batch() -> Any:
    """Return an empty batch to copy, which is much faster than making a new one."""
    batch: Any = object.__new__(_batch_class(StageData))
    StageData.__init__(batch)
    return batch


def batch_of(
    arrays: Mapping[str, Array],
    later: Callable[[], Array | None] | None = None,
    first_subnodes: Sequence[int] = (),
) -> Any:
    """Return a PyG `Batch` that shares the arrays' memory.

    `later` computes `edge_attr` on use. `first_subnodes` is to the subnodes what `ptr` is to the
    nodes, and is needed to split a batch that has `nearby`.
    """
    batch = copy.copy(_empty_batch())
    (store,) = batch.stores
    for name, array in arrays.items():
        store[name] = torch.from_numpy(array)
    batch.__dict__["later"] = None if "edge_attr" in arrays else later
    batch.__dict__["first_subnodes"] = first_subnodes
    return batch


def as_hetero(data: Any, batched: bool = False) -> HeteroData:
    """Return the heterogeneous graph of a batch that has the fields of `Surroundings`.

    With `batched`, it is a `Batch` too, which can be split into its episodes.
    """
    hetero: Any = object.__new__(_batch_class(HeteroStageData) if batched else HeteroStageData)
    HeteroStageData.__init__(hetero)
    fields = data.to_dict()
    hetero["row"].update(
        {name: fields[name] for name in ("x", "weight", "link", "commodity", "batch", "ptr")}
    )
    of_devices, episodes = fields["device_batch"], len(fields["ptr"]) - 1
    for kind in ("subnode", "device", "queue"):
        batch = of_devices if kind == "device" else of_devices.take(fields[f"{kind}_device"])
        nodes = hetero[kind]
        nodes["x"], nodes["batch"] = fields[f"{kind}_x"], batch
        nodes["ptr"] = _ptr_of(batch, episodes)
    rivals = hetero["row", "rivals", "row"]
    rivals["edge_index"], rivals["edge_attr"] = fields["edge_index"], fields.get("edge_attr")
    hetero["subnode", "is_near", "subnode"]["edge_index"] = fields["nearby"]
    owners = fields["subnode_device"], fields["queue_device"]
    targets = *fields["ends"], *owners, *fields["row_queues"]
    for ((kind, name, other), reverse), target in zip(_RELATIONS.items(), targets, strict=True):
        edges = torch.stack([torch.arange(target.numel(), device=target.device), target])
        hetero[kind, name, other]["edge_index"] = edges
        hetero[other, reverse, kind]["edge_index"] = edges.flip(0)
    return hetero
