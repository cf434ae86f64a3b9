"""Importing files."""

from collections.abc import Callable, Sequence
from dataclasses import fields, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from hetbp_gym import checks
from hetbp_gym.importing import contacts, positions
from hetbp_gym.importing.draft import DraftLinks
from hetbp_gym.importing.drawn_flows import draw_flows
from hetbp_gym.importing.link_rates import replayed
from hetbp_gym.importing.load import at_load, survey
from hetbp_gym.importing.movement import add_movement
from hetbp_gym.importing.options import NetworkOptions, flag
from hetbp_gym.importing.report import ImportReport, Progress, count, no_progress
from hetbp_gym.importing.sources import Sources
from hetbp_gym.importing.traffic_sheets import TrafficSheet
from hetbp_gym.scenario import text
from hetbp_gym.scenario.scenario import Scenario, as_part
from hetbp_gym.scenario.traffic import Flow
from hetbp_gym.storage import PathLike

_HIGH_LOAD = 0.8
_NOT_WITH_A_BUDGET = (
    *("modality", "rate", "rate_column", "rate_scale", "radius", "hops", "range", "largest"),
    *("all_links", "replay", "fading", "fading_std", "fading_clip"),
)


class Imported(NamedTuple):
    scenario: Scenario
    report: ImportReport


def import_scenario(
    *paths: PathLike,
    devices: PathLike | None = None,
    links: PathLike | None = None,
    matrix: PathLike | None = None,
    flows: PathLike | None = None,
    conflicts: PathLike | None = None,
    num_flows: int | None = None,
    traffic: str | None = None,
    flow_rate: float | None = None,
    load: float | None = None,
    radio: Any = None,
    progress: Progress = no_progress,
    deadline: int | None = None,
    priority: float | None = None,
    **settings: Any,
) -> Imported:
    """Build a scenario from tables, graphs, maps and traces; docs/networks.md lists the formats.

    A file among `paths` is known by its content; `devices` to `conflicts` say what one is, and
    `matrix` may repeat another of them. A table without a header is read only if all of its rows
    fit one reading; otherwise a ValueError names the row and the option that settles it. Without
    flows or recorded arrivals, `num_flows` flows of `traffic` ("mixed") are drawn. `load` scales
    flows to that share of the estimated capacity. `radio`, a `LinkBudget`, makes the links from the
    positions. `progress(items, description)` wraps long loops. `deadline` and `priority` are for
    the flows that have none.
    Further keywords are fields of `Scenario`, such as `slots`, or the options of `hetbp import`,
    such as `rate`, `radius`, `hops` and `range`. An option that has no effect is an error.
    """
    own = {field.name for field in fields(Scenario)} - {"network", "flows", "recorded_rates"}
    options = NetworkOptions.from_keywords({k: v for k, v in settings.items() if k not in own})
    settings = {name: value for name, value in settings.items() if name in own}
    load = None if load is None else checks.number("load", load, 1e-9, 1000)
    named = {
        "devices": devices,
        "links": links,
        "matrix": matrix,
        "flows": flows,
        "conflicts": conflicts,
    }
    files: list[tuple[PathLike, str | None]] = [(path, None) for path in paths]
    files += [(path, kind) for kind, path in named.items() if path is not None]
    if not paths and all(path is None for path in (devices, links, matrix)):
        raise ValueError("give at least one file")
    sources = Sources(options, progress)
    sources.open_all(files)
    radio = as_part("radio", radio)
    if radio is not None:
        _leave_links(sources, settings)
    sources.read_draft(by_ranges=radio is None)
    with text.naming(", ".join(str(path) for path, _ in files)):
        if radio is None:
            network, listed = sources.assemble()
        else:
            network = positions.by_budget(radio, sources.draft, options, settings.get("seed", 0))
            listed = DraftLinks.joined([])
    report = sources.draft.report

    def read(reader: Callable[[TrafficSheet], Sequence[Any]], *kinds: str) -> list[Any]:
        found: list[Any] = []
        for sheet in sources.of_kind(*kinds):
            with text.naming(sheet.file):
                found += reader(TrafficSheet(sheet, sources.draft, network))
            report.kept.append(f"{count(len(sheet.rows()), 'row')} of {sheet.kind}")
        return found

    network = replace(network, conflicts=tuple(read(TrafficSheet.conflicts, "conflicts")))
    recordings = read(TrafficSheet.link_rates, "link rates")
    if options.replay and not np.isnan(listed.time).all() and options.use("replay"):
        recordings += replayed(listed, sources.draft, network, options.use("slot_seconds"))
    slots = 1000
    if not np.isnan(listed.start).all():
        network, met = contacts.played(listed, sources.draft, network, options.use("slot_seconds"))
        recordings += met
        slots = max((len(each.rates) for each in met), default=slots)
    # --load sets the flows' common factor, so the rates of a single table may be in any unit.
    any_unit = load is not None and len(sources.of_kind("flows")) == 1
    given = read(partial(TrafficSheet.flows, any_unit=any_unit), "flows")
    given += read(TrafficSheet.arrivals, "arrivals")
    drawn = {"num_flows": num_flows, "traffic": traffic, "flow_rate": flow_rate}
    drawn = {name: value for name, value in drawn.items() if value is not None}
    if load is not None and not given and not drawn:
        given = read(TrafficSheet.flows, "demands")
    else:
        _leave_demands(sources)
    if given and drawn:
        first = flag(next(iter(drawn)))
        raise ValueError(f"{first} has no effect, since the files give the flows; leave it out")
    lengths = [len(flow.arrivals) for flow in given if flow.arrivals is not None]
    if options.replay:
        lengths += [len(each.rates) for each in recordings]
    if sources.draft.tracks:
        lengths.append(add_movement(sources.draft, options, network, settings))
    sources.account()
    options.check_all_used()

    for each in progress([] if given else [network], "Drawing flows"):
        given = list(draw_flows(each, drawn, settings.get("seed", 0), report))
    scenario = Scenario(
        network,
        _completed(given, report, deadline=deadline, priority=priority),
        recorded_rates=tuple(recordings),
        **{"slots": max([slots, *lengths]), "fading": "mean-keeping", **settings},
    )
    if scenario.drop_late and not scenario.has_deadlines:
        raise ValueError("--drop-late has no effect, since no flow has a deadline; leave it out")
    for name in ("slots", "fading_std")[: 1 if radio else 2]:
        if name not in settings:
            report.assumed.append(f"{name} = {getattr(scenario, name):g} ({flag(name)})")
    _note_slow_links(scenario, report)
    for unscaled in progress([scenario], "Estimating the load"):
        scenario = _with_load(unscaled, load, report)
    return Imported(scenario, report)


