"""The order of a slot, and the compiled calls that Python makes on a running episode.

Each phase runs the kernels that `State.program` lists for it. Under the reference, they are:

1. ARRIVE: `enqueue_arrivals` adds the new packets, as in equation (1).
2. SWITCH: `assign_modalities` is Stage V, equations (7) and (8).
3. ROUTE: `make_offers` is the first half of Stage P, equation (9).
4. STEER: nothing, unless an action or a model rescales the offers' weights.
5. SCHEDULE: `schedule_greedily` is the second half of Stage P.
6. RADIATE: nothing, unless the powers or the channel's outcomes have steps of their own.
7. TRANSMIT: `transmit` moves the packets, as in equations (1) and (2).

`Plan.describe` lists the kernels for any other policy and scenario.
"""

from hetbp_gym.compiling import Handle, call, entry, inline
from hetbp_gym.sim.channel.fading import draw_all_rates
from hetbp_gym.sim.data.layout import ARRIVE, NOW, PHASES, ROUTE, SCHEDULE, Pool, State
from hetbp_gym.sim.data.queues import grown
from hetbp_gym.sim.data.trace import EVENTS_OF_AN_ATTEMPT
from hetbp_gym.sim.stages.arrivals import draw_arrivals


@inline
def _run_phase(state: State, pool: Pool, phase: int) -> None:
    program, slot, index = state.program, state.clock[NOW] // PHASES, 0
    while program[phase, index]:
        call(program[phase, index], (state, pool, slot))
        index += 1


@inline
def _most_runs(state: State, pool: Pool, packets: int) -> int:
    """Return an upper bound on the entries of the pool that this slot can need.

    Each run holds at least one packet. Each flow adds one run, a forwarding table splits a run
    among its next links, and a sending subnode splits two for each commodity: one at the link's
    rate, and one at the receiver's free space.
    """
    runs = (pool[0]["packets"] + len(state.traffic.rate)) * state.routes.most_choices
    subnodes, commodities = state.queues.backlog.shape
    runs = min(packets, runs + 2 * subnodes * (commodities + 1))
    hops = len(state.umw.distance)
    # The pool also holds events, stamps, paths and the heaps of `urgency`, which are no packets.
    others = 5 * (state.queues.trace >= 0 or len(state.ages.sent) > 0 or hops > 0)
    others += 2 * (len(state.deadlines.summary) > 0)
    if others == 0:
        return runs
    attempts = EVENTS_OF_AN_ATTEMPT * len(state.on_air.link) * (state.queues.trace >= 0)
    paths = (hops + 2) * len(state.traffic.rate)
    return pool[0]["packets"] + (1 + others) * runs + paths + attempts


@entry
def advance(handle: Handle, stop: int) -> None:
    """Run the compiled phases up to position `stop`, solving problem (5) in each slot."""
    state, pool = handle.state, handle.pool
    while state.clock[NOW] < stop:
        slot, phase = state.clock[NOW] // PHASES, state.clock[NOW] % PHASES
        if phase == ARRIVE:
            needed = _most_runs(state, pool, draw_arrivals(state.traffic, state.queues, slot)) + 1
            if needed > len(pool):
                pool = handle.pool = grown(pool, needed + needed // 2)
        _run_phase(state, pool, phase)
        state.clock[NOW] += 1


@entry
def reveal_rates(handle: Handle) -> None:
    """Draw this slot's rate of every link, not only of those where packets wait."""
    draw_all_rates(handle.state, handle.state.clock[NOW] // PHASES)


@entry
def preview_offers(handle: Handle) -> None:
    """Make the offers that the queues as they stand would give."""
    _run_phase(handle.state, handle.pool, ROUTE)


@entry
def preview_schedule(handle: Handle) -> None:
    """Run the built-in scheduler on the current offers, without advancing the clock."""
    _run_phase(handle.state, handle.pool, SCHEDULE)
