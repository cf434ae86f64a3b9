"""The exact transportation problem inside Stage V, by successive shortest paths.

Rows are commodities with a supply, columns are layers with room, and each packet moved earns a
gain. Gains are integers, so rounding cannot create a profitable cycle.
"""

from hetbp_gym.sim.arrays import Transport
from hetbp_gym.sim.compiled import inline

_NO_PATH = -(2**62)


@inline
def solve_transport(problem: Transport, rows: int) -> None:
    """Fill `moved` for the most total gain. This uses up `supply` and `room`."""
    layers = len(problem.room)
    unmoved = 0
    for row in range(rows):
        unmoved += problem.supply[row]
        for layer in range(layers):
            problem.moved[row, layer] = 0
    any_full = False
    while unmoved > 0:
        _start_paths(problem, rows)
        if any_full:
            _extend_paths(problem, rows)
        end, best = -1, 0
        for layer in range(layers):
            if problem.room[layer] > 0 and problem.path_gain[layer] > best:
                end, best = layer, problem.path_gain[layer]
        if end < 0:
            return
        unmoved -= _augment(problem, end)
        any_full |= problem.room[end] == 0


@inline
def _start_paths(problem: Transport, rows: int) -> None:
    """For each layer, the best commodity that still has supply."""
    for layer in range(len(problem.room)):
        best, best_row = _NO_PATH, 0
        for row in range(rows):
            gain = problem.gain[row, layer] if problem.supply[row] > 0 else 0
            if gain > best:
                best, best_row = gain, row
        problem.path_gain[layer] = best if best > 0 else _NO_PATH
        problem.path_row[layer] = best_row
        problem.path_from[layer] = -1


@inline
def _extend_paths(problem: Transport, rows: int) -> None:
    """Bellman-Ford: a packet may enter a full layer by pushing another on to a different one."""
    improved = True
    while improved:
        improved = False
        for full in range(len(problem.room)):
            if problem.room[full] > 0 or problem.path_gain[full] == _NO_PATH:
                continue
            for row in range(rows):
                if problem.moved[row, full] == 0:
                    continue
                without = problem.path_gain[full] - problem.gain[row, full]
                for layer in range(len(problem.room)):
                    gain = problem.gain[row, layer]
                    if gain > 0 and without + gain > problem.path_gain[layer]:
                        problem.path_gain[layer] = without + gain
                        problem.path_row[layer] = row
                        problem.path_from[layer] = full
                        improved = True


@inline
def _augment(problem: Transport, end: int) -> int:
    """Push as many packets as the best path to layer `end` takes, and return that number."""
    packets, layer = problem.room[end], end
    while problem.path_from[layer] >= 0:
        packets = min(packets, problem.moved[problem.path_row[layer], problem.path_from[layer]])
        layer = problem.path_from[layer]
    packets = min(packets, problem.supply[problem.path_row[layer]])
    problem.supply[problem.path_row[layer]] -= packets
    problem.room[end] -= packets
    layer = end
    while layer >= 0:
        row, previous = problem.path_row[layer], problem.path_from[layer]
        problem.moved[row, layer] += packets
        if previous >= 0:
            problem.moved[row, previous] -= packets
        layer = previous
    return packets
