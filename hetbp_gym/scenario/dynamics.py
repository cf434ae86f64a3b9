"""The settings for movement and failures during an episode."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, get_args

import numpy as np

from hetbp_gym import checks
from hetbp_gym.records import Record
from hetbp_gym.scenario import limits
from hetbp_gym.scenario.network import Network


@dataclass(frozen=True, eq=False)
class RandomWalk(Record):
    """Mobility in which every device takes a new random direction at each update of the network.

    Devices are reflected at the edges of the rectangle that encloses all starting positions.

    Args:
        speed: The distance that a device travels per slot, in the unit of the positions.
    """

    speed: float

    def __post_init__(self) -> None:
        self._set(speed=checks.number("speed", self.speed, 0, limits.MAX_COORDINATE))


@dataclass(frozen=True, eq=False)
class RandomWaypoint(Record):
    """Mobility in which every device travels to a random point, rests, and chooses the next.

    The points lie in the rectangle that encloses all starting positions.

    Args:
        speed: The distance that a device travels per slot, in the unit of the positions.
        pause: The number of slots for which it rests at each point.
    """

    speed: float
    pause: int = 0

    def __post_init__(self) -> None:
        self._set(
            speed=checks.number("speed", self.speed, 0, limits.MAX_COORDINATE),
            pause=checks.whole("pause", self.pause, 0, limits.MAX_SLOTS),
        )


@dataclass(frozen=True, eq=False)
class RecordedMovement(Record):
    """Mobility in which devices follow recorded tracks.

    A device moves in a straight line from each point of its track to the next. It rests before the
    first point and after the last. A device without a track does not move.

    Args:
        tracks: A dictionary from a device's id to its list of (slot, x, y), in the order of slots.
            It is stored as a tuple of (id, points) pairs, and is also accepted in that form.
    """

    tracks: Any

    def __post_init__(self) -> None:
        pairs = self.tracks.items() if isinstance(self.tracks, Mapping) else self.tracks
        tracks = []
        for device, track in pairs:
            name = f"the track of {device}"
            points = checks.finite_array(name, track).astype(float)
            if points.ndim != 2 or points.shape[1] != 3 or (np.diff(points[:, 0]) < 0).any():
                raise ValueError(f"{name} must be a list of (slot, x, y), in the order of slots")
            checks.number(
                f"a coordinate of {name}", np.abs(points[:, 1:]).max(), 0, limits.MAX_COORDINATE
            )
            tracks.append((str(device), tuple(map(tuple, points.tolist()))))
        checks.distinct("the track of", (device for device, _ in tracks))
        self._set(tracks=tuple(tracks))


Mobility = RandomWalk | RandomWaypoint | RecordedMovement


@dataclass(frozen=True, eq=False)
class Failures(Record):
    """Random failure and repair, of each link or each device independently.

    Everything works at the start of the episode, and then follows a two-state Markov process.

    Args:
        mean_up: The mean number of slots until a working item fails, at least 1.
        mean_down: The mean number of slots until a broken item is repaired, at least 1.
    """

    mean_up: float
    mean_down: float

    def __post_init__(self) -> None:
        self._set(
            mean_up=checks.number("mean_up", self.mean_up, 1),
            mean_down=checks.number("mean_down", self.mean_down, 1),
        )


@dataclass(frozen=True, eq=False)
class Outage(Record):
    """A planned failure, in which some devices lose one modality or fail completely.

    It affects the devices in a disc, or those that are listed, or else all devices.

    Args:
        start: The first slot of the outage.
        stop: The first slot after it.
        modality: The name of the modality that is lost. With `None`, the devices fail completely.
        center: The (x, y) of the centre of the disc.
        radius: The radius of the disc, in the unit of the positions.
        devices: The ids of the devices that are affected, in place of a disc.
    """

    start: int
    stop: int
    modality: str | None = None
    center: tuple[float, float] | None = None
    radius: float | None = None
    devices: tuple[str, ...] | None = None

    def __post_init__(self) -> None:
        start = checks.whole("an outage's start", self.start, 0, limits.MAX_SLOTS)
        self._set(
            start=start,
            stop=checks.whole("an outage's stop", self.stop, start + 1, limits.MAX_SLOTS),
        )
        regional = self.center is not None
        if regional != (self.radius is not None) or (regional and self.devices is not None):
            raise ValueError("an outage takes a center with a radius, or devices, or neither")
        if self.center is not None:
            center = checks.finite_array("an outage's center", self.center, (2,)).astype(float)
            self._set(
                center=tuple(center.tolist()),
                radius=checks.number("an outage's radius", self.radius),
            )
        if self.devices is not None:
            self._set(devices=checks.names("an outage's devices", self.devices))


@dataclass(frozen=True, eq=False)
class Dynamics(Record):
    """Movement and failures during an episode.

    The changes follow from the scenario's seed, whatever the policy does.

    Args:
        mobility: A `RandomWalk`, `RandomWaypoint` or `RecordedMovement`. In JSON, its `"kind"` is
            `"random-walk"`, `"random-waypoint"` or `"recorded"`. It needs positions.
        link_failures: Random failures of links. Both directions of a link fail together.
        device_failures: Random failures of whole devices.
        outages: Planned failures.
        period: The number of slots between updates of movement, failure and repair. Outages begin
            and end at their own slots.
        on_failure: What happens to the packets on a failed device, and to those that arrive at it:
            `"wait"` or `"drop"`.

    Example:
        >>> dynamics = hb.Dynamics(
        ...     mobility=hb.RandomWaypoint(speed=0.002),
        ...     link_failures=hb.Failures(mean_up=500, mean_down=50),
        ... )
        >>> result = hb.simulate(hb.random_scenario(20, slots=50, dynamics=dynamics))
        >>> result.delivered > 0
        True
    """

    mobility: Mobility | None = None
    link_failures: Failures | None = None
    device_failures: Failures | None = None
    outages: tuple[Outage, ...] = ()
    period: int = 10
    on_failure: str = "wait"

    def __post_init__(self) -> None:
        checks.of_type("mobility", self.mobility, *get_args(Mobility), None)
        checks.of_type("link_failures", self.link_failures, Failures, None)
        checks.of_type("device_failures", self.device_failures, Failures, None)
        checks.of_type("outages", self.outages, tuple, list)
        checks.whole("the number of outages", len(self.outages), 0, limits.MAX_OUTAGES)
        for outage in self.outages:
            checks.of_type("each outage", outage, Outage)
        checks.one_of("on_failure", self.on_failure, ("wait", "drop"))
        self._set(
            outages=tuple(self.outages),
            period=checks.whole("period", self.period, 1, limits.MAX_SLOTS),
        )

    @property
    def is_random(self) -> bool:
        """Whether there is any mobility or random failure, which needs an update every period."""
        return any((self.mobility, self.link_failures, self.device_failures))

    def check_fits(self, network: Network) -> None:
        """Check that these dynamics can be applied to a network.

        Args:
            network: The network at the start of the episode.

        Raises:
            ValueError: If it lacks positions that are needed, or a device or modality that is
                named.
        """
        if self.mobility is not None:
            network.located("mobility")
        for device, _ in getattr(self.mobility, "tracks", ()):
            network.device_index(device)
        for outage in self.outages:
            if outage.center is not None:
                network.located("an outage in a region")
            if outage.modality is not None:
                network.modality_index(outage.modality)
            for device in outage.devices or ():
                network.device_index(device)
