"""Random numbers as pure functions of a key and a counter.

No draw depends on an earlier one, so policies meet the same packets and the same channel
whatever they ask for, and in whichever order.
"""

import math

import numpy as np

from hetbp_gym.compiling import inline
from hetbp_gym.scenario.seeds import splitmix

# A larger Poisson mean is drawn as a sum of parts, to keep exp(-mean) far from underflow.
_LARGEST_PART = 64.0


random_bits = inline(splitmix)


@inline
def uniform(key: np.uint64, counter: int) -> float:
    """Return draw number `counter` of the stream `key`, uniform in [0, 1)."""
    return (random_bits(key, counter) >> np.uint64(11)) * 2.0**-53


@inline
def poisson(key: np.uint64, mean: float) -> int:
    """Return a Poisson draw from the stream `key`, by inverting the distribution function."""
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
