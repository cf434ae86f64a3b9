"""Link rates in a slot."""

from functools import lru_cache

import numpy as np
from scipy.special import ndtri

from hetbp_gym.checks import Array
from hetbp_gym.sim.arrays import Channel, Links
from hetbp_gym.sim.compiled import inline, kernel
from hetbp_gym.sim.draws import random_bits

_NOISE_BITS = 16


@lru_cache(maxsize=8)
def noise_quantiles(std: float, clip: float) -> Array:
    """Equally likely values of the normal noise, clipped to ±clip."""
    levels = (np.arange(2**_NOISE_BITS) + 0.5) / 2**_NOISE_BITS
    return np.clip(std * ndtri(levels), -clip, clip).astype(np.float32)


@inline
def radio_rate(channel: Channel, radio: int, link: int, slot: int) -> int:
    """r̀_e(t): the long-term rate plus noise, rounded, at least 0."""
    quantile = random_bits(channel.key[radio, link], slot) >> np.uint64(64 - _NOISE_BITS)
    return int(max(channel.mean[radio, link] + channel.noise[quantile] + 0.5, 0.0))


@inline
def draw_rates(links: Links, channel: Channel, subnode: int, slot: int) -> None:
    """Draw the rates of a subnode's outgoing links, and their mean r̀_ev(t) of equation (4)."""
    if channel.drawn_in[subnode] == slot:
        return
    channel.drawn_in[subnode] = slot
    first, end = links.first[subnode], links.first[subnode + 1]
    total = 0
    for link in range(first, end):
        rate = radio_rate(channel, 0, link, slot)
        channel.rate[link] = rate
        total += rate
    for radio in range(1, len(channel.mean)):
        for link in range(first, end):
            rate = radio_rate(channel, radio, link, slot)
            channel.rate[link] += rate
            total += rate
    channel.virtual_rate[subnode] = int(total / (end - first)) if end > first else 0


@kernel
def draw_all_rates(links: Links, channel: Channel, slot: int) -> None:
    for subnode in range(len(channel.drawn_in)):
        draw_rates(links, channel, subnode, slot)
