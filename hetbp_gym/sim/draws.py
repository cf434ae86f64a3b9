"""Random numbers as pure functions of a key and a counter (the SplitMix64 generator).

No draw depends on an earlier one, so policies meet the same packets and the same channel
whatever they ask for, and in whichever order.
"""

import math
from typing import Any

import numpy as np

from hetbp_gym.checks import Array
from hetbp_gym.sim.compiled import inline

_STRIDE = np.uint64(0x9E3779B97F4A7C15)
_FIRST_FACTOR = np.uint64(0xBF58476D1CE4E5B9)
_SECOND_FACTOR = np.uint64(0x94D049BB133111EB)

# A larger Poisson mean is drawn as a sum of parts, to keep exp(-mean) far from underflow.
_LARGEST_PART = 64.0


def _bits(key: Any, counter: Any) -> Any:
    value = key + np.uint64(counter) * _STRIDE
    value = (value ^ (value >> np.uint64(30))) * _FIRST_FACTOR
    value = (value ^ (value >> np.uint64(27))) * _SECOND_FACTOR
    return value ^ (value >> np.uint64(31))


random_bits = inline(_bits)


def stream_keys(key: np.uint64, items: Array) -> Array:
    """The key of each item's own stream."""
    return _bits(key, items.astype(np.uint64))


@inline
def uniform(key: np.uint64, counter: int) -> float:
    return (random_bits(key, counter) >> np.uint64(11)) * 2.0**-53


@inline
def poisson(key: np.uint64, mean: float) -> int:
    """A Poisson variate by inversion."""
    total = 0
    for part in range(math.ceil(mean / _LARGEST_PART)):
        share = min(_LARGEST_PART, mean - part * _LARGEST_PART)
        left = uniform(key, part)
        count, chance = 0, math.exp(-share)
        while left >= chance > 0.0:
            left -= chance
            count += 1
            chance *= share / count
        total += count
    return total
