"""Converts positions to metres, makes links from a range, and warns of suspicious positions."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from hetbp_gym import checks
from hetbp_gym.checks import Array
from hetbp_gym.importing.cells import is_numeric
from hetbp_gym.importing.draft import Draft, DraftLinks
from hetbp_gym.importing.geography import to_metres
from hetbp_gym.importing.options import NetworkOptions
from hetbp_gym.importing.report import CONVERT, count, some
from hetbp_gym.scenario import limits
from hetbp_gym.scenario.interference import pairs_within
from hetbp_gym.scenario.network import Network
from hetbp_gym.scenario.propagation import budget_network
from hetbp_gym.scenario.radio import LinkBudget

_LONGEST_RADIO_LINK = 100_000.0  # metres
_LEAST_EXTENT = 10  # metres
_ODD_LENGTH = 1000  # times the median link, where the unit is unknown
_ODD_GAP = 5  # times the gap that nine in ten devices stay within
_RANGE_SAMPLES = 5  # moments of a movement at which the default range is checked
_TOO_SHORT = 3  # times the default range, if the devices mostly need that much
_MEETING_SAMPLES, _MOST_SAMPLED_PLACES = 1000, 2_000_000


def in_metres(draft: Draft, options: NetworkOptions) -> Array:
    """The (devices, 2) planar positions, with NaN for a device that has none."""
    places = np.full((len(draft.devices), 2), np.nan)
    if not draft.positions:
        return places
    given = np.array(list(draft.positions.values()))
    if draft.geographic:
        draft.report.assumed.append(
            "latitude and longitude are now metres from the network's centre"
        )
        given = to_metres(given)
    elif options.coordinates is None and look_like_degrees(given):
        draft.report.warnings.append(
            "x and y look like degrees, and are taken as metres. Use --coordinates degrees if x is "
            "the longitude, or --coordinates lat-lon if it is the latitude"
        )
    places[list(draft.positions)] = given
    return places


def look_like_degrees(places: Array) -> bool:
    """Whether the points form a small patch far from the origin, within ±180 and ±90."""
    low, centre, high = np.percentile(places, [10, 50, 90], axis=0)
    size = np.abs(centre)
    return bool(
        size.max() <= 180
        and size.min() <= 90
        and 0 < (high - low).max() < size.max() / 5
        and (places % 1).any()
    )


def differing_heights(heights: Iterable[Any], what: str) -> list[str]:
    """A list with a warning if the heights differ, since positions have two dimensions."""
    values = {float(str(each).replace(",", ".")) for each in heights if is_numeric(each)}
    if len(values) < 2:
        return []
    return [
        f"{what} go from {min(values):g} to {max(values):g}, so the devices' heights may "
        "differ. Links and interference follow the distance in the plane alone; where heights "
        "matter, list the links in a table, and give --hops or --conflicts"
    ]


def tracks_in_metres(draft: Draft) -> dict[str, Array]:
    """Each moving device's track, as a (points, 3) array of seconds, x and y."""
    tracks = {device: np.array(track, float) for device, track in draft.tracks.items()}
    firsts = np.array([*draft.positions.values()])
    for track in tracks.values() if draft.geographic else ():
        track[:, 1:] = to_metres(track[:, 1:], firsts)
    return tracks


def _snapshots(places: Array, draft: Draft, times: Array) -> Array:
    """The (times, devices, 2) positions of the devices at the given times."""
    moved = np.repeat(places[None], len(times), axis=0)
    for device, track in tracks_in_metres(draft).items():
        for axis in (0, 1):
            moved[:, draft.devices[device], axis] = np.interp(times, *track[:, [0, axis + 1]].T)
    return moved


def _recorded_times(draft: Draft) -> Array:
    return np.unique([point[0] for track in draft.tracks.values() for point in track])


def _check_range_holds(reach: float, places: Array, located: Array, draft: Draft) -> None:
    """Ask or warn if the range that connects the first positions is too short for later ones."""
    times = np.linspace(0, _recorded_times(draft)[-1], _RANGE_SAMPLES + 1)[1:]
    needed = [max(_gaps(each[located]).values()) for each in _snapshots(places, draft, times)]
    later = (
        f"a range of {reach:.6g} connects the devices at first, but as they move they need up to "
        f"{max(needed):.6g}; give the radios' range with --range"
    )
    if np.median(needed) > _TOO_SHORT * reach or max(needed) > reach == 0:
        raise ValueError(later)
    if max(needed) > 1.1 * reach:
        draft.report.warnings.append(later)


