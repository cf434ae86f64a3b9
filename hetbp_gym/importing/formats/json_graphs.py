"""JSON: node-link and adjacency graphs, NetJSON, community maps, and lists of records."""

from collections.abc import Mapping
from typing import Any

from hetbp_gym.importing.cells import as_name, as_truth
from hetbp_gym.importing.device_sheets import has_positions
from hetbp_gym.importing.formats.contents import Contents, hinted, kind_of, respell_keys
from hetbp_gym.importing.formats.geojson import OF_PARTS, read_geojson
from hetbp_gym.importing.formats.grids import read_grid
from hetbp_gym.importing.report import UnknownFormatError
from hetbp_gym.importing.sheet import Sheet

_TYPES_ON_MAPS = {"wifi", "vpn", "other"}
_STRUCTURE = ("type", "nodes", "metric", "directed", "graph", "collection", "features", "crs")
_EXPECTED = (
    'expected a graph or a map with "nodes" and "links", NetJSON, GeoJSON, or a list of records '
    "with source and target or with positions"
)


def read_json(data: Any, contents: Contents) -> None:
    """Read a parsed JSON value into sheets, whichever of the JSON formats it has."""
    respell_keys(data, *_STRUCTURE)
    if isinstance(data, list):
        contents.form = "a JSON list of records"
        if data and all(map(_is_row, data)):
            read_grid([*enumerate(data, 1)], " ", contents)
        else:
            _read_list(data, "", contents)
    elif not isinstance(data, dict):
        raise UnknownFormatError(_EXPECTED)
    elif str(data.get("format")).startswith("hetbp-scenario"):
        raise ValueError("this is a scenario file already; use it as it is")
    elif data.get("type") in ("FeatureCollection", "Feature", *OF_PARTS):
        read_geojson(data, contents)
    elif data.get("type") == "NetworkCollection" and isinstance(data.get("collection"), list):
        _read_collection(data, contents)
    else:
        read_graph(data, contents)
    if not contents.sheets:
        raise UnknownFormatError(_EXPECTED)


def _is_row(entry: Any) -> bool:
    return isinstance(entry, list) and {*map(type, entry)} <= {str, int, float} and bool(entry)


def _read_list(records: list[Any], part: str, contents: Contents, has_links: bool = False) -> None:
    sheet = Sheet.of_records("links", list(map(_as_link, records)), part)
    sheet.kind = contents.kind or kind_of(sheet, [part or contents.name])
    placed = has_positions(sheet)
    if has_links and (sheet.kind == "links" or "links" in hinted(part)):
        contents.leave_keys({part: records})
    elif sheet.kind != "devices" or placed or (sheet.has("id") and not part):
        contents.sheets.append(sheet)
    elif part:
        contents.leave_keys({part: records})


def _as_link(entry: Any) -> Any:
    """Convert `[source, target]` or `[source, target, {...}]` to a record of a link."""
    if not isinstance(entry, list) or len(entry) not in (2, 3):
        return entry
    if any(isinstance(end, float) and not end.is_integer() for end in entry[:2]):
        return entry  # more likely a position
    third = entry[2] if len(entry) == 3 else None
    rest = third if isinstance(third, dict) else {"weight": third}
    return {**rest, "source": entry[0], "target": entry[1]}


def _read_collection(data: dict[str, Any], contents: Contents) -> None:
    del data["type"]
    for index, member in enumerate(data.pop("collection")):
        respell_keys(member, *_STRUCTURE)
        if isinstance(member, dict) and member.get("type") == "NetworkGraph":
            read_graph(member, contents, f"collection[{index}].")
        else:
            kind = member.get("type", member) if isinstance(member, dict) else member
            contents.left_out.append(
                f"collection[{index}], {kind!s:.60}, which is not a NetworkGraph"
            )
    contents.form = "a NetJSON collection"
    contents.leave_keys(data)


def read_graph(data: dict[str, Any], contents: Contents, prefix: str = "") -> None:
    """Read an object with nodes and links. The keys that are used are removed from `data`."""
    is_netjson = data.get("type") == "NetworkGraph" and data.pop("type")
    contents.form = contents.form or ("NetJSON" if is_netjson else "a JSON graph")
    traits = {"directed": _stated_direction(data)}
    if isinstance(data.get("multigraph"), bool):
        del data["multigraph"]
    if str(data.get("metric")).casefold().startswith("etx") and not contents.options.rate_column:
        traits["has_etx"] = bool(data.pop("metric"))
    about = data.pop("graph", None) if isinstance(data.get("graph"), dict | list) else None
    if isinstance(about, dict) and "nodes" in about and "nodes" not in data:
        if traits["directed"] is not None:
            about.setdefault("directed", traits["directed"])
        read_graph(about, contents, "graph.")
    elif about:
        _read_about(about if isinstance(about, dict) else {"graph": about}, contents)
    if not prefix and data and all(_is_neighbours(each, data) for each in data.values()):
        data = {"nodes": [{"id": name} for name in data], "links": _adjacent(data.items())}
        traits["directed"] = _is_one_sided(data["links"], contents)

    nodes = _nodes(data.pop("nodes")) if isinstance(data.get("nodes"), list | dict) else None
    if nodes is not None and isinstance(data.get("adjacency"), list):
        if len(data["adjacency"]) != len(nodes):
            raise ValueError('"adjacency" must have one list for each of the nodes')
        ids = [node.get("id") if isinstance(node, dict) else None for node in nodes]
        data["adjacency"] = _adjacent(zip(ids, data["adjacency"], strict=True))
        if traits["directed"] is None:
            traits["directed"] = _is_one_sided(data["adjacency"], contents)
    traits["directed"] = bool(traits["directed"])
    # Beside the graph's own links, a list such as `removed_links` holds none.
    own = [key for key in data if key.casefold() in ("links", "edges", "adjacency") and data[key]]
    first = len(contents.sheets)
    for key in [key for key, value in data.items() if isinstance(value, list)]:
        if key in own or ("links" in hinted(key) and not (own and data[key])):
            contents.add_records("links", list(map(_as_link, data.pop(key))), prefix + key)
        elif any(isinstance(entry, dict) for entry in data[key][:100]):
            _read_list(data.pop(key), prefix + key, contents, bool(own))
    links = [sheet for sheet in contents.sheets[first:] if sheet.kind == "links"]
    for sheet in links:
        vars(sheet).update(traits, ends_are_listed=bool(nodes), is_map=sheet.has("source_tq"))
    if nodes:
        devices = Sheet.of_records("devices", nodes, prefix + "nodes")
        _agree_on_ids(devices, links, contents)
        contents.sheets.insert(first, devices)
    contents.leave_keys(data, f" of {prefix[:-1]}" if prefix else "")


