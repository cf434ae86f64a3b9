"""Stage P, first half: each link's commodity, offer and weight (equation 9)."""

import math

from numba import intp

from hetbp_gym.checks import Array
from hetbp_gym.compiling import inline, linked
from hetbp_gym.sim.channel.fading import draw_rates
from hetbp_gym.sim.data.layout import ROUTE, STEER, TRANSMIT, Pool, State, after, before, during
from hetbp_gym.sim.data.queues import biased_backlog, heard_backlog, list_waiting, subnode_queue
from hetbp_gym.sim.stages.urgency import NO_HURRY, mean_priority, urgency

_ALIKE, _BY_SLACK, _BY_PRIORITY = range(3)


@linked(during(ROUTE))
def make_offers(state: State, pool: Pool, slot: int) -> None:
    """Choose each link's commodity, packets and weight for equation (9), and list the offers."""
    layers, count = state.links.layers, 0
    for device, held in enumerate(state.queues.held):
        if held == 0:
            continue
        for subnode in range(device * layers, (device + 1) * layers):
            waiting = list_routable(state, subnode)
            if waiting > 0:
                draw_rates(state, subnode, slot)
                count = _offer_from(state, subnode, waiting, count)
    state.offers.size[0] = count


@inline
def list_routable(state: State, subnode: int) -> int:
    """Gather the subnode's waiting commodities in `scratch`, and return their number.

    A commodity with no route, whose bias is infinite, is left out, so its packets wait.
    """
    scratch, scale = state.scratch, state.steering.commodity_scale
    routable = 0
    for index in range(list_waiting(state.queues, subnode, subnode + 1, scratch.commodities)):
        commodity = scratch.commodities[index]
        biased = biased_backlog(state.queues, subnode, commodity)
        scratch.stretch[routable] = commodity * len(state.queues.place)
        scratch.commodities[routable] = commodity
        scratch.own_biased[routable] = biased
        scratch.own_scale[routable] = scale[subnode, commodity] if len(scale) else 1.0
        routable += biased < math.inf
    return routable


@inline
def choose_commodity(
    biased: Array, stretch: Array, own: Array, scale: Array, place: int, waiting: int
) -> tuple[int, bool]:
    """The gathered commodity of highest pressure, and whether that pressure is positive.

    It runs for every link, so it takes arrays: plain Numba counts each struct that is passed.
    """
    best, highest = 0, (own[0] - biased[stretch[0] + place]) * scale[0]
    highest = highest if highest > 0.0 else 0.0
    for index in range(1, waiting):
        pressure = (own[index] - biased[stretch[index] + place]) * scale[index]
        best = index if pressure > highest else best
        highest = pressure if pressure > highest else highest
    return best, highest > 0.0


@inline
def _offer_from(state: State, subnode: int, waiting: int, count: int) -> int:
    """Append the subnode's offers after the first `count`, and return the new count."""
    links, queues, offers = state.links, state.queues, state.offers
    biased, stretch = queues.heard, state.scratch.stretch
    own, scale = state.scratch.own_biased, state.scratch.own_scale
    for link in range(links.first[subnode], links.first[subnode + 1]):
        receiver, rate = links.receiver[link], state.channel.rate[link]
        best, positive = choose_commodity(
            biased, stretch, own, scale, queues.place[receiver], waiting
        )
        commodity = state.scratch.commodities[best]
        pressure = own[best] - heard_backlog(queues, receiver, commodity)
        packets = min(queues.backlog[subnode, commodity], rate)
        # Writing first and keeping only good entries avoids a branch that cannot be predicted.
        offers.link[count] = link
        offers.commodity[count] = commodity
        offers.packets[count] = packets
        offers.pressure[count] = pressure
        offers.weight[count] = pressure * packets
        count += positive & (packets > 0)
    return count


@linked(after(ROUTE))
def weigh_by_rate(state: State, pool: Pool, slot: int) -> None:
    """Set each weight to pressure × rate, in place of pressure × packets (`rate-weighted`)."""
    offers = state.offers
    for offer in range(offers.size[0]):
        offers.weight[offer] = offers.pressure[offer] * state.channel.rate[offers.link[offer]]


@inline
def _pressure(state: State, link: int, index: int) -> float:
    """Return the pressure of a gathered commodity on the link, or 0 if it may not take it."""
    links, queues, commodity = state.links, state.queues, state.scratch.commodities[index]
    receiver = links.receiver[link]
    if (
        queues.downhill
        and queues.bias[receiver, commodity] > queues.bias[links.sender[link], commodity]
    ):
        return 0.0
    return state.scratch.own_biased[index] - heard_backlog(queues, receiver, commodity)


@linked(after(ROUTE))
def keep_downhill(state: State, pool: Pool, slot: int) -> None:
    """Remake each offer from the commodities whose bias does not rise on its link (`downhill`)."""
    _offer_anew(state, pool, slot, _ALIKE)


