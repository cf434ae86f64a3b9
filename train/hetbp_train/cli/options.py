"""Options that several commands share."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import hetbp_gym as hb

Several = list[str] | None
POLICY_FORMS = (
    "the name of a built-in policy or a shipped agent, a checkpoint, an exported .onnx file, "
    "FILE:NAME for a Policy in your Python file, or FILE:CLASS@CHECKPOINT for your own trained "
    "model"
)
File = Annotated[
    Path | None,
    Argument(help="The scenario file to use. Without one, a random scenario is generated."),
]
PolicySpec = Annotated[
    str, Option("--policy", "-p", metavar="POLICY", help=f"The policy to run. Give {POLICY_FORMS}.")
]
Devices = Annotated[
    int | None,
    Option(
        "--devices",
        "--num-devices",
        "-n",
        metavar="N",
        help="The number of devices in a random scenario.  [default: 30]",
    ),
]
Layout = Annotated[
    str,
    Option(
        metavar="LAYOUT",
        help="Choose where devices are drawn: positions (true to scale), graph (arranged by "
        "their links) or auto (positions, unless they are missing or overlap).",
    ),
]
Traffic = Annotated[
    str | None,
    Option(
        metavar="KIND",
        help="The kind of random flows: streaming (steady), bursty (one short, heavy burst) or "
        "mixed (some of each).  [default: mixed]",
    ),
]
Rate = Annotated[
    float | None,
    Option(
        metavar="RATE",
        help="The arrival rate of every random flow, in packets per slot. Without it, each flow "
        "gets a random rate.",
    ),
]
Seed = Annotated[
    int | None,
    Option(
        metavar="N",
        help="The seed of the random scenario, 0 by default. With a scenario file, it changes only "
        "what is random during the episode, such as arrivals and fading.",
    ),
]
Slots = Annotated[
    int | None, Option(metavar="N", help="The number of time slots in an episode.  [default: 1000]")
]
Signalling = Annotated[
    bool,
    Option(
        "--signalling",
        help="Also count the scheduling rounds and the messages that devices would need in order "
        "to run the policy.",
    ),
]
Workers = Annotated[
    int | None,
    Option(
        metavar="N", help="The number of processes that run episodes.  [default: one for each core]"
    ),
]
Scheduler = Annotated[
    str | None,
    Option(
        "--cluster",
        "--scheduler",
        metavar="ADDRESS",
        help="Run the episodes on the Dask cluster at this address, such as tcp://host:8786.",
    ),
]
Radio = Annotated[
    str | None,
    Option(
        metavar="BANDS",
        help="Simulate physical radios with a link budget. Give 'all' for the default bands, a "
        "list of bands such as 5GHz,900MHz, or the arguments of LinkBudget as a JSON object.",
    ),
]
Settings = Annotated[
    Several,
    Option(
        "--set",
        metavar="NAME=VALUE",
        help="Change a setting that has no option of its own, such as ranges=1,1.5,2. VALUE is "
        "JSON, a word, or a list with commas. You can repeat this option.",
    ),
]


def out_folder(default: str) -> Any:
    """Return the option --out, with `default` as the description of its default."""
    return Option(
        "--out",
        "-o",
        metavar="FOLDER",
        help=f"The folder to write the results to.  [default: {default}]",
    )


def parse_settings(assignments: Several, option: str = "--set", /, **flags: Any) -> dict[str, Any]:
    """Merge the `flags` that are not None with each NAME=VALUE of `option`, in a dictionary."""
    settings = {name: value for name, value in flags.items() if value is not None}
    for assignment in assignments or []:
        name, equals, text = assignment.partition("=")
        if not equals:
            raise ValueError(f"{option} takes NAME=VALUE, not {assignment!r}")
        value = _parse_value(text)
        if isinstance(value, str) and ("," in text or text.startswith("[")):
            value = [_parse_value(part.strip()) for part in text.strip("[]() ").split(",") if part]
        settings[name.strip().replace("-", "_")] = value
    return settings


def parse_choices(assignments: Several, option: str) -> dict[str, Any]:
    """Parse --sweep or --where, which name each setting once. Beside numbers, "none" is None."""
    choices = parse_settings(assignments, option)
    if len(choices) < len(assignments or ()):
        raise ValueError(f"{option} names a setting twice; give each setting once")
    for name, values in choices.items():
        if isinstance(values, list) and any(isinstance(each, int | float) for each in values):
            choices[name] = [None if each in ("none", "None") else each for each in values]
    return choices


def _parse_value(text: str) -> Any:
    try:
        return json.loads(text)
    except (ValueError, RecursionError) as error:
        if text.startswith("{"):
            raise ValueError(f"--set {text:.40}: not valid JSON ({error})") from None
        return text


def parse_radio(text: str | None) -> dict[str, Any] | None:
    """Convert the text of --radio to the arguments of a `LinkBudget`, or None without one."""
    if text is None or text.startswith("{"):
        return None if text is None else _parse_value(text)
    return {} if text == "all" else {"bands": parse_list("--radio", [text])}


def scenario_from(file: Path | None, assignments: Several, **flags: Any) -> hb.Scenario:
    """Load `file`, or generate a random scenario without one, and apply the given settings."""
    settings = parse_settings(assignments, **flags)
    if file is None:
        return hb.random_scenario(**settings)
    return hb.load_scenario(file).replace(**settings)


def parse_list(name: str, texts: Several, kind: Callable[[str], Any] = str) -> list[Any]:
    """Return the values of an option that can be repeated or hold a list with commas."""
    parts = [part.strip() for text in texts or [] for part in text.split(",") if part.strip()]
    try:
        return [kind(part) for part in parts]
    except ValueError:
        raise ValueError(f"{name} takes numbers separated by commas, not {parts}") from None
