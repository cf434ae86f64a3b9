"""One independent random stream for each purpose, all from a single seed."""

from enum import IntEnum
from typing import Any

import numpy as np

from hetbp_gym.checks import Array

# Training draws its seeds from this range. Test seeds and seeds typed by hand lie below it, and
# validation seeds above it, so the three sets never overlap.
TRAINING_SEEDS = (2**40, 2**53)

_STRIDE = np.uint64(0x9E3779B97F4A7C15)
_FIRST_FACTOR = np.uint64(0xBF58476D1CE4E5B9)
_SECOND_FACTOR = np.uint64(0x94D049BB133111EB)


class Stream(IntEnum):
    """The purposes that have their own random stream.

    Changing a number would change every seeded result, so only add new ones.
    """

    TOPOLOGY = 0
    FLOWS = 1
    ARRIVALS = 2
    FADING = 3
    FORWARDING = 4
    EPISODE = 5
    MOBILITY = 6
    NEW_LINKS = 7
    LINK_FAILURES = 8
    DEVICE_FAILURES = 9
    SPELLS = 10
    SHADOWING = 11
    CONTENTION = 12
    FORK = 13
    RECEPTION = 14
    POLICY = 100  # the global generators, while a user's stage runs


def _sequence(seed: int, stream: Stream, *parts: int) -> np.random.SeedSequence:
    return np.random.SeedSequence(seed, spawn_key=(int(stream), *parts))


def generator(seed: int, stream: Stream, *parts: int) -> np.random.Generator:
    """Return a NumPy generator for one purpose, independent of the seed's other streams.

    `parts`, such as a slot, divide the stream into further independent ones.
    """
    return np.random.default_rng(_sequence(seed, stream, *parts))


def key(seed: int, stream: Stream) -> np.uint64:
    """Return a 64-bit key for draws that are a pure function of (key, item, slot)."""
    return _sequence(seed, stream).generate_state(1, np.uint64)[0]


def branch(seed: int, choice: int) -> int:
    """Return the seed of a fork, independent of `seed` and `choice` even if those are equal."""
    words = np.random.SeedSequence(seed, spawn_key=(Stream.FORK, choice)).generate_state(4)
    return int.from_bytes(words.astype("<u4").tobytes(), "little")


def splitmix(key: Any, counter: Any) -> Any:
    """Return output number `counter` of the SplitMix64 generator that starts at `key`."""
    value = key + np.uint64(counter) * _STRIDE
    value = (value ^ (value >> np.uint64(30))) * _FIRST_FACTOR
    value = (value ^ (value >> np.uint64(27))) * _SECOND_FACTOR
    return value ^ (value >> np.uint64(31))


def stream_keys(key: np.uint64, items: Array) -> Array:
    """Return a key for each of the numbered `items`, which starts that item's own stream."""
    return splitmix(key, items.astype(np.uint64))
