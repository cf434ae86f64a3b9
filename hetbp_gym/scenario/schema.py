"""The keys and types of a scenario file. The classes that they become check the values."""

from dataclasses import MISSING, fields
from types import GenericAlias, UnionType
from typing import Annotated, Any, ClassVar, Literal, TypeVar, Union, get_args, get_origin

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, create_model

from hetbp_gym.scenario import dynamics, impairments, limits, modalities, radio, traffic, wardens

FORMAT = "hetbp-scenario/1"
KIND_OF: dict[type, str] = {
    modalities.SharedChain: "shared-chain",
    modalities.CoBand: "co-band",
    modalities.Interferers: "interferers",
    dynamics.RandomWalk: "random-walk",
    dynamics.RandomWaypoint: "random-waypoint",
    dynamics.RecordedMovement: "recorded",
}


def _not_a_truth_value(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("expected a number, not true or false")
    return value


Number = Annotated[float, BeforeValidator(_not_a_truth_value)]
Whole = Annotated[int, BeforeValidator(_not_a_truth_value)]
Recording = Annotated[list[int], Field(max_length=limits.MAX_RECORDED, fail_fast=True)]


class Entry(BaseModel):
    """A JSON object in a scenario file. `becomes` is the class that `made` converts it to."""

    # A misspelt key would silently change the experiment, so unknown keys are refused.
    model_config = ConfigDict(extra="forbid", coerce_numbers_to_str=True, allow_inf_nan=False)
    becomes: ClassVar[type]


def made(entry: Entry | None) -> Any:
    """Return the object that an entry from `_entry_of` describes, or None for None."""
    if entry is None:
        return None
    stated = {name: value for name, value in entry if name != "kind" and value is not None}
    return entry.becomes(**stated)


def _entry_of(cls: type, takes_null: bool = False, **forms: Any) -> Any:
    """Return an `Entry` class with a key for each field of the dataclass `cls`.

    `forms` gives the type of each field whose type in a file differs from its annotation. With
    `takes_null`, an optional key may also be null, which selects its default.
    """
    keys: dict[str, Any] = {"kind": (Literal[KIND_OF[cls]], ...)} if cls in KIND_OF else {}
    for field in fields(cls):
        form = forms.get(field.name) or _form_of(field.type)
        if field.default is MISSING:
            keys[field.name] = form, ...
        else:
            keys[field.name] = (form | None, None) if takes_null else (form, field.default)
    model = create_model(f"{cls.__name__}Entry", __base__=Entry, **keys)
    model.becomes = cls
    return model


def _form_of(annotation: Any) -> Any:
    """Return a field's type in JSON, where tuples are lists and a boolean is not a number."""
    parts = tuple(map(_form_of, get_args(annotation)))
    if isinstance(annotation, UnionType):
        return Union[parts]  # noqa: UP007
    if get_origin(annotation) is tuple:
        return GenericAlias(list, parts[0]) if ... in parts else GenericAlias(tuple, parts)
    return {float: Number, int: Whole}.get(annotation, annotation)


class DeviceEntry(Entry):
    """An entry of the list "devices": an id and an optional position."""

    id: str
    x: Number | None = None
    y: Number | None = None

    def position(self) -> tuple[float, float] | None:
        """Return (x, y), or None if the entry has neither coordinate."""
        if (self.x is None) != (self.y is None):
            raise ValueError(f"device {self.id!r} needs both x and y, or neither")
        return None if self.x is None or self.y is None else (self.x, self.y)


class LinkEntry(Entry):
    """An entry of the list "links", with the fields of `Link`."""

    source: str
    target: str
    modality: str
    rate: Number
    directed: bool = False


_Pairs = Annotated[list[tuple[str, str]], Field(fail_fast=True)]
_Tracks = Annotated[list[tuple[str, list[tuple[Number, Number, Number]]]], Field(fail_fast=True)]

ModalityEntry: Any = _entry_of(modalities.Modality)
FlowEntry: Any = _entry_of(traffic.Flow, rate=Number | None, arrivals=Recording | None)
RecordedRatesEntry: Any = _entry_of(traffic.RecordedRates, rates=Recording)
ConflictEntry: Any = Annotated[
    _entry_of(modalities.SharedChain)
    | _entry_of(modalities.CoBand)
    | _entry_of(modalities.Interferers, pairs=_Pairs),
    Field(discriminator="kind"),
]
MobilityEntry: Any = Annotated[
    _entry_of(dynamics.RandomWalk)
    | _entry_of(dynamics.RandomWaypoint)
    | _entry_of(dynamics.RecordedMovement, tracks=_Tracks),
    Field(discriminator="kind"),
]
FailuresEntry: Any = _entry_of(dynamics.Failures)
OutageEntry: Any = _entry_of(dynamics.Outage)
DynamicsEntry: Any = _entry_of(
    dynamics.Dynamics,
    mobility=MobilityEntry | None,
    link_failures=FailuresEntry | None,
    device_failures=FailuresEntry | None,
    outages=Annotated[list[OutageEntry], Field(max_length=limits.MAX_OUTAGES, fail_fast=True)],
)
# Its bands are names of presets, or `BandEntry`s.
RadioEntry: Any = _entry_of(radio.LinkBudget, takes_null=True, bands=list[Any] | str)
BandEntry: Any = _entry_of(radio.Band, takes_null=True, mcs=list[tuple[Number, Number]])
LossEntry: Any = _entry_of(impairments.Loss)
WardenEntry: Any = _entry_of(wardens.Warden)
ControlCostEntry: Any = _entry_of(impairments.ControlCost)


class NetworkParts(Entry):
    """The keys that describe a network, apart from its devices and links."""

    radio: RadioEntry | None = None
    modalities: list[ModalityEntry] = Field(max_length=limits.MAX_MODALITIES, fail_fast=True)
    conflicts: list[ConflictEntry] = Field(default=[], fail_fast=True)


class ScenarioFile(NetworkParts):
    """The top level of a scenario file."""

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
    drop_late: bool = False
    wardens: list[WardenEntry] = Field(default=[], max_length=limits.MAX_WARDENS, fail_fast=True)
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
