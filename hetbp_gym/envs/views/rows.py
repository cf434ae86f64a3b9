"""The base of the views of a stage's observation graph, and the compact and per-device views.

In the names here, a *row* is a node of the observation graph, and a *rival* is a conflict
neighbour. Only in `_Observer` is `row` an episode's index in the batch.
"""

from abc import abstractmethod
from typing import Any

import numpy as np
from gymnasium import spaces

from hetbp_gym.checks import Array
from hetbp_gym.compiling import entry
from hetbp_gym.envs.views.actions import OUTPUT_RANGE
from hetbp_gym.envs.views.base import Observer, View
from hetbp_gym.features.rows import Rows
from hetbp_gym.features.stage_graph import StageGraph
from hetbp_gym.features.stage_specs import SPECS
from hetbp_gym.features.stage_view import ShownRows, StageView
from hetbp_gym.sim.driver.simulation import Simulation

_SILENT = -40.0  # an output below this stands for a silenced link
_COEFFICIENT_RANGE = 2.0
_BUILT_IN_BOUND, _OWN_BOUND = 32.0, 1e30


class _Shown:
    """A cache of the nodes and the graph behind an episode's latest observation."""

    def __init__(self, simulation: Simulation) -> None:
        self.position = simulation.position
        self.rows: ShownRows | None = None
        self.graph: StageGraph | None = None


class RowView(View):
    """A view whose action gives an output to each node of a stage's observation graph."""

    stage: StageView
    acts_in_each_slot = True

    def __init__(self, stage: StageView, action_size: int) -> None:
        self.stage, self.knows, self.action_size = stage, stage.knows, action_size
        self.action_slices = {stage.control: slice(0, action_size)}
        self.has_own_features = any(feature.function is not None for feature in stage.features)
        self.bound = _OWN_BOUND if self.has_own_features else _BUILT_IN_BOUND

    def box(self, *shape: int) -> spaces.Box:
        """Return a space of this shape whose bounds hold any value of the features."""
        return spaces.Box(-self.bound, self.bound, shape, np.float32)

    def shown(self, simulation: Simulation) -> ShownRows:
        """Return the nodes behind the present observation, to which the next action refers."""
        kept = simulation.until_change.of(_Shown, simulation)
        if kept.rows is None or kept.position != simulation.position:
            kept.rows, kept.graph = self.stage.look(simulation), None
            kept.position = simulation.position
        return kept.rows

    def graph(self, simulation: Simulation) -> StageGraph:
        """Return the present observation graph, which is built at most once for a decision."""
        rows, kept = self.shown(simulation), simulation.until_change.of(_Shown, simulation)
        kept.graph = kept.graph or self.stage.graph([simulation], [rows])
        return kept.graph

    @abstractmethod
    def outputs(self, simulation: Simulation, rows: Rows, action: Array) -> Array:
        """Convert an action to the nodes' float32 outputs, with shape (1 or 2, nodes)."""

    def act(self, simulation: Simulation, action: Array, bias_due: bool) -> None:
        """Apply the action's outputs to the stage. The bias is changed only if it is due."""
        if bias_due or self.stage.control != "bias":
            sight = self.shown(simulation)
            self.stage.steer(simulation, sight, self.outputs(simulation, sight.rows, action))

    def _as_action(self, y: Array) -> Array:
        """Return the action that gives the outputs `y`, which are shifted if too large."""
        speaking = y > _SILENT
        if (
            SPECS[self.stage.control].is_relative
            and np.abs(y[speaking]).max(initial=0) >= OUTPUT_RANGE
        ):
            y = y - y.max() + OUTPUT_RANGE  # only differences matter; keep those at the top
        return np.where(speaking, (y / OUTPUT_RANGE).clip(-0.999, 1), -1)

    def _by_row(self, values: Array) -> Array:
        outputs = outputs_of_actions(values)
        return outputs if self.stage.control == "scheduler" else outputs[:1]


@entry
def outputs_of_actions(values: Array) -> Array:
    """Return two outputs for each action: 8a, and one that silences the link if a is -1."""
    outputs = np.empty((2, len(values)), np.float32)
    for row, value in enumerate(values):
        outputs[0, row] = OUTPUT_RANGE * min(max(value, -1.0), 1.0)
        outputs[1, row] = -1.0 if value <= -1.0 else 0.0
    return outputs


def _elapsed(simulation: Simulation) -> float:
    return simulation.slot / simulation.scenario.slots


class VectorView(RowView):
    """A view whose observation is one array, with spaces that fit any network."""

    size_free = True

    def observer(self, size: int) -> Observer:
        """Return an observer that calls `observe` for each of `size` episodes."""
        return _Observer(self, size)

    @abstractmethod
    def observe(self, simulation: Simulation) -> Array:
        """Return one episode's present observation."""


class _Observer:
    def __init__(self, view: VectorView, size: int) -> None:
        self.view, self.size = view, size

    def new_frames(self) -> list[Any]:
        return [None] * self.size

    def describe(self, row: int, simulation: Simulation) -> None:
        pass

    def write(self, frames: list[Any], row: int, simulation: Simulation, bias_due: bool) -> None:
        frames[row] = self.view.observe(simulation)

    def assemble(self, frames: list[Any], rows: int | slice) -> Any:
        return frames[rows] if isinstance(rows, int) else np.stack(frames[rows])


