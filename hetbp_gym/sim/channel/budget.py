"""A link budget during an episode: correlated fading, the resulting rates, and interference.

The manual's page "The radio model" has the equations. Here, ratios are plain and not in dB.
"""

import math
from functools import lru_cache

import numpy as np
from scipy.special import j0

from hetbp_gym.checks import Array
from hetbp_gym.compiling import Handle, entry, inline
from hetbp_gym.scenario import limits, seeds
from hetbp_gym.scenario.network import Network
from hetbp_gym.scenario.radio import SHADOWING_LEVELS, LinkBudget
from hetbp_gym.sim.channel.draws import random_bits
from hetbp_gym.sim.data.layout import Budget, Channel

_SINUSOIDS, _ROTATIONS = 16, 256
_LIGHT = 299_792_458.0
_MOST_DEVICES = limits.MAX_DEVICES
# The starting phase of each of a link's sinusoids is the link's key times one of these.
_SPREADERS = (seeds.stream_keys(np.uint64(1), np.arange(_SINUSOIDS)) | np.uint64(1)).astype(
    np.uint32
)
_WAVE_RMS = 2**14 * math.sqrt(8 / 15)


def budget_of(network: Network, radios: Array) -> Budget:
    """Return the arrays of the network's link budget, or a placeholder if it has none.

    `radios` has the network's link for each radio of each simulated link, with shape (K, L).
    """
    radio = network.radio
    if radio is None:
        return _NO_BUDGET
    positions, snr = network.located("a link budget"), np.zeros(network.num_links + 1)
    for layer, band in enumerate(radio.bands):
        own = np.flatnonzero(network.link_modality == layer)
        ends = network.link_source[own], network.link_target[own]
        snr[own] = _plain(radio.pair_snr_db(band, positions, *ends))
    return _without_links(radio)._replace(
        snr=snr[radios], interferes=radio.sinr, positions=positions / radio.breakpoint_m
    )


def _plain(decibels: Array | float) -> Array:
    """Convert decibels to a plain ratio of powers."""
    return np.power(10.0, np.divide(decibels, 10))


def _doppler(radio: LinkBudget) -> list[float]:
    """Return each band's largest Doppler shift, in cycles per millisecond."""
    return [1e3 * radio.speed_mps * band.frequency_mhz / _LIGHT for band in radio.bands]


@lru_cache(maxsize=2)
def correlations(radio: LinkBudget, slots: int) -> Array:
    """Return the scattered amplitude's autocorrelation by lag in slots, (modalities, slots + 1)."""
    return j0(2 * np.pi * radio.slot_ms * np.multiply.outer(_doppler(radio), np.arange(slots + 1)))


@lru_cache(maxsize=8)
def _without_links(radio: LinkBudget) -> Budget:
    """Return the part of a `Budget` that does not depend on the network."""
    most = max(len(band.schemes) for band in radio.bands)
    needs = np.full((len(radio.bands), most), np.inf)
    packets = np.zeros((len(radio.bands), most + 1), np.int32)
    for layer, band in enumerate(radio.bands):
        needs[layer, : len(band.schemes)] = _plain(band.schemes[:, 1])
        packets[layer, 1 : len(band.schemes) + 1] = radio.packets(band)
    # Evenly spaced angles of arrival, offset by one of the rotations, which a link's key selects.
    rotations = (np.arange(_ROTATIONS)[:, None] + 0.5) / _ROTATIONS
    shifts = np.cos(np.pi * (np.arange(_SINUSOIDS) + rotations) / _SINUSOIDS)
    turns = np.multiply.outer(_doppler(radio), shifts) * radio.slot_ms % 1
    scattered = {"rayleigh": 1.0, "rician": 1 / (1 + _plain(radio.rician_k_db)), "none": 0.0}
    return Budget(
        snr=np.zeros((0, 0)),
        needs=needs,
        packets=packets,
        margin=float(_plain(radio.margin_db)),
        turns=(turns * 2**32).astype(np.int64).astype(np.uint32),
        direct=math.sqrt(1 - scattered[radio.fading]),
        scattered=math.sqrt(scattered[radio.fading] / (2 * _SINUSOIDS)) / _WAVE_RMS,
        interferes=False,
        packet_errors=radio.errors == "packet",
        packet_bytes=radio.packet_bytes,
        slot_mj=_plain(np.array([band.power_dbm for band in radio.bands])) * radio.slot_ms / 1000,
        positions=np.zeros((0, 2)),
        nearest=1 / radio.breakpoint_m,
        at_breakpoint=_plain(np.array([radio.snr_db(b, radio.breakpoint_m) for b in radio.bands])),
        exponent=radio.exponent,
        shadowing=_plain(radio.shadowing_levels_db),
        shadowing_key=radio.shadowing_key,
        anchor=np.zeros((0, 0, 2)),
        memory=np.zeros((0, 0)),
    )


_NO_BUDGET = _without_links(LinkBudget())


@inline
def _wave(phase: np.uint32) -> np.int32:
    """Approximate 2^14 sin(2π phase / 2^32) by two parabolas.

    Integer arithmetic vectorises well, and only 0.15 % of the power falls into harmonics.
    """
    x = np.int32(np.int32(phase) >> 16)
    return np.int32(np.int32(x * np.int32(32768 - abs(x))) >> 14)


