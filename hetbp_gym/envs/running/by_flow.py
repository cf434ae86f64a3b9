"""The counts and ages of each flow, which a reward reads as `step.flows` and `step.ages`."""

from collections.abc import Callable, Sequence

import numpy as np

from hetbp_gym.checks import Array
from hetbp_gym.compiling import Handle, entry, inline
from hetbp_gym.rewards import FlowStep
from hetbp_gym.sim.data.layout import NOW, PHASES, WHOLE_RUN, Ledger
from hetbp_gym.sim.driver.simulation import Simulation

_DROPPED, _WAITED = 2, 6  # in `Ledger.marks`, whose earlier rows are fields of a `FlowStep`
_CONSTANTS = 3  # the last fields of a `FlowStep`
_OF_NO_FLOW = (0, 0, 0, 0, 0, 0, 0, np.inf, 0, 1)


@inline
def mark_step(ledger: Ledger, slot: int) -> None:
    """Record each flow's running totals. Their change since the last record is the step's."""
    before, after = ledger.marks[0], ledger.marks[1]
    for flow in range(len(ledger.injected)):
        for count in range(len(after)):
            before[count, flow] = after[count, flow]
        after[0, flow], after[1, flow] = ledger.injected[flow], ledger.delivered[flow]
        after[2, flow] = ledger.dropped[flow]
        after[3, flow] = ledger.delivered[flow] - ledger.delivered_late[flow]
        after[4, flow], after[5, flow] = ledger.late[flow], ledger.delay_sum[flow]
        waiting = ledger.injected[flow] - ledger.delivered[flow] - ledger.dropped[flow]
        after[_WAITED, flow] += waiting * (slot - ledger.marked_slot[0])
    ledger.marked_slot[0] = slot


def _constants(simulation: Simulation) -> Array:
    """Return each flow's deadline, priority and expected packets, with shape (3, flows)."""
    scenario, deadlines = simulation.scenario, simulation.state.deadlines
    expected = [max(flow.expected_packets(scenario.slots), 1) for flow in scenario.flows]
    slots = np.where(deadlines.slots < WHOLE_RUN, deadlines.slots, np.inf)
    return np.array([slots, deadlines.priority, expected])


def _counts(simulation: Simulation) -> Array:
    """Return the fields of a `FlowStep` for the last step, with shape (10, flows)."""
    before, after = simulation.state.ledger.marks[:, :_WAITED]
    constants = simulation.until_refresh.of(_constants, simulation)
    return np.vstack([after - before, after[0] - after[1] - after[2], constants])


def _added_delay(simulation: Simulation) -> Array:
    expected = simulation.until_refresh.of(_constants, simulation)[-1]
    return _change_of_delay(simulation.handle, expected)


@entry
def _change_of_delay(handle: Handle, expected: Array) -> Array:
    """Return what the last step added to each flow's share of the delay, with shape (1, flows).

    Until the last slot, a flow's share is an estimate from its expected packets.
    """
    ledger = handle.state.ledger
    slots, flows, senders = len(ledger.backlog), len(expected), 0
    for injected in ledger.injected:
        senders += injected > 0
    added = np.empty((1, flows))
    for flow in range(flows):
        before, after = ledger.marks[0, :, flow], ledger.marks[1, :, flow]
        earlier = (before[_WAITED] + slots * before[_DROPPED]) / (expected[flow] * flows)
        share = (after[_WAITED] + slots * after[_DROPPED]) / (expected[flow] * flows)
        if ledger.marked_slot[0] == slots:
            undelivered = ledger.injected[flow] - ledger.delivered[flow]
            total = ledger.delay_sum[flow] + slots * undelivered
            share = total / max(ledger.injected[flow] * senders, 1)
        added[0, flow] = share - earlier
    return added


@entry
def _oldest(handle: Handle) -> Array:
    """Return the age in slots of each flow's oldest waiting packet, with shape (1, flows)."""
    state, pool = handle.state, handle.pool
    queues, slot = state.queues, state.clock[NOW] // PHASES
    ages, first_link = np.zeros((1, len(state.traffic.rate))), len(queues.head)
    first_link -= len(queues.link_backlog)
    for queue, run in enumerate(queues.head):
        while (
            run and not queues.first_stamps <= queue < first_link
        ):  # these queues hold only stamps
            flow = pool[run]["flow"]
            ages[0, flow], run = max(ages[0, flow], slot - pool[run]["born"]), pool[run]["next"]
    return ages


class ByFlow:
    """Reads the flows' counts and ages from one simulation, or from a list of them.

    The arrays have shape (flows,) for one simulation, (devices, flows) if `devices` is given, and
    (episodes, flows) for a list.
    """

    def __init__(self, played: Simulation | Sequence[Simulation], devices: int = 0) -> None:
        self.played, self.devices = played, devices

    def counts(self) -> FlowStep:
        """Return what happened to each flow's packets in the last step."""
        return FlowStep(*self._shaped(_counts, _OF_NO_FLOW, len(_OF_NO_FLOW) - _CONSTANTS))

    def ages(self) -> Array:
        """Return the slots that each flow's oldest packet has waited."""
        return self._shaped(lambda each: _oldest(each.handle), (0,), 1)[0]

    def added_delay(self) -> Array:
        """Return what the last step added to each flow's share of the episode's delay."""
        return self._shaped(_added_delay, (0,), 1)[0]

    def _shaped(
        self, read: Callable[[Simulation], Array], padding: Sequence[float], owned: int
    ) -> Sequence[Array]:
        """Arrange the (fields, flows) array that `read` gives for each simulation.

        `padding` has each field's value for a flow that an episode lacks. By device, the first
        `owned` fields count only at the flow's source.
        """
        if isinstance(self.played, Simulation):
            fields = read(self.played)
            if not self.devices:
                return list(fields)
            starts_at = self.played.scenario.flow_source == np.arange(self.devices)[:, None]
            return [*(fields[:owned, None] * starts_at), *fields[owned:]]
        parts = list(map(read, self.played))
        table = np.empty((len(padding), len(parts), max(part.shape[1] for part in parts)))
        table.T[:] = padding
        for row, part in enumerate(parts):
            table[:, row, : part.shape[1]] = part
        return list(table)
