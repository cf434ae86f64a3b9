"""Joint control: the MaxWeight problem (5) in one greedy pass, without a Stage V before it.

Every link of a device may offer any of the device's packets. A link that is scheduled, or "wins",
takes them first from its own subnode, then from the other radios within the rates of the virtual
links, and then from the new packets.
"""

from numba import intp

from hetbp_gym.checks import Array
from hetbp_gym.compiling import inline, kernel, linked
from hetbp_gym.sim.data.layout import ROUTE, SCHEDULE, Joint, Pool, State, during
from hetbp_gym.sim.data.queues import add_backlog
from hetbp_gym.sim.stages.contention import beats_its_rivals, better, find_leaders, list_contenders
from hetbp_gym.sim.stages.joint_queues import (
    is_downhill,
    list_queues,
    spread_waiting,
)
from hetbp_gym.sim.stages.routing import add_load
from hetbp_gym.sim.stages.scheduling import (
    activate,
    fill_buckets,
    is_free,
    passes_sinr_test,
    rank_of,
)

_PLAIN, _STEERED = range(2)  # rows of `Joint.pressure`
_HIGHEST, _PACKETS, _WEIGHT = range(3)  # rows of `JointLinks.sums`


@inline
def pressure_of(joint: Joint, commodity: int, level: float, distance: float, target: int) -> float:
    """Return a commodity's pressure towards device `target`, or 0 if it may not go there."""
    far, there = joint.distance[target, commodity], joint.total[target, commodity]
    pressure, sends = pressure_between(level, distance, far, there)
    return pressure if sends else 0.0


@inline
def pressure_between(level: float, distance: float, far: float, there: int) -> tuple[float, bool]:
    """Q_i - Q_j + D_i - D_j, and whether that is positive and downhill. `level` is Q_i + D_i."""
    pressure = level - far - there
    return pressure, is_downhill(distance, far) & (pressure > 0.0)


@inline
def _scale(state: State, link: int, commodity: int) -> float:
    steering, scale = state.steering, 1.0
    if len(steering.commodity_scale):
        scale = steering.commodity_scale[state.links.sender[link], commodity]
    return scale * steering.pair_scale[link, commodity] if len(steering.pair_scale) else scale


@inline
def _list_candidates(state: State, device: int, link: int) -> int:
    """List the device's queues that have a positive pressure on the link; return their number."""
    joint, target, count = state.joint, state.joint_links.target[link], 0
    for queue in range(joint.first[device], joint.first[device + 1]):
        own = joint.commodity[queue], joint.level[queue], joint.own_distance[queue]
        pressure = joint.pressure[_PLAIN, count] = pressure_of(
            joint, own[0], own[1], own[2], target
        )
        joint.candidate[count] = queue
        count += pressure > 0.0
    return count


@kernel
def _fill(state: State, offer: int, device: int, winning: bool) -> None:
    """Compute an offer by filling its link's rate with commodities, in order of pressure.

    If the link is `winning`, it also takes those packets from the device's queues.
    """
    joint, offers, link, pressure = (
        state.joint,
        state.offers,
        state.offers.link[offer],
        state.joint.pressure,
    )
    sender, rate = intp(state.links.sender[link]), intp(state.channel.rate[link])
    count, room = (
        _list_candidates(state, device, link),
        joint.room[sender if winning else len(joint.room) - 1],
    )
    for index in range(count):
        scale = _scale(state, link, joint.commodity[joint.candidate[index]])
        pressure[_STEERED, index] = pressure[_PLAIN, index] * scale
    for origin in range(len(room)):
        room[origin] = state.channel.virtual_rate[sender]
    packets, weight, utility = 0, 0.0, 0.0
    for _ in range(count):
        best, highest = 0, pressure[_STEERED, 0]
        for index in range(1, count):
            best = index if pressure[_STEERED, index] > highest else best
            highest = max(highest, pressure[_STEERED, index])
        if highest <= 0.0 or packets == rate:
            break
        if packets == 0:
            offers.commodity[offer] = joint.commodity[joint.candidate[best]]
        taken = _draw(state, sender, joint.candidate[best], room, rate - packets, winning)
        packets, weight = packets + taken, weight + taken * highest
        utility += taken * pressure[_PLAIN, best]
        pressure[_STEERED, best] = 0.0
    offers.packets[offer], offers.weight[offer] = packets, weight
    offers.pressure[offer] = utility / max(packets, 1)


