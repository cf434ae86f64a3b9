"""Options that several commands share."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import hetbp_gym as hb

Several = list[str] | None
File = Annotated[Path | None, Argument(help="A scenario file. Without one, a random scenario.")]
PolicySpec = Annotated[
    str,
    Option("--policy", "-p", help="A name, a checkpoint, FILE:POLICY or FILE:CLASS@CHECKPOINT."),
]
Devices = Annotated[
    int | None, Option("--devices", "--num-devices", "-n", help="Devices.  [default: 30]")
]
Traffic = Annotated[str | None, Option(help="mixed, streaming or bursty.  [default: mixed]")]
Rate = Annotated[float | None, Option(help="Packets per slot of every flow.")]
Seed = Annotated[int | None, Option(help="With a file, this redraws arrivals and fading.")]
Slots = Annotated[int | None, Option(help="Slots in an episode.  [default: 1000]")]
Signalling = Annotated[bool, Option("--signalling", help="Also count LGS rounds and messages.")]
Workers = Annotated[int | None, Option(help="Processes.  [default: one for each core]")]
Scheduler = Annotated[
    str | None,
    Option(
        "--cluster",
        "--scheduler",
        metavar="ADDRESS",
        help="Run on the Dask cluster at this address, such as tcp://host:8786.",
    ),
]
Radio = Annotated[
    str | None,
    Option(help="A link budget: all, bands such as 5GHz,900MHz, or its fields as JSON."),
]
Settings = Annotated[
    Several,
    Option("--set", metavar="NAME=VALUE", help="Any other setting, such as ranges=1,1.5,2."),
]


def out_folder(default: str) -> Any:
    return Option("--out", "-o", help=f"A folder.  [default: {default}]")


def parse_settings(assignments: Several, **flags: Any) -> dict[str, Any]:
    """The flags that were given, and each NAME=VALUE, where VALUE is JSON or a list with commas."""
    settings = {name: value for name, value in flags.items() if value is not None}
    for assignment in assignments or []:
        name, equals, text = assignment.partition("=")
        if not equals:
            raise ValueError(f"--set takes NAME=VALUE, not {assignment!r}")
        value = _parse_value(text)
        if isinstance(value, str) and ("," in text or text.startswith("[")):
            value = [_parse_value(part.strip()) for part in text.strip("[]() ").split(",") if part]
        settings[name.strip().replace("-", "_")] = value
    return settings


def _parse_value(text: str) -> Any:
    try:
        return json.loads(text)
    except (ValueError, RecursionError) as error:
        if text.startswith("{"):
            raise ValueError(f"--set {text:.40}: not valid JSON ({error})") from None
        return text


def parse_radio(text: str | None) -> dict[str, Any] | None:
    if text is None or text.startswith("{"):
        return None if text is None else _parse_value(text)
    return {} if text == "all" else {"bands": parse_list("--radio", [text])}


def scenario_from(file: Path | None, assignments: Several, **flags: Any) -> hb.Scenario:
    settings = parse_settings(assignments, **flags)
    if file is None:
        return hb.random_scenario(**settings)
    return hb.load_scenario(file).replace(**settings)


def parse_list(name: str, texts: Several, kind: Callable[[str], Any] = str) -> list[Any]:
    """The values of an option that may be repeated or hold several, separated by commas."""
    parts = [part.strip() for text in texts or [] for part in text.split(",") if part.strip()]
    try:
        return [kind(part) for part in parts]
    except ValueError:
        raise ValueError(f"{name} takes numbers separated by commas, not {parts}") from None
