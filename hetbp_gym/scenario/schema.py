"""The shape of a scenario file. Values are checked by the classes that they become."""

from typing import Annotated, Any, Literal, TypeVar

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from hetbp_gym.scenario import limits

FORMAT = "hetbp-scenario/1"


def _not_a_truth_value(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("expected a number, not true or false")
    return value


Number = Annotated[float, BeforeValidator(_not_a_truth_value)]
Whole = Annotated[int, BeforeValidator(_not_a_truth_value)]
Recording = Annotated[list[int], Field(max_length=limits.MAX_RECORDED, fail_fast=True)]


class Entry(BaseModel):
    # A misspelt key would silently change the experiment, so unknown keys are refused.
    model_config = ConfigDict(extra="forbid", coerce_numbers_to_str=True, allow_inf_nan=False)


class ModalityEntry(Entry):
    name: str
    interference_radius: Number = 0.0
    interference_hops: Whole = 0
    range: Number | None = None
    energy: Number = 1.0


class DeviceEntry(Entry):
    id: str
    x: Number | None = None
    y: Number | None = None

    def position(self) -> tuple[float, float] | None:
        if (self.x is None) != (self.y is None):
            raise ValueError(f"device {self.id!r} needs both x and y, or neither")
        return None if self.x is None or self.y is None else (self.x, self.y)


class LinkEntry(Entry):
    source: str
    target: str
    modality: str
    rate: Number
    directed: bool = False


class FlowEntry(Entry):
    source: str
    target: str
    rate: Number | None = None
    stop: Whole | None = None
    start: Whole = 0
    on_slots: Number | None = None
    off_slots: Number | None = None
    arrivals: Recording | None = None


class RecordedRatesEntry(Entry):
    source: str
    target: str
    modality: str
    rates: Recording


class SharedChainEntry(Entry):
    kind: Literal["shared-chain"]
    modalities: list[str]
    devices: list[str] | None = None


class CoBandEntry(Entry):
    kind: Literal["co-band"]
    modalities: list[str]
    radius: Number


class InterferersEntry(Entry):
    kind: Literal["interferers"]
    modality: str
    pairs: list[tuple[str, str]] = Field(fail_fast=True)


ConflictEntry = Annotated[
    SharedChainEntry | CoBandEntry | InterferersEntry, Field(discriminator="kind")
]


class WalkEntry(Entry):
    kind: Literal["random-walk"]
    speed: Number


class WaypointEntry(Entry):
    kind: Literal["random-waypoint"]
    speed: Number
    pause: Whole = 0


class TracksEntry(Entry):
    kind: Literal["recorded"]
    tracks: list[tuple[str, list[tuple[Number, Number, Number]]]] = Field(fail_fast=True)


MobilityEntry = Annotated[WalkEntry | WaypointEntry | TracksEntry, Field(discriminator="kind")]


class FailuresEntry(Entry):
    mean_up: Number
    mean_down: Number


class OutageEntry(Entry):
    start: Whole
    stop: Whole
    modality: str | None = None
    center: tuple[Number, Number] | None = None
    radius: Number | None = None
    devices: list[str] | None = None


class DynamicsEntry(Entry):
    mobility: MobilityEntry | None = None
    link_failures: FailuresEntry | None = None
    device_failures: FailuresEntry | None = None
    outages: list[OutageEntry] = Field(default=[], max_length=limits.MAX_OUTAGES, fail_fast=True)
    period: Whole = 10
    on_failure: str = "wait"


class RadioEntry(Entry):
    bands: list[Any] | str | None = None  # names of presets, or `BandEntry`s
    slot_ms: Number | None = None
    packet_bytes: Number | None = None
    breakpoint_m: Number | None = None
    exponent: Number | None = None
    shadowing_db: Number | None = None
    margin_db: Number | None = None
    carrier_sense_db: Number | None = None
    fading: str | None = None
    rician_k_db: Number | None = None
    speed_mps: Number | None = None
    sinr: bool | None = None
    side_m: Number | None = None
    seed: Whole | None = None


class BandEntry(Entry):
    name: str
    frequency_mhz: Number
    bandwidth_mhz: Number | None = None
    power_dbm: Number | None = None
    noise_figure_db: Number | None = None
    mcs: list[tuple[Number, Number]] | None = None


class LossEntry(Entry):
    probability: Number
    source: str | None = None
    target: str | None = None
    modality: str | None = None


class ControlCostEntry(Entry):
    queue_delay: Whole = 0
    lgs_rounds: Whole | None = None
    round_airtime: Number = 0.0
    bias: str = "instant"


class NetworkParts(Entry):
    radio: RadioEntry | None = None
    modalities: list[ModalityEntry] = Field(max_length=limits.MAX_MODALITIES, fail_fast=True)
    conflicts: list[ConflictEntry] = Field(default=[], fail_fast=True)


class ScenarioFile(NetworkParts):
    format: str
    slots: Whole = 1000
    seed: Whole = 0
    fading_std: Number = 2.0
    fading_clip: Number = 9.0
    fading: str = "paper"
    bias_period: Whole | None = None
    buffer: Whole | None = None
    dynamics: DynamicsEntry | None = None
    loss: Any = ()  # a number, or `LossEntry`s
    control_cost: dict[str, Any] | None = None
    trace: bool = False
    devices: list[DeviceEntry] = Field(max_length=limits.MAX_DEVICES, fail_fast=True)
    links: list[LinkEntry] = Field(max_length=limits.MAX_LINKS, fail_fast=True)
    flows: list[FlowEntry] = Field(max_length=limits.MAX_FLOWS, fail_fast=True)
    recorded_rates: list[RecordedRatesEntry] = Field(default=[], fail_fast=True)


Model = TypeVar("Model", bound=BaseModel)


def validated(model: type[Model], data: Any) -> Model:
    """Parse `data`, or raise a ValueError that names the keys at fault."""
    try:
        return model.model_validate(data)
    except ValidationError as error:
        raise ValueError("; ".join(map(_describe, error.errors()[:3]))) from None


def _describe(problem: Any) -> str:
    place = "".join(f"[{key}]" if isinstance(key, int) else f".{key}" for key in problem["loc"])
    place = place.lstrip(".") or "the top level"
    match problem["type"]:
        case "missing":
            return f"{place} is missing; add it"
        case "extra_forbidden":
            return f"{place} is not a known key; correct or remove it"
        case "too_long":
            return f"{place} has more entries than the limit of {problem['ctx']['max_length']:,}"
        case "model_type":
            return f"{place} must be an object in braces, not {problem['input']!r:.40}"
    message = problem["msg"].removeprefix("Value error, ")
    return f"{place}: {message[0].lower()}{message[1:]} (found {problem['input']!r:.40})"
