"""`hetbp import`."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import hetbp_gym as hb
from hetbp_train.cli import options
from hetbp_train.cli.options import Several
from hetbp_train.progress import Steps


def _per_modality(flag: str, texts: Several) -> Any:
    """One number for all modalities, or NAME=NUMBER for each."""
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
    files: Annotated[list[Path] | None, Argument(help="Tables, graphs, maps and traces.")] = None,
    out: Annotated[Path, Option("--out", "-o", help="The scenario file.")] = Path("scenario.json"),
    load: Annotated[
        float | None, Option(help="Scale the flows to this share of the estimated capacity.")
    ] = None,
    devices: Annotated[Path | None, Option(help="A table that is of devices.")] = None,
    links: Annotated[Path | None, Option(help="A table that is of links.")] = None,
    matrix: Annotated[
        Path | None,
        Option(help="A table that is a matrix. For traffic, give the same file as --flows too."),
    ] = None,
    modality: Annotated[
        str | None, Option(help="Of links that name none.  [default: radio]")
    ] = None,
    rate: Annotated[
        Several, _each("Packets per slot of links that have no rate.  [default: 10]")
    ] = None,
    rate_column: Annotated[str | None, Option(help="The column or attribute with rates.")] = None,
    rate_scale: Annotated[
        float | None, Option(help="Multiplies every link's rate, before its limit applies.")
    ] = None,
    radius: Annotated[
        Several, _each("Interference radius.  [default: half the median link]")
    ] = None,
    hops: Annotated[
        int | None, Option(help="Interference by hops.  [without positions: 1]")
    ] = None,
    conflicts: Annotated[Path | None, Option(help="A table of devices that interfere.")] = None,
    ranges: Annotated[Several, _each("Makes links, if no file has any.", "--range")] = None,
    coordinates: Annotated[
        str | None, Option(help="What pos, or x and y, hold: degrees, lat-lon or planar.")
    ] = None,
    decimal: Annotated[str | None, Option(help="point or comma, where a table is unclear.")] = None,
    all_links: Annotated[
        bool, Option("--all-links", help="Keep a map's cables and tunnels.")
    ] = False,
    largest: Annotated[bool, Option("--largest", help="Keep only the largest island.")] = False,
    replay: Annotated[
        bool, Option("--replay", help="Replay timed measurements, and do not average them.")
    ] = False,
    slot_seconds: Annotated[
        float | None, Option(help="A slot's length, for a replay or movement.  [default: 1]")
    ] = None,
    time_unit: Annotated[
        str | None, Option(help="Of times that are plain numbers: ns, us, ms, s, min, h or days.")
    ] = None,
    columns: Annotated[
        str | None, Option(help='Of a table without a header, such as "id time x y"; - skips one.')
    ] = None,
    absent: Annotated[
        str | None, Option(help="What a missing measurement or position means: zero or unknown.")
    ] = None,
    radio: options.Radio = None,
    flows: Annotated[
        Path | None, Option(help="A table or a matrix of flows; in any unit under --load.")
    ] = None,
    num_flows: Annotated[
        int | None, Option(help="Random flows.  [default: 0.3 to 0.5 a device]")
    ] = None,
    traffic: options.Traffic = None,
    flow_rate: options.Rate = None,
    seed: Annotated[int | None, Option(help="Of flows, arrivals and fading.  [default: 0]")] = None,
    slots: options.Slots = None,
    fading_std: Annotated[float | None, Option(help="In packets per slot.  [default: 2]")] = None,
    settings: options.Settings = None,
    deadline: Annotated[int | None, Option(help="In slots, of flows that have none.")] = None,
    priority: Annotated[float | None, Option(help="Of flows that have none.  [default: 1]")] = None,
    drop_late: Annotated[
        bool, Option("--drop-late", help="Drop packets that have missed their deadline.")
    ] = False,
) -> None:
    """Turn your own network into a scenario file, and say what was kept, assumed and left out.

    A table without a header is read only if all of its rows fit one reading. Otherwise the import
    names the row and the flag or header row that settles it.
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