@linked(after(ROUTE))
def favour_least_slack(state: State, pool: Pool, slot: int) -> None:
    """Remake each offer, favouring queues that are close to a deadline (`least-slack`)."""
    if state.deadlines.timed:
        _offer_anew(state, pool, slot, _BY_SLACK)


@linked(after(ROUTE))
def favour_priority(state: State, pool: Pool, slot: int) -> None:
    """Remake each offer, favouring queues with a high mean priority (`priority`)."""
    if state.deadlines.weighted:
        _offer_anew(state, pool, slot, _BY_PRIORITY)


@inline
def _worth(state: State, pool: Pool, subnode: int, commodity: int, slot: int, kind: int) -> float:
    """Return the factor on a queue's pressure under `least-slack` or `priority`; otherwise 1."""
    if kind == _ALIKE:
        return 1.0
    queue = subnode_queue(state.queues, subnode, subnode // state.links.layers, commodity)
    if kind == _BY_SLACK:
        return (NO_HURRY / urgency(state, pool, queue, slot)[0]) ** state.parameters.routing[0]
    return mean_priority(state, pool, queue, slot) ** state.parameters.routing[0]


@inline
def _offer_anew(state: State, pool: Pool, slot: int, kind: int) -> None:
    """Remake the offers, with each pressure times `_worth` in the choice and in the weight."""
    offers, scratch, gathered, waiting, count = state.offers, state.scratch, -1, 0, 0
    worth = scratch.unserved
    for offer in range(offers.size[0]):
        link, best, highest = offers.link[offer], 0, 0.0
        subnode = intp(state.links.sender[link])
        if subnode != gathered:
            gathered, waiting = subnode, list_routable(state, subnode)
            for index in range(waiting):
                worth[index] = _worth(state, pool, subnode, scratch.commodities[index], slot, kind)
        for index in range(waiting):
            pressure = _pressure(state, link, index) * scratch.own_scale[index] * worth[index]
            if pressure > highest:
                best, highest = index, pressure
        commodity, pressure = scratch.commodities[best], _pressure(state, link, best)
        packets = min(state.queues.backlog[subnode, commodity], state.channel.rate[link])
        offers.link[count], offers.commodity[count] = link, commodity
        offers.packets[count], offers.pressure[count] = packets, pressure
        offers.weight[count] = pressure * packets * worth[best]
        count += highest > 0.0
    offers.size[0] = count


@linked(after(ROUTE))
def share_links(state: State, pool: Pool, slot: int) -> None:
    """Fill each offer's unused rate with further commodities, and update its weight."""
    links, offers, gathered, waiting = state.links, state.offers, -1, 0
    for offer in range(offers.size[0]):
        if offers.packets[offer] < state.channel.rate[offers.link[offer]]:
            subnode = intp(links.sender[offers.link[offer]])
            if subnode != gathered:
                gathered, waiting = subnode, list_routable(state, subnode)
            packets, weight = _share_link(state, subnode, waiting, offer, False)
            offers.packets[offer], offers.weight[offer] = packets, weight
            offers.pressure[offer] = weight / packets


@linked(before(TRANSMIT))
def load_shared_links(state: State, pool: Pool, slot: int) -> None:
    """Record in `Cargo` which commodities each scheduled link carries under link sharing."""
    offers = state.offers
    for offer in range(offers.size[0]):
        if offers.scheduled[offer]:
            subnode = state.links.sender[offers.link[offer]]
            offers.first_load[offer] = state.cargo.size[0]
            _share_link(state, subnode, list_routable(state, subnode), offer, True)


@inline
def add_load(state: State, commodity: int, packets: int) -> None:
    """Append one commodity's packets to the loads of the link that is being filled."""
    cargo = state.cargo
    cargo.commodity[cargo.size[0]], cargo.packets[cargo.size[0]] = commodity, packets
    cargo.size[0] += 1


@inline
def _share_link(
    state: State, subnode: int, waiting: int, offer: int, loading: bool
) -> tuple[int, float]:
    """Fill the link's rate with commodities in order of pressure; return packets and weight."""
    scratch, link = state.scratch, state.offers.link[offer]
    rate = state.channel.rate[link]
    for index in range(waiting):
        scratch.unserved[index] = _pressure(state, link, index)
    packets, weight = 0, 0.0
    while packets < rate:
        best, highest = 0, 0.0
        for index in range(waiting):
            pressure = scratch.unserved[index] * scratch.own_scale[index]
            if pressure > highest:
                best, highest = index, pressure
        if highest == 0.0:
            break
        share = min(state.queues.backlog[subnode, scratch.commodities[best]], rate - packets)
        if loading:
            add_load(state, scratch.commodities[best], share)
        packets += share
        weight += share * scratch.unserved[best]
        scratch.unserved[best] = 0.0
    return packets, weight


@linked(during(STEER))
def steer_weights(state: State, pool: Pool, slot: int) -> None:
    """Multiply each offer's weight by the factor that an action or a model has set."""
    offers, link_scale = state.offers, state.steering.link_scale
    for offer in range(offers.size[0]):
        offers.weight[offer] *= link_scale[offers.link[offer]]
