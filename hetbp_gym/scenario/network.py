"""Devices, their radios and the links between them: the paper's multigraph G^n."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from hetbp_gym import checks
from hetbp_gym.checks import Array
from hetbp_gym.records import Record
from hetbp_gym.scenario import limits
from hetbp_gym.scenario.modalities import CoBand, Conflict, Interferers, Modality, SharedChain
from hetbp_gym.scenario.radio import LinkBudget

LinkArrays = tuple[Array, Array, Array, Array]  # source, target, modality and rate


class Link(NamedTuple):
    """A link that names its devices and its modality, as `Network.from_links` takes it.

    Args:
        source: The id of the sending device.
        target: The id of the receiving device.
        modality: The modality's name.
        rate: The long-term rate, in packets per slot.
        directed: Whether the link exists only from `source` to `target`. Otherwise it stands for
            both directions, at the same rate.
    """

    source: str
    target: str
    modality: str
    rate: float
    directed: bool = False


@dataclass(frozen=True, eq=False, repr=False)
class Network(Record):
    """A network of N devices, M modalities and L directed links.

    `from_links` builds one from names, which is usually easier than passing arrays. The links are
    sorted by source, then modality, then target, and a link's index is its place in that order. A
    device has a radio of a modality if it has a link of that modality.

    Args:
        modalities: The M kinds of radio.
        device_ids: The N unique names of the devices. A device's index is its place here.
        positions: Each device's (x, y), with shape (N, 2), or `None`. The unit is arbitrary, except
            under a link budget, where it is the metre.
        link_source: The index of each link's sending device, with shape (L,).
        link_target: The index of each link's receiving device, with shape (L,).
        link_modality: The index of each link's modality, with shape (L,).
        link_rate: Each link's long-term rate in packets per slot, with shape (L,).
        conflicts: Conflicts beyond those that the modalities define, as `SharedChain`, `CoBand` or
            `Interferers` objects.
        radio: A link budget, which then gives the rates in each slot and adds the conflicts of
            carrier sense. Its bands must have the modalities' names, in the same order.
    """

    modalities: tuple[Modality, ...]
    device_ids: tuple[str, ...]
    positions: Array | None
    link_source: Array
    link_target: Array
    link_modality: Array
    link_rate: Array
    conflicts: tuple[Conflict, ...] = ()
    radio: LinkBudget | None = None

    def __post_init__(self) -> None:
        self._set(
            modalities=tuple(self.modalities),
            device_ids=tuple(map(str, self.device_ids)),
            conflicts=tuple(self.conflicts),
        )
        checks.whole("the number of modalities", self.num_modalities, 1, limits.MAX_MODALITIES)
        checks.whole("the number of devices", self.num_devices, 2, limits.MAX_DEVICES)
        checks.distinct("modality", self.modality_names)
        checks.distinct("device", self.device_ids)
        self._store_positions()
        self._store_links()
        for conflict in self.conflicts:
            self._check_conflict(conflict)
        checks.of_type("radio", self.radio, LinkBudget, None)
        if self.radio is not None:
            self.located("a link budget")
            if tuple(band.name for band in self.radio.bands) != self.modality_names:
                raise ValueError("the bands of radio must have the modalities' names, in order")

    def _check_conflict(self, conflict: Conflict) -> None:
        checks.of_type("each conflict", conflict, SharedChain, CoBand, Interferers)
        if isinstance(conflict, Interferers):
            names, devices = [conflict.modality], [end for pair in conflict.pairs for end in pair]
        else:
            names, devices = [*conflict.modalities], [*(getattr(conflict, "devices", None) or ())]
        if isinstance(conflict, CoBand):
            self.located("a co-band conflict")
        for name in names:
            self.modality_index(name)
        for device in devices:
            self.device_index(device)

    def _store_positions(self) -> None:
        if any(modality.interference_radius > 0 for modality in self.modalities):
            self.located("an interference radius")
        if self.positions is None:
            return
        positions = checks.finite_array("positions", self.positions, (self.num_devices, 2))
        checks.number("a coordinate's size", np.abs(positions).max(), 0, limits.MAX_COORDINATE)
        self._set(positions=checks.frozen(positions, float))

    def _store_links(self) -> None:
        rate = checks.numeric_array("link_rate", self.link_rate)
        shape = (checks.whole("the number of directed links", rate.size, 0, limits.MAX_LINKS),)
        rate = checks.numeric_array("link_rate", rate, shape)
        last_device, last_modality = self.num_devices - 1, self.num_modalities - 1
        source = checks.whole_array("link_source", self.link_source, shape, 0, last_device)
        target = checks.whole_array("link_target", self.link_target, shape, 0, last_device)
        modality = checks.whole_array("link_modality", self.link_modality, shape, 0, last_modality)
        code = self.link_code(source, target, modality)
        order = np.argsort(code)
        self._set(
            link_source=checks.frozen(source[order], np.int64),
            link_target=checks.frozen(target[order], np.int64),
            link_modality=checks.frozen(modality[order], np.int64),
            link_rate=checks.frozen(rate[order], float),
        )
        for link in np.flatnonzero(~((self.link_rate >= 0) & (self.link_rate <= limits.MAX_RATE))):
            name = f"the rate of link {self.link_name(link)}"
            checks.number(name, self.link_rate[link].item(), 0, limits.MAX_RATE)
        for link in np.flatnonzero(self.link_source == self.link_target):
            raise ValueError(f"link {self.link_name(link)} joins a device to itself")
        for link in np.flatnonzero(np.diff(code[order]) == 0):
            raise ValueError(
                f"link {self.link_name(link)} appears twice; a link stands for both directions "
                "unless it is directed"
            )

    @classmethod
    def from_links(
        cls,
        modalities: Sequence[Modality],
        devices: Mapping[str, tuple[float, float] | None],
        links: Iterable[Link | tuple],
        conflicts: Sequence[Conflict] = (),
        radio: LinkBudget | None = None,
    ) -> "Network":
        """Build a network from named devices and a list of links.

        Args:
            modalities: The kinds of radio.
            devices: Each device's position (x, y), by its id. For a network without positions, give
                `None` for every device.
            links: `Link` objects, or tuples (source, target, modality, rate) with the rate in
                packets per slot. A link stands for both directions unless it is directed.
            conflicts: Further conflicts, as `SharedChain`, `CoBand` or `Interferers` objects.
            radio: A link budget for the rates in each slot. It does not create links.

        Returns:
            The network.

        Raises:
            ValueError: If a link names an unknown device or modality, or appears twice.

        Example:
            >>> hb.Network.from_links(
            ...     [hb.Modality("wifi")], {"a": (0, 0), "b": (1, 0)}, [("a", "b", "wifi", 10)]
            ... )
            Network(2 devices, 2 directed links; wifi)
        """
        unlocated = [device for device, position in devices.items() if position is None]
        if 0 < len(unlocated) < len(devices):
            raise ValueError(f"device {unlocated[0]!r} has no position; give one to all or to none")
        device_index = {str(device): index for index, device in enumerate(devices)}
        modality_index = {modality.name: index for index, modality in enumerate(modalities)}
        rows = []
        for entry in links:
            link = Link(*entry)
            try:
                source = _look_up("device", str(link.source), device_index)
                target = _look_up("device", str(link.target), device_index)
                modality = _look_up("modality", link.modality, modality_index)
                rate = checks.number("its rate", link.rate, 0, limits.MAX_RATE)
            except ValueError as error:
                raise ValueError(f"link {link.source} → {link.target}: {error}") from None
            rows.append((source, target, modality, rate))
            if not link.directed:
                rows.append((target, source, modality, rate))
        sources, targets, layers, rates = np.array(rows).reshape(-1, 4).T
        return cls(
            modalities=tuple(modalities),
            device_ids=tuple(devices),
            positions=None if unlocated else checks.numeric_array("positions", [*devices.values()]),
            link_source=sources,
            link_target=targets,
            link_modality=layers,
            link_rate=rates,
            conflicts=tuple(conflicts),
            radio=radio,
        )

    @property
    def num_devices(self) -> int:
        """The number of devices, N."""
        return len(self.device_ids)

    @property
    def num_modalities(self) -> int:
        """The number of modalities, M."""
        return len(self.modalities)

    @property
    def num_links(self) -> int:
        """The number of directed links, L. A link in both directions counts twice."""
        return len(self.link_rate)

    @property
    def modality_names(self) -> tuple[str, ...]:
        """The modalities' names, in the order of their indices."""
        return tuple(modality.name for modality in self.modalities)

    @cached_property
    def _device_indices(self) -> dict[str, int]:
        return {device: index for index, device in enumerate(self.device_ids)}

    def device_index(self, device: str) -> int:
        """Return a device's index, or raise a `ValueError` if there is no such device.

        Args:
            device: The device's id.
        """
        return _look_up("device", device, self._device_indices)

    def modality_index(self, name: str) -> int:
        """Return a modality's index, or raise a `ValueError` if there is no such modality.

        Args:
            name: The modality's name.
        """
        return self.modality_names.index(checks.one_of("modality", name, self.modality_names))

    def located(self, purpose: str) -> Array:
        """Return the positions, with shape (N, 2), or raise a `ValueError` if there are none.

        Args:
            purpose: What needs the positions, such as "mobility". The error message names it.
        """
        if self.positions is None:
            raise ValueError(f"{purpose} needs the devices' positions, and this network has none")
        return self.positions

    @cached_property
    def mean_snr_db(self) -> Array:
        """The gains between all devices under a link budget, with shape (M, N, N).

        Entry [m, i, j] is the power, in dB above the noise, that device j receives when device i
        sends on modality m at full power. It includes shadowing but not fading, and is minus
        infinity for i = j. For single pairs in a large network, use `LinkBudget.pair_snr_db`.
        """
        if self.radio is None:
            raise ValueError("mean_snr_db needs a link budget, and this network has none")
        devices, positions = self.num_devices, self.located("a link budget")
        size = self.num_modalities * devices**2
        checks.whole("modalities × devices² in mean_snr_db", size, 0, limits.MAX_GAINS)
        pairs = np.divmod(np.arange(devices**2), devices)
        table = np.array([self.radio.pair_snr_db(b, positions, *pairs) for b in self.radio.bands])
        table[:, pairs[0] == pairs[1]] = -np.inf
        return checks.frozen(table.reshape(-1, devices, devices), float)

    @cached_property
    def link_length(self) -> Array:
        """The distance between each link's ends, with shape (L,). It is 0 without positions."""
        places = np.zeros((self.num_devices, 2)) if self.positions is None else self.positions
        offsets = places[self.link_source] - places[self.link_target]
        return checks.frozen(np.hypot(*offsets.T), float)

    @cached_property
    def link_energy(self) -> Array:
        """The energy that each link spends in a slot in which it is scheduled, with shape (L,)."""
        energies = np.array([each.energy for each in self.modalities])
        return checks.frozen(energies[self.link_modality], float)

    @cached_property
    def link_footprint(self) -> Array:
        """The area that each link covers when it is scheduled, with shape (L,).

        It is a disc whose radius is the modality's range, or the link's length if there is none.
        """
        ranges = np.array([each.range for each in self.modalities], float)[self.link_modality]
        radii = np.where(np.isnan(ranges), self.link_length, ranges)
        return checks.frozen(np.pi * radii**2, float)

    def link_code(self, source: Array, target: Array, modality: Array | int) -> Array:
        """Return a unique number for each given link, whether or not the network has that link.

        The numbers rise in the order in which links are sorted. Unlike a link's index, its number
        stays the same when other links appear or vanish.

        Args:
            source: The indices of the sending devices.
            target: The indices of the receiving devices, in the same shape.
            modality: The indices of the modalities, or one index for all.
        """
        return (source * self.num_modalities + modality) * self.num_devices + target

    @cached_property
    def _link_codes(self) -> Array:
        return np.append(link_codes(self), np.iinfo(np.int64).max)

    def find_links(self, source: Array, target: Array, modality: Array | int) -> Array:
        """Return the index of each given link, or -1 where the network has no such link.

        Args:
            source: The indices of the sending devices.
            target: The indices of the receiving devices, in the same shape.
            modality: The indices of the modalities, or one index for all.
        """
        codes = self.link_code(source, target, modality)
        places = np.searchsorted(self._link_codes, codes)
        return np.where(self._link_codes[places] == codes, places, -1)

    def find_link(self, source: str, target: str, modality: str) -> int:
        """Return the index of one directed link, or -1 if the network has no such link.

        Args:
            source: The id of the sending device.
            target: The id of the receiving device.
            modality: The modality's name.
        """
        first, second = (np.array(self.device_index(device)) for device in (source, target))
        return int(self.find_links(first, second, self.modality_index(modality)))

    def link_name(self, link: int | np.integer) -> str:
        """Return a description of a link, such as "a → b (wifi)".

        Args:
            link: The link's index.
        """
        source, target = self.link_source[link], self.link_target[link]
        modality = self.modalities[self.link_modality[link]].name
        return f"{self.device_ids[source]} → {self.device_ids[target]} ({modality})"

    def links(self) -> list[Link]:
        """Return all links as `Link` objects. Two directions of equal rate form one entry."""
        *ends, listed = (each.tolist() for each in link_arrays(self))
        rates = dict(zip(zip(*ends, strict=True), listed, strict=True))
        ids, names = self.device_ids, self.modality_names
        return [
            Link(ids[source], ids[target], names[modality], rate, directed)
            for (source, target, modality), rate in rates.items()
            if (directed := rates.get((target, source, modality)) != rate) or source < target
        ]

    def __repr__(self) -> str:
        names = ", ".join(self.modality_names)
        return f"Network({self.num_devices} devices, {self.num_links} directed links; {names})"


def link_arrays(network: Network) -> LinkArrays:
    """Return the source, target, modality and rate of every link, each with shape (L,)."""
    return network.link_source, network.link_target, network.link_modality, network.link_rate


def link_codes(network: Network) -> Array:
    """Return the `Network.link_code` of every link, in ascending order, with shape (L,)."""
    return network.link_code(network.link_source, network.link_target, network.link_modality)


def with_links(network: Network, links: Iterable[Array], positions: Array | None) -> Network:
    """Return a copy of the network with other positions and links, given as `LinkArrays`."""
    names = ("link_source", "link_target", "link_modality", "link_rate")
    changes: dict[str, Any] = dict(zip(names, links, strict=True))
    return replace(network, positions=positions, **changes)


def _look_up(kind: str, name: str, indices: Mapping[str, int]) -> int:
    if name not in indices:
        raise checks.unknown(kind, name, indices)
    return indices[name]
