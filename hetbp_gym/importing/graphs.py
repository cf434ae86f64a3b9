"""Graph files: GraphML, node-link JSON, NetJSON NetworkGraph and meshviewer maps."""

import io
import re
import warnings
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any
from xml.etree import ElementTree

import numpy as np

from hetbp_gym import checks
from hetbp_gym.importing.draft import (
    ALIASES,
    Draft,
    DraftLink,
    as_number,
    look_up,
    plain_name,
    some,
)
from hetbp_gym.importing.geography import great_circle_metres
from hetbp_gym.importing.options import NetworkOptions
from hetbp_gym.scenario import limits, text

Attributes = Mapping[Any, Any]
Edge = tuple[str, str, Attributes]

_RATE_LIKE = re.compile("capacity|bandwidth|speed|bps|throughput|weight|cost")


def read_graph(
    nodes: Mapping[str, Attributes],
    edges: list[Edge],
    directed: bool,
    draft: Draft,
    options: NetworkOptions,
) -> None:
    _read_nodes(nodes, edges, draft, options)
    draft.lists_links |= bool(edges)
    rate_names = (
        ALIASES["rate"] if options.rate_column is None else (plain_name(options.rate_column),)
    )
    for source, target, attributes in edges:
        with text.naming(f"link {source} → {target}"):
            rate = as_number("the rate", look_up(attributes, *rate_names))
            modality = look_up(attributes, *ALIASES["modality"])
            draft.add_link(
                DraftLink(
                    draft.device_named(source),
                    draft.device_named(target),
                    None if modality is None else str(modality),
                    None if rate is None else rate * options.rate_scale,
                    as_number("the quality", look_up(attributes, *ALIASES["quality"])),
                    directed,
                )
            )
    names = {str(key) for _, _, attributes in edges for key in attributes}
    unused = sorted(
        n for n in names if _RATE_LIKE.search(n.casefold()) and plain_name(n) not in rate_names
    )
    if unused:
        draft.report.left_out.append(
            f"the link values {some(unused)}: their unit is unknown (--rate-column, --rate-scale)"
        )


def _read_nodes(
    nodes: Mapping[str, Attributes], edges: list[Edge], draft: Draft, options: NetworkOptions
) -> None:
    bare = {}
    for device, attributes in nodes.items():
        with text.naming(f"node {device}"):
            places = [attributes, *(v for v in attributes.values() if isinstance(v, Mapping))]
            draft.add_device(device)
            for geographic, keys in ((False, ("x", "y")), (True, ("longitude", "latitude"))):
                pairs = ([look_up(place, *ALIASES[key]) for key in keys] for place in places)
                pair = next((pair for pair in pairs if all(v is not None for v in pair)), None)
                if pair is not None and draft.devices[device] is None:
                    draft.add_device(device, _as_position(pair), geographic)
            position = attributes.get("pos", attributes.get("position"))
            if draft.devices[device] is None and not isinstance(position, Mapping | None):
                bare[device] = _as_position(position)
    if not bare:
        return
    in_degrees = (
        options.coordinates == "degrees" if options.coordinates else _match_lengths(bare, edges)
    )
    if options.coordinates is None:
        kind = (
            "longitude and latitude, since they give the links' lengths"
            if in_degrees
            else "x and y"
        )
        draft.report.assumed.append(f"pos holds {kind} (--coordinates)")
    for device, position in bare.items():
        with text.naming(f"node {device}"):
            draft.add_device(device, position, in_degrees)


def _as_position(value: Any) -> tuple[float, float]:
    parts = re.split(r"[,\s]+", value.strip("()[]! ")) if isinstance(value, str) else value
    if (
        not isinstance(parts, list | tuple | np.ndarray)
        or np.ndim(np.array(parts, object)) != 1
        or len(parts) != 2
    ):
        raise ValueError(f"a position must be two numbers, not {value!r:.40}")
    x, y = (as_number("a coordinate", part) for part in parts)
    if x is None or y is None:
        raise ValueError(f"a position must be two numbers, not {value!r:.40}")
    return x, y


def _match_lengths(positions: Mapping[str, tuple[float, float]], edges: list[Edge]) -> bool:
    """Whether the positions, read as degrees, give the lengths in km that the links state."""
    measured = [
        (*positions[source], *positions[target], as_number("dist", attributes["dist"]))
        for source, target, attributes in edges
        if source in positions and target in positions and attributes.get("dist") is not None
    ]
    if not measured or (np.abs(list(positions.values())) > (180, 90)).any():
        return False
    table = np.array(measured)
    kilometres = great_circle_metres(table[:, :2], table[:, 2:4]) / 1000
    return bool(np.isclose(kilometres, table[:, 4], rtol=0.1).mean() > 0.8)


def read_networkx(graph: Any, draft: Draft, options: NetworkOptions) -> None:
    checks.distinct("node", map(str, graph))
    nodes = {str(node): attributes for node, attributes in graph.nodes(data=True)}
    edges = [(str(source), str(target), data) for source, target, data in graph.edges(data=True)]
    read_graph(nodes, edges, graph.is_directed(), draft, options)