def _completed(flows: list[Flow], report: ImportReport, **values: Any) -> tuple[Flow, ...]:
    for name, value in values.items():
        unset = [getattr(flow, name) == getattr(Flow, name) for flow in flows]
        if not all(unset):
            unit = ", in slots" if name == "deadline" else ", where higher counts for more"
            report.kept.append(f"the {name} of {count(unset.count(False), 'flow')}{unit}")
        if value is not None and not any(unset):
            raise ValueError(f"{flag(name)} has no effect, since every flow has one; leave it out")
        if value is not None:
            pairs = zip(flows, unset, strict=True)
            flows = [replace(flow, **{name: value}) if lacks else flow for flow, lacks in pairs]
    return tuple(flows)


def _leave_links(sources: Sources, settings: dict[str, Any]) -> None:
    options = sources.options
    for name in _NOT_WITH_A_BUDGET:
        if name in settings or getattr(options, name, None) != getattr(NetworkOptions, name, None):
            raise ValueError(f"{flag(name)} has no effect beside --radio; leave it out")
    for sheet in sources.of_kind("links"):
        sources.sheets.remove(sheet)
        sources.draft.report.left_out.append(
            f"{sheet.file}: its {count(len(sheet), 'link')}, since --radio makes them"
        )


def _note_slow_links(scenario: Scenario, report: ImportReport) -> None:
    rates, least = scenario.network.link_rate, max(1.0, scenario.fading_std)
    if scenario.radio is None and (slow := ((rates > 0) & (rates < least)).sum()):
        effect = "do not keep" if scenario.fading == "paper" else "often carry none, and keep"
        report.assumed.append(
            f"a slot carries a whole number of packets, so the {slow} directed links slower than "
            f"{least:g} {effect} their mean; --rate-scale stands for longer slots"
        )


def _leave_demands(sources: Sources) -> None:
    for sheet in sources.of_kind("demands"):
        sources.sheets.remove(sheet)
        sources.draft.report.left_out.append(
            f"{sheet.file}: the {len(sheet):,} {sheet.part or 'demands'}, of an unknown "
            f"unit, with {', '.join(sheet.columns)}; --load alone takes them in proportion"
        )


def _with_load(scenario: Scenario, load: float | None, report: ImportReport) -> Scenario:
    present, slow = survey(scenario)
    if slow is not None:
        network = scenario.network
        report.warnings.append(
            f"the slow link {network.link_name(slow)}, at {network.link_rate[slow]:.3g} packets "
            "per slot, makes most of the load, so --load leaves the rest nearly idle. Remove it "
            "or its flows, or try another --seed"
        )
    if load is not None:
        scenario, factor = at_load(scenario, load, present)
        report.kept.append(f"a load of {load:g} of the estimated capacity: flows × {factor:.3g}")
        return scenario
    load = present
    report.kept.append(f"a load of {load:.3g} of the estimated capacity (--load)")
    if load > _HIGH_LOAD:
        report.warnings.append(
            f"the load is too high: at {load:.3g} of the estimated capacity, queues are likely to "
            "grow all episode. --load 0.5 scales the flows down"
        )
    return scenario
