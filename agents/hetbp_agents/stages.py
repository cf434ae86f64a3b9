"""The shipped agents' stages: a `ModelStage` whose network runs in compiled code."""

import hashlib
from collections.abc import Sequence
from types import MappingProxyType

import numpy as np

import hetbp_gym as hb
from hetbp_agents.architecture import ALL_INPUTS, LARGEST_OUTPUT, Net
from hetbp_agents.inference import IN_ONE_CALL, Layers, forward
from hetbp_agents.traits import TRAITS, WITH_UNIT
from hetbp_agents.waiting import end_idle_waits, end_long_waits
from hetbp_gym.checks import Array, frozen
from hetbp_gym.toolkit import SPECS, UNIFORM, ShownRows, Simulation, offered


class LearnedStage(hb.ModelStage):
    """One stage of a shipped network, which runs in compiled code.

    If `uniform` is true, a bias's load features assume equal traffic between all pairs of devices,
    and do not use the scenario's flows.
    """

    batched = False

    def __init__(self, control: str, net: Net, weights: dict[str, Array], uniform: bool) -> None:
        known = tuple(offered(control))
        names = [
            UNIFORM + name if uniform and UNIFORM + name in known else name
            for name in ALL_INPUTS[control]
        ]
        seen = [names[ALL_INPUTS[control].index(name)] for name in net.features]
        # Equal traffic between all pairs has no bursts, so that feature is then a constant.
        self._constant = ALL_INPUTS["bias"].index("burstiness") if uniform else None
        if uniform:
            seen = [name for name in seen if name != "burstiness"] or ["rate"]
        # An input that has a unit gets the feature without one, so that any unit gives one result.
        self._rows = [known.index(WITH_UNIT[n].unit_free if n in WITH_UNIT else n) for n in names]
        self._costs = [WITH_UNIT[name] for name in seen if name in WITH_UNIT]
        self._weights = {name: frozen(array, np.float32) for name, array in weights.items()}
        self.layers = tuple(_layers(net, weights, ALL_INPUTS[control]))
        view = hb.StageView(control, seen, per_device=net.per_device)
        super().__init__(view, self._not_a_function, optional=TRAITS[control].needs_link_budget)

    @property
    def weights(self) -> MappingProxyType[str, Array]:
        """The read-only parameters, by their names in `networks.LinkNet`."""
        return MappingProxyType(self._weights)

    @staticmethod
    def _not_a_function(graph: hb.StageGraph) -> None:
        raise ValueError("a shipped network runs on a state: call stage.outputs(state)")

    def adjust(self, simulation: Simulation) -> None:
        """Compute the outputs and apply them to the stage, in one compiled call where possible."""
        if self.view.per_device or (self._costs and self._sees_costs(simulation)):
            return super().adjust(simulation)
        run, inputs = IN_ONE_CALL[self.control], SPECS[self.control].rows.inputs
        run(simulation.handle, self.layers, inputs(simulation), simulation.graph.mean_rate)

    def _sees_costs(self, simulation: Simulation) -> bool:
        """Return whether the network reads a cost, such as energy, that varies in the episode.

        Otherwise that feature is 0, and the single compiled call, which lacks it, can be used.
        """
        return any(simulation.until_change.of(cost.varies, simulation) for cost in self._costs)

    def decide(self, simulations: Sequence[Simulation], sights: Sequence[ShownRows]) -> list[Array]:
        """Return the outputs, (outputs, nodes), for each episode."""
        return list(map(self._forward, simulations, sights))

    def _forward(self, simulation: Simulation, sight: ShownRows) -> Array:
        features, ends, weight, *_ = sight.rows
        if self.control == "bias" or self._costs:  # select the features it reads
            features = features[self._rows]
        if self.control == "bias":
            weight = np.ones_like(weight)
            if self._constant is not None:
                features[self._constant] = -1.0
        outputs = forward(simulation.handle, self.layers, features, ends, weight)
        if self.view.per_device:
            outputs = outputs.clip(-LARGEST_OUTPUT, LARGEST_OUTPUT)
        if self._sees_costs(simulation):  # holding packets back lowers the cost
            end_idle_waits(self.control, sight, outputs)
            end_long_waits(self.control, simulation, sight, outputs)
        return outputs

    def __repr__(self) -> str:
        digest = hashlib.sha256(b"".join(matrix.tobytes() for matrix in self.layers)).hexdigest()
        return f"LearnedStage({self.control}, {digest[:8]})"


def _layers(net: Net, weights: dict[str, Array], known: tuple[str, ...]) -> Layers:
    """Arrange the weights for the compiled forward pass.

    That pass receives all the features in `known`, so those that `net` does not use get zero
    weights.
    """
    chosen = [known.index(feature) for feature in net.features]

    def matrix(name: str, rows: int, inputs: int, columns: list[int] | None = None) -> Array:
        joined = np.zeros((rows, inputs + 1), np.float32)
        joined[:, columns or slice(-1)] = weights.get(f"{name}.weight", 0.0)
        joined[:, -1] = weights.get(f"{name}.bias", 0.0)
        return joined

    updates = np.zeros((net.rounds, net.hidden, 2 * net.hidden + 1), np.float32)
    for index in range(net.rounds):
        updates[index] = matrix(f"updates.{index}", net.hidden, 2 * net.hidden)
    return Layers(
        linear=matrix("linear", net.outputs, len(known), chosen),
        embed=matrix("embed", net.hidden, len(known), chosen),
        updates=updates,
        head=matrix("head", net.outputs, net.hidden),
    )
