"""One independent random stream for each purpose, all from a single seed."""

from enum import IntEnum

import numpy as np


class Stream(IntEnum):
    """The numbers are part of what a seed means: add new ones, never change one."""

    TOPOLOGY = 0
    FLOWS = 1
    ARRIVALS = 2
    FADING = 3
    FORWARDING = 4
    EPISODE = 5


def _sequence(seed: int, stream: Stream) -> np.random.SeedSequence:
    return np.random.SeedSequence(seed, spawn_key=(int(stream),))


def generator(seed: int, stream: Stream) -> np.random.Generator:
    return np.random.default_rng(_sequence(seed, stream))


def key(seed: int, stream: Stream) -> np.uint64:
    """A 64-bit key for draws that are a pure function of (key, item, slot)."""
    return _sequence(seed, stream).generate_state(1, np.uint64)[0]