def _stated_direction(data: dict[str, Any]) -> bool | None:
    if data.get("directed") is None:
        return None
    try:
        return as_truth(data.pop("directed"))
    except ValueError as error:
        raise ValueError(f'"directed" {error}') from None


def _is_one_sided(links: list[Any], contents: Contents) -> bool:
    """Whether lists of neighbours are directed: they list only some links from both ends."""
    pairs = {(str(link["source"]), str(link["target"])) for link in links}
    mutual = {(target, source) in pairs for source, target in pairs if source != target}
    if mutual == {False}:
        contents.assumed.append("no link is listed from both ends, so each stands for both ways")
    return len(mutual) == 2


def _read_about(about: dict[str, Any], contents: Contents) -> None:
    demands = about.get("demands")
    if isinstance(demands, dict) and all(isinstance(each, dict) for each in demands.values()):
        records = [
            {"source": source, "target": target, "demand": value}
            for source, row in about.pop("demands").items()
            for target, value in row.items()
        ]
        contents.add_records("demands", records, "graph.demands")
    contents.leave_keys(about, " of the graph")


def _nodes(nodes: list[Any] | dict[str, Any]) -> list[Any]:
    if isinstance(nodes, dict):
        return [
            {"id": name, **(own if isinstance(own, dict) else {"pos": own})}
            for name, own in nodes.items()
        ]
    return [{"id": node} if isinstance(node, str | int) else node for node in nodes]


def _is_neighbours(entry: Any, names: Mapping[str, Any]) -> bool:
    return isinstance(entry, list | dict) and all(
        isinstance(name, str | int) and str(name) in names for name in entry
    )


def _adjacent(neighbours: Any) -> list[Any]:
    records: list[Any] = []
    for source, others in neighbours:
        if isinstance(others, dict):
            others = [
                {**(v if isinstance(v, dict) else {"weight": v}), "id": k}
                for k, v in others.items()
            ]
        for other in others if isinstance(others, list) else [others]:
            own = dict(other) if isinstance(other, dict) else {"id": other}
            target = own.pop("id", None)
            records.append({**own, "source": source, "target": target})
    return records


def _agree_on_ids(devices: Sheet, links: list[Sheet], contents: Contents) -> None:
    """Choose the node key by which links name their ends. That may be a node's list index."""
    ends = [
        end for sheet in links for key in ("source", "target") for end in sheet.peek(key).values()
    ]
    named = {as_name(end) for end in ends if not isinstance(end, bool | dict)}

    def matches(name: str) -> int:
        values = devices.columns[name].values()
        return len(named & {as_name(each) for each in values if not isinstance(each, bool | dict)})

    best = max(devices.names_of("id"), key=matches, default=None)
    others = [name for name in devices.names_of("id") if name != best]
    devices.columns.update({f"{name} (not the id)": devices.columns.pop(name) for name in others})
    for sheet in links:
        kinds = {str(kind).casefold() for kind in sheet.peek("type").values()}
        says_more = sheet.directed or any(map(sheet.has, ("quality", "rate", "directed")))
        sheet.is_map |= best == "node_id" and bool(kinds & _TYPES_ON_MAPS) and not says_more
    if not named or (best is not None and matches(best)):
        return
    places = {int(end) if end.isdecimal() and len(end) < 9 else -1 for end in named}
    first = int(best is None and max(places) == len(devices))
    if min(places) < first or max(places) >= first + len(devices):
        other = max(devices.columns, key=matches, default=None)
        if other is not None and matches(other) == len(named):
            contents.assumed.append(f"links name their nodes by the key {other}")
            if best is not None:
                devices.columns[f"{best} (not the id)"] = devices.columns.pop(best)
            devices.columns["id"] = devices.columns.pop(other)
    else:
        contents.assumed.append(f"links name their nodes by their place in the list, from {first}")
        ids = devices.columns.setdefault(best or "id", {})
        for sheet in links:
            for name in (*sheet.names_of("source"), *sheet.names_of("target")):
                for row, end in sheet.columns[name].items():
                    if not isinstance(end, bool | dict):
                        sheet.columns[name][row] = ids.setdefault(int(as_name(end)) - first, end)