@inline
def _draw(state: State, sender: int, queue: int, room: Array, most: int, winning: bool) -> int:
    """Return how many of a queue's packets, up to `most`, the sender gets. A winner takes them."""
    joint, layers = state.joint, state.links.layers
    own, commodity = joint.layer_of[sender], joint.commodity[queue]
    taken = present = min(joint.left[queue, own], most)
    for origin in range(layers):
        moved = min(joint.left[queue, origin], room[origin] * (origin != own), most - taken)
        room[origin] -= moved
        taken += moved
        if winning and moved:
            joint.left[queue, origin] -= moved
            add_backlog(state.queues, sender - own + origin, commodity, -moved)
    new = min(joint.left[queue, layers], most - taken)
    if winning and taken + new:
        joint.left[queue, own] -= present
        joint.left[queue, layers] -= new
        add_backlog(state.queues, sender, commodity, taken + new - present)
        add_load(state, commodity, taken + new)
    return taken + new


@linked(during(ROUTE))
def offer_jointly(state: State, pool: Pool, slot: int) -> None:
    """Make every link's offer for problem (5), from all the packets on its device."""
    count = 0
    list_queues(state, slot)
    for device, held in enumerate(state.queues.held):
        if held:
            _sum_queues(state, device)
            count = _offer_from(state, device, count)
    state.offers.size[0] = count


@inline
def _sum_queues(state: State, device: int) -> None:
    """For each of the device's links, find the highest pressure and sum the packets and weights.

    The outer loop is over the queues, so that the inner loops are long and have no branches.
    """
    joint, by_link, layers = state.joint, state.joint_links, state.links.layers
    first, end = state.links.first[device * layers], state.links.first[(device + 1) * layers]
    targets, best, sums = by_link.target[first:end], by_link.best[first:end], by_link.sums
    highest, pressures = sums[_HIGHEST, first:end], state.scratch.priority[first:end]
    offered, weights = sums[_PACKETS, first:end], sums[_WEIGHT, first:end]
    for own in range(len(targets)):
        highest[own] = offered[own] = weights[own] = 0.0
    for queue in range(joint.first[device], joint.first[device + 1]):
        commodity, level, distance = (
            joint.commodity[queue],
            joint.level[queue],
            joint.own_distance[queue],
        )
        packets = 0.0
        for place in range(layers + 1):
            packets += joint.left[queue, place]
        for own in range(len(targets)):
            pressures[own] = pressure_of(joint, commodity, level, distance, targets[own])
        for own in range(len(targets) if len(state.steering.commodity_scale) else 0):
            pressures[own] *= _scale(state, first + own, commodity)
        for own in range(len(targets)):
            pressure, top = pressures[own], highest[own]
            best[own], highest[own] = (
                queue if pressure > top else best[own],
                pressure if pressure > top else top,
            )
            offered[own] += packets if pressure > 0.0 else 0.0
            weights[own] += packets * pressure


@inline
def _offer_from(state: State, device: int, count: int) -> int:
    """Append the device's offers after the first `count`, and return the new count."""
    joint, by_link, links, offers = state.joint, state.joint_links, state.links, state.offers
    start, sums = count, by_link.sums
    for link in range(links.first[device * links.layers], links.first[(device + 1) * links.layers]):
        offers.link[count] = link
        count += (sums[_HIGHEST, link] > 0.0) & (state.channel.rate[link] > 0)
    kept = start
    for offer in range(start, count):
        link = offers.link[kept] = offers.link[offer]
        sender, rate, queue = links.sender[link], state.channel.rate[link], by_link.best[link]
        cap, packets = state.channel.virtual_rate[sender], sums[_PACKETS, link]
        offers.commodity[kept], by_link.weighed_at[kept] = joint.commodity[queue], 0
        if packets <= min(rate, cap):  # the usual case in light traffic: all fit
            offers.packets[kept], offers.weight[kept] = packets, sums[_WEIGHT, link]
        elif (
            _reach(joint, queue, joint.layer_of[sender], cap) >= rate
        ):  # and in heavy: one fills it
            offers.packets[kept], offers.weight[kept] = rate, rate * sums[_HIGHEST, link]
        else:
            _fill(state, kept, device, False)
        offers.pressure[kept] = offers.weight[kept] / max(offers.packets[kept], 1)
        kept += offers.weight[kept] > 0.0
    return kept


@inline
def _reach(joint: Joint, queue: int, layer: int, cap: int) -> int:
    """Return the most packets of a queue that this radio can get, at the virtual rate `cap`."""
    layers = joint.left.shape[1] - 1
    packets = joint.left[queue, layers] + max(joint.left[queue, layer] - cap, 0)
    for origin in range(layers):
        packets += min(joint.left[queue, origin], cap)
    return packets


@inline
def _device(state: State, offer: int) -> int:
    return intp(state.joint.device_of[state.links.sender[state.offers.link[offer]]])