class SummaryView(VectorView):
    """The compact view: statistics of the features. An action has a coefficient for each."""

    def __init__(self, stage: StageView) -> None:
        super().__init__(stage, len(stage.names))
        self.knows = "global"
        self.observation_space = self.box(2 * len(stage.names) + 2)

    def observe(self, simulation: Simulation) -> Array:
        """Return the summary of the present observation graph."""
        return self.summary(simulation, self.graph(simulation).x)

    def summary(self, simulation: Simulation, x: Array) -> Array:
        """Return the means and standard deviations of `x`, a measure of its length, and time."""
        rows = x.astype(float) if len(x) else np.zeros((1, x.shape[1]))
        busy = np.log1p(len(x) / simulation.graph.num_devices)
        parts = rows.mean(axis=0), rows.std(axis=0), [busy, _elapsed(simulation)]
        return np.concatenate(parts).astype(np.float32)

    def outputs(self, simulation: Simulation, rows: Rows, action: Array) -> Array:
        """Apply the action, as a linear rule, to each node's features."""
        return _linear_rule(self.graph(simulation).x, action)

    def action_for(self, simulation: Simulation, control: str, sight: ShownRows, y: Array) -> Array:
        """Return the coefficients that fit the outputs `y` best, by least squares."""
        return _fitted_rule(self.graph(simulation).x, y)


def _linear_rule(x: Array, action: Array) -> Array:
    """Return 2 a · x for each node. `action` has coefficients for all nodes, or for each."""
    outputs = (x * action.clip(-1, 1)).sum(axis=1, dtype=float) * _COEFFICIENT_RANGE
    return outputs.astype(np.float32)[None]


def _fitted_rule(x: Array, y: Array) -> Array:
    speaking = y > _SILENT
    fitted = np.linalg.lstsq(np.column_stack([x, np.ones(len(x))])[speaking], y[speaking])[0][:-1]
    return (fitted / _COEFFICIENT_RANGE).clip(-1, 1).astype(np.float32)


class DeviceView(VectorView):
    """The multi-agent compact view, in which each device sees its offers of greatest weight.

    An action has an entry for each of these offers, or with `coefficients`, for each feature.
    Observations and actions have a leading axis of devices.
    """

    def __init__(self, stage: StageView, coefficients: bool) -> None:
        assert stage.per_device is not None
        self.offers, self.coefficients = stage.per_device, coefficients
        super().__init__(stage, len(stage.names) if coefficients else self.offers)
        self.width = self.offers * (len(stage.names) + 1) + 2
        self.observation_space = self.box(self.width)

    def observe(self, simulation: Simulation) -> Array:
        """Return every device's flat observation, with shape (devices, width)."""
        graph, rows = simulation.graph, self.shown(simulation).rows
        features, columns = rows.features, self.stage.columns
        if self.has_own_features:  # otherwise the graph need not be built, which saves a tenth
            features, columns = self.graph(simulation).x.T.copy(), np.arange(len(columns))
        seen = np.zeros((graph.num_devices, self.width), np.float32)
        _lay_out(
            features, columns, rows.ends, graph.num_layers, self.offers, _elapsed(simulation), seen
        )
        return seen

    def unpack(self, observation: Array) -> dict[str, Array]:
        """Split flat observations into named arrays, keeping any leading axes."""
        offers, features = self.offers, len(self.stage.names)
        table = observation[..., : offers * features]
        return {
            "offers": table.reshape(*observation.shape[:-1], offers, features),
            "offer_mask": observation[..., offers * features : -2] > 0,
            "present": observation[..., -2] > 0,
            "elapsed": observation[..., -1],
        }

    def outputs(self, simulation: Simulation, rows: Rows, action: Array) -> Array:
        """Give each shown offer its output from the action of its own device."""
        if self.coefficients:
            own = action[rows.ends[0] // simulation.graph.num_layers]
            return _linear_rule(self.graph(simulation).x, own)
        places = _places(rows.ends, simulation.graph.num_layers, self.offers)
        return self._by_row(action.reshape(-1)[places])

    def action_for(self, simulation: Simulation, control: str, sight: ShownRows, y: Array) -> Array:
        """Return the devices' actions that come closest to `y`, which covers all the offers."""
        own, graph = self.shown(simulation), self.graph(simulation)
        if self.coefficients:
            return np.tile(_fitted_rule(graph.x, y[own.shown]), (simulation.graph.num_devices, 1))
        action = np.zeros((simulation.graph.num_devices, self.offers), np.float32)
        places = _places(own.rows.ends, simulation.graph.num_layers, self.offers)
        action.reshape(-1)[places] = self._as_action(y[own.shown])
        return action

    def link_entries(self, simulation: Simulation) -> tuple[Array, Array]:
        """Return the links that are shown, and their places in the flattened actions."""
        rows = self.shown(simulation).rows
        return rows.link, _places(rows.ends, simulation.graph.num_layers, self.offers)


@entry
def _places(ends: Array, layers: int, offers: int) -> Array:
    """Return each node's index in a flat (devices, offers) array, by its device and its rank."""
    places = np.empty(ends.shape[1], np.int64)
    for row in range(len(places)):
        first = ends[0, row] // layers * offers
        places[row] = max(first, places[row - 1] + 1) if row else first
    return places


@entry
def _lay_out(
    table: Array, columns: Array, ends: Array, layers: int, offers: int, elapsed: float, seen: Array
) -> None:
    """Write each device's offers, their mask, `present` and `elapsed` to its row of `seen`."""
    features = len(columns)
    for row, place in enumerate(_places(ends, layers, offers)):
        own, rank = seen[place // offers], place % offers
        values, target = table[:, row], own[rank * features :]
        for feature in range(np.uint64(features)):
            target[feature] = values[np.uint64(columns[feature])]
        own[offers * features + rank] = 1.0
    for own in seen:
        own[-2], own[-1] = 1.0, elapsed
