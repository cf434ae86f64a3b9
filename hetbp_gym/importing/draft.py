"""The devices and links that the files state, before any default is applied."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from hetbp_gym import checks
from hetbp_gym.checks import Array
from hetbp_gym.importing.report import ImportReport
from hetbp_gym.importing.spellings import loosely
from hetbp_gym.scenario import limits

Track = list[tuple[float, float, float]]  # (seconds, x, y)
Stay = tuple[float, float]  # the seconds at which a device enters and leaves


class DraftLinks(NamedTuple):
    """Links as they are listed. Each array has shape (links,), and NaN means "not stated"."""

    source: Array  # device index
    target: Array
    modality: Array  # index into `Draft.modalities`, or -1
    rate: Array
    quality: Array  # the share of the default rate, where there is no rate
    directed: Array
    time: Array  # in seconds, of a measurement
    start: Array  # in seconds, of a contact
    stop: Array

    @classmethod
    def between(cls, source: Array, target: Array, modality: int = -1) -> "DraftLinks":
        """Undirected links between these devices, with no other value stated."""
        unknown, size = np.full(len(source), np.nan), len(source)
        layer, directed = np.full(size, modality), np.zeros(size, bool)
        return cls(source, target, layer, unknown, unknown, directed, unknown, unknown, unknown)

    @classmethod
    def joined(cls, parts: list["DraftLinks"]) -> "DraftLinks":
        """The links of all the parts, in order."""
        nothing = cls.between(np.zeros(0, int), np.zeros(0, int))
        return cls(*map(np.concatenate, zip(nothing, *parts, strict=True)))

    @property
    def codes(self) -> Array:
        """An integer for each link, which identifies its modality, source and target."""
        return (self.modality * limits.MAX_DEVICES + self.source) * limits.MAX_DEVICES + self.target

    @property
    def unmeasured(self) -> Array:
        """A mask of the links that have neither a rate nor a quality."""
        return np.isnan(self.rate) & np.isnan(self.quality)

    def turned_round(self) -> "DraftLinks":
        """The same links in the reverse direction."""
        return self._replace(source=self.target, target=self.source)

    def where(self, chosen: Array) -> "DraftLinks":
        """The links that a mask or an array of indices selects."""
        return DraftLinks(*(array[chosen] for array in self))


class Draft:
    """The devices, positions, movement and links read so far, with the import's report."""

    def __init__(self) -> None:
        self.devices: dict[str, int] = {}  # each with its index
        self.positions: dict[int, tuple[float, float]] = {}
        self.geographic: bool | None = None  # whether positions are (longitude, latitude)
        self.tracks: dict[str, Track] = {}
        self.stays: dict[str, Stay] = {}
        self.apart_at_first: set[str] = set()  # modalities whose devices only meet later
        self.modalities: list[str] = []
        self.links: list[DraftLinks] = []  # if no file has any, they come from ranges
        self.addresses: dict[str, str] = {}  # further names of devices
        self.report = ImportReport()
        self._spellings: dict[str, int] = {}
        self._alike: dict[str, list[str]] = defaultdict(list)
        self.respelt: dict[str, str] = {}  # names that were taken for a listed device

    def add_device(self, device: str) -> int:
        """The device's index. A new device is added first."""
        if device not in self.devices:
            checks.whole("the number of devices", len(self.devices) + 1, 0, limits.MAX_DEVICES)
            self._alike[loosely(device)].append(device)
            self.devices[device] = len(self.devices)
        return self.devices[device]

    def check_place(self, position: tuple[float, float], geographic: bool) -> None:
        """Raise a `ValueError` if the position is out of bounds, or mixes x, y and degrees."""
        bounds = {"longitude": 180.0, "latitude": 90.0}
        if not geographic:
            bounds = dict.fromkeys("xy", limits.MAX_COORDINATE)
        for (name, most), value in zip(bounds.items(), position, strict=True):
            checks.number(name, value, -most, most)
        if self.geographic not in (None, geographic):
            raise ValueError("some positions are x and y, others latitude and longitude; use one")

    def place(self, device: str, position: tuple[float, float], geographic: bool) -> None:
        """Set a device's position. A second, different position raises a `ValueError`."""
        self.check_place(position, geographic)
        if self.positions.setdefault(self.devices[device], position) != position:
            raise ValueError(
                f"device {device!r} has two different positions; keep one, or add a time to each"
            )
        self.geographic = geographic

    def find_device(self, name: str) -> str | None:
        """The known device that `name` means, whatever its letter case or leading zeros."""
        if name in self.devices:
            return name
        alike = self._alike.get(loosely(name), [])
        matches = [each for each in alike if each.casefold() == name.casefold()]
        if len(matches) != 1 and name in self.addresses:
            return self.addresses[name]
        return (matches or alike)[0] if len(matches or alike) == 1 else None

    def names_alike(self) -> list[list[str]]:
        """The groups of devices whose names differ only slightly, such as in letter case."""
        return [names for names in self._alike.values() if len(names) > 1]

    def modality_index(self, name: str) -> int:
        """The modality's index, ignoring case and spaces. A new modality is added first."""
        index = self._spellings.setdefault("".join(name.split()).casefold(), len(self.modalities))
        if index == len(self.modalities):
            self.modalities.append(name)
        return index
