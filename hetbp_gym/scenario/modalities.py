"""Radio technologies, and the conflicts beyond those that their radii give."""

from collections.abc import Sequence
from dataclasses import dataclass

from hetbp_gym import checks
from hetbp_gym.records import Record
from hetbp_gym.scenario import limits


@dataclass(frozen=True, eq=False)
class Modality(Record):
    """A radio technology.

    Two of its links conflict when they share a device, or when their ends come within the radius
    or within that many hops over its own links.
    """

    name: str
    interference_radius: float = 0.0  # ρ_m
    interference_hops: int = 0
    range: float | None = None  # for mobility and the footprint; None: as long as the links are
    energy: float = 1.0  # spent by a link in each slot that it sends

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not self.name:
            raise ValueError(f"a modality needs a name, not {self.name!r}")
        radius = checks.number(f"the interference radius of {self.name}", self.interference_radius)
        self._set(
            interference_radius=radius,
            interference_hops=checks.whole(
                f"the interference hops of {self.name}", self.interference_hops, 0, limits.MAX_HOPS
            ),
            energy=checks.number(f"the energy of {self.name}", self.energy, 0, 1e18),
        )
        if self.range is not None:
            self._set(
                range=checks.number(
                    f"the range of {self.name}", self.range, 0, limits.MAX_COORDINATE
                )
            )


@dataclass(frozen=True, eq=False)
class SharedChain(Record):
    """Modalities that share an RF chain: a device uses one of them at a time."""

    modalities: tuple[str, ...]
    devices: tuple[str, ...] | None = None  # None: on every device

    def __post_init__(self) -> None:
        self._set(modalities=_two_or_more(self.modalities))
        if self.devices is not None:
            self._set(devices=checks.names("a shared chain's devices", self.devices))


@dataclass(frozen=True, eq=False)
class CoBand(Record):
    """Modalities whose links conflict with each other when their ends come within `radius`."""

    modalities: tuple[str, ...]
    radius: float

    def __post_init__(self) -> None:
        self._set(
            modalities=_two_or_more(self.modalities),
            radius=checks.number("a co-band radius", self.radius),
        )


@dataclass(frozen=True, eq=False)
class Interferers(Record):
    """Pairs of devices that interfere on `modality`: each one's links conflict with the other's."""

    modality: str
    pairs: tuple[tuple[str, str], ...]

    def __post_init__(self) -> None:
        pairs = tuple(checks.names("each pair of interferers", pair) for pair in self.pairs)
        if any(len(pair) != 2 for pair in pairs):
            raise ValueError("each pair of interferers must name two devices")
        self._set(pairs=pairs)


Conflict = SharedChain | CoBand | Interferers


def _two_or_more(modalities: Sequence[str]) -> tuple[str, ...]:
    if isinstance(modalities, str) or len(set(modalities)) < 2:
        raise ValueError(f"a cross-modality conflict needs two or more modalities: {modalities!r}")
    return tuple(modalities)
