"""The observation graphs on which a model is traced, and on which its export is verified."""

from collections.abc import Callable
from copy import deepcopy
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

import hetbp_gym as hb
from hetbp_agents.traits import TRAITS
from hetbp_gym.checks import Array
from hetbp_gym.toolkit import PHASES, SPECS, Simulation, start

_BUSY_SLOT = 12  # by which queues have formed
_LAST_SLOT = 200
_RATE = 20  # packets per slot and flow: a heavy load, so that every stage has many nodes
# These radios leave room for links that interfere without being in conflict.
_SINR = hb.LinkBudget(bands=["5GHz", "2.4GHz"], carrier_sense_db=10, sinr=True)


class Samples(NamedTuple):
    """Graphs of one view.

    Attributes:
        traced: The batch on which the model is traced. It is not used to verify.
        ordinary: Graphs of other sizes, each under a description for messages.
        degenerate: Graphs without edges, or with very few nodes.
    """

    traced: hb.StageGraph
    ordinary: dict[str, hb.StageGraph]
    degenerate: dict[str, hb.StageGraph]


def samples_of(view: hb.StageView) -> Samples:
    """Return the view's graphs in real episodes of several sizes, and parts of those graphs."""
    view = _runnable(view)
    radio = _SINR if TRAITS[view.control].needs_link_budget else None
    small, medium, large = (_episode(view, devices, radio) for devices in (6, 20, 60))
    traced = _episode(view, 13, radio), _episode(view, 40, _SINR), _episode(view, 25, radio)
    few, many = _graph(view, small), _graph(view, medium)
    with_gap = _first_nodes(_graph(view, small, medium, *traced[:2]), len(few.x) + len(many.x) + 1)
    return Samples(
        traced=_graph(view, *traced),
        ordinary={
            "a small graph": _first_nodes(few, 12),
            "a network of 20 devices": many,
            "a network of 60 devices": _graph(view, large),
            "a network under SINR": _graph(view, _episode(view, 50, _SINR)),
            "the start of an episode": _graph(view, _episode(view, 20, radio, first_slot=0)),
            "a batch of two episodes": _graph(view, medium, small),
        },
        degenerate={
            "a graph without edges": _without_edges(_first_nodes(many, 3)),
            "a graph of one node": _first_nodes(few, 1),
            "a graph of two nodes": _first_nodes(many, 2),
            "a batch with an empty episode": with_gap,
        },
    )


def copy_of(graph: hb.StageGraph) -> hb.StageGraph:
    """Return a graph with arrays of its own, since a model may change its input in place."""
    return _first_nodes(graph, len(graph.x))


def _episode(
    view: hb.StageView, devices: int, radio: hb.LinkBudget | None, first_slot: int = _BUSY_SLOT
) -> Simulation:
    """Return an episode that is paused where the view's stage has something to decide."""
    spec = SPECS[view.control]
    scenario = hb.random_scenario(
        devices, "streaming", devices, slots=_LAST_SLOT, rate=_RATE, radio=radio
    )
    simulation = start(scenario, spec.zero_policy, quiet=True)
    for slot in range(first_slot, scenario.slots):
        simulation.run_to(slot * PHASES + spec.phase)
        if len(view.look(simulation).rows.weight):
            break
    return simulation


def _graph(view: hb.StageView, *simulations: Simulation) -> hb.StageGraph:
    return view.graph(simulations, [view.look(each) for each in simulations])


def _first_nodes(graph: hb.StageGraph, count: int) -> hb.StageGraph:
    """Return the graph of only the first nodes. It finds its edges among them afresh."""
    arrays: dict[str, Any] = {
        name: getattr(graph, name)[:count].copy() for name in ("x", "weight", "link", "commodity")
    }
    around = graph.surroundings
    if around is not None:
        around = around._replace(row_queues=around.row_queues[:, :count])
        around = deepcopy(around)
    ptr, ends = graph.ptr.clip(max=count), graph.ends[:, :count].copy()
    return replace(graph, **arrays, ptr=ptr, ends=ends, surroundings=around)


def _without_edges(graph: hb.StageGraph) -> hb.StageGraph:
    return replace(graph, _most_rivals=0, _most_interferers=0)


def _runnable(view: hb.StageView) -> hb.StageView:
    """Return the view, with the user's own features made safe to compute on any network."""
    features = [
        replace(each, function=partial(_or_noise, each.function)) if each.function else each
        for each in view.features
    ]
    return hb.StageView(
        view.control, features, view.rivals, view.per_device, view.hetero, view.interferers
    )


def _or_noise(function: Callable[..., Any], state: hb.SlotState, nodes: Any) -> Array:
    # A feature that is made for one kind of network may fail on these. It is only an input of what
    # is exported, so other numbers test the translation as well.
    try:
        return function(state, nodes)
    except Exception:
        return np.random.default_rng(0).normal(size=len(nodes.weight))
