"""From a draft to a network: each gap gets a default, and the report says so."""

from collections import Counter, defaultdict
from collections.abc import Collection, Mapping

import numpy as np
from scipy.sparse.csgraph import connected_components

from hetbp_gym import checks
from hetbp_gym.checks import Array
from hetbp_gym.importing.draft import Draft, DraftLink, ImportReport, some
from hetbp_gym.importing.geography import to_metres
from hetbp_gym.importing.options import DEFAULT_HOPS, DEFAULT_RATE, NetworkOptions, value_for
from hetbp_gym.scenario import limits
from hetbp_gym.scenario.interference import pairs_within, relation
from hetbp_gym.scenario.modalities import Modality
from hetbp_gym.scenario.network import Link, Network

Positions = dict[str, tuple[float, float]]
Rates = dict[tuple[str, str, str], float]  # by source, target and modality


def assemble(draft: Draft, options: NetworkOptions, conflicts_are_listed: bool = False) -> Network:
    report, positions = draft.report, _in_metres(draft)
    links = draft.links if draft.lists_links else _links_from_ranges(positions, options, report)
    rates = _directed_rates(links, options, report)
    unlocated = [device for device in _linked(draft.devices, rates) if device not in positions]
    if unlocated and _places_enough(positions, unlocated, rates, options, conflicts_are_listed):
        rates = _among(rates, positions)
        report.left_out.append(
            f"{len(unlocated)} devices without a position, and their links ({some(unlocated)}); "
            "--hops keeps them and drops the positions"
        )
    elif unlocated and positions:
        report.left_out.append(f"all positions, since {len(unlocated)} linked devices have none")
        positions = {}
    kept = _linked(draft.devices, rates)
    if not kept:
        raise ValueError("found no link between two devices")
    accounted = {*kept, *unlocated}
    idle = [device for device in draft.devices if device not in accounted]
    if idle:
        report.left_out.append(f"{len(idle)} devices with no link left ({some(idle)})")
    kept = _choose_islands(kept, rates, options, report)
    rates = _among(rates, set(kept))

    names = list(dict.fromkeys(modality for *_, modality in rates))
    checks.whole("the number of modalities", len(names), 1, limits.MAX_MODALITIES)
    options.check_names(names)
    modalities = [
        _modality(name, rates, positions, options, conflicts_are_listed, report) for name in names
    ]
    network = Network.from_links(
        modalities,
        {device: positions.get(device) for device in kept},
        (Link(*key, rate, directed=True) for key, rate in rates.items()),
    )
    counts = Counter(modality for *_, modality in rates)
    report.kept.append(f"{len(kept)} devices, {'with' if positions else 'without'} positions")
    report.kept += [f"{count} directed links of {name}" for name, count in counts.items()]
    return network


def _in_metres(draft: Draft) -> Positions:
    located = {device: place for device, place in draft.devices.items() if place is not None}
    if not draft.geographic:
        return located
    draft.report.assumed.append("latitude and longitude are now metres from the network's centre")
    return dict(
        zip(located, map(tuple, to_metres(np.array(list(located.values()))).tolist()), strict=True)
    )


def _places_enough(
    positions: Positions,
    unlocated: list[str],
    rates: Rates,
    options: NetworkOptions,
    conflicts_are_listed: bool,
) -> bool:
    """Whether to keep the positions, at the cost of the devices that have none."""
    if options.hops is not None or conflicts_are_listed or not _among(rates, positions):
        return False
    return options.radius is not None or len(_linked(positions, rates)) >= len(unlocated)


def _linked(devices: Collection[str], rates: Rates) -> list[str]:
    ends = {device for source, target, _ in rates for device in (source, target)}
    return [device for device in devices if device in ends]


def _among(rates: Rates, devices: Collection[str]) -> Rates:
    return {key: rate for key, rate in rates.items() if key[0] in devices and key[1] in devices}


def _components(size: int, pairs: Array) -> Array:
    return connected_components(relation(pairs, size), directed=False)[1]


