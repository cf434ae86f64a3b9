"""The queues under joint control: listing those with packets, and spreading unsent packets."""

import math

import numpy as np

from hetbp_gym.checks import Array
from hetbp_gym.compiling import Handle, entry, inline, kernel
from hetbp_gym.sim.channel.fading import draw_rates
from hetbp_gym.sim.data.layout import State
from hetbp_gym.sim.data.queues import add_backlog, list_waiting
from hetbp_gym.sim.stages.switching import least_biased


@inline
def is_downhill(own: float, far: float) -> bool:
    """Return whether a hop from the distance `own` to the distance `far` is allowed.

    It must lead closer to the destination. A distance of 0, as without a bias, gives no direction,
    and allows every hop.
    """
    return ((far < own) & (own < math.inf)) | (own == 0.0)


@entry
def follow_bias(handle: Handle, weights: Array, max_rate: float) -> None:
    """Recompute the devices' distances D and the radios' shares, after the bias has changed."""
    handle.state.joint.max_rate[0] = max_rate
    _find_shares(handle.state, weights)


@kernel
def _find_shares(state: State, weights: Array) -> None:
    """Find D, and each radio's share exp(-detour / r_max) under these (2, L) link weights."""
    links, joint, bias, max_rate = (
        state.links,
        state.joint,
        state.queues.bias,
        state.joint.max_rate[0],
    )
    _find_distances(state)
    share, layers = joint.share, links.layers
    for subnode in range(len(share)):
        joint.device_of[subnode], joint.layer_of[subnode] = subnode // layers, subnode % layers
        own = joint.distance[subnode // layers]
        for commodity in range(len(own)):
            share[subnode, commodity] = math.inf
        for link in range(links.first[subnode], links.first[subnode + 1]):
            target = state.joint_links.target[link] = links.receiver[link] // layers
            far = joint.distance[target]
            for commodity in range(len(own)):
                length = weights[1 if state.control.is_small[commodity] else 0, link]
                if is_downhill(own[commodity], far[commodity]):
                    through = length + bias[links.receiver[link], commodity]
                    share[subnode, commodity] = min(share[subnode, commodity], through)
    for base in range(0, len(share), layers):
        for commodity in range(share.shape[1]):
            least = math.inf
            for subnode in range(base, base + layers):
                least = min(least, share[subnode, commodity])
            for subnode in range(base, base + layers):
                detour = share[subnode, commodity] - least
                share[subnode, commodity] = math.exp(-detour / max_rate) if least < math.inf else 0


@kernel
def _find_distances(state: State) -> None:
    distance, bias, layers = state.joint.distance, state.queues.bias, state.links.layers
    for subnode in range(len(bias)):
        for commodity in range(bias.shape[1]):
            known = distance[subnode // layers, commodity] if subnode % layers else math.inf
            distance[subnode // layers, commodity] = min(known, bias[subnode, commodity])


@kernel
def list_queues(state: State, slot: int) -> None:
    """List each device's queues with packets, new ones too, and draw the rates of its links."""
    joint, queues, traffic, layers = state.joint, state.queues, state.traffic, state.links.layers
    if state.control.spreading[0]:
        _find_shares(state, state.control.weights)
    late, devices = len(state.control.past_held) > 0, len(queues.held)
    _forget_totals(state, late)
    for flow, arrivals in enumerate(traffic.arrivals):
        source, commodity = traffic.source[flow], traffic.commodity[flow]
        joint.total[source, commodity] += arrivals
        # For the listing alone, new packets count as waiting on the device's first radio.
        mark = np.uint64(arrivals > 0) << np.uint64(commodity & 63)
        queues.waiting[source * layers, commodity >> 6] |= mark
    count = 0
    for device in range(devices):
        joint.first[device], joint.wins[device] = count, 0
        joint.untaken[device] = queues.held[device]
        if queues.held[device]:
            count = _list_device(state, device, count)
            for subnode in range(device * layers, (device + 1) * layers):
                draw_rates(state, subnode, slot)
                for origin in range(layers):
                    joint.room[subnode, origin] = state.channel.virtual_rate[subnode]
    joint.first[devices] = count
    for flow, source in enumerate(traffic.source):
        add_backlog(queues, source * layers, traffic.commodity[flow], 0)
    if late:
        for subnode in range(len(queues.backlog)):
            total, heard = joint.total[subnode // layers], queues.heard_backlog[subnode]
            for commodity in range(len(total)):
                total[commodity] = heard[commodity] + (total[commodity] if subnode % layers else 0)


@inline
def _forget_totals(state: State, late: bool) -> None:
    joint = state.joint
    for device in range(len(joint.total)):
        for commodity in range(joint.total.shape[1] * late):
            joint.total[device, commodity] = 0
        for queue in range(joint.first[device], joint.first[device + 1]):
            joint.total[device, joint.commodity[queue]] = 0


@inline
def _list_device(state: State, device: int, count: int) -> int:
    """List a device's queues after the first `count`, and return the new count.

    On entry, `Joint.total` holds only the new packets. On return, it includes the older ones.
    """
    joint, queues, layers = state.joint, state.queues, state.links.layers
    base, listed = device * layers, state.scratch.commodities
    waiting = list_waiting(queues, base, base + layers, listed)
    for queue in range(count, count + waiting):
        commodity = joint.commodity[queue] = listed[queue - count]
        packets = joint.left[queue, layers] = joint.total[device, commodity]
        for layer in range(layers):
            joint.left[queue, layer] = queues.backlog[base + layer, commodity]
            packets += joint.left[queue, layer]
        joint.total[device, commodity] = packets
        joint.own_distance[queue] = joint.distance[device, commodity]
        joint.level[queue] = packets + joint.distance[device, commodity]
    return count + waiting


@kernel
def spread_waiting(state: State) -> None:
    """Move unsent packets towards each radio's share, within the virtual links' unused rates."""
    joint, layers = state.joint, state.links.layers
    for device in range(len(joint.wins)):
        if joint.untaken[device] == 0:
            continue
        for queue in range(joint.first[device], joint.first[device + 1]):
            packets = 0
            for place in range(layers + 1):
                packets += joint.left[queue, place]
            if packets and _apportion(state, device, queue, packets):
                _move_surplus(state, device, queue)
            elif joint.left[queue, layers]:  # without a downhill link, new packets wait anywhere
                subnode = least_biased(state, device, joint.commodity[queue])
                add_backlog(
                    state.queues, subnode, joint.commodity[queue], joint.left[queue, layers]
                )
    for flow in range(len(state.traffic.arrivals)):
        state.traffic.arrivals[flow] = 0


@inline
def _apportion(state: State, device: int, queue: int, packets: int) -> bool:
    """Set each radio's `surplus` over its share, by largest remainders; false if none has one."""
    joint, layers, preference = state.joint, state.links.layers, state.steering.preference
    commodity, wanted, total = joint.commodity[queue], joint.wanted, 0.0
    for layer in range(layers):
        wanted[layer] = joint.share[device * layers + layer, commodity]
        if len(preference):
            lean = preference[device * layers + layer, commodity] / state.rate_unit
            wanted[layer] *= math.exp(min(max(lean, -30.0), 30.0))
        total += wanted[layer]
    if total == 0.0:
        return False
    rest, scale = packets, packets / total
    for layer in range(layers):
        whole = min(int(wanted[layer] * scale), rest)
        joint.surplus[layer], rest = joint.left[queue, layer] - whole, rest - whole
        wanted[layer] = wanted[layer] * scale - whole if wanted[layer] > 0.0 else -math.inf
    for _ in range(rest):
        best = 0
        for layer in range(1, layers):
            best = layer if wanted[layer] > wanted[best] else best
        joint.surplus[best] -= 1
        wanted[best] -= 1.0
    return True


@inline
def _move_surplus(state: State, device: int, queue: int) -> None:
    joint, layers = state.joint, state.links.layers
    commodity, new, surplus = joint.commodity[queue], joint.left[queue, layers], joint.surplus
    for layer in range(layers):
        if surplus[layer] >= 0:
            continue
        subnode, gained = device * layers + layer, min(new, -surplus[layer])
        new -= gained
        for origin in range(layers):
            moved = min(surplus[origin], -surplus[layer] - gained, joint.room[subnode, origin])
            if moved > 0:
                add_backlog(state.queues, device * layers + origin, commodity, -moved)
                joint.room[subnode, origin] -= moved
                surplus[origin], gained = surplus[origin] - moved, gained + moved
        add_backlog(state.queues, subnode, commodity, gained)