@inline
def _sinusoids(budget: Budget, modality: int, key: np.uint64, slot: int) -> tuple[float, float]:
    """Return the real and imaginary parts of a link's sum of sinusoids, not yet normalised."""
    turns, rotation = budget.turns, (key >> np.uint64(32)) % np.uint64(_ROTATIONS)
    own, time = np.uint32(key), np.uint32(slot)
    real = imaginary = np.int32(0)
    for index in range(turns.shape[2]):
        phase = np.uint32(own * _SPREADERS[index] + turns[modality, rotation, index] * time)
        real = np.int32(real + _wave(np.uint32(phase + np.uint32(2**30))))
        imaginary = np.int32(imaginary + _wave(phase))
    return float(real), float(imaginary)


@inline
def _amplitude(channel: Channel, radio: int, link: int, slot: int) -> tuple[float, float]:
    """Return the real and imaginary parts of a link's scattered amplitude, not yet normalised.

    After a fork, the amplitude must continue from its value at the fork, although the link has a
    new key. It is therefore new(t) + correlation(t − fork) × (old(fork) − new(fork)). For a normal
    process, this has exactly the distribution of the future given the value at the fork.
    """
    budget, modality = channel.budget, channel.modality[radio, link]
    real, imaginary = _sinusoids(budget, modality, channel.key[radio, link], slot)
    if channel.fork_slot >= 0:
        kept = budget.memory[modality, slot - channel.fork_slot]
        real += kept * budget.anchor[radio, link, 0]
        imaginary += kept * budget.anchor[radio, link, 1]
    return real, imaginary


@entry
def anchors(handle: Handle, keys: Array, slot: int) -> Array:
    """Return `Budget.anchor` for a fork in `slot` that uses the new `keys`, with shape (K, L, 2).

    It is each link's present amplitude minus the one that its new key gives for this slot.
    """
    channel = handle.state.channel
    gaps = np.empty((keys.shape[0], keys.shape[1], 2))
    for radio in range(keys.shape[0]):
        for link in range(keys.shape[1]):
            present = _amplitude(channel, radio, link, slot)
            new = _sinusoids(channel.budget, channel.modality[radio, link], keys[radio, link], slot)
            gaps[radio, link, 0], gaps[radio, link, 1] = present[0] - new[0], present[1] - new[1]
    return gaps


@inline
def fading_gain(channel: Channel, radio: int, link: int, slot: int) -> float:
    """Return the factor by which fading multiplies a link's received power. Its mean is 1."""
    budget = channel.budget
    if budget.scattered == 0.0:
        return 1.0
    real, imaginary = _amplitude(channel, radio, link, slot)
    return (budget.direct + budget.scattered * real) ** 2 + (budget.scattered * imaginary) ** 2


@inline
def faded_snr(channel: Channel, radio: int, link: int, slot: int) -> float:
    """Return a link's SNR in this slot at full power. A recorded rate takes the place of fading."""
    if channel.recording[radio, link, 1]:
        return channel.budget.snr[radio, link]
    return channel.budget.snr[radio, link] * fading_gain(channel, radio, link, slot)


@entry
def signal_levels(handle: Handle, packets: Array, slot: int) -> Array:
    """Return each link's SNR in this slot and the SINR that its `packets` need, shape (2, L)."""
    channel, levels = handle.state.channel, np.empty((2, len(packets)))
    for link in range(len(packets)):
        levels[0, link] = faded_snr(channel, 0, link, slot)
        levels[1, link] = threshold(channel.budget, channel.modality[0, link], packets[link])
    return levels


@inline
def rate_at(budget: Budget, modality: int, snr: float) -> int:
    """Return the packets per slot of the fastest scheme that leaves the margin at this SNR."""
    scheme, usable = 0, snr / budget.margin
    for index in range(budget.needs.shape[1]):
        scheme += usable >= budget.needs[modality, index]
    return budget.packets[modality, scheme]


@inline
def threshold(budget: Budget, modality: int, packets: float) -> float:
    """Return the SINR needed by the slowest scheme that carries `packets` in a slot."""
    needed = 0.0
    for index in range(budget.needs.shape[1]):
        if budget.packets[modality, index] < packets and budget.needs[modality, index] < math.inf:
            needed = budget.needs[modality, index]
    return needed


@inline
def mean_snr(budget: Budget, modality: int, one: int, other: int) -> float:
    """Return the SNR between any two devices, with shadowing but without fading."""
    x = budget.positions[one, 0] - budget.positions[other, 0]
    y = budget.positions[one, 1] - budget.positions[other, 1]
    square = max(x * x + y * y, budget.nearest**2)
    loss = square if square < 1.0 else square ** (budget.exponent / 2)
    bits = random_bits(budget.shadowing_key, min(one, other) * _MOST_DEVICES + max(one, other))
    return (
        budget.at_breakpoint[modality] * budget.shadowing[bits % np.uint64(SHADOWING_LEVELS)] / loss
    )
