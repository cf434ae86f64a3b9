"""The exact transportation problem inside Stage V, by successive shortest paths.

Rows are commodities with a supply, columns are layers with room, and each packet moved earns a
gain of 0 or more. Gains are integers, so rounding cannot create a profitable cycle.
"""

from hetbp_gym.compiling import inline
from hetbp_gym.sim.data.layout import Transport


@inline
def solve_transport(problem: Transport, layers: int, rows: int) -> int:
    """Solve Stage V's problem (7) for one sending subnode, using up `supply` and `room`.

    It finds the moves of greatest total gain, and returns the number of rows that take part. Those
    rows are listed in `used`, and their moves are in `moved`, which must be all zero at the start.
    """
    room = used = 0
    exhausted = False
    for layer in range(layers):
        room += problem.room[layer]
        problem.first_choice[layer] = _best_row(problem, layer, rows * (problem.room[layer] > 0))
    while room > 0:
        _start_paths(problem, layers, rows)
        if exhausted:  # a row that still has supply would rather send a fresh packet
            _extend_paths(problem, layers, used)
        end = best = 0
        for layer in range(layers):
            gain = problem.path_gain[layer] * (problem.room[layer] > 0)
            end = layer if gain > best else end
            best = max(best, gain)
        if best == 0:
            break
        row, packets = _augment(problem, end)
        room -= packets
        exhausted |= problem.supply[row] == 0
        is_new = True
        for index in range(used):
            is_new &= problem.used[index] != row
        problem.used[used] = row
        used += is_new
    return used


@inline
def _best_row(problem: Transport, layer: int, rows: int) -> int:
    """The first row of highest positive gain that still has supply, or -1."""
    best, best_row = 0, -1
    for row in range(rows):
        gain = problem.gain[layer, row] * (problem.supply[row] > 0)
        best_row = row if gain > best else best_row
        best = max(best, gain)
    return best_row


@inline
def _start_paths(problem: Transport, layers: int, rows: int) -> None:
    """The direct path into each layer. A path's gain of 0 means that there is none."""
    for layer in range(layers):
        row = problem.first_choice[layer]
        if row >= 0 and problem.supply[row] == 0:
            row = problem.first_choice[layer] = _best_row(problem, layer, rows)
        problem.path_gain[layer] = problem.gain[layer, max(row, 0)] * (row >= 0)
        problem.path_row[layer] = row
        problem.path_from[layer] = -1


@inline
def _extend_paths(problem: Transport, layers: int, used: int) -> None:
    """Bellman-Ford: a packet may enter a full layer by pushing another on to a different one."""
    improved = True
    while improved:
        improved = False
        for full in range(layers):
            if (problem.room[full] > 0) | (problem.path_gain[full] == 0):
                continue
            for index in range(used):
                row = problem.used[index]
                without = problem.path_gain[full] - problem.gain[full, row]
                for layer in range(layers):
                    gain = (without + problem.gain[layer, row]) * (problem.moved[full, row] > 0)
                    if gain > problem.path_gain[layer]:
                        problem.path_gain[layer] = gain
                        problem.path_row[layer] = row
                        problem.path_from[layer] = full
                        improved |= problem.room[layer] == 0


@inline
def _augment(problem: Transport, end: int) -> tuple[int, int]:
    """Fill the best path to layer `end`; return the row that it starts at, and its packets."""
    packets, layer = problem.room[end], end
    while problem.path_from[layer] >= 0:
        packets = min(packets, problem.moved[problem.path_from[layer], problem.path_row[layer]])
        layer = problem.path_from[layer]
    start = problem.path_row[layer]
    packets = min(packets, problem.supply[start])
    problem.supply[start] -= packets
    problem.moved[layer, start] += packets
    problem.room[end] -= packets
    layer = end
    while problem.path_from[layer] >= 0:
        problem.moved[layer, problem.path_row[layer]] += packets
        problem.moved[problem.path_from[layer], problem.path_row[layer]] -= packets
        layer = problem.path_from[layer]
    return start, packets
