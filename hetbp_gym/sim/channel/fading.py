"""Each link's rate in a slot, from a fading model, a link budget or a recording."""

from functools import lru_cache

import numpy as np
from scipy.special import ndtri

from hetbp_gym.checks import Array
from hetbp_gym.compiling import call, inline, kernel, linked
from hetbp_gym.sim.channel.budget import fading_gain, rate_at
from hetbp_gym.sim.channel.draws import random_bits
from hetbp_gym.sim.data.layout import BUDGET, DRAW_RATES, MEAN_KEEPING, Channel, State, during

_BITS = 12
_LEVELS = 2**_BITS


@lru_cache(maxsize=8)
def noise_quantiles(std: float, clip: float) -> Array:
    """Return equally likely values of the normal noise, clipped to ±`clip`, with shape (2, 4096).

    A draw reads the first table, which is small enough for the processor's fastest cache. If it
    hits the lowest or the highest entry, it reads the second table, which subdivides those two so
    that the tails reach 5.3 standard deviations.
    """
    body = (np.arange(_LEVELS) + 0.5) / _LEVELS
    tails = np.where(body < 0.5, 2 * body / _LEVELS, 1 - 2 * (1 - body) / _LEVELS)
    return np.clip(std * ndtri([body, tails]), -clip, clip).astype(np.float32)


@inline
def _noise(quantiles: Array, bits: np.uint64) -> float:
    level = np.int64(bits >> np.uint64(64 - _BITS))
    noise = quantiles[0, level]
    if (level + 1) & (_LEVELS - 1) < 2:  # the lowest level or the highest
        noise = quantiles[1, np.int64(bits) & (_LEVELS - 1)]
    return noise


@inline
def _faded_rate(quantiles: Array, key: np.uint64, mean: float, slot: int) -> int:
    """Return the paper's r̀_e(t): the long-term rate plus noise, rounded and at least 0."""
    return int(max(mean + _noise(quantiles, random_bits(key, slot)) + 0.5, 0.0))


@inline
def _mean_keeping_rate(quantiles: Array, key: np.uint64, mean: float, slot: int) -> int:
    """Return a rate that averages `mean`: clip the noise to ±`mean`, and round at random."""
    bits, mean = random_bits(key, slot), max(mean, 0.0)
    rounding = ((bits >> np.uint64(_BITS)) & np.uint64(2**32 - 1)) * 2.0**-32
    return int(mean + min(max(_noise(quantiles, bits), -mean), mean) + rounding)


@inline
def _budget_rate(channel: Channel, radio: int, link: int, slot: int) -> int:
    modality = channel.modality[radio, link]
    gain = fading_gain(channel, radio, link, slot)
    return rate_at(channel.budget, modality, channel.budget.snr[radio, link] * gain)


@kernel
def radio_rate(channel: Channel, radio: int, link: int, slot: int) -> int:
    """Return the packets that one radio of a link can carry in `slot`, under any channel model."""
    start, length = channel.recording[radio, link, 0], channel.recording[radio, link, 1]
    if length:
        return channel.recorded[start + slot % length]
    if channel.model == BUDGET:
        return _budget_rate(channel, radio, link, slot)
    key = channel.former_key[radio, link] if slot == channel.fork_slot else channel.key[radio, link]
    if channel.model == MEAN_KEEPING:
        return _mean_keeping_rate(channel.noise, key, channel.mean[radio, link], slot)
    return _faded_rate(channel.noise, key, channel.mean[radio, link], slot)


@inline
def draw_links(state: State, first: int, end: int, slot: int) -> int:
    """Draw the rates of links `first` to `end - 1`, and return their sum."""
    channel, total = state.channel, 0
    keys, means, quantiles, rates = channel.key, channel.mean, channel.noise, channel.rate
    if state.program[DRAW_RATES, 0]:
        call(state.program[DRAW_RATES, 0], (state, first, end, slot))
        for link in range(first, end):
            total += rates[link]
        return total
    for link in range(first, end):
        rate = rates[link] = _faded_rate(quantiles, keys[0, link], means[0, link], slot)
        total += rate
    return total


@linked(during(DRAW_RATES))
def draw_by_budget(state: State, first: int, end: int, slot: int) -> None:
    """Draw rates under a link budget, where each link has one radio and none has a recording."""
    channel = state.channel
    for link in range(first, end):
        channel.rate[link] = _budget_rate(channel, 0, link, slot)


@linked(during(DRAW_RATES))
def draw_any_links(state: State, first: int, end: int, slot: int) -> None:
    """Draw rates in the general case, adding up the radios of each link."""
    channel = state.channel
    for link in range(first, end):
        rate = 0
        for radio in range(len(channel.mean)):
            rate += radio_rate(channel, radio, link, slot)
        channel.rate[link] = rate


@inline
def draw_rates(state: State, subnode: int, slot: int) -> None:
    """Draw the rates of a subnode's outgoing links, and their mean r̀_ev(t) of equation (4)."""
    channel = state.channel
    if channel.drawn_in[subnode] != slot:
        channel.drawn_in[subnode] = slot
        first, end = state.links.first[subnode], state.links.first[subnode + 1]
        total = draw_links(state, first, end, slot) + channel.remainder[subnode]
        channel.virtual_rate[subnode] = int(total / (end - first)) if end > first else 0


@kernel
def draw_all_rates(state: State, slot: int) -> None:
    """Draw the rates of all links that have not yet been drawn in this slot."""
    for subnode in range(len(state.channel.drawn_in)):
        draw_rates(state, subnode, slot)
