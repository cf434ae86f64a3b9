"""The arrivals A(t) of equation (1), and their admission."""

from hetbp_gym.compiling import inline, kernel, linked
from hetbp_gym.sim.channel.draws import poisson, random_bits, uniform
from hetbp_gym.sim.data import layout
from hetbp_gym.sim.data.layout import ARRIVE, Pool, Queues, State, Traffic, before, during
from hetbp_gym.sim.data.queues import device_queue, new_run, push
from hetbp_gym.sim.data.trace import BORN, DROP, note


@kernel
def draw_arrivals(traffic: Traffic, queues: Queues, slot: int) -> int:
    """Draw A(t), and return the number of packets that the network would hold with them."""
    total = 0
    for flow in range(len(traffic.rate)):
        count = 0
        if traffic.start[flow] <= slot < traffic.stop[flow] and traffic.is_on[flow]:
            if traffic.recording[flow] >= 0:
                count = traffic.recorded[traffic.recording[flow] + slot]
            else:
                count = poisson(random_bits(traffic.key[flow], slot), traffic.rate[flow])
        traffic.arrivals[flow] = count
        total += count
    for held in queues.held:
        total += held
    return total


@linked(before(ARRIVE))
def admit_by_backlog(state: State, pool: Pool, slot: int) -> None:
    """Set each flow's quota by drift-plus-penalty, for the utility log(1 + x).

    This is the baseline `admission`. A bursty flow has no steady rate to control, and is not
    limited.
    """
    traffic, layers = state.traffic, state.links.layers
    worth = state.parameters.admission[0] * max(state.rate_unit, 1.0) ** 2  # V
    for flow, device in enumerate(traffic.source):
        backlog = 0
        for subnode in range(device * layers, (device + 1) * layers):
            backlog += state.queues.backlog[subnode, traffic.commodity[flow]]
        if backlog == 0 or traffic.bursty[flow]:
            traffic.quota[flow] = layout.WHOLE_RUN
        else:
            traffic.quota[flow] = max(int(min(worth / backlog, layout.WHOLE_RUN)) - 1, 0)


@linked(during(ARRIVE))
def enqueue_arrivals(state: State, pool: Pool, slot: int) -> None:
    """Add the arrivals A(t) to the physical queues, as in equation (1).

    Packets that are not admitted, or find the buffer full, are dropped.
    """
    traffic, queues, ledger = state.traffic, state.queues, state.ledger
    for flow, offered in enumerate(traffic.arrivals):
        _turn_on_or_off(traffic, flow, slot)
        if offered == 0:
            continue
        device, number = traffic.source[flow], ledger.numbered[0]
        room = queues.capacity[device] - queues.held[device]
        count = traffic.arrivals[flow] = min(offered, room, traffic.quota[flow])
        if count > 0:
            queue = device_queue(queues, device, traffic.commodity[flow])
            push(queues, pool, queue, new_run(pool, count, flow, slot, number))
        note(queues, pool, BORN, flow, number, offered, slot)
        note(queues, pool, DROP, 0, number + count, offered - count, slot)
        ledger.numbered[0] += offered
        queues.held[device] += count
        ledger.injected[flow] += offered
        ledger.dropped[flow] += offered - count
        ledger.tally[device, layout.DROPPED] += offered - count


@inline
def _turn_on_or_off(traffic: Traffic, flow: int, slot: int) -> None:
    chance = traffic.turn_chance[flow, traffic.is_on[flow]]
    if chance > 0.0 and uniform(traffic.spell_key[flow], slot) < chance:
        traffic.is_on[flow] = 1 - traffic.is_on[flow]
