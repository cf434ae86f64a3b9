"""Deciding how many packets of each scheduled link get through, and counting the failures."""

from numba import intp

from hetbp_gym.compiling import inline, linked
from hetbp_gym.sim.channel.budget import fading_gain, mean_snr, threshold
from hetbp_gym.sim.channel.draws import random_bits, uniform
from hetbp_gym.sim.channel.fading import radio_rate
from hetbp_gym.sim.data.layout import TRANSMIT, Pool, State, before

# What `Scratch.on_air` holds for each sending radio: the place of its offer in
# `Scratch.contenders`, its index among the link's radios, and its packets.
_PLACE, _RADIO, _PACKETS = range(3)
# A link's fading takes the counters from 0 up, so its other streams start far from those.
_LOSS, _ROUNDING = 2**40, 2**41


@inline
def _list_senders(state: State) -> int:
    """Write the scheduled offers' indices to `Scratch.contenders`, and return their number."""
    offers, sending, count = state.offers, state.scratch.contenders, 0
    for offer in range(offers.size[0]):
        sending[count] = offer
        count += offers.scheduled[offer]
    state.scratch.sending[0] = count
    return count


@linked(before(TRANSMIT))
def pass_everything(state: State, pool: Pool, slot: int) -> None:
    """Let all scheduled packets through: a faster `settle`, for single radios that never fail."""
    offers, scratch, ledger = state.offers, state.scratch, state.ledger
    for place in range(_list_senders(state)):
        offer = scratch.contenders[place]
        modality = state.channel.modality[0, offers.link[offer]]
        scratch.passing[place] = offers.packets[offer]
        ledger.carried[modality] += offers.packets[offer]
        ledger.transmissions[modality] += 1


@linked(before(TRANSMIT))
def settle(state: State, pool: Pool, slot: int) -> None:
    """Apply the airtime of signalling, SINR and random loss to the scheduled links.

    This sets `Scratch.sending` to the number of scheduled links and `Scratch.passing` to the
    packets that get through on each. It counts each modality's packets and failures in the ledger.
    """
    channel, scratch, ledger, control = state.channel, state.scratch, state.ledger, state.control
    airtime = max(1.0 - control.rounds[0] * control.round_airtime, 0.0)
    control.rounds[0] = 0
    senders = _fill_radios(state, _list_senders(state), airtime, slot)
    for sender in range(senders):
        radio, link = scratch.on_air[_RADIO, sender], _link_of(state, sender)
        modality, packets = channel.modality[radio, link], scratch.on_air[_PACKETS, sender]
        fails = channel.budget.interferes and _is_drowned(state, sender, senders, airtime, slot)
        if len(channel.loss):
            chance = uniform(random_bits(channel.key[radio, link], _LOSS), slot)
            fails |= chance < channel.loss[radio, link]
        if fails:
            ledger.failures[0, modality] += 1
            ledger.failures[1, modality] += packets
        else:
            ledger.carried[modality] += packets
            scratch.passing[scratch.on_air[_PLACE, sender]] += packets


@inline
def _link_of(state: State, sender: int) -> int:
    return state.offers.link[state.scratch.contenders[state.scratch.on_air[_PLACE, sender]]]


@inline
def _fill_radios(state: State, count: int, airtime: float, slot: int) -> int:
    """List the radios that send packets in `Scratch.on_air`, and return their number.

    `airtime` is the share of the slot that signalling has left. A link with several radios fills
    them in order.
    """
    channel, scratch, senders = state.channel, state.scratch, 0
    for place in range(count):
        offer = scratch.contenders[place]
        link, left = state.offers.link[offer], intp(state.offers.packets[offer])
        scratch.passing[place] = 0
        for radio in range(len(channel.mean)):
            if channel.mean[radio, link] < 0.0:
                continue
            alone = len(channel.mean) == 1 and airtime == 1.0  # then the offer is within the rate
            room = left if alone else radio_rate(channel, radio, link, slot)
            if airtime < 1.0:
                rounding = uniform(random_bits(channel.key[radio, link], _ROUNDING), slot)
                room = int(room * airtime + rounding)
            packets = min(left, room)
            scratch.on_air[_PLACE, senders], scratch.on_air[_RADIO, senders] = place, radio
            scratch.on_air[_PACKETS, senders] = packets
            senders, left = senders + (packets > 0), left - packets
            state.ledger.transmissions[channel.modality[radio, link]] += 1
    return senders


@inline
def _is_drowned(state: State, sender: int, senders: int, airtime: float, slot: int) -> bool:
    """Return whether a sender's SINR is too low. Other senders count at their mean power."""
    channel, links, on_air = state.channel, state.links, state.scratch.on_air
    radio, link = on_air[_RADIO, sender], _link_of(state, sender)
    modality, target = channel.modality[radio, link], links.receiver[link] // links.layers
    disturbance = 1.0
    for other in range(senders):
        rival = _link_of(state, other)
        if other != sender and channel.modality[on_air[_RADIO, other], rival] == modality:
            source = links.sender[rival] // links.layers
            disturbance += mean_snr(channel.budget, modality, source, target)
    gain = 1.0  # a recorded rate replaces fading, so its signal counts at the mean power
    if channel.recording[radio, link, 1] == 0:
        gain = fading_gain(channel, radio, link, slot)
    pace = min(on_air[_PACKETS, sender] / airtime, radio_rate(channel, radio, link, slot))
    needed = threshold(channel.budget, modality, pace)
    return channel.budget.snr[radio, link] * gain < needed * disturbance
