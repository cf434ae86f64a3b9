"""GeoJSON: points are devices, and lines are links."""

from collections import Counter
from typing import Any

from hetbp_gym.importing.cells import as_pair
from hetbp_gym.importing.formats.contents import Contents
from hetbp_gym.importing.report import count, some
from hetbp_gym.importing.sheet import Sheet

_DIGITS = 7  # of a degree, so about a centimetre


def read_geojson(data: dict[str, Any], contents: Contents) -> None:
    contents.form = "GeoJSON"
    features = [dict(data)] if data["type"] == "Feature" else data.pop("features", None)
    if not isinstance(features, list):
        raise ValueError('a FeatureCollection needs the list "features"')
    system = str(data.pop("crs", None) or "CRS84")
    keys = ("longitude", "latitude") if "CRS84" in system or "4326" in system else ("x", "y")
    if data.pop("type") == "FeatureCollection":
        contents.leave_keys(data)
    lines: list[Any] = []
    points, notes = [], Counter[str]()
    for number, feature in enumerate(features, 1):
        geometry = feature.pop("geometry", None) if isinstance(feature, dict) else None
        kind = geometry.pop("type", None) if isinstance(geometry, dict) else None
        try:
            places = _places(kind, geometry)
        except ValueError as error:
            contents.left_out.append(f"feature {number} ({feature!s:.100}): {error}")
            contents.unknown[f"feature {number}"] = feature
            continue
        feature.pop("type", None)
        record = {**feature, **({"geometry": geometry} if geometry else {})}
        notes["height"] += sum(has_height for *_, has_height in places)
        notes["bend of a line"] += max(len(places) - 2, 0)
        if kind == "Point":
            points.append((record, places[0][:2]))
        else:
            lines.append((record, places[0][:2], places[-1][:2]))
    contents.left_out += [count(number, what) for what, number in notes.items() if number]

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


def _tell_namesakes_apart(placed: list[Any], contents: Contents) -> None:
    first: dict[str, tuple[float, float]] = {}
    renamed = []
    for row, (name, place) in enumerate(placed):
        if first.setdefault(name, _rounded(place)) != _rounded(place):
            renamed.append(f"{name} (point {row + 1})")
            placed[row] = renamed[-1], place
    if renamed:
        contents.assumed.append(f"points of one name are separate devices: {some(renamed)}")


def _places(kind: Any, geometry: Any) -> list[tuple[float, float, bool]]:
    if kind not in ("Point", "LineString", "MultiLineString"):
        raise ValueError(f"its geometry is {kind}, and only points and lines are read")
    given = geometry.pop("coordinates", None)
    if kind == "MultiLineString" and isinstance(given, list) and len(given) == 1:
        (given,) = given
    if kind != "Point" and not (isinstance(given, list) and len(given) > 1):
        raise ValueError("a line needs two points")
    try:
        return [as_pair(each) for each in ([given] if kind == "Point" else given)]
    except ValueError as error:
        raise ValueError(f"a point {error}") from None


def _rounded(place: tuple[float, float]) -> tuple[float, float]:
    return round(place[0], _DIGITS), round(place[1], _DIGITS)
