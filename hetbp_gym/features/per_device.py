"""The option `per_device`, which keeps only each device's heaviest offers as nodes."""

import numpy as np

from hetbp_gym.checks import Array
from hetbp_gym.compiling import entry
from hetbp_gym.features.rows import Rows, new_rows

OFFERS_SHOWN = 8


@entry
def heaviest_offers(ends: Array, weight: Array, layers: int, most: int) -> Array:
    """Return the indices of each device's `most` heaviest offers, by device and heaviest first."""
    shown, start, count = np.empty(len(weight) + 1, np.int64), 0, 0
    for row in range(len(weight)):
        if row > 0 and ends[0, row] // layers != ends[0, row - 1] // layers:
            start = count
        place = count
        while place > start and weight[shown[place - 1]] < weight[row]:
            shown[place] = shown[place - 1]
            place -= 1
        shown[place] = row
        count = min(count + 1, start + most)
    return shown[:count]


@entry
def narrowed(
    shown: Array, features: Array, ends: Array, weight: Array, link: Array, commodity: Array
) -> Rows:
    """Return the nodes with the indices `shown`. The other arguments are the fields of `Rows`."""
    rows = new_rows(len(features), len(shown))
    for feature in range(len(features)):
        source, target = features[feature], rows.features[feature]
        for place in range(np.uint64(len(shown))):  # unsigned, so not tested for a negative index
            target[place] = source[np.uint64(shown[place])]
    for place, row in enumerate(shown):
        rows.ends[0, place], rows.ends[1, place] = ends[0, row], ends[1, row]
        rows.weight[place], rows.link[place] = weight[row], link[row]
        rows.commodity[place] = commodity[row]
    return rows


@entry
def widened(outputs: Array, shown: Array, ends: Array, layers: int, devices: int) -> Array:
    """Extend the (outputs, shown) `outputs` to all offers.

    An offer that was not shown gets the lowest output of its device, so that it never overtakes one
    that was.
    """
    wide = np.empty((len(outputs), ends.shape[1]), np.float32)
    for output in range(len(outputs)):
        lowest = np.full(devices, np.inf, np.float32)
        for place, row in enumerate(shown):
            device = ends[0, row] // layers
            lowest[device] = min(lowest[device], outputs[output, place])
        for row in range(ends.shape[1]):
            wide[output, row] = lowest[ends[0, row] // layers]
        for place, row in enumerate(shown):
            wide[output, row] = outputs[output, place]
    return wide
