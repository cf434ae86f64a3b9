"""Flows of packets between devices, and recordings of link rates."""

from dataclasses import dataclass, field, fields

import numpy as np

from hetbp_gym import checks
from hetbp_gym.checks import Array
from hetbp_gym.records import Record
from hetbp_gym.scenario import limits


@dataclass(frozen=True, eq=False)
class Flow(Record):
    """A stream of packets from one source device to one destination.

    By default, packets arrive as a Poisson process throughout the episode. A flow can instead last
    for a part of the episode, switch on and off at random, or replay recorded counts.

    Args:
        source: The id of the device at which the packets arrive.
        target: The id of their destination.
        rate: The mean arrivals in packets per slot, while the flow is on. It is required, unless
            `arrivals` is given.
        stop: The first slot without arrivals, or `None` to send until the end. In results, a flow
            with a `stop` counts as bursty, and any other as streaming.
        start: The first slot with arrivals.
        on_slots: The mean length, in slots, of the periods in which the flow is on. The lengths are
            geometrically distributed. Give it together with `off_slots`.
        off_slots: The same for the periods in which the flow is off.
        arrivals: The number of packets in each slot from slot 0, in place of Poisson arrivals. The
            list does not repeat, and `rate` becomes its mean.
        deadline: The largest delay, in slots, with which a packet is on time. `None` means no
            deadline.
        priority: The flow's weight in the weighted measures. The reference policy reads neither
            this nor the deadline.

    Example:
        >>> burst = hb.Flow("a", "b", rate=20, start=100, stop=130)
        >>> burst.bursty, burst.expected_packets(slots=1000)
        (True, 600.0)
    """

    source: str
    target: str
    rate: float = None  # type: ignore[assignment]
    stop: int | None = None
    start: int = 0
    on_slots: float | None = None
    off_slots: float | None = None
    arrivals: Array | None = field(default=None, repr=False)
    deadline: int | None = None
    priority: float = 1.0

    def __post_init__(self) -> None:
        self._set(source=str(self.source), target=str(self.target))
        name = f"flow {self.name}"
        if self.source == self.target:
            raise ValueError(f"{name} goes to its own source; give it another target")
        if self.arrivals is not None:
            arrivals = _recording(f"the arrivals of {name}", self.arrivals)
            self._set(arrivals=arrivals, rate=arrivals.mean())
        self._set(
            rate=checks.number(f"the rate of {name}", self.rate, 0, limits.MAX_RATE),
            start=checks.whole(f"the start of {name}", self.start, 0, limits.MAX_SLOTS),
        )
        self._set(
            deadline=as_deadline(f"the deadline of {name}", self.deadline),
            priority=as_priority(f"the priority of {name}", self.priority),
        )
        if self.stop is not None:
            stop = checks.whole(f"the stop of {name}", self.stop, self.start, limits.MAX_SLOTS)
            self._set(stop=stop)
        if (self.on_slots, self.off_slots) != (None, None):
            if self.arrivals is not None:
                raise ValueError(
                    f"{name} replays its arrivals, so it cannot have on_slots and off_slots"
                )
            for spell in ("on_slots", "off_slots"):
                self._set(**{spell: checks.number(f"{spell} of {name}", getattr(self, spell), 1)})

    def __repr__(self) -> str:
        """Omit a default deadline or priority, since stored results identify flows by this text."""
        unset = [name for name in ("deadline", "priority") if vars(self)[name] == vars(Flow)[name]]
        shown = (each.name for each in fields(self) if each.repr and each.name not in unset)
        return f"Flow({', '.join(f'{name}={getattr(self, name)!r}' for name in shown)})"

    @property
    def name(self) -> str:
        """The flow's endpoints as text, such as "a → b"."""
        return f"{self.source} → {self.target}"

    @property
    def bursty(self) -> bool:
        """Whether results count the flow as bursty, which they do if it has a `stop`."""
        return self.stop is not None

    @property
    def on_share(self) -> float:
        """The share of the time for which the flow is on. It is 1 without `on_slots`."""
        if self.on_slots is None or self.off_slots is None:
            return 1.0
        return self.on_slots / (self.on_slots + self.off_slots)

    def end(self, slots: int) -> int:
        """Return the first slot from which no more packets arrive.

        Args:
            slots: The length of the episode.
        """
        end = slots if self.stop is None else min(slots, self.stop)
        return end if self.arrivals is None else min(end, len(self.arrivals))

    def expected_packets(self, slots: int) -> float:
        """Return the mean number of packets that arrive in an episode.

        Args:
            slots: The length of the episode.
        """
        if self.arrivals is not None:
            return float(self.arrivals[self.start : self.end(slots)].sum())
        return self.rate * self.on_share * max(self.end(slots) - self.start, 0)


@dataclass(frozen=True, eq=False)
class RecordedRates(Record):
    """The rate of one directed link in each slot, which replaces its fading.

    The bias still uses the link's long-term rate.

    Args:
        source: The id of the sending device.
        target: The id of the receiving device.
        modality: The modality's name.
        rates: The whole packets that the link can carry in each slot from slot 0. A recording that
            is shorter than the episode repeats.
    """

    source: str
    target: str
    modality: str
    rates: Array = field(repr=False)

    def __post_init__(self) -> None:
        rates = _recording(f"the recorded rates of {self.source} → {self.target}", self.rates)
        self._set(source=str(self.source), target=str(self.target), rates=rates)


def as_deadline(name: str, value: object) -> int | None:
    """Return `value` as a valid deadline in slots, or None. An error calls it `name`."""
    return None if value is None else checks.whole(f"{name}, in slots,", value, 1, limits.MAX_SLOTS)


def as_priority(name: str, value: object) -> float:
    """Return `value` as a valid priority. An error calls it `name`."""
    return checks.number(name, value, 1 / limits.MAX_PRIORITY, limits.MAX_PRIORITY)


def _recording(name: str, values: object) -> Array:
    size = checks.whole(
        f"the length of {name}", checks.numeric_array(name, values).size, 1, limits.MAX_RECORDED
    )
    return checks.frozen(checks.whole_array(name, values, (size,), 0, limits.MAX_RATE), np.int32)
