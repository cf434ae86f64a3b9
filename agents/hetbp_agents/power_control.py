"""The shipped network of the power stage, which passes messages over the interference.

Each scheduled link proposes a power. It then learns what the others' proposals would do to it, and
revises its own with the same network. With the weights of an untrained network, this is the
iteration of Foschini and Miljanic, "A Simple Distributed Autonomous Power Control Algorithm and its
Convergence", 1993.
"""

import numpy as np

from hetbp_agents.architecture import Net
from hetbp_agents.inference import forward
from hetbp_agents.stages import LearnedStage
from hetbp_gym.checks import Array
from hetbp_gym.toolkit import Handle, Rows, ShownRows, Simulation, entry, feature_names, power

_HEADROOM, _EXCESS_SNR = map(feature_names("power").index, ("headroom", "excess_snr"))
_ROUNDING_ROOM = np.float32(0.01)  # the features' logarithms are approximate
_WEAKEST = -30.0  # as for any model's power


class LearnedPower(LearnedStage):
    """A power stage that revises its outputs, and limits how weak a signal may get."""

    def __init__(self, control: str, net: Net, weights: dict[str, Array], uniform: bool) -> None:
        super().__init__(control, net, weights, uniform)
        self.revisions = net.revisions

    def adjust(self, simulation: Simulation) -> None:
        """Compute the powers and apply them, in one compiled call."""
        _run_power(simulation.handle, self.layers, power.inputs(simulation), self.revisions)

    def _forward(self, simulation: Simulation, sight: ShownRows) -> Array:
        return _log_powers(simulation.handle, self.layers, sight.rows, self.revisions)

    def __repr__(self) -> str:
        return f"{super().__repr__()[:-1]}, revisions={self.revisions})"


@entry
def _run_power(handle: Handle, layers: tuple, given: tuple, revisions: int) -> None:
    rows = power.rows_of(handle, given)
    outputs = _log_powers(handle, layers, rows, revisions)
    power.steer(handle, rows.ends, rows.commodity, outputs, 1.0)


@entry
def _log_powers(handle: Handle, layers: tuple, rows: Rows, revisions: int) -> Array:
    """Return the logarithm of each link's share of full power, (1, links)."""
    features, gains = rows.features.copy(), power.gains_between(handle.state, rows)
    headroom, powers = np.empty((2, len(gains)))
    # Real receivers miss a frame that is too weak for any rate, whatever its SINR, as those of
    # ns-3 do. Only hiding from wardens is worth that risk.
    weakest = _ROUNDING_ROOM - features[_EXCESS_SNR]
    if len(handle.state.channel.snr_at_wardens):
        weakest[:] = _WEAKEST
    for revision in range(revisions + 1):
        if revision:
            power.describe_interference(gains, headroom, powers, features)
        outputs = forward(handle, layers, features, rows.ends, rows.weight)
        for row in range(len(gains)):
            outputs[0, row] = min(max(outputs[0, row], weakest[row]), 0.0)
            headroom[row], powers[row] = np.exp(features[_HEADROOM, row]), np.exp(outputs[0, row])
    return outputs
