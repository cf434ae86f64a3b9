"""Flows of packets between devices."""

from dataclasses import dataclass

from hetbp_gym import checks
from hetbp_gym.records import Record
from hetbp_gym.scenario import limits


@dataclass(frozen=True, eq=False)
class Flow(Record):
    """Poisson arrivals of `rate` packets per slot at `source`, bound for `target`.

    Packets arrive in the slots before `stop`. A flow with a `stop` counts as bursty.
    """

    source: str
    target: str
    rate: float
    stop: int | None = None

    def __post_init__(self) -> None:
        self._set(source=str(self.source), target=str(self.target))
        name = f"flow {self.name}"
        if self.source == self.target:
            raise ValueError(f"{name} goes to its own source; give it another target")
        self._set(rate=checks.number(f"the rate of {name}", self.rate, 0, limits.MAX_RATE))
        if self.stop is not None:
            self._set(stop=checks.whole(f"the stop of {name}", self.stop, 0, limits.MAX_SLOTS))

    @property
    def name(self) -> str:
        return f"{self.source} → {self.target}"

    @property
    def bursty(self) -> bool:
        return self.stop is not None

    def expected_packets(self, slots: int) -> float:
        """The mean number of arrivals in an episode of `slots` slots."""
        return self.rate * (slots if self.stop is None else min(slots, self.stop))