def _pairs_that_meet(places: Array, located: Array, reach: float, draft: Draft) -> Array:
    """The pairs that come within `reach`, at a sample of the recorded times and between them."""
    recorded = _recorded_times(draft)
    samples = min(_MEETING_SAMPLES, _MOST_SAMPLED_PLACES // len(places))
    times = np.union1d(
        recorded[:: 1 + len(recorded) // samples], np.linspace(0, recorded[-1], samples)
    )
    met: set[tuple[int, ...]] = set()
    for each in _snapshots(places, draft, times):
        near = located[pairs_within(each[located], reach, limits.MAX_LINKS)]
        met.update(map(tuple, near.tolist()))
        checks.whole("the number of pairs that meet", len(met), 0, limits.MAX_ROWS)
    return np.array(sorted(met), int).reshape(-1, 2)


def links_by_range(
    places: Array, draft: Draft, options: NetworkOptions
) -> tuple[DraftLinks, float | None]:
    """Links between all devices in range, and the default range if one was chosen."""
    located = np.flatnonzero(~np.isnan(places[:, 0]))
    if len(located) < 2:
        raise ValueError(
            "found no links, and fewer than two positions to make them from; add a table of links. "
            + CONVERT
        )
    ranges, chosen = options.use("range"), None
    if ranges is None:
        ranges = chosen = _connecting_range(
            places[located], [*map(list(draft.devices).__getitem__, located)], draft
        )
        if draft.tracks:
            _check_range_holds(chosen, places, located, draft)
    parts = []
    for name, reach in ranges.items() if isinstance(ranges, Mapping) else [(None, ranges)]:
        pairs = located[pairs_within(places[located], reach, limits.MAX_LINKS)]
        modality = draft.modality_index(name or options.use("modality"))
        if draft.tracks and not len(pairs):
            pairs = _pairs_that_meet(places, located, reach, draft)
            draft.apart_at_first.add(draft.modalities[modality])
        parts.append(DraftLinks.between(pairs[:, 0], pairs[:, 1], modality))
    if not any(len(part.source) for part in parts):
        raise ValueError("found no link between two devices, since none come within --range")
    return DraftLinks.joined(parts), chosen


def by_budget(radio: LinkBudget, draft: Draft, options: NetworkOptions, seed: int) -> Network:
    """The network whose links the link budget computes from the draft's positions."""
    if radio.side_m is not None:
        raise ValueError("side_m has no effect, since the files give the positions; leave it out")
    places, ids = in_metres(draft, options), np.array(list(draft.devices), object)
    located = ~np.isnan(places[:, 0])
    if located.sum() < 2:
        raise ValueError("--radio needs the positions of two or more devices")
    if not located.all():
        lost = f"{count((~located).sum(), 'device')} without a position ({some(ids[~located])})"
        draft.report.left_out.append(lost)
    network = budget_network(
        radio, tuple(ids[located]), places[located], checks.whole("seed", seed)
    )
    draft.report.kept.append(f"{network.num_devices} devices, with positions in metres")
    for layer, each in enumerate(network.modalities):
        links = count((network.link_modality == layer).sum(), "directed link")
        draft.report.kept.append(f"{links} of {each.name}, which reaches {each.range:,.0f} m")
    if np.ptp(places[located], axis=0).max() < _LEAST_EXTENT:
        draft.report.warnings.append(
            f"all devices lie within {_LEAST_EXTENT} m; positions must be in metres, not kilometres"
        )
    return network


def _gaps(places: Array) -> dict[int, float]:
    """The length of each device's edge in a minimum spanning tree, by Prim's algorithm."""
    x, y, order = places[:, 0].copy(), places[:, 1].copy(), np.arange(len(places))
    nearest, gaps = np.full(len(places), np.inf), {}
    joined = int(np.hypot(*(places - np.median(places, axis=0)).T).argmin())
    for size in range(len(places) - 1, 0, -1):
        here = x[joined], y[joined]
        for array in (x, y, order, nearest):
            array[joined] = array[size]
        squares = (x[:size] - here[0]) ** 2 + (y[:size] - here[1]) ** 2
        np.minimum(nearest[:size], squares, out=nearest[:size])
        joined = int(nearest[:size].argmin())
        gaps[int(order[joined])] = float(nearest[joined]) ** 0.5
    return gaps


def _connecting_range(places: Array, names: list[str], draft: Draft) -> float:
    """The shortest range that connects all devices, from a minimum spanning tree."""
    gaps = {names[device]: gap for device, gap in _gaps(places).items()}
    longest, usual = max(gaps.values()), np.percentile([*gaps.values()], 90, method="lower")
    draft.report.assumed.append(
        f"links within a range of {longest:.6g}, the shortest that connects all devices (--range)"
    )
    if longest > _ODD_GAP * usual > 0:
        far = [name for name in gaps if gaps[name] > _ODD_GAP * usual]
        far.sort(key=lambda name: -gaps[name])
        draft.report.warnings.append(
            f"the device {some(far)} lies apart from the rest, and sets everyone's range to "
            f"{longest:.6g}, where most need {usual:.6g}. Check its position, or give --range"
        )
    return longest


def check_lengths(network: Network, draft: Draft) -> None:
    """Warn of links that are so long that a position is probably wrong."""
    lengths = network.link_length
    most = _LONGEST_RADIO_LINK if draft.geographic else _ODD_LENGTH * np.median(lengths) or np.inf
    pairs: dict[frozenset[int], str] = {}
    for link in np.flatnonzero(lengths > most)[np.argsort(-lengths[lengths > most])][:1000]:
        length = f"{lengths[link] / 1000:,.0f} km" if draft.geographic else f"{lengths[link]:.6g}"
        ends = frozenset((network.link_source[link], network.link_target[link]))
        pairs.setdefault(ends, f"{network.link_name(link)} of {length}")
    if pairs:
        draft.report.warnings.append(
            f"{count(len(pairs), 'link')} too long for a radio: {some(pairs.values(), 3)}. "
            "A position may be wrong"
        )
