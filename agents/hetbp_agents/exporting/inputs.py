"""The inputs that an exported graph can have: the arrays of a `StageGraph`, by their names."""

from collections.abc import Iterable

import numpy as np

import hetbp_gym as hb
from hetbp_gym.checks import Array

Axes = tuple[str | None, ...]  # the name of each axis whose size varies, and None for the others

_OF_EVERY_GRAPH: dict[str, Axes] = {
    "x": ("nodes", None),
    "edge_index": (None, "edges"),
    "edge_attr": ("edges", None),
    "batch": ("nodes",),
    "ptr": ("episodes_plus_1",),
    "ends": (None, "nodes"),
    "weight": ("nodes",),
    "link": ("nodes",),
    "commodity": ("nodes",),
    "nearby": (None, "pairs"),
}
_OF_THE_SURROUNDINGS: dict[str, Axes] = {
    "subnode_x": ("subnodes", None),
    "device_x": ("devices", None),
    "queue_x": ("queues", None),
    "subnode_device": ("subnodes",),
    "queue_device": ("queues",),
    "row_queues": (None, "nodes"),
    "device_batch": ("devices",),
}


def axes_of(view: hb.StageView) -> dict[str, Axes]:
    """Return the name and the axes of each array that the view's graphs have."""
    axes = _OF_EVERY_GRAPH | (_OF_THE_SURROUNDINGS if view.hetero else {})
    # An axis that is always empty does not vary.
    if view.per_device == 1 or not (view.rivals or view.interferers):
        axes |= {"edge_index": (None, None), "edge_attr": (None, None)}
    if view.hetero and view.control == "bias" and not view.per_commodity:
        axes["row_queues"] = (None, None)
    return axes


def arrays_of(graph: hb.StageGraph, names: Iterable[str]) -> dict[str, Array]:
    """Return these arrays of the graph. The others, which may be costly, are not computed."""
    return {
        name: np.ascontiguousarray(
            getattr(graph.surroundings if name in _OF_THE_SURROUNDINGS else graph, name)
        )
        for name in names
    }
