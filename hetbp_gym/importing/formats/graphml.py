"""Reads GraphML.

NetworkX's reader is not used, because it drops yEd's arrows and nested graphs, and refuses a mix of
directed and undirected edges.
"""

import io
import re
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from hetbp_gym import checks
from hetbp_gym.importing.formats.contents import Contents
from hetbp_gym.importing.report import UnknownFormatError, count, every
from hetbp_gym.importing.sheet import Sheet
from hetbp_gym.scenario import limits

_OTHER_XML = {
    "kml": "it is KML; convert it to GeoJSON",
    "gexf": "it is GEXF; export GraphML from Gephi instead",
    "html": "it is a web page; download the raw file instead",
    "network": "it may be SNDlib's; the package topohub has those networks as JSON",
}


def read_graphml(content: str, contents: Contents) -> None:
    """Read the first graph of a GraphML file into sheets of devices and links."""
    root = _parsed(content, contents)
    if _tag(root) != "graphml":
        mend = _OTHER_XML.get(_tag(root), "export GraphML, or tables of devices and links")
        raise UnknownFormatError(
            f"this is XML, but not GraphML: its root is <{_tag(root):.40}>; {mend}"
        )
    reader, graphs = _Reader(root), root.findall("{*}graph")
    if not graphs:
        raise ValueError("not valid GraphML: it holds no graph")
    reader.read(graphs[0], directed=False)
    reader.leave(each for each in root if _tag(each) not in ("key", "graph"))
    contents.form = "GraphML"
    if further := [graph.get("id", "unnamed") for graph in graphs[1:]]:
        contents.left_out.append(
            f"{count(len(further), 'graph')} after the first ({every(further)})"
        )
    if reader.nested:
        contents.assumed.append(f"{count(reader.nested, 'nested graph')} are part of the outer one")
    if reader.left:
        contents.left_out.append(f"{every(reader.left)}, which are not used")
        contents.unknown.update(reader.left)
    contents.sheets.append(Sheet.of_records("devices", reader.nodes, "nodes"))
    contents.add_records("links", reader.edges, "edges")


def _tag(element: Element) -> str:
    return element.tag.rpartition("}")[2]


def _parsed(content: str, contents: Contents) -> Element:
    if "<!ENTITY" in content:
        raise ValueError("XML entities are not read; save the file again without them")
    content = re.sub(r"^\s*<\?xml[^>]*\?>", "", content)  # its encoding no longer applies
    checks.whole("the number of edges", content.count("<edge "), 0, limits.MAX_ROWS)
    checks.whole("the number of devices", content.count("<node "), 0, limits.MAX_DEVICES)
    depth, events = 0, ElementTree.iterparse(io.StringIO(content), ("start", "end"))
    try:
        for event, element in contents.progress(events, "Reading XML"):  # noqa: B007
            depth += 1 if event == "start" else -1
            if depth > limits.MAX_NESTING:
                raise ValueError(
                    f"the XML is nested deeper than the limit of {limits.MAX_NESTING} levels"
                )
    except ElementTree.ParseError as error:
        raise ValueError(f"not valid XML: {error}") from None
    return element


class _Reader:
    def __init__(self, root: Element) -> None:
        self.nodes: list[dict[str, Any]] = []
        self.edges: list[dict[str, Any]] = []
        self.left: dict[str, Any] = {}
        self.nested = 0
        self.names: dict[str | None, str] = {}
        self.defaults: dict[str, dict[str, Any]] = {"node": {}, "edge": {}}
        for key in root.iterfind("{*}key"):
            name = key.get("attr.name") or key.get("yfiles.type") or key.get("id") or "unnamed"
            self.names[key.get("id")] = name
            for default in key.iterfind("{*}default"):
                for kind, own in self.defaults.items():
                    if key.get("for", "all") in (kind, "all"):
                        own[name] = (default.text or "").strip()

    def leave(self, elements: Any) -> None:
        for each in elements:
            is_data = _tag(each) == "data"
            name = f"the graph's {self._name(each)}" if is_data else f"<{_tag(each)}> elements"
            self.left[name] = [list(part.attrib.values()) for part in each.iter()]

    def _name(self, data: Element) -> str:
        return self.names.get(data.get("key"), data.get("key") or "unnamed")

    def read(self, graph: Element, directed: bool) -> None:
        directed = graph.get("edgedefault", "directed" if directed else "") == "directed"
        for element in graph:
            if _tag(element) == "node":
                self.nodes.append(self._record(element, directed))
            elif _tag(element) == "edge":
                self.edges.append(self._edge(element, directed))
            else:
                self.leave([element])

    def _record(self, element: Element, directed: bool) -> dict[str, Any]:
        record = dict(self.defaults[_tag(element)])
        for child in element:
            if _tag(child) == "graph":
                self.nested += 1
                self.read(child, directed)
            elif _tag(child) != "data":
                self.leave([child])
            elif len(child):  # a drawing, of which a node's place is used
                record[self._name(child)] = "drawing"
                for place in child.iterfind(".//{*}Geometry"):
                    record["geometry"] = {axis: place.get(axis) for axis in "xy"}
            else:
                record[self._name(child)] = (child.text or "").strip()
        clashing = {f"data {key}": record[key] for key in element.attrib.keys() & record.keys()}
        return {**record, **clashing, **element.attrib}

    def _edge(self, element: Element, directed: bool) -> dict[str, Any]:
        record = {"directed": directed, **self._record(element, directed)}
        # yEd declares every graph directed, so there the arrows tell.
        for arrows in element.iterfind(".//{*}Arrows"):
            back, forth = (arrows.get(end, "none") != "none" for end in ("source", "target"))
            record["directed"] = back != forth
            if back and not forth:
                record["source"], record["target"] = record.get("target"), record.get("source")
        return record
