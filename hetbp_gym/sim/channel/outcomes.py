"""Deciding how many packets of each scheduled link get through, and counting the failures.

Most episodes need one kernel for this, `pass_everything` or `settle`. Where something must see or
change the outcomes, `assess` and `count_outcomes` do the two halves of `settle` in turn.
"""

from numba import intp

from hetbp_gym.compiling import inline, linked
from hetbp_gym.sim.channel.budget import faded_snr, mean_snr, threshold
from hetbp_gym.sim.channel.draws import random_bits, uniform
from hetbp_gym.sim.channel.fading import radio_rate
from hetbp_gym.sim.data import layout
from hetbp_gym.sim.data.layout import RADIATE, TRANSMIT, Pool, State, before, during

# A link's fading takes the counters from 0 up, so its other streams start far from those.
_LOSS, _ROUNDING = 2**40, 2**41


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
        if state.channel.model == layout.BUDGET:
            source = state.links.sender[offers.link[offer]] // state.links.layers
            _count_radiation(state, source, modality, 1.0)


@linked(before(TRANSMIT))
def settle(state: State, pool: Pool, slot: int) -> None:
    """Apply the airtime of signalling, SINR and random loss, and count what gets through."""
    _assess(state, slot)
    _count_outcomes(state)


@linked(during(RADIATE))
def assess(state: State, pool: Pool, slot: int) -> None:
    """Fill `OnAir` with this slot's transmissions and their outcomes."""
    _assess(state, slot)


@linked(before(TRANSMIT))
def count_outcomes(state: State, pool: Pool, slot: int) -> None:
    """Count the packets and failures of `OnAir`, and hand the received packets to `transmit`."""
    _count_outcomes(state)


@inline
def _assess(state: State, slot: int) -> None:
    channel, air, control = state.channel, state.on_air, state.control
    air.airtime[0] = max(1.0 - control.rounds[0] * control.round_airtime, 0.0)
    control.rounds[0] = 0
    _fill_radios(state, _list_senders(state), slot)
    for each in range(air.size[0]):
        outcome = _judge_signal(state, each, slot) if channel.model == layout.BUDGET else 0
        if len(channel.loss):
            radio, link = air.radio[each], air.link[each]
            chance = uniform(random_bits(channel.key[radio, link], _LOSS), slot)
            outcome = layout.LOSS if chance < channel.loss[radio, link] else outcome
        air.outcome[each] = outcome
        air.received[each] = air.packets[each] if outcome == layout.SUCCESS else 0


@inline
def _count_outcomes(state: State) -> None:
    air, ledger = state.on_air, state.ledger
    for each in range(air.size[0]):
        modality, lost = air.modality[each], air.packets[each] - air.received[each]
        ledger.carried[modality] += air.received[each]
        ledger.failures[0, modality] += lost > 0
        ledger.failures[1, modality] += lost
        state.scratch.passing[air.place[each]] += air.received[each]
        if state.channel.model == layout.BUDGET:
            _count_radiation(state, air.source[each], modality, air.power[each] * air.airtime[0])


@inline
def _count_radiation(state: State, source: int, modality: int, share: float) -> None:
    """Count the energy of a transmission that radiates this `share` of a slot at full power."""
    millijoules = share * state.channel.budget.slot_mj[modality]
    state.ledger.radiated_mj[0] += millijoules
    state.ledger.tally[source, layout.RADIATED] += millijoules


@inline
def _list_senders(state: State) -> int:
    """Write the scheduled offers' indices to `Scratch.contenders`, and return their number."""
    offers, sending, count = state.offers, state.scratch.contenders, 0
    for offer in range(offers.size[0]):
        sending[count] = offer
        count += offers.scheduled[offer]
    state.scratch.sending[0] = count
    return count


@inline
def _fill_radios(state: State, links: int, slot: int) -> None:
    """List in `OnAir` the radios that send packets. A link fills its radios in order."""
    channel, air, powers = state.channel, state.on_air, state.steering.power_scale
    count, airtime, layers = 0, air.airtime[0], state.links.layers
    for place in range(links):
        offer = state.scratch.contenders[place]
        link, left = state.offers.link[offer], intp(state.offers.packets[offer])
        state.scratch.passing[place] = 0
        for radio in range(len(channel.mean)):
            if channel.mean[radio, link] < 0.0:
                continue
            alone = len(channel.mean) == 1 and airtime == 1.0  # then the offer is within the rate
            room = rate = left if alone else radio_rate(channel, radio, link, slot)
            if airtime < 1.0:
                rounding = uniform(random_bits(channel.key[radio, link], _ROUNDING), slot)
                room = int(rate * airtime + rounding)
            packets = min(left, room)
            air.place[count], air.link[count], air.radio[count] = place, link, radio
            air.source[count] = state.links.sender[link] // layers
            air.target[count] = state.links.receiver[link] // layers
            air.modality[count], air.packets[count] = channel.modality[radio, link], packets
            air.pace[count] = min(packets / airtime, rate)
            air.power[count] = powers[link] if len(powers) else 1.0
            count, left = count + (packets > 0), left - packets
            state.ledger.transmissions[channel.modality[radio, link]] += 1
    air.size[0] = count


@inline
def _judge_signal(state: State, each: int, slot: int) -> int:
    """Return the outcome that a transmission's SINR gives. Other senders count without fading."""
    air, budget, modality = state.on_air, state.channel.budget, state.on_air.modality[each]
    disturbance = 1.0
    for other in range(air.size[0] if budget.interferes else 0):
        if other != each and air.modality[other] == modality:
            heard = mean_snr(budget, modality, air.source[other], air.target[each])
            disturbance += air.power[other] * heard
    snr = air.power[each] * faded_snr(state.channel, air.radio[each], air.link[each], slot)
    needed = threshold(budget, modality, air.pace[each])
    air.snr[each], air.sinr[each], air.needed[each] = snr, snr / disturbance, needed
    # Without SINR, full power always carries the link's rate, even one that was recorded.
    if snr >= needed * disturbance or (air.power[each] == 1.0 and not budget.interferes):
        return layout.SUCCESS
    return layout.INTERFERENCE if snr >= needed else layout.WEAK_SIGNAL
