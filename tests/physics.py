"""The link budget in plain NumPy, from the manual's formulas: an oracle for the channel."""

from itertools import combinations

import numpy as np

MBPS, NEEDS_DB = [6.5, 13, 19.5, 26, 39, 52, 58.5, 65], [4, 7, 9, 12, 16, 20, 21, 22]
FREQUENCY_MHZ, BANDWIDTH_MHZ = [5180, 2437, 915], [20, 20, 2]


def ratio(decibels):
    return 10 ** (np.asarray(decibels) / 10)


def snr_over(metres, band):
    """At full power, without shadowing, as a plain ratio."""
    metres = np.maximum(metres, 1)
    loss = 20 * np.log10(metres * FREQUENCY_MHZ[band]) - 27.55
    loss += np.where(metres > 30, 15 * np.log10(metres / 30), 0)
    return ratio(20 - loss - (-174 + 10 * np.log10(BANDWIDTH_MHZ[band] * 1e6) + 10))


def gains(network):
    """(bands, N, N) for a network without shadowing."""
    metres = np.linalg.norm(network.positions[:, None] - network.positions, axis=2)
    return np.array([snr_over(metres, band) for band in range(3)])


def needed(band, packets):
    """The SINR of the slowest scheme that carries the packets."""
    carried = np.floor(np.multiply(MBPS, BANDWIDTH_MHZ[band] / 20) * 1e4 / 1600 + 1e-9)
    return ratio(NEEDS_DB)[np.searchsorted(carried, packets)]


def sinr(gain, senders, receivers, signal, power):
    """Of each of one band's transmissions. `signal` is its own SNR at full power."""
    heard = gain[np.ix_(senders, receivers)] * power[:, None]
    np.fill_diagonal(heard, 0)
    return power * signal / (1 + heard.sum(axis=0))


def least_powers(gain, senders, receivers, signal, need):
    """The least powers at which all succeed, or None if there are none up to full power."""
    coupling = gain[np.ix_(senders, receivers)].T * (need / signal)[:, None]
    np.fill_diagonal(coupling, 0)
    power = np.linalg.solve(np.eye(len(need)) - coupling, need / signal)
    return power if ((power > 0) & (power <= 1)).all() else None


def fits(rule, gain, senders, receivers, signal, need):
    """Whether one band's links may send together under a baseline's rule."""
    if rule == "least-power":
        return least_powers(gain, senders, receivers, signal, need) is not None
    everyone = np.arange(len(need))
    if rule == "any-power":
        pairs = map(list, combinations(everyone, 2))
        return all(
            least_powers(2 * gain, senders[g], receivers[g], signal[g], need[g]) is not None
            for g in pairs
        )
    groups, caution = [everyone], 1
    if rule == "sinr-pairwise":
        groups, caution = map(list, combinations(everyone, 2)), 2
    return all(
        (
            sinr(caution * gain, senders[g], receivers[g], signal[g], np.ones(len(g))) >= need[g]
        ).all()
        for g in groups
    )


def exposure(warden, positions, band, power):
    """Of one band in one slot, for senders at these positions."""
    heard = (power * snr_over(np.linalg.norm(positions - warden, axis=1), band)).sum()
    return np.log(1 + heard) - heard / (1 + heard)