def read_graphml(content: str, draft: Draft, options: NetworkOptions) -> None:
    import networkx as nx

    if "<!ENTITY" in content:
        raise ValueError("XML entities are not read; save the file again without them")
    content = re.sub(r"^\s*<\?xml[^>]*\?>", "", content)  # its encoding no longer applies
    checks.whole("the number of edges", content.count("<edge "), 0, limits.MAX_ROWS)
    _check_xml(content)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            graph = nx.parse_graphml(content, force_multigraph=True)
    except (nx.NetworkXError, LookupError, TypeError, AttributeError, ValueError) as error:
        raise ValueError(f"not valid GraphML ({type(error).__name__}: {error})") from None
    for kind, items in (("node", graph.nodes(data=True)), ("edge", graph.edges(data=True))):
        for *_, attributes in items:
            attributes.update(graph.graph.get(f"{kind}_default", {}) | attributes)
    read_networkx(graph, draft, options)


def _check_xml(content: str) -> None:
    depth, counts = 0, Counter[str]()
    try:
        for event, element in ElementTree.iterparse(io.StringIO(content), ("start", "end")):
            depth += 1 if event == "start" else -1
            if depth > limits.MAX_NESTING:
                raise ValueError(
                    f"the XML is nested deeper than the limit of {limits.MAX_NESTING} levels"
                )
            if event == "end":
                counts[element.tag.rpartition("}")[2]] += 1
                checks.whole("the number of devices", counts["node"], 0, limits.MAX_DEVICES)
                element.clear()
    except ElementTree.ParseError as error:
        raise ValueError(f"not valid XML: {error}") from None


def read_json_graph(data: Any, draft: Draft, options: NetworkOptions) -> None:
    if not isinstance(data, dict) or "nodes" not in data:
        is_scenario = isinstance(data, dict) and str(data.get("format")).startswith(
            "hetbp-scenario"
        )
        raise ValueError(
            "this is a scenario file already; use it as it is"
            if is_scenario
            else 'expected node-link JSON, a NetJSON NetworkGraph or a meshviewer map, with "nodes"'
        )
    listed = _objects(data, "nodes", limits.MAX_DEVICES)
    is_map = any("node_id" in node for node in listed)
    ids = [
        _name(f"nodes[{index}]", node, "node_id" if is_map else "id")
        for index, node in enumerate(listed)
    ]
    checks.distinct("node", ids)
    nodes = {device: _with_properties(node) for device, node in zip(ids, listed, strict=True)}
    key = "edges" if "edges" in data else "links"
    edges: list[Edge] = [
        (
            _name(f"{key}[{index}]", link, "source"),
            _name(f"{key}[{index}]", link, "target"),
            _with_properties(link),
        )
        for index, link in enumerate(_objects(data, key, limits.MAX_ROWS))
    ]
    if is_map:
        draft.lists_links = True
        edges = _radio_links(nodes, edges, draft, options)
    elif str(data.get("metric")).casefold().startswith("etx") and options.rate_column is None:
        edges = [
            (source, target, _with_etx_quality(source, target, link))
            for source, target, link in edges
        ]
    if isinstance(data.get("graph"), dict) and data["graph"].get("demands"):
        draft.report.left_out.append(
            "the demand matrix: its unit is unknown (--flows takes a table)"
        )
    read_graph(nodes, edges, is_map or data.get("directed") is True, draft, options)


def _objects(data: dict[str, Any], key: str, most: int) -> list[dict[str, Any]]:
    entries = data.get(key) or []
    if not isinstance(entries, list) or not all(isinstance(entry, dict) for entry in entries):
        raise ValueError(f'"{key}" must be a list of objects')
    checks.whole(f"the number of {key}", len(entries), 0, most)
    return entries


def _name(place: str, entry: Attributes, key: str) -> str:
    value = entry.get(key)
    if isinstance(value, bool | dict | None) or value == "":
        raise ValueError(f'{place} needs "{key}", the name of a node')
    return str(int(value) if isinstance(value, float) and value.is_integer() else value).strip()


def _with_properties(entry: dict[str, Any]) -> dict[str, Any]:
    properties = entry.get("properties")
    return {**properties, **entry} if isinstance(properties, dict) else entry


def _with_etx_quality(source: str, target: str, link: Attributes) -> Attributes:
    """ETX is the expected number of transmissions for each packet delivered."""
    cost = as_number(f"the cost of link {source} → {target}", link.get("cost"))
    others = {key: value for key, value in link.items() if key != "cost"}
    return others if cost is None else {"quality": 1 / max(cost, 1.0), **others}


def _radio_links(
    nodes: Mapping[str, Attributes], edges: Iterable[Edge], draft: Draft, options: NetworkOptions
) -> list[Edge]:
    """A map's links, one for each direction."""
    kept: list[Edge] = []
    skipped = Counter[str]()
    for source, target, link in edges:
        kind = str(link.get("type") or "wifi").strip().casefold()
        if source not in nodes or target not in nodes:
            skipped["to nodes that the map does not list"] += 1
        elif kind != "wifi" and not options.all_links:
            skipped[f"of type {kind}, which are cables or tunnels (--all-links)"] += 1
        else:
            kept.append(
                (source, target, {"modality": kind, **link, "quality": link.get("source_tq")})
            )
            kept.append(
                (target, source, {"modality": kind, **link, "quality": link.get("target_tq")})
            )
    draft.report.left_out += [f"{count} links {reason}" for reason, count in skipped.items()]
    return kept
