"""A choice of what to see of a stage."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from hetbp_gym import checks
from hetbp_gym.checks import Array
from hetbp_gym.features import bias, per_device
from hetbp_gym.features.catalogue import Choice, choose, feature_names, most_knowing, offered
from hetbp_gym.features.rows import Rows, new_rows
from hetbp_gym.features.stage_graph import StageGraph, joined
from hetbp_gym.features.stage_specs import SPECS
from hetbp_gym.features.surroundings import surroundings
from hetbp_gym.features.tasks import with_task_features
from hetbp_gym.sim.driver.simulation import Simulation
from hetbp_gym.sim.driver.slot_state import SlotState, simulation_of

_MOST_RIVALS = 256


class ShownRows(NamedTuple):
    """What a view shows of one episode."""

    rows: Rows
    whole: Rows  # all the stage's rows
    shown: Array | None  # the place of `rows` among those; None if they are the same


class StageView:
    """Turns a `SlotState`, or several, into the `StageGraph` of one stage.

    - `control`: "bias", "modality", "routing", "scheduler" or "joint".
    - `features`: names from `FEATURES` or `TASK_FEATURES`, your own `Feature`s, and sets such as
      "raw", "local" (the default) and "urgency".
    - `rivals`: each row hears this many of the heaviest rows that it conflicts with.
    - `per_device`: for the scheduler, only each device's heaviest offers, which hear only each
      other.
    - `hetero`: also gather subnodes, devices and queues, for `StageGraph.to_hetero`.
    - `interferers`: under SINR, an offer also hears this many of the loudest offers that it does
      not conflict with.

    A bias with one of `COMMODITY_FEATURES` is `per_commodity`: it has a row for each commodity on
    each link.
    """

    # A view that an earlier release pickled, as in a saved SB3 model, may lack these.
    hetero = per_commodity = _of_tasks = False
    interferers = 0

    def __init__(
        self,
        control: str = "scheduler",
        features: Choice = None,
        rivals: int = 6,
        per_device: int | None = None,
        hetero: bool = False,
        interferers: int = 0,
    ) -> None:
        if hetero and per_device is not None:
            raise ValueError("a device's compact view has no heterogeneous graph")
        if hetero:
            self.hetero = True
        self.features = choose(control, features)
        self.control = control
        self.rivals = checks.whole("rivals", rivals, 0, _MOST_RIVALS)
        self.per_device = per_device
        if per_device is not None:
            checks.whole("the offers shown for each device", per_device, 1, _MOST_RIVALS)
            if control != "scheduler":
                raise ValueError(f"a device's compact view is of the scheduler, not the {control}")
        if checks.whole("interferers", interferers, 0, _MOST_RIVALS):
            if control not in ("scheduler", "joint") or per_device is not None:
                raise ValueError("interferers are for the whole view of a scheduler or joint stage")
            self.interferers = interferers
        self.names = tuple(feature.name for feature in self.features)
        built_in = list(offered(control))
        self.columns = np.array(
            [-1 if f.function else built_in.index(f.name) for f in self.features]
        )
        if (self.columns >= len(feature_names(control))).any():
            setattr(self, "per_commodity" if control == "bias" else "_of_tasks", True)
        self._own = [(c, f) for c, f in enumerate(self.features) if f.function is not None]

    @property
    def knows(self) -> str:
        """What a device must know for these features: "local", "flows" or "global"."""
        return most_knowing(feature.knows for feature in self.features)

    def __call__(self, states: SlotState | Sequence[SlotState]) -> StageGraph:
        listed: Any = states if isinstance(states, list | tuple) and states else [states]
        simulations = [simulation_of(state) for state in listed]
        return self.graph(simulations, [self.look(each) for each in simulations])

    def __repr__(self) -> str:
        return f"StageView({self.control!r}, {list(self.names)})"

    def look(self, simulation: Simulation) -> ShownRows:
        if simulation.plan.routes is not None:
            raise ValueError("a policy that forwards by a table has no pressures, so no features")
        if self.control != "bias" and simulation.plan.is_joint != (self.control == "joint"):
            raise ValueError(f"this episode's policy has no {self.control} stage to show")
        if simulation.position == simulation.end:
            rows = new_rows(len(offered(self.control)), 0)
            return ShownRows(rows, rows, None)
        if (kernels := SPECS[self.control].rows) is bias:
            whole = bias.describe(simulation, self.names)
            whole = bias.for_each_commodity(simulation, whole) if self.per_commodity else whole
        else:
            whole = kernels.rows_of(simulation.handle, kernels.inputs(simulation))
            whole = with_task_features(simulation, whole) if self._of_tasks else whole
        if self.per_device is None:
            return ShownRows(whole, whole, None)
        layers = simulation.graph.num_layers
        shown = per_device.heaviest_offers(whole.ends, whole.weight, layers, self.per_device)
        return ShownRows(per_device.narrowed(shown, *whole), whole, shown)

    def graph(self, simulations: Sequence[Simulation], sights: Sequence[ShownRows]) -> StageGraph:
        graphs = tuple(simulation.graph for simulation in simulations)
        parts = [sight.rows for sight in sights]
        graph = joined(parts, graphs, self.columns, self.rivals, self.per_device is not None)
        if self.hetero:
            graph = replace(graph, surroundings=surroundings(simulations, parts))
        if self.interferers or self.per_commodity:
            graph = replace(
                graph, _most_interferers=self.interferers, _per_commodity=self.per_commodity
            )
        if self._own:
            for simulation, rows, start in zip(simulations, parts, graph.ptr, strict=False):
                self._add_own(simulation, rows, graph.x[start : start + len(rows.weight)])
        return graph

    def _add_own(self, simulation: Simulation, rows: Rows, x: Array) -> None:
        if len(x) == 0:
            return
        state = SlotState(simulation)
        # Copies, since compiled code trusts the originals.
        copies = Rows(*(part.copy() for part in rows))._replace(ends=rows.ends.astype(np.int64))
        memories = simulation.memories
        memories.register([feature.function for _, feature in self._own])
        for column, feature in self._own:
            with memories.draws:
                values = memories.own(feature.function)(state, copies)
            values = checks.finite_array(f"the feature {feature.name!r}", values, (len(x),))
            x[:, column] = values.astype(float).clip(-1e30, 1e30)

    def for_all_rows(self, simulation: Simulation, sight: ShownRows, outputs: Array) -> Array:
        """(outputs, n) float32 for the rows shown, as the same for all the stage's rows."""
        if sight.shown is None:
            return outputs
        graph, ends = simulation.graph, sight.whole.ends
        return per_device.widened(outputs, sight.shown, ends, graph.num_layers, graph.num_devices)

    def steer(self, simulation: Simulation, sight: ShownRows, outputs: Array) -> None:
        """Apply finite, contiguous (outputs, n) float32 to the stage that is about to run."""
        outputs = self.for_all_rows(simulation, sight, outputs)
        if self.control == "bias":
            simulation.bias_scale = bias.scale_of(outputs)
        else:
            spec = SPECS[self.control]
            rows, unit = sight.whole, simulation.graph.mean_rate
            spec.rows.steer(simulation.handle, rows.ends, rows.commodity, outputs, unit)
