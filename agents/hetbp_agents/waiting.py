"""Limits on how long a shipped agent may hold packets back.

An agent can silence a link, in order to wait for a better slot or for more packets to send at once.
It learned this on busy networks, where both come soon. On a quiet network, neither may ever come.
The functions here change the outputs, (outputs, nodes), in place.
"""

import numpy as np

from hetbp_gym.checks import Array
from hetbp_gym.toolkit import SPECS, ShownRows, Simulation, feature_names

_LONGEST_IDLE_WAIT = 20  # slots
_LONGEST_WAIT = 1024  # longer than any episode of training or of the suite


def end_idle_waits(control: str, sight: ShownRows, outputs: Array) -> None:
    """If every node is silenced, release those whose packets have waited 20 slots or more."""
    gates = _gates(control, outputs)
    if len(gates) and gates.max() <= -1:
        gates[_ages(control, sight) >= _LONGEST_IDLE_WAIT] = 0


def end_long_waits(control: str, simulation: Simulation, sight: ShownRows, outputs: Array) -> None:
    """Release a queue whose nodes are all silenced, once it has waited 1,024 slots."""
    gates, rows = _gates(control, outputs), sight.rows
    if len(gates) and simulation.slot >= _LONGEST_WAIT:
        device = simulation.graph.link_source[rows.link]
        queue = device * len(simulation.scenario.destinations) + rows.commodity
        silenced = ~np.isin(queue, queue[gates > -1])
        gates[silenced & (_ages(control, sight) >= _LONGEST_WAIT)] = 0


def _gates(control: str, outputs: Array) -> Array:
    """Return a view of the output that silences nodes, or an empty array if there is none."""
    gate = SPECS[control].gate
    return outputs[gate] if gate is not None and gate < len(outputs) else np.zeros(0)


def _ages(control: str, sight: ShownRows) -> Array:
    """Return each node's age in slots, by inverting the feature log((3 + age) / 10)."""
    return np.rint(10 * np.exp(sight.rows.features[feature_names(control).index("age")]) - 3)
