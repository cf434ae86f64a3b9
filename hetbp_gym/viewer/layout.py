"""Chooses where to draw the devices if their positions are missing or would overlap."""

import networkx as nx
import numpy as np

from hetbp_gym.checks import Array
from hetbp_gym.scenario.scenario import Scenario

LAYOUTS = ("auto", "positions", "graph")

_CELLS = 50  # along a panel's side; devices in one cell cannot be told apart
_MOST_FOR_KAMADA_KAWAI = 300


def drawn_places(scenario: Scenario, layout: str) -> Array | None:
    """The (devices, 2) positions of a graph layout, or None to use the true positions."""
    network = scenario.network
    if layout == "positions":
        network.located("this layout")
        return None
    moves = scenario.dynamics is not None and scenario.dynamics.mobility is not None
    positions = network.positions
    if layout == "auto" and positions is not None and (moves or _readable(positions)):
        return None
    graph = nx.empty_graph(network.num_devices)
    graph.add_edges_from(np.column_stack([network.link_source, network.link_target]).tolist())
    return _side_by_side(graph, aspect=3 / min(network.num_modalities, 3))


def _readable(positions: Array) -> bool:
    cell = max(np.ptp(positions, axis=0).max() / _CELLS, 1e-9)
    return len(np.unique(positions // cell, axis=0)) >= 0.6 * min(len(positions), 500)


def _side_by_side(graph: nx.Graph, aspect: float) -> Array:
    """Lay out each connected component in a square whose area grows with its size.

    The squares are arranged in rows, starting with the largest.
    """
    places = np.zeros((len(graph), 2))
    islands = sorted(map(sorted, nx.connected_components(graph)), key=len, reverse=True)
    width, left, top, row_height = np.sqrt(1.3 * aspect * len(graph)), 0.0, 0.0, 0.0
    for island in islands:
        side, part = np.sqrt(len(island)), graph.subgraph(island)
        if left + side > width:
            left, top, row_height = 0.0, top - row_height, 0.0
        small = len(island) <= _MOST_FOR_KAMADA_KAWAI
        drawing = nx.kamada_kawai_layout(part) if small else nx.spectral_layout(part)
        own = np.array([drawing[device] for device in island])
        places[island] = (left + side / 2, top - side / 2) + 0.4 * side * own
        left, row_height = left + side, max(row_height, side)
    return places
