"""`hetbp import`."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import hetbp_gym as hb
from hetbp_train.cli import options
from hetbp_train.cli.options import Several
from hetbp_train.progress import Steps


def _per_modality(flag: str, texts: Several) -> Any:
    """Parse a flag's values into one number, or a number for each modality by name."""
    parts = [text.rpartition("=") for text in texts or []]
    try:
        values = {name: float(value) for name, _, value in parts}
    except ValueError:
        raise ValueError(f"{flag} takes NUMBER or MODALITY=NUMBER, not {texts}") from None
    if "" in values and len(values) > 1:
        raise ValueError(f"{flag} takes one NUMBER for all, or MODALITY=NUMBER for each, not both")
    return values.get("", values or None)


def _each(help_text: str, *names: str) -> Any:
    return Option(*names, metavar="[MODALITY=]NUMBER", help=help_text)


def import_(
    files: Annotated[
        list[Path] | None,
        Argument(help="The files to import. Each is recognised by its content."),
    ] = None,
    out: Annotated[
        Path, Option("--out", "-o", metavar="FILE", help="Save the scenario to this file.")
    ] = Path("scenario.json"),
    load: Annotated[
        float | None,
        Option(
            metavar="SHARE",
            help="Scale all flows to this share of the network's estimated capacity, such as 0.5.",
        ),
    ] = None,
    devices: Annotated[
        Path | None, Option(metavar="FILE", help="Read this file as a table of devices.")
    ] = None,
    links: Annotated[
        Path | None, Option(metavar="FILE", help="Read this file as a table of links.")
    ] = None,
    matrix: Annotated[
        Path | None,
        Option(
            metavar="FILE",
            help="Read this file as a matrix, not a list. For a traffic matrix, also give the "
            "same file as --flows.",
        ),
    ] = None,
    modality: Annotated[
        str | None,
        Option(
            metavar="NAME", help="Use this modality for the links that name none.  [default: radio]"
        ),
    ] = None,
    rate: Annotated[
        Several,
        _each("Use this rate, in packets per slot, for the links that have none.  [default: 10]"),
    ] = None,
    rate_column: Annotated[
        str | None,
        Option(
            metavar="NAME",
            help="Take the links' rates from this column or attribute.  [default: rate]",
        ),
    ] = None,
    rate_scale: Annotated[
        float | None,
        Option(
            metavar="FACTOR",
            help="Multiply every link's rate by this factor, to convert it to packets per slot."
            "  [default: 1]",
        ),
    ] = None,
    radius: Annotated[
        Several,
        _each("Let radios interfere within this distance.  [default: half the median link length]"),
    ] = None,
    hops: Annotated[
        int | None,
        Option(
            metavar="N",
            help="Let radios interfere within this many hops.  [default: 1, if there are no "
            "positions]",
        ),
    ] = None,
    conflicts: Annotated[
        Path | None,
        Option(
            metavar="FILE", help="Read this file as a table of the pairs of devices that interfere."
        ),
    ] = None,
    ranges: Annotated[
        Several,
        _each(
            "If no file lists links, link all devices within this distance.  [default: the "
            "shortest that connects them]",
            "--range",
        ),
    ] = None,
    coordinates: Annotated[
        str | None,
        Option(
            metavar="KIND",
            help="Say what x and y, or pos, hold: planar, degrees (longitude first) or lat-lon "
            "(latitude first).",
        ),
    ] = None,
    decimal: Annotated[
        str | None,
        Option(metavar="MARK", help="Say which decimal mark the tables use: point or comma."),
    ] = None,
    all_links: Annotated[
        bool,
        Option("--all-links", help="Keep a map's cables and tunnels as well as its radio links."),
    ] = False,
    largest: Annotated[
        bool, Option("--largest", help="Keep only the largest connected part of the network.")
    ] = False,
    replay: Annotated[
        bool,
        Option(
            "--replay",
            help="Replay the links' timed measurements slot by slot, instead of averaging them.",
        ),
    ] = False,
    slot_seconds: Annotated[
        float | None,
        Option(
            metavar="SECONDS",
            help="Set the length of a slot, in seconds, for replays, contacts and movement.  "
            "[default: 1]",
        ),
    ] = None,
    time_unit: Annotated[
        str | None,
        Option(
            metavar="UNIT",
            help="Give the unit of times that are plain numbers: ns, us, ms, s, min, h or days.",
        ),
    ] = None,
    columns: Annotated[
        str | None,
        Option(
            metavar="NAMES",
            help='Name the columns of a table without a header, as in "id time x y". The name - '
            "skips a column.",
        ),
    ] = None,
    absent: Annotated[
        str | None,
        Option(
            metavar="MEANING",
            help="Say what a missing record means: zero (there was no link or device) or unknown"
            " (it was not measured).",
        ),
    ] = None,
    radio: options.Radio = None,
    flows: Annotated[
        Path | None,
        Option(
            metavar="FILE",
            help="Read this file as a table or matrix of flows. Its rates are in packets per "
            "slot, or in any unit with --load.",
        ),
    ] = None,
    num_flows: Annotated[
        int | None,
        Option(
            metavar="N",
            help="Draw this many random flows, if no file gives flows.  [default: 0.3 to 0.5 "
            "times the number of devices]",
        ),
    ] = None,
    traffic: options.Traffic = None,
    flow_rate: Annotated[
        float | None,
        Option(
            metavar="RATE", help="Give every random flow this arrival rate, in packets per slot."
        ),
    ] = None,
    seed: Annotated[
        int | None,
        Option(
            metavar="N",
            help="Set the seed of the random flows, the arrivals and the fading.  [default: 0]",
        ),
    ] = None,
    slots: options.Slots = None,
    fading_std: Annotated[
        float | None,
        Option(
            metavar="NUMBER",
            help="Set the standard deviation of a link's rate, in packets per slot.  [default: 2]",
        ),
    ] = None,
    settings: options.Settings = None,
    deadline: Annotated[
        int | None,
        Option(metavar="SLOTS", help="Give this deadline, in slots, to the flows that have none."),
    ] = None,
    priority: Annotated[
        float | None,
        Option(
            metavar="NUMBER", help="Give this priority to the flows that have none.  [default: 1]"
        ),
    ] = None,
    drop_late: Annotated[
        bool, Option("--drop-late", help="Drop the packets that have missed their deadline.")
    ] = False,
) -> None:
    """Import your own network from files, and save it as a scenario.

    The files may be tables (CSV, Excel, matrices), graphs (GraphML, GML, JSON), maps or traces. The
    command prints a report of what it read, kept, assumed and left out. If a file can be read in
    more than one way, it stops and names the flag that decides. A flag that has no effect on your
    files is an error. The manual's page "Import formats" has the details.
    """
    given = dict(locals())  # most flags are arguments of `import_scenario`, under the same name
    for path in (*(files or ()), devices, links, matrix, flows, conflicts):
        if path is not None and path.exists() and out.exists() and path.samefile(out):
            raise ValueError(f"{out} is also an input; choose another --out")
    flags = {k: v for k, v in given.items() if k not in ("files", "out", "settings", "ranges")}
    flags["radio"] = options.parse_radio(radio)
    for name, texts in (("rate", rate), ("radius", radius), ("range", ranges)):
        flags[name] = _per_modality(f"--{name}", texts)
    chosen = options.parse_settings(settings, **flags)
    with Steps() as progress:
        scenario, report = hb.import_scenario(*files or (), progress=progress, **chosen)
        for each in progress([scenario], "Saving"):
            each.save(out)
    print(f"{report}\nSaved {out}")
