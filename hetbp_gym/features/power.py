"""The power stage's nodes: the scheduled links."""

import numpy as np

from hetbp_gym.checks import Array
from hetbp_gym.compiling import Handle, entry, kernel
from hetbp_gym.features.catalogue import FEATURES, indices_of
from hetbp_gym.features.rows import Rows, bounded_exp, new_rows, take_logs
from hetbp_gym.sim.channel.budget import faded_snr, mean_snr, threshold
from hetbp_gym.sim.data.layout import NOW, PHASES, RADIATE, State
from hetbp_gym.sim.driver.simulation import Simulation

_AT = indices_of(FEATURES["power"])
_COUNT = len(_AT)
_LEAST_HARM = 0.01


def inputs(simulation: Simulation) -> tuple:
    """Return the second argument of `rows_of`: r̄ and r_max."""
    graph = simulation.graph
    if simulation.position % PHASES != RADIATE:
        raise ValueError("the power stage's graph has the scheduled links, so only it can see them")
    if graph.network.radio is None or len(graph.radios) > 1:
        raise ValueError(
            "the power stage's graph needs a link budget, and radios that are not pooled"
        )
    return graph.mean_rate, graph.max_rate


@entry
def steer(handle: Handle, ends: Array, commodity: Array, outputs: Array, unit: float) -> None:
    """Set each scheduled link's power to e^output times full power, and at most to full power."""
    offers, row = handle.state.offers, 0
    for offer in range(offers.size[0]):
        if offers.scheduled[offer]:
            power = bounded_exp(min(outputs[0, row], 0.0))
            handle.state.steering.power_scale[offers.link[offer]] = power
            row += 1


def decibels_of(links: int, rows: Rows, outputs: Array) -> Array:
    """Return what a power stage returns for these outputs: each link's power in dB, shape (L,)."""
    decibels = np.zeros(links)
    decibels[rows.link] = 10 / np.log(10) * outputs[0].clip(-30, 0)
    return decibels


@entry
def rows_of(handle: Handle, given: tuple) -> Rows:
    """Return this slot's nodes with all of `FEATURES["power"]`. `given` comes from `inputs`."""
    state, (rate_unit, bias_unit) = handle.state, given
    count = 0
    for offer in range(state.offers.size[0]):
        count += state.offers.scheduled[offer]
    rows, headroom = new_rows(_COUNT, count), np.empty(count)
    _describe_links(state, rate_unit, bias_unit, rows, headroom)
    take_logs(rows.features, _COUNT)
    describe_interference(gains_between(state, rows), headroom, np.ones(count), rows.features)
    return rows


@kernel
def _describe_links(
    state: State, rate_unit: float, bias_unit: float, rows: Rows, headroom: Array
) -> None:
    offers, channel, out, row = state.offers, state.channel, rows.features, 0
    for offer in range(offers.size[0]):
        if not offers.scheduled[offer]:
            continue
        link, packets = offers.link[offer], offers.packets[offer]
        rows.ends[0, row], rows.ends[1, row] = state.links.sender[link], state.links.receiver[link]
        rows.link[row], rows.commodity[row] = link, offers.commodity[offer]
        rows.weight[row] = min(max(offers.weight[offer] / (rate_unit * bias_unit), 1e-15), 1e15)
        budget, modality = channel.budget, channel.modality[0, link]
        snr = faded_snr(channel, 0, link, state.clock[NOW] // PHASES)
        headroom[row] = snr / threshold(budget, modality, packets)
        out[_AT.offer, row] = packets / rate_unit
        out[_AT.pressure, row] = min(offers.pressure[offer] / bias_unit, 1e30)
        out[_AT.rate, row] = channel.rate[link] / rate_unit
        out[_AT.headroom, row] = min(headroom[row], 1e30)
        out[_AT.excess_snr, row] = min(snr / (budget.needs[modality, 0] * budget.margin), 1e30)
        row += 1


@kernel
def gains_between(state: State, rows: Rows) -> Array:
    """Return the mean SNR of each scheduled link's sender at each other's receiver.

    Entry [i, j] is that of link j at link i. It is 0 where the two cannot disturb each other.
    """
    channel, layers, count = state.channel, state.links.layers, len(rows.link)
    gains = np.zeros((count, count))
    for row in range(count if channel.budget.interferes else 0):
        modality, target = channel.modality[0, rows.link[row]], rows.ends[1, row] // layers
        for other in range(count):
            if other != row and channel.modality[0, rows.link[other]] == modality:
                source = rows.ends[0, other] // layers
                gains[row, other] = mean_snr(channel.budget, modality, source, target)
    return gains


@kernel
def describe_interference(gains: Array, headroom: Array, powers: Array, out: Array) -> None:
    """Write the features `interference` and `harm`, if the other links use these `powers`."""
    for row in range(len(headroom)):
        out[_AT.interference, row], out[_AT.harm, row] = 1.0, _LEAST_HARM
    for row in range(len(headroom)):
        for other in range(len(headroom)):
            if gains[row, other]:
                out[_AT.interference, row] += gains[row, other] * powers[other]
                out[_AT.harm, other] += gains[row, other] / (headroom[row] * powers[row])
    take_logs(out[_AT.interference :], _AT.excess_snr - _AT.interference)
