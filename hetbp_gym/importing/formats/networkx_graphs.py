"""Reads NetworkX graphs, and GML files, which NetworkX parses."""

import re
from collections import Counter
from typing import Any

from hetbp_gym import checks
from hetbp_gym.importing.formats.contents import Contents
from hetbp_gym.importing.sheet import Sheet
from hetbp_gym.scenario import limits

GML_START = re.compile(r"(?:^|\s)graph\s*\[", re.I)
_KEYWORDS = re.compile(r'(?i)"[^"]*"|\b(graph|node|edge|id|label|source|target|directed)\b')
_OF_BAD_GML = (LookupError, TypeError, AttributeError, ValueError, RecursionError)


def read_networkx(graph: Any, contents: Contents, names: dict[Any, str] | None = None) -> None:
    """Read a graph into sheets of devices and links. `names` gives each node's name."""
    names = names or {node: str(node) for node in graph}
    checks.distinct("node", names.values())

    def record(attributes: dict[Any, Any], **own: str) -> dict[Any, Any]:
        return {f"attribute {k}" if k in own else k: v for k, v in attributes.items()} | own

    nodes = [record(data, id=names[node]) for node, data in graph.nodes(data=True)]
    edges = [
        record(data, source=names[a], target=names[b]) for a, b, data in graph.edges(data=True)
    ]
    contents.sheets.append(Sheet.of_records("devices", nodes, "nodes"))
    contents.add_records("links", edges, "edges", directed=graph.is_directed())


def read_gml(content: str, contents: Contents) -> None:
    """Read a GML file. Nodes are named by their labels if those are unique, or else by id."""
    import networkx as nx

    if not re.search(r"\bnode\s*\[", content):
        content = _KEYWORDS.sub(lambda word: word[0].lower() if word[1] else word[0], content)
    listed = Counter(re.findall(r"\b(edge|node)\s*\[", content))
    checks.whole("the number of edges", listed["edge"], 0, limits.MAX_ROWS)
    checks.whole("the number of devices", listed["node"], 0, limits.MAX_DEVICES)
    start = GML_START.search(content)
    assert start is not None
    # Real files repeat an edge without saying that they are multigraphs.
    body = re.sub(r"\bmultigraph\s+\d", "", content[start.end() :])
    lines = f"graph [ multigraph 1 {body}".splitlines()
    try:
        graph = nx.parse_gml(contents.progress(lines, "Reading GML"), label=None)
    except (nx.NetworkXError, *_OF_BAD_GML) as error:
        raise ValueError(f"not valid GML: {error}") from None
    contents.form = "GML"
    labels = [data.get("label") for _, data in graph.nodes(data=True)]
    names = None
    are_names = all(isinstance(each, str | int) for each in labels)
    if are_names and len({*map(str, labels)}) == len(labels):
        # An empty label gives way to the node's id.
        own = [str(label).strip() or str(node) for node, label in zip(graph, labels, strict=True)]
        if len(set(own)) == len(own):
            names = dict(zip(graph, own, strict=True))
            for _, data in graph.nodes(data=True):
                del data["label"]
    read_networkx(graph, contents, names)
    outside = content[: start.start()] + content[content.rfind("]") + 1 :]
    outer_keys = re.findall(r"^\s*([A-Za-z]\w*)\s", outside, re.M)
    contents.leave_keys({**dict.fromkeys(outer_keys), **graph.graph})