def _links_from_ranges(
    positions: Positions, options: NetworkOptions, report: ImportReport
) -> list[DraftLink]:
    if len(positions) < 2:
        raise ValueError(
            "found no links, and fewer than two positions to make them from; add a table of links"
        )
    devices, places = list(positions), np.array(list(positions.values()))
    ranges = options.range
    if ranges is None:
        ranges = _connecting_range(places)
        report.assumed.append(
            f"links within a range of {ranges:.6g}, the least that connects all devices (--range)"
        )
    return [
        DraftLink(devices[first], devices[second], name)
        for name, reach in (
            ranges if isinstance(ranges, Mapping) else {options.modality: ranges}
        ).items()
        for first, second in sorted(pairs_within(places, reach, limits.MAX_LINKS).tolist())
    ]


def _connecting_range(places: Array) -> float:
    """The longest edge of a minimum spanning tree, by Prim's algorithm."""
    outside, nearest, longest = places.copy(), np.full(len(places), np.inf), 0.0
    joined = 0
    for size in range(len(places) - 1, 0, -1):
        point = outside[joined].copy()
        outside[joined], nearest[joined] = outside[size], nearest[size]
        np.minimum(nearest[:size], np.hypot(*(outside[:size] - point).T), out=nearest[:size])
        joined = int(nearest[:size].argmin())
        longest = max(longest, nearest[joined])
    return float(longest)


def _directed_rates(links: list[DraftLink], options: NetworkOptions, report: ImportReport) -> Rates:
    """A link stands for both directions, unless it is directed or the other is listed too."""
    stated: Rates = defaultdict(float)
    mirrored: Rates = defaultdict(float)
    notes: dict[str, set[frozenset[str]]] = defaultdict(set)  # the pairs that each concerns
    parallel = loops = 0
    for link in links:
        if link.source == link.target:
            loops += 1
            continue
        modality, rate = link.modality or options.modality, link.rate
        pair = frozenset((link.source, link.target))
        if link.modality is None:
            notes[f"the modality {modality!r} (--modality)"].add(pair)
        if rate is None:
            full = value_for(options.rate, modality)
            full = DEFAULT_RATE if full is None else full
            share = "" if link.quality is None else "quality × "
            rate = full * (1.0 if link.quality is None else link.quality)
            notes[f"a rate of {share}{full:g} packets per slot (--rate)"].add(pair)
        forth, back = (link.source, link.target, modality), (link.target, link.source, modality)
        parallel += forth in stated
        stated[forth] = max(stated[forth], rate)
        if not link.directed:
            mirrored[back] = max(mirrored[back], rate)
    report.assumed += [f"{note} for {len(pairs)} pairs of devices" for note, pairs in notes.items()]
    if parallel:
        report.left_out.append(
            f"{parallel} repeats of a link in the same direction; the fastest is kept"
        )
    if loops:
        report.left_out.append(f"{loops} links from a device to itself")
    return {**stated, **{key: rate for key, rate in mirrored.items() if key not in stated}}


def _choose_islands(
    devices: list[str], rates: Rates, options: NetworkOptions, report: ImportReport
) -> list[str]:
    index = {device: place for place, device in enumerate(devices)}
    island = _components(len(devices), np.array([(index[a], index[b]) for a, b, _ in rates]))
    sizes = np.bincount(island)
    if len(sizes) > 1 and options.largest:
        report.left_out.append(f"{len(devices) - sizes.max()} devices outside the largest island")
        return [device for device in devices if island[index[device]] == sizes.argmax()]
    if len(sizes) > 1:
        report.kept.append(
            f"{len(sizes)} separate islands, the largest of {sizes.max()} devices (--largest)"
        )
    return devices


def _modality(
    name: str,
    rates: Rates,
    positions: Positions,
    options: NetworkOptions,
    conflicts_are_listed: bool,
    report: ImportReport,
) -> Modality:
    radius, hops = value_for(options.radius, name), options.hops
    if radius is not None and not positions:
        raise ValueError("a radius needs a position for every device; use --hops instead")
    if radius is None and hops is None and not conflicts_are_listed:
        if positions:
            ends = np.array(
                [(*positions[a], *positions[b]) for a, b, modality in rates if modality == name]
            )
            radius = float(f"{np.median(np.hypot(*(ends[:, :2] - ends[:, 2:]).T)) / 2:.4g}")
            report.assumed.append(
                f"{name} interferes within {radius:g}, half its median link length (--radius)"
            )
        else:
            hops = DEFAULT_HOPS
            report.assumed.append(f"{name} interferes within {hops} hop (--hops)")
    return Modality(
        name, radius or 0.0, interference_hops=hops or 0, range=value_for(options.range, name)
    )
