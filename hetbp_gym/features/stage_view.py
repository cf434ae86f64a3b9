"""`StageView`, which builds a stage's observation graph from the state of a slot."""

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
from hetbp_gym.features.stage_specs import JOINED, SPECS
from hetbp_gym.features.surroundings import surroundings
from hetbp_gym.features.tasks import with_task_features
from hetbp_gym.sim.driver.simulation import Simulation
from hetbp_gym.sim.driver.slot_state import SlotState, simulation_of

_MOST_RIVALS = 256


class ShownRows(NamedTuple):
    """The nodes of one episode in one slot, before they are joined into a graph.

    Attributes:
        rows: The nodes that the model sees.
        whole: All the stage's nodes. These differ from `rows` only under `per_device`.
        shown: The indices of `rows` within `whole`, or `None` if the two are the same.
    """

    rows: Rows
    whole: Rows
    shown: Array | None


class StageView:
    """The choice of stage, features and edges that defines an observation graph.

    Call a view on a `SlotState` to get that state's `StageGraph`, or on a list of states to get one
    graph for all of them. Pass it to `ModelStage` to run a model on that graph in each slot. The
    manual's page "The graph that a model sees" explains the nodes and edges of each stage.

    Args:
        control: The stage: "bias", "modality", "routing", "scheduler", "joint" or "power".
        features: The columns of `x`: a name, or a list of names and `Feature` objects. A name is
            that of a built-in feature, or of a set such as "raw", "local", "flows" or "urgency".
            `None` means "local".
        rivals: The most conflict neighbours that a node has edges from, 0 to 256. The heaviest
            are chosen. Scheduled links have none, so the power stage takes its loudest interferers
            instead.
        per_device: For the scheduler or the power, keep only this many of each device's heaviest
            offers, 1 to 256, and join only offers of the same device. `None` keeps all offers.
        hetero: Whether to add nodes for the subnodes, devices and queues, which
            `StageGraph.to_hetero` needs. It cannot be combined with `per_device`.
        interferers: For the scheduler and joint control under SINR, the most interferers that a
            node also has edges from, 0 to 256. The loudest are chosen. It cannot be combined with
            `per_device`.

    Attributes:
        names: The names of the columns of `x`, in order, with each set expanded.
        per_commodity: Whether the graph has a node for each commodity on each link. That is so
            for a bias with any of `COMMODITY_FEATURES`.

    Raises:
        ValueError: If a feature is unknown or repeated, or the options do not go together.

    Example:
        >>> view = hb.StageView("scheduler", features=["offer", "pressure", "age"])
        >>> graphs = []
        >>> def scheduler(state):
        ...     graphs.append(view(state))
        ...     return state.lgs(state.weight)
        >>> result = hb.simulate(hb.random_scenario(10, slots=5), hb.Policy(scheduler=scheduler))
        >>> graphs[-1].x.shape  # (nodes, features)
        (4, 3)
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
            raise ValueError("the per-device view has no heterogeneous graph")
        if hetero:
            self.hetero = True
        self.features = choose(control, features)
        self.control = control
        self.rivals = checks.whole("rivals", rivals, 0, _MOST_RIVALS)
        self.per_device = per_device
        if per_device is not None:
            checks.whole("the offers shown for each device", per_device, 1, _MOST_RIVALS)
            if control not in ("scheduler", "power"):
                raise ValueError(
                    f"the per-device view is of the scheduler or the power, not the {control}"
                )
        if checks.whole("interferers", interferers, 0, _MOST_RIVALS):
            if control not in ("scheduler", "joint") or per_device is not None:
                raise ValueError(
                    "interferers= needs a scheduler or joint stage without per_device="
                )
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
        """What a device must know to compute these features: "local", "flows" or "global"."""
        return most_knowing(feature.knows for feature in self.features)

    @property
    def is_basic(self) -> bool:
        """Whether the graph has only features of `FEATURES`, and no nodes added or left out."""
        return not (self._own or self._of_tasks or self.hetero or self.per_device)

    def __call__(self, states: SlotState | Sequence[SlotState]) -> StageGraph:
        """Return the observation graph of a state, or the joined graph of several.

        Args:
            states: A `SlotState`, or a list of them. A state is valid only during its own slot.

        Returns:
            A `StageGraph` with one episode for each state.
        """
        listed: Any = states if isinstance(states, list | tuple) and states else [states]
        simulations = [simulation_of(state) for state in listed]
        return self.graph(simulations, [self.look(each) for each in simulations])

    def __repr__(self) -> str:
        return f"StageView({self.control!r}, {list(self.names)})"

    def look(self, simulation: Simulation) -> ShownRows:
        """Compute one episode's nodes and their built-in features.

        This is the first step of calling the view. It is meant for the package's own environments
        and trainers, as are `graph`, `for_all_rows` and `steer`.

        Args:
            simulation: The running episode, paused before the stage.

        Returns:
            The nodes. There are none once the episode has ended.

        Raises:
            ValueError: If the episode's policy does not have this stage.
        """
        plan, spec = simulation.plan, SPECS[self.control]
        if plan.routes is not None and not spec.follows_schedule:
            raise ValueError("a policy that forwards by a table has no pressures, so no features")
        if self.control in (JOINED if plan.is_joint else ("joint",)):
            raise ValueError(f"this episode's policy has no {self.control} stage to show")
        if simulation.position == simulation.end:
            rows = new_rows(len(offered(self.control)), 0)
            return ShownRows(rows, rows, None)
        if (kernels := spec.rows) is bias:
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
        """Join the nodes of several episodes into one graph, and add the user's own features.

        Args:
            simulations: The running episodes.
            sights: What `look` returned for each of them.

        Returns:
            The graph, with the episodes in the order given.
        """
        graphs = tuple(simulation.graph for simulation in simulations)
        parts = [sight.rows for sight in sights]
        graph = joined(parts, graphs, self.columns, self.rivals, self.per_device is not None)
        if self.hetero:
            graph = replace(graph, surroundings=surroundings(simulations, parts))
        if self.interferers or self.per_commodity:
            graph = replace(
                graph, _most_interferers=self.interferers, _per_commodity=self.per_commodity
            )
        if SPECS[self.control].follows_schedule and self.per_device is None:
            graph = replace(graph, _most_interferers=self.rivals, _has_conflicts=False)
        if self._own:
            for simulation, rows, start in zip(simulations, parts, graph.ptr, strict=False):
                self._add_own(simulation, rows, graph.x[start : start + len(rows.weight)])
        return graph

    def _add_own(self, simulation: Simulation, rows: Rows, x: Array) -> None:
        if len(x) == 0:
            return
        state = SlotState(simulation)
        # The user's function gets copies, since compiled code reads the originals unchecked.
        copies = Rows(*(part.copy() for part in rows))._replace(ends=rows.ends.astype(np.int64))
        memories = simulation.memories
        memories.register([feature.function for _, feature in self._own])
        for column, feature in self._own:
            with memories.draws:
                values = memories.own(feature.function)(state, copies)
            values = checks.finite_array(f"the feature {feature.name!r}", values, (len(x),))
            x[:, column] = values.astype(float).clip(-1e30, 1e30)

    def for_all_rows(self, simulation: Simulation, sight: ShownRows, outputs: Array) -> Array:
        """Extend a model's outputs to the nodes that `per_device` left out.

        Each such node gets the lowest output of its device.

        Args:
            simulation: The running episode.
            sight: What `look` returned for it.
            outputs: The outputs for the nodes that the model saw, as float32 of shape
                (outputs, nodes).

        Returns:
            The outputs for all the stage's nodes, of shape (outputs, all nodes).
        """
        if sight.shown is None:
            return outputs
        graph, ends = simulation.graph, sight.whole.ends
        return per_device.widened(outputs, sight.shown, ends, graph.num_layers, graph.num_devices)

    def steer(self, simulation: Simulation, sight: ShownRows, outputs: Array) -> None:
        """Apply a model's outputs to the stage that is about to run.

        Args:
            simulation: The running episode, which is changed in place.
            sight: What `look` returned for it.
            outputs: A finite, contiguous float32 array of shape (outputs, nodes).
        """
        outputs = self.for_all_rows(simulation, sight, outputs)
        if self.control == "bias":
            simulation.bias_scale = bias.scale_of(outputs)
        else:
            spec = SPECS[self.control]
            rows, unit = sight.whole, simulation.graph.mean_rate
            spec.rows.steer(simulation.handle, rows.ends, rows.commodity, outputs, unit)
