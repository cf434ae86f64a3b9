"""`import_scenario`, which runs every step of an import."""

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
    """The result of `import_scenario`. It can be unpacked as `scenario, report`.

    Attributes:
        scenario: The imported network with its flows, ready to simulate or save.
        report: What the importer read, kept, assumed and left out. Print it to check the import.
    """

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
    """Build a scenario from files that describe a network.

    The files may be tables, graphs, maps or traces, and each is recognised by its content. Whatever
    they do not state gets a default, which the report lists. The manual's page "Import formats"
    describes every format and column. The command `hetbp import` calls this function.

    Args:
        *paths: The files to read, which may be gzipped.
        devices: A file to read as a table of devices, where its content leaves that open.
        links: A file to read as a table of links.
        matrix: A file to read as a matrix rather than a list. For a matrix of traffic or of
            conflicts, pass the same path as `flows` or `conflicts` too.
        flows: A table or matrix of flows, with rates in packets per slot. If `load` is given, the
            rates may be in any unit. If no file has flows or recorded arrivals, random flows are
            drawn.
        conflicts: A table or matrix of the pairs of devices that interfere.
        num_flows: The number of random flows. The default is 0.3 to 0.5 times the number of
            devices.
        traffic: The kind of random flows: `"mixed"` (the default), `"streaming"` or `"bursty"`.
        flow_rate: The arrival rate of every random flow, in packets per slot. By default, each
            flow's rate is drawn as in `random_scenario`.
        load: Scale all flows, up or down, to this share of the network's estimated capacity. For
            example, `0.5` uses half of it. By default, the flows are not scaled.
        radio: A `LinkBudget`, or a dictionary of its fields. It computes the links, rates and
            conflicts from the devices' positions, and any links in the files are left out.
        progress: A function `progress(items, description)` that wraps each long loop, such as
            `tqdm.tqdm`.
        deadline: The deadline, in slots, of the flows that have none.
        priority: The priority of the flows that have none. The default is 1.
        **settings: Any of the keywords below.

    Keyword Args:
        modality (str): The modality of the links that name none. The default is `"radio"`.
        rate (float or dict): The rate, in packets per slot, of the links that have none. The
            default is 10. A dictionary such as `{"5GHz": 12, "UHF": 3}` gives a value for each
            modality.
        rate_column (str): The column or attribute that holds the links' rates, such as `"mbps"`.
            The default is `"rate"`.
        rate_scale (float): A factor for every link's rate, which converts it to packets per slot.
            The default is 1.
        radius (float or dict): The distance within which radios interfere, in the unit of the
            positions, or a dictionary of one for each modality. The default is half of the
            modality's median link length.
        hops (int): The number of hops within which radios interfere. The default is 1 for a network
            without positions.
        range (float or dict): The distance within which devices are linked if no file lists links,
            or a dictionary of one for each modality. The default is the shortest range that
            connects all devices.
        coordinates (str): What `x` and `y`, or `pos`, hold: `"planar"`, `"degrees"` (longitude
            first) or `"lat-lon"` (latitude first).
        decimal (str): The decimal mark of the tables, `"point"` or `"comma"`. By default, it is
            inferred from the numbers.
        columns (str): The column names of a table without a header, such as `"id time x y"`. The
            name `-` skips a column.
        all_links (bool): Keep the cables and tunnels of a map, which are left out by default.
        largest (bool): Keep only the largest connected part of the network.
        replay (bool): Replay the links' timed measurements slot by slot. By default, they are
            averaged.
        slot_seconds (float): The length of a slot, in seconds, for replays, contacts and movement.
            The default is 1.
        time_unit (str): The unit of times that are plain numbers: `"ns"`, `"us"`, `"ms"`, `"s"`,
            `"min"`, `"h"` or `"days"`. By default, it is inferred.
        absent (str): What a missing record means: `"zero"` if there was no link or device, or
            `"unknown"` if it was not measured. The default depends on the format.
        slots (int): The number of slots in an episode. The default is 1,000, or more if the
            arrivals, replay or movement last longer. For contacts, it is the trace's length.
        seed (int): The seed of the random flows, the arrivals and the fading. The default is 0.
        fading (str): The fading model. The default is `"mean-keeping"`, under which even a slow
            link keeps its mean rate. The paper's model is `"paper"`.
        fading_std (float): The standard deviation of the fading, in packets per slot. The default
            is 2.
        fading_clip (float): The most by which fading changes a rate, in packets per slot. The
            default is 9.
        bias_period (int): The number of slots between updates of the bias. By default, it is
            updated whenever the network changes.
        buffer (int): The most packets that a device can hold. By default, there is no limit.
        dynamics (Dynamics or dict): Movement, failures and outages. It cannot have a mobility model
            if the files record movement.
        loss (float or sequence): The probability that a transmission fails, or `Loss` entries.
        control_cost (ControlCost or dict): The cost of signalling, which is free by default.
        channel (callable): A function that gives the links' rates, in place of fading.
        trace (bool): Record every packet's hops, for `Result.trace_table`.
        drop_late (bool): Drop the packets that have missed their deadline.

    Returns:
        The named tuple `(scenario, report)`.

    Raises:
        ValueError: If a file is invalid or can be read in more than one way, or if an option has no
            effect on these files. The message names the file, the row and the remedy. It spells
            options as flags, so `--rate-scale` stands for `rate_scale`.
        OSError: If a file cannot be opened.

    Example:
        Import a table of links whose rates are in Mbit/s, with two random flows:

        >>> with open("links.csv", "w") as file:
        ...     for line in ("source,target,mbps", "a,b,24", "b,c,12", "c,d,18"):
        ...         print(line, file=file)
        >>> scenario, report = hb.import_scenario(
        ...     "links.csv", rate_column="mbps", rate_scale=0.5, num_flows=2, load=0.5, slots=200
        ... )
        >>> scenario
        Scenario(Network(4 devices, 6 directed links; radio), 2 flows, slots=200, seed=0)
        >>> sorted(set(scenario.network.link_rate.tolist()))
        [6.0, 9.0, 12.0]
        >>> report.read
        ['links.csv as a table with commas: 3 rows of links']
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
    """The flows, with each of `values` set on those that lack it."""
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
    """Leave out the files' links, and refuse the options that a link budget overrides."""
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
    """Leave out the demands, whose unit is unknown, and report them."""
    for sheet in sources.of_kind("demands"):
        sources.sheets.remove(sheet)
        sources.draft.report.left_out.append(
            f"{sheet.file}: the {len(sheet):,} {sheet.part or 'demands'}, of an unknown "
            f"unit, with {', '.join(sheet.columns)}; --load on its own uses them as relative rates"
        )


def _with_load(scenario: Scenario, load: float | None, report: ImportReport) -> Scenario:
    """The scenario scaled to `load`, if that is given. The report gets the load either way."""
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