@inline
def _can_send(state: State, offer: int) -> bool:
    free = is_free(state.links, state.scratch, state.offers.link[offer])
    return free & (state.joint.untaken[_device(state, offer)] > 0)


@inline
def _is_stale(state: State, offer: int) -> bool:
    """Return whether another link of the device has won since this offer was computed."""
    return state.joint_links.weighed_at[offer] != state.joint.wins[_device(state, offer)]


@kernel
def _weigh_again(state: State, offer: int, winning: bool) -> None:
    """Recompute an offer from the packets that are left. If `winning`, also schedule it."""
    joint, offers, device = state.joint, state.offers, _device(state, offer)
    link = offers.link[offer]
    offers.first_load[offer] = state.cargo.size[0]
    _fill(state, offer, device, winning)
    if len(state.steering.link_scale):
        offers.weight[offer] *= state.steering.link_scale[link]
    joint.wins[device] += winning
    joint.untaken[device] -= offers.packets[offer] * winning
    state.joint_links.weighed_at[offer] = joint.wins[device]
    if winning:
        activate(state.links, offers, state.scratch, offer)


@linked(during(SCHEDULE))
def schedule_jointly(state: State, pool: Pool, slot: int) -> None:
    """Schedule the offers greedily for problem (5), then distribute the unsent packets.

    The rounds are simulated only if they are limited, charged or counted. Unless they are limited,
    they give the same schedule as the single pass.
    """
    control, joint = state.control, state.joint
    if control.most_rounds or control.round_airtime or joint.counting[0]:
        _schedule_in_rounds(state)
    else:
        _schedule_in_one_pass(state)
    spread_waiting(state)


@kernel
def _schedule_in_one_pass(state: State) -> None:
    """As `schedule_greedily`, but an offer that has lost packets goes back to a later bucket."""
    offers, scratch = state.offers, state.scratch
    for subnode in range(len(scratch.blocked)):
        scratch.blocked[subnode] = False
    buckets, top, shift = fill_buckets(offers, scratch)
    for bucket in range(buckets):
        count, offer = 0, intp(scratch.bucket_head[bucket])
        while offer >= 0:
            scratch.contenders[count] = offer
            count += _can_send(state, offer)
            offer = intp(scratch.bucket_next[offer])
        while count:
            heaviest, gone = intp(scratch.contenders[0]), -1
            for index in range(1, count):
                offer, most = intp(scratch.contenders[index]), offers.weight[heaviest]
                tied = (offers.weight[offer] == most) & (offer < heaviest)
                heaviest = offer if (offers.weight[offer] > most) | tied else heaviest
            is_current = not _is_stale(state, heaviest)
            refused = is_current and not passes_sinr_test(state, heaviest)
            if not refused:
                _weigh_again(state, heaviest, is_current)
            later = min((top - rank_of(offers.weight[heaviest])) >> shift, buckets - 1)
            if refused or offers.weight[heaviest] == 0.0:
                gone = heaviest
            elif later > bucket and not offers.scheduled[heaviest]:
                scratch.bucket_next[heaviest] = scratch.bucket_head[later]
                scratch.bucket_head[later] = gone = heaviest
            left = 0
            for offer in scratch.contenders[:count]:
                scratch.contenders[left] = offer
                left += _can_send(state, offer) & (offer != gone)
            count = left


@kernel
def _schedule_in_rounds(state: State) -> None:
    """Run LGS in rounds. A link also waits for its device's heavier links, which share packets."""
    joint, offers, scratch, most = (
        state.joint,
        state.offers,
        state.scratch,
        state.control.most_rounds,
    )
    for offer in range(offers.size[0]):
        state.joint_links.rounds[offer] = 0
    undecided, rounds = list_contenders(state), 0
    while undecided > 0 and not 0 < most <= rounds:
        rounds, contenders = rounds + 1, scratch.contenders[:undecided]
        find_leaders(state, undecided)
        for offer in contenders:
            joint.leader[_device(state, offer)], state.joint_links.rounds[offer] = -1, rounds
        for offer in contenders:
            device = _device(state, offer)
            joint.leader[device] = better(scratch.priority, joint.leader[device], intp(offer))
        for offer in contenders:
            if joint.leader[_device(state, offer)] == offer and beats_its_rivals(
                state, intp(offer)
            ):
                _weigh_again(state, offer, True)
        undecided = 0
        for offer in contenders:
            if _can_send(state, offer):
                if _is_stale(state, offer):
                    _weigh_again(state, offer, False)
                    scratch.priority[offer] = offers.weight[offer]
                scratch.contenders[undecided] = offer
                undecided += offers.weight[offer] > 0.0
    state.control.rounds[0] += rounds
