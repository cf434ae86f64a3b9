"""GeoJSON: points are devices, and lines are links."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from typing import Any

from hetbp_gym.importing.cells import as_pair
from hetbp_gym.importing.formats.contents import Contents, respell_keys
from hetbp_gym.importing.positions import differing_heights
from hetbp_gym.importing.report import count, some
from hetbp_gym.importing.sheet import Sheet

Place = tuple[float, float]

OF_PARTS = {"MultiPoint": "Point", "MultiLineString": "LineString", "GeometryCollection": None}
_DIGITS = 7  # of a degree, so about a centimetre


def read_geojson(data: dict[str, Any], contents: Contents) -> None:
    """Read the points and lines of a GeoJSON object into sheets of devices and links."""
    contents.form = "GeoJSON"
    if data["type"] in OF_PARTS:
        data = {"type": "Feature", "crs": data.pop("crs", None), "geometry": data}
    features = [dict(data)] if data["type"] == "Feature" else data.pop("features", None)
    if not isinstance(features, list):
        raise ValueError('a FeatureCollection needs the list "features"')
    system = str(data.pop("crs", None) or "CRS84")
    keys = ("longitude", "latitude") if "CRS84" in system or "4326" in system else ("x", "y")
    if data.pop("type") == "FeatureCollection":
        contents.leave_keys(data)
    points, lines = _points_and_lines(features, contents)
    devices = Sheet.of_records("devices", [record for record, _ in points], "points")
    links = Sheet.of_records("links", [record for record, *_ in lines], "lines")
    ids = devices.names("id")
    placed = [(ids.get(row, f"point {row + 1}"), place) for row, (_, place) in enumerate(points)]
    _tell_namesakes_apart(placed, contents)
    at = {_rounded(place): name for name, place in reversed(placed)}
    for side, key in enumerate(("source", "target"), 1):
        ends = links.names(key)
        for row, line in enumerate(lines):
            if row not in ends and _rounded(line[side]) not in at:
                at[_rounded(line[side])] = name = f"end {len(placed) + 1}"
                placed.append((name, line[side]))
            elif row in ends and not points:
                placed.append((ends[row], line[side]))
            ends[row] = ends.get(row) or at[_rounded(line[side])]
        links.columns[key] = ends
    # The geometry decides, so properties with the names of coordinates stay unused.
    for name in [
        name for key in ("x", "y", "longitude", "latitude") for name in devices.names_of(key)
    ]:
        devices.columns[f"{name} (beside the geometry)"] = devices.columns.pop(name)
    devices.lines = range(1, len(placed) + 1)
    devices.columns["id"] = {row: name for row, (name, _) in enumerate(placed)}
    for axis, key in enumerate(keys):
        devices.columns[key] = {row: place[axis] for row, (_, place) in enumerate(placed)}
    links.ends_are_listed = True
    contents.sheets += [sheet for sheet in (devices, links) if len(sheet)]


def _points_and_lines(features: list[Any], contents: Contents) -> tuple[list[Any], list[Any]]:
    """A `(record, position)` for each point, and a `(record, start, end)` for each line."""
    points, drawn, heights, notes = [], [], [], Counter[str]()
    for number, feature in enumerate(contents.progress(features, "Reading features"), 1):
        respell_keys(feature, "type", "geometry", "properties")
        geometry = feature.pop("geometry", None) if isinstance(feature, dict) else None
        try:
            parts = list(_parts(geometry))
        except ValueError as error:
            contents.left_out.append(f"feature {number} ({feature!s:.100}): {error}")
            contents.unknown[f"feature {number}"] = feature
            continue
        feature.pop("type", None)
        record = {**feature, **({"geometry": geometry} if geometry else {})}
        notes["height"] += sum(height is not None for part in parts for *_, height in part)
        heights += [part[0][2] for part in parts if len(part) == 1]
        points += [(record, part[0][:2]) for part in parts if len(part) == 1]
        if own := [[place[:2] for place in part] for part in parts if len(part) > 1]:
            drawn.append((record, own))
    spots, lines, passed = {_rounded(place) for _, place in points}, [], 0
    for record, own in drawn:
        states_ends = len(own) > 1 and Sheet.of_records("links", [record]).has("source", "target")
        for line in [[p for part in own for p in part]] if states_ends else _joined(own, spots):
            lines.append((record, line[0], line[-1]))
            notes["bend of a line"] += len(line) - 2
            bends = {*map(_rounded, line[1:-1])} - {_rounded(line[0]), _rounded(line[-1])}
            passed += not bends.isdisjoint(spots)
    contents.left_out += [count(number, what) for what, number in notes.items() if number]
    contents.warnings += differing_heights(heights, "the points' third coordinates")
    if passed:
        contents.warnings.append(
            f"{count(passed, 'line')} with a bend at a device, which the link passes by; if it "
            "relays there, split the line"
        )
    return points, lines


def _joined(parts: list[list[Place]], spots: set[Place]) -> list[list[Place]]:
    """Join the parts of a line that meet away from any device, such as at the date line."""
    if len(parts) == 1:
        return parts
    lines, meeting = dict(enumerate(parts)), defaultdict(list)
    for index, part in lines.items():
        for end in (part[0], part[-1]):
            meeting[_on_the_globe(end)].append(index)
    now = list(range(len(parts)))  # the part that each has been joined to

    def line_of(index: int) -> int:
        while now[index] != index:
            index = now[index]
        return index

    for place, met in meeting.items():
        is_a_cut = place not in spots and (bool(spots) or place[0] == 180)
        if len(met) == 2 and is_a_cut and (one := line_of(met[0])) != (other := line_of(met[1])):
            first, second, now[other] = lines[one], lines.pop(other), one
            if _on_the_globe(first[-1]) == place:
                first += second if _on_the_globe(second[0]) == place else second[::-1]
            else:
                first[:0] = second if _on_the_globe(second[-1]) == place else second[::-1]
    return list(lines.values())


def _on_the_globe(place: Place) -> Place:
    return _rounded((180.0 if place[0] == -180 else place[0], place[1]))


def _tell_namesakes_apart(placed: list[Any], contents: Contents) -> None:
    first: dict[str, tuple[float, float]] = {}
    renamed = []
    for row, (name, place) in enumerate(placed):
        if first.setdefault(name, _rounded(place)) != _rounded(place):
            renamed.append(f"{name} (point {row + 1})")
            placed[row] = renamed[-1], place
    if renamed:
        contents.assumed.append(f"points of one name are separate devices: {some(renamed)}")


def _parts(geometry: Any) -> Iterator[list[tuple[float, float, bool]]]:
    """Yield the positions of each part of a geometry: one for a point, and several for a line."""
    respell_keys(geometry, "type", "coordinates", "geometries")
    kind = str(geometry.pop("type", None) if isinstance(geometry, dict) else None)
    if kind not in ("Point", "LineString", *OF_PARTS):
        raise ValueError(f"its geometry is {kind}, and only points and lines are read")
    given = geometry.pop("geometries" if kind == "GeometryCollection" else "coordinates", None)
    if kind in OF_PARTS:
        if not (isinstance(given, list) and given):
            raise ValueError(f"its {kind} has no parts")
        for each in given:
            yield from _parts(
                {"type": OF_PARTS[kind], "coordinates": each} if OF_PARTS[kind] else each
            )
        return
    if kind != "Point" and not (isinstance(given, list) and len(given) > 1):
        raise ValueError("a line needs two points")
    try:
        yield [as_pair(each) for each in ([given] if kind == "Point" else given)]
    except ValueError as error:
        raise ValueError(f"a point {error}") from None


def _rounded(place: tuple[float, float]) -> tuple[float, float]:
    return round(place[0], _DIGITS), round(place[1], _DIGITS)
