"""Finding out whether a model's output for one episode depends on the others in its batch.

A probe calls the model on one episode of a batch alone, and compares the two outputs.
"""

from collections import Counter

import numpy as np

from hetbp_gym.checks import Array

_ROUNDING = 1e-4  # of the largest output; the order of sums changes with the size of a batch
_LONGEST_GAP = 128  # calls between two probes


def differ(together: Array, alone: Array) -> bool:
    """Return whether an episode's outputs in a batch and alone differ by more than rounding."""
    if together.shape != alone.shape:
        return True
    gap, size = (np.abs(each).max(initial=0) for each in (together - alone, together))
    return bool(gap > _ROUNDING * size)


class ProbeSchedule:
    """Chooses the calls of a model at which to probe it, and the episodes to probe.

    An episode's first graphs may be too small to show anything. So probes recur at doubling
    intervals, and whenever the batch has grown to twice the size of any that was probed.
    """

    def __init__(self) -> None:
        self._calls: Counter[bool] = Counter()  # by whether several episodes had nodes
        self._most_rows = self._probes = 0

    def episodes(self, ptr: Array) -> list[int]:
        """Return the episodes to probe at this call, given the batch's `StageGraph.ptr`."""
        bounds = ptr.tolist()
        if len(bounds) < 3 or not bounds[-1]:
            return []
        several = len(set(bounds)) > 2
        self._calls[several] = calls = self._calls[several] + 1
        if calls.bit_count() > 1 and calls % _LONGEST_GAP and bounds[-1] < 2 * self._most_rows:
            return []
        self._most_rows, self._probes = max(self._most_rows, bounds[-1]), self._probes + 1
        # The episodes take turns, since one may be unaffected, such as the one with a maximum.
        with_rows = np.flatnonzero(np.diff(ptr)).tolist()
        chosen = with_rows[-self._probes % len(with_rows)]
        return sorted({with_rows[0], with_rows[-1]}) if calls == 1 else [chosen]
