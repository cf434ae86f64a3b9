"""Reading the JSON scenario file."""

from typing import Any

from hetbp_gym import checks
from hetbp_gym.scenario import schema, text
from hetbp_gym.scenario.network import Link
from hetbp_gym.scenario.parts import PLAIN_FIELDS, dynamics_from, network_from
from hetbp_gym.scenario.scenario import Scenario
from hetbp_gym.storage import PathLike

_OPTIONS = ("loss", "control_cost", "trace", "drop_late")


def load_scenario(path: PathLike) -> Scenario:
    """Read a scenario from a JSON file. Loading never runs code.

    The manual's page "Scenario settings and files" describes the format. For other formats, use
    `import_scenario`.

    Args:
        path: A file that `Scenario.save` wrote, or one in the same format.

    Returns:
        The scenario.

    Raises:
        ValueError: If the file is not a valid scenario. The message names the file and the cause.

    Example:
        >>> scenario = hb.random_scenario(10)
        >>> scenario.save("scenario.json")
        >>> hb.load_scenario("scenario.json") == scenario
        True
    """
    with text.naming(path):
        content = text.decode(text.read_bytes(path))
        if content.lstrip()[:1] not in "{[":
            raise ValueError("not a scenario file, which is JSON. hetbp import makes one")
        return from_dict(text.parse_json(content))


def from_dict(data: Any) -> Scenario:
    """Validate the parsed JSON of a scenario file, and return its scenario."""
    _check_format(data)
    file = schema.validated(schema.ScenarioFile, data)
    checks.distinct("device", (device.id for device in file.devices))
    devices = {device.id: device.position() for device in file.devices}
    return Scenario(
        network_from(file, devices, [Link(**dict(entry)) for entry in file.links]),
        tuple(map(schema.made, file.flows)),
        dynamics=None if file.dynamics is None else dynamics_from(file.dynamics),
        recorded_rates=tuple(map(schema.made, file.recorded_rates)),
        wardens=tuple(map(schema.made, file.wardens)),
        **{name: getattr(file, name) for name in (*PLAIN_FIELDS, *_OPTIONS)},
    )


def _check_format(data: Any) -> None:
    found = data.get("format") if isinstance(data, dict) else None
    if found == schema.FORMAT:
        return
    if isinstance(found, str) and found.startswith("hetbp-scenario/"):
        raise ValueError(
            f"its format is {found!r}, and this version reads {schema.FORMAT!r}; upgrade hetbp-gym"
        )
    raise ValueError(
        f'not a scenario file: it needs the key "format": "{schema.FORMAT}". '
        "hetbp import makes one from other files"
    )
