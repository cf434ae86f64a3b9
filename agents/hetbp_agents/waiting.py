"""Limits on how long a shipped agent may hold packets back.

An agent can silence a link, to wait for a better slot or for more packets to send at once. It
learned that on busy networks, where both come soon. On a quiet one, neither may ever come.
"""

import numpy as np

from hetbp_gym.checks import Array
from hetbp_gym.toolkit import ShownRows, Simulation, feature_names

_GATE = {"scheduler": 1, "joint": 3}  # the output that silences a link when it is -1 or less
_LONGEST_IDLE_WAIT = 20  # slots
_LONGEST_WAIT = 1024  # longer than any episode of training or of the suite


def end_idle_waits(control: str, sight: ShownRows, outputs: Array) -> None:
    """If `outputs` silence the whole network, let the packets go that have waited for long."""
    gates = _gates(control, outputs)
    if len(gates) and gates.max() <= -1:
        gates[_ages(control, sight) >= _LONGEST_IDLE_WAIT] = 0


def end_long_waits(simulation: Simulation, sight: ShownRows, outputs: Array) -> None:
    """Under joint control, let a very old queue go if `outputs` silence all of its links."""
    gates, rows = _gates("joint", outputs), sight.rows
    if len(gates) and simulation.slot >= _LONGEST_WAIT:
        device = simulation.graph.link_source[rows.link]
        queue = device * len(simulation.scenario.destinations) + rows.commodity
        silenced = ~np.isin(queue, queue[gates > -1])
        gates[silenced & (_ages("joint", sight) >= _LONGEST_WAIT)] = 0


def _gates(control: str, outputs: Array) -> Array:
    """A view into (outputs, n); empty for a network without that output."""
    return outputs[_GATE[control]] if len(outputs) > _GATE[control] else np.zeros(0)


def _ages(control: str, sight: ShownRows) -> Array:
    """In slots, from the feature log((3 + age) / 10)."""
    return np.rint(10 * np.exp(sight.rows.features[feature_names(control).index("age")]) - 3)
