"""A graph of NetworkX, and GML, which NetworkX parses."""

import re
from typing import Any

from hetbp_gym import checks
from hetbp_gym.importing.formats.contents import Contents
from hetbp_gym.importing.sheet import Sheet
from hetbp_gym.scenario import limits

GML_START = re.compile(r"(?:^|\s)graph\s*\[")


def read_networkx(graph: Any, contents: Contents, names: dict[Any, str] | None = None) -> None:
    names = names or {node: str(node) for node in graph}
    checks.distinct("node", names.values())

    def record(attributes: dict[Any, Any], **own: str) -> dict[Any, Any]:
        return {f"attribute {k}" if k in own else k: v for k, v in attributes.items()} | own

    nodes = [record(data, id=names[node]) for node, data in graph.nodes(data=True)]
    edges = [
        record(data, source=names[a], target=names[b]) for a, b, data in graph.edges(data=True)
    ]
    contents.sheets.append(Sheet.of_records("devices", nodes, "nodes"))
    if edges:
        contents.sheets.append(
            Sheet.of_records("links", edges, "edges", directed=graph.is_directed())
        )


def read_gml(content: str, contents: Contents) -> None:
    import networkx as nx

    for noun, word, most in (
        ("edges", "edge", limits.MAX_ROWS),
        ("devices", "node", limits.MAX_DEVICES),
    ):
        checks.whole(f"the number of {noun}", len(re.findall(rf"\b{word}\s*\[", content)), 0, most)
    start = GML_START.search(content)
    assert start is not None
    # Real files repeat an edge without saying that they are multigraphs.
    body = re.sub(r"\bmultigraph\s+\d", "", content[start.end() :])
    lines = f"graph [ multigraph 1 {body}".splitlines()
    try:
        graph = nx.parse_gml(contents.progress(lines, "Reading GML"), label=None)
    except (
        nx.NetworkXError,
        LookupError,
        TypeError,
        AttributeError,
        ValueError,
        RecursionError,
    ) as error:
        raise ValueError(f"not valid GML: {error}") from None
    contents.form = "GML"
    labels = [data.get("label") for _, data in graph.nodes(data=True)]
    names = None
    if all(isinstance(each, str | int) for each in labels) and len({*map(str, labels)}) == len(
        labels
    ):
        names = {node: str(data.pop("label")) for node, data in graph.nodes(data=True)}
    read_networkx(graph, contents, names)
    outside = content[: start.start()] + content[content.rfind("]") + 1 :]
    contents.leave_keys(
        {**dict.fromkeys(re.findall(r"^\s*([A-Za-z]\w*)\s", outside, re.M)), **graph.graph}
    )
