"""Modalities, and the conflicts that a network can have beyond their interference radii."""

from collections.abc import Sequence
from dataclasses import dataclass

from hetbp_gym import checks
from hetbp_gym.records import Record
from hetbp_gym.scenario import limits


@dataclass(frozen=True, eq=False)
class Modality(Record):
    """A kind of radio, such as Wi-Fi at 5 GHz.

    Two links of one modality conflict if they share a device, or if an end of one is within the
    interference radius, or the interference hops, of an end of the other.

    Args:
        name: A name that is unique in the network.
        interference_radius: The distance within which two radios interfere, in the unit of the
            positions. This is the paper's ρ_m.
        interference_hops: The number of hops, over this modality's links, within which two radios
            interfere. It needs no positions.
        range: The distance within which moving devices are linked, and the radius of the area that
            a transmission covers. It does not create links in a static network. With `None`,
            mobility uses the modality's longest link, and the area uses each link's own length.
        energy: The energy that a link spends in a slot in which it is scheduled, in any unit.
    """

    name: str
    interference_radius: float = 0.0
    interference_hops: int = 0
    range: float | None = None
    energy: float = 1.0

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
    """A conflict between modalities that share hardware, so that a device uses one at a time.

    Args:
        modalities: The names of two or more modalities that share a radio-frequency chain.
        devices: The ids of the devices on which they share it. `None` means all devices.
    """

    modalities: tuple[str, ...]
    devices: tuple[str, ...] | None = None

    def __post_init__(self) -> None:
        self._set(modalities=_two_or_more(self.modalities))
        if self.devices is not None:
            self._set(devices=checks.names("a shared chain's devices", self.devices))


@dataclass(frozen=True, eq=False)
class CoBand(Record):
    """A conflict between modalities that use the same frequency band.

    Args:
        modalities: The names of two or more modalities.
        radius: Links of two different ones conflict if an end of one is within this distance of an
            end of the other. It is in the unit of the positions, which the network must have.
    """

    modalities: tuple[str, ...]
    radius: float

    def __post_init__(self) -> None:
        self._set(
            modalities=_two_or_more(self.modalities),
            radius=checks.number("a co-band radius", self.radius),
        )


@dataclass(frozen=True, eq=False)
class Interferers(Record):
    """A conflict between listed pairs of devices, for interference that is known from measurement.

    Args:
        modality: The name of the modality on which the devices interfere.
        pairs: Pairs of device ids. On that modality, every link to or from one device of a pair
            conflicts with every link to or from the other.
    """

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
