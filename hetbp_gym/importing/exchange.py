"""Converts networks to and from NetworkX graphs."""

import warnings
from typing import Any

import numpy as np

from hetbp_gym.importing.draft import DraftLinks
from hetbp_gym.importing.formats.contents import Contents
from hetbp_gym.importing.formats.networkx_graphs import read_networkx
from hetbp_gym.importing.options import NetworkOptions
from hetbp_gym.importing.report import no_progress
from hetbp_gym.importing.sources import Sources
from hetbp_gym.scenario import parts, saving, schema
from hetbp_gym.scenario.network import Link, Network
from hetbp_gym.scenario.scenario import Scenario

_NETWORK_KEY = "hetbp"


def to_networkx(network: Network | Scenario) -> Any:
    """Convert a network to a NetworkX graph.

    Args:
        network: A `Network`, or a `Scenario` whose network is converted. Flows are not included.

    Returns:
        A `networkx.MultiDiGraph` with a node for each device and an edge for each directed link.
        A node has the attribute `pos`, as `(x, y)`, if the network has positions. An edge has the
        attributes `modality`, which is also its key, and `rate`, in packets per slot. The
        modalities and conflicts are stored in `graph.graph["hetbp"]`, so `from_networkx` restores
        the network.

    Example:
        >>> network = hb.random_scenario(10).network
        >>> graph = hb.to_networkx(network)
        >>> graph.number_of_nodes()
        10
        >>> hb.from_networkx(graph) == network
        True
    """
    import networkx as nx

    network = network.network if isinstance(network, Scenario) else network
    described = saving.network_to_dict(network)
    own = {key: value for key, value in described.items() if key not in ("devices", "links")}
    graph = nx.MultiDiGraph(**{_NETWORK_KEY: {"conflicts": [], **own}})
    for device in described["devices"]:
        position = {"pos": (device["x"], device["y"])} if "x" in device else {}
        graph.add_node(device["id"], **position)
    for link in network.links():
        ends = [(link.source, link.target), (link.target, link.source)][: 1 if link.directed else 2]
        for source, target in ends:
            graph.add_edge(source, target, link.modality, modality=link.modality, rate=link.rate)
    return graph


def from_networkx(graph: Any, **options: Any) -> Network:
    """Build a network from a NetworkX graph.

    Nodes become devices, named by `str(node)`. An edge becomes a link in both directions, or in one
    if the graph is directed. Attributes are read like the columns of an imported table: `pos`, `x`
    and `y`, or `latitude` and `longitude` on nodes, and `modality`, `rate` and `quality` on edges.
    Whatever is missing gets the default of `import_scenario`. Anything that is left out, such as an
    unused attribute, or that looks wrong, causes a warning.

    Args:
        graph: A `Graph`, `DiGraph`, `MultiGraph` or `MultiDiGraph`.
        **options: The keywords of `import_scenario` that shape the network, such as `modality`,
            `rate`, `rate_column`, `rate_scale`, `radius`, `hops`, `range`, `coordinates` and
            `largest`. A graph from `to_networkx` keeps its stored modalities and conflicts only if
            no option is given.

    Returns:
        The `Network`. To simulate it, add flows and make a `Scenario`.

    Raises:
        ValueError: If the graph gives no links, or if an option is unknown or has no effect.

    Example:
        >>> import networkx as nx
        >>> network = hb.from_networkx(nx.grid_2d_graph(5, 5), rate=8, hops=1)
        >>> network
        Network(25 devices, 80 directed links; radio)
        >>> scenario = hb.Scenario(network, hb.random_flows(network, "streaming", seed=0))
    """
    import networkx as nx

    if not isinstance(graph, nx.Graph):
        raise ValueError(f"expected a NetworkX graph, not {graph!r:.60}")
    chosen = NetworkOptions.from_keywords(options)
    sources, contents = Sources(chosen, no_progress), Contents("", chosen, form="a graph")
    read_networkx(graph, contents)
    contents.leave_keys({key: None for key in graph.graph if key != _NETWORK_KEY})
    sources.add(contents, "graph")
    sources.read_draft()
    if _NETWORK_KEY in graph.graph and not options:
        network = _as_it_was(graph.graph[_NETWORK_KEY], sources)
    else:
        network, _ = sources.assemble()
        chosen.check_all_used()
    report = sources.draft.report
    if report.left_out:
        warnings.warn(f"left out: {'; '.join(report.left_out)}", stacklevel=2)
    for line in report.warnings:
        warnings.warn(line, stacklevel=2)
    return network


def _as_it_was(described: Any, sources: Sources) -> Network:
    """The network of a graph from `to_networkx`, with its stored modalities and conflicts."""
    draft, stated = sources.draft, schema.validated(schema.NetworkParts, described)
    ids, links = list(draft.devices), DraftLinks.joined(draft.links)
    if np.isnan(links.rate).any() or (links.modality < 0).any():
        raise ValueError("each edge of a graph from to_networkx needs a modality and a rate")
    listed = [
        Link(ids[source], ids[target], draft.modalities[modality], rate, directed)
        for source, target, modality, rate, _, directed, *_ in zip(
            *(a.tolist() for a in links), strict=True
        )
    ]
    devices = {name: draft.positions.get(index) for name, index in draft.devices.items()}
    return parts.network_from(stated, devices, listed)
