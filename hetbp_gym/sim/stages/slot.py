"""The order of a slot, and the compiled calls that Python makes on a running episode."""

from hetbp_gym.compiling import Handle, entry, inline, kernel
from hetbp_gym.sim.channel.fading import draw_all_rates
from hetbp_gym.sim.data.layout import (
    ARRIVE,
    FORWARDING,
    NOW,
    PHASES,
    ROUTE,
    SCHEDULE,
    STEER,
    SWITCH,
    Pool,
    State,
)
from hetbp_gym.sim.data.queues import grown
from hetbp_gym.sim.stages.arrivals import draw_arrivals, enqueue_arrivals
from hetbp_gym.sim.stages.forwarding import dispatch, offer_link_queues
from hetbp_gym.sim.stages.routing import make_offers, steer_weights
from hetbp_gym.sim.stages.scheduling import schedule_greedily
from hetbp_gym.sim.stages.switching import assign_modalities, enter_layers
from hetbp_gym.sim.stages.transmission import transmit


@inline
def _route(state: State, pool: Pool, slot: int) -> None:
    if state.rules.routing == FORWARDING:
        offer_link_queues(state, pool, slot)
    else:
        make_offers(state, slot)


@inline
def _most_runs(state: State, pool: Pool, packets: int) -> int:
    """The runs that there can be by the end of this slot. Each holds at least one packet.

    Each flow adds one, a forwarding table splits one among its choices, and a sending subnode
    splits two for each commodity: at the link's rate, and at the receiver's room.
    """
    runs = (pool[0]["packets"] + len(state.traffic.rate)) * state.routes.most_choices
    subnodes, commodities = state.queues.backlog.shape
    return min(packets, runs + 2 * subnodes * (commodities + 1))


@kernel
def _run_phases(state: State, pool: Pool, stop: int) -> int:
    """Run up to position `stop` and return 0, or stop early and return the pool size needed."""
    while state.clock[NOW] < stop:
        slot, phase = divmod(state.clock[NOW], PHASES)
        if phase == ARRIVE:
            needed = _most_runs(state, pool, draw_arrivals(state.traffic, state.queues, slot)) + 1
            if needed > len(pool):
                return needed
            enqueue_arrivals(state.traffic, state.queues, pool, state.ledger, slot)
        elif phase == SWITCH:
            assign_modalities(state, slot)
            if state.rules.routing == FORWARDING:
                dispatch(state, pool)
            elif state.queues.siloed:
                enter_layers(state, pool)
        elif phase == ROUTE:
            _route(state, pool, slot)
        elif phase == STEER:
            steer_weights(state.offers, state.steering.link_scale)
        elif phase == SCHEDULE:
            schedule_greedily(state.links, state.offers, state.scratch)
        else:
            transmit(state, pool, slot)
        state.clock[NOW] += 1
    return 0


@entry
def advance(handle: Handle, stop: int) -> None:
    """Run the built-in stages up to position `stop`."""
    state = handle.state
    while True:
        needed = _run_phases(state, handle.pool, stop)
        if needed == 0:
            return
        handle.pool = grown(handle.pool, needed + needed // 2)


@entry
def reveal_rates(handle: Handle) -> None:
    """Draw this slot's rate of every link, not only of those where packets wait."""
    state = handle.state
    draw_all_rates(state.links, state.channel, state.clock[NOW] // PHASES)


@entry
def preview_offers(handle: Handle) -> None:
    """Make the offers that the queues as they stand would give."""
    _route(handle.state, handle.pool, handle.state.clock[NOW] // PHASES)


@entry
def preview_schedule(handle: Handle) -> None:
    state = handle.state
    schedule_greedily(state.links, state.offers, state.scratch)
