"""The graph view: a stage's observation graph, padded to fixed shapes.

In the names here, a *rival* is a conflict neighbour, and `row` is an episode's index in the batch.
"""

from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces

from hetbp_gym.checks import Array
from hetbp_gym.compiling import Handle, entry, kernel, put, repeated
from hetbp_gym.envs.views.capacity import Capacity
from hetbp_gym.envs.views.carried import NO_GRAPH, Carried, GraphArrays, Stage, carrying
from hetbp_gym.envs.views.rows import RowView, outputs_of_actions
from hetbp_gym.features import scheduler
from hetbp_gym.features.edges import edge_features
from hetbp_gym.features.gains import Gains, gains_of
from hetbp_gym.features.interferers import find_loudest
from hetbp_gym.features.rivals import find_rivals, heaviest_first
from hetbp_gym.features.rows import Rows
from hetbp_gym.features.stage_graph import nearby_pairs, place_rows
from hetbp_gym.features.stage_specs import SPECS
from hetbp_gym.features.stage_view import ShownRows, StageView
from hetbp_gym.sim.data.layout import NOW, PHASES
from hetbp_gym.sim.driver.simulation import Simulation


class GraphFrames(NamedTuple):
    """One step's observations of B episodes, each padded to R nodes."""

    elapsed: Array  # (B, 1)
    interferers: Array  # (B, R, interferers)
    rivals: Array  # (B, R, rivals), with at least one column
    row_mask: Array  # (B, R)
    x: Array  # (B, R, features)
    graphs: Any  # a typed list with each episode's `GraphArrays`


class Frames(NamedTuple):
    """`GraphFrames`, with what only Python can hold."""

    arrays: GraphFrames
    surroundings: list[Any]  # of each episode, in a heterogeneous graph


class Fixed(NamedTuple):
    """What the scheduler's graph needs that changes only with the network or the bias."""

    facts: tuple  # the fields of `scheduler.LinkFacts`
    gains: Gains
    nearby: Array
    columns: Array  # of the chosen features
    rivals: int


class GraphView(RowView):
    """The observation graph, padded at the end. An action has an entry for each node."""

    def __init__(self, stage: StageView, capacity: Capacity) -> None:
        on_links = SPECS[stage.control].on_links
        rows = capacity.links if on_links else capacity.subnodes * capacity.commodities
        if stage.control == "joint":  # of two opposite links, only one goes downhill
            rows = capacity.links * -(-capacity.commodities // 2)
        elif stage.control == "power":  # a radio is on at most one scheduled link
            rows = capacity.subnodes // 2
        super().__init__(stage, rows)
        boxes: dict[str, spaces.Space] = {
            "elapsed": spaces.Box(0.0, 1.0, (1,), np.float32),
            "rivals": spaces.Box(-1, rows, (rows, max(stage.rivals, 1)), np.int32),
            "row_mask": spaces.Box(0, 1, (rows,), np.bool_),
            "x": self.box(rows, len(stage.names)),
        }
        if stage.interferers:
            boxes["interferers"] = spaces.Box(-1, rows, (rows, stage.interferers), np.int32)
        self.observation_space: spaces.Dict = spaces.Dict(dict(sorted(boxes.items())))
        # Whether `steer` and `observe` below can stand in for the Python code.
        self.is_compiled = stage.control == "scheduler" and stage.is_basic

    def observer(self, size: int) -> "GraphObserver":
        """Return an observer with padded arrays for `size` episodes."""
        return GraphObserver(self, size)

    def outputs(self, simulation: Simulation, rows: Rows, action: Array) -> Array:
        """Scale the entries of the nodes that exist, and ignore those of the padding."""
        return self._by_row(action[: len(rows.weight)])

    def action_for(self, simulation: Simulation, control: str, sight: ShownRows, y: Array) -> Array:
        """Return the padded action that gives the nodes the outputs `y`, as far as it can."""
        action = np.zeros(self.action_size, np.float32)
        action[: len(y)] = self._as_action(y)
        return action

    def link_entries(self, simulation: Simulation) -> tuple[Array, Array]:
        """Return the links that are nodes, and their places in the action."""
        offers = simulation.state.offers
        links = offers.link[: offers.size[0]]
        if SPECS[self.stage.control].follows_schedule:
            links = links[offers.scheduled[: len(links)]]
        return links, np.arange(len(links))

    def fixed(self, simulation: Simulation) -> Fixed:
        """Return the arguments of `observe` for an episode, until its network or bias changes."""
        graph, stage = simulation.graph, self.stage
        facts = tuple(simulation.until_change.of(scheduler.link_facts, simulation))
        return Fixed(facts, gains_of(graph), nearby_pairs(graph), stage.columns, stage.rivals)


class GraphObserver:
    """Builds the padded graphs of a batch of episodes."""

    def __init__(self, view: GraphView, size: int) -> None:
        self.view, self.size = view, size

    def new_frames(self) -> Frames:
        """Return uninitialised arrays for the observations of one step."""
        stage, shape = self.view.stage, (self.size, self.view.action_size)
        arrays = GraphFrames(
            elapsed=np.empty((self.size, 1), np.float32),
            interferers=np.empty((*shape, stage.interferers), np.int32),
            rivals=np.empty((*shape, max(stage.rivals, 1)), np.int32),
            row_mask=np.empty(shape, np.bool_),
            x=np.empty((*shape, len(stage.names)), np.float32),
            graphs=repeated(NO_GRAPH, self.size),
        )
        return Frames(arrays, [None] * self.size)

    def describe(self, row: int, simulation: Simulation) -> None:
        """Do nothing, since `write` needs no record of the network."""

    def write(self, frames: Frames, row: int, simulation: Simulation, bias_due: bool) -> None:
        """Write one episode's graph into `frames`."""
        graph, room = self.view.graph(simulation), self.view.action_size
        if len(graph.x) > room:
            raise ValueError(f"{len(graph.x)} nodes do not fit the space's {room}; raise headroom=")
        neighbours = graph.rivals
        if self.view.stage.interferers:
            neighbours = np.hstack([neighbours, graph.interferers])
        of_nodes = graph.ends, graph.weight, graph.link, graph.commodity
        arrays = GraphArrays(*of_nodes, neighbours, graph.edge_attr, nearby_pairs(simulation.graph))
        _pad(simulation.handle, graph.x, arrays, frames.arrays, row)
        frames.surroundings[row] = graph.surroundings

    def assemble(self, frames: Frames, rows: int | slice) -> dict[str, Array]:
        """Return the observation of one or several episodes, with the rest of their graphs."""
        observation = {
            key: getattr(frames.arrays, key)[rows] for key in self.view.observation_space
        }
        stage = Stage(self.view.stage.control, self.view.stage.rivals)
        episodes = np.atleast_1d(np.arange(self.size)[rows])
        carried = Carried(frames.arrays.graphs, episodes, frames.surroundings, stage)
        observation["rivals"] = carrying(observation["rivals"], carried)
        return observation


@kernel
def steer(handle: Handle, action: Array) -> None:
    """Apply a scheduler's action to the offers, as `GraphView.act` does."""
    scheduler.rescale_weights(
        handle.state, outputs_of_actions(action[: handle.state.offers.size[0]])
    )


@kernel
def observe(handle: Handle, fixed: Fixed, frames: GraphFrames, row: int) -> None:
    """Write the scheduler's graph into `frames`, as `GraphObserver.write` does."""
    links, rows = handle.state.links, scheduler.rows_of(handle, fixed.facts)
    count, interferers = len(rows.weight), frames.interferers.shape[2]
    x, ends = np.empty((count, len(fixed.columns)), np.float32), np.empty((2, count), np.int64)
    place_rows(rows.features, rows.ends, fixed.columns, 0, 0, x, ends)
    first, nearby = links.first_nearby, links.nearby
    neighbours = find_rivals(heaviest_first(rows.weight), ends, first, nearby, fixed.rivals)
    if interferers:
        loudest = find_loudest(fixed.gains, first, nearby, ends, rows.weight, interferers)
        neighbours = _side_by_side(neighbours, loudest)
    edge_attr = edge_features(
        fixed.gains, neighbours, fixed.rivals, ends, rows.commodity, rows.weight
    )
    graph = GraphArrays(
        ends, rows.weight, rows.link, rows.commodity, neighbours, edge_attr, fixed.nearby
    )
    _pad(handle, x, graph, frames, row)


@entry
def _pad(handle: Handle, x: Array, graph: GraphArrays, frames: GraphFrames, row: int) -> None:
    count, neighbours, state = len(x), graph.neighbours, handle.state
    rivals = neighbours.shape[1] - frames.interferers.shape[2]
    frames.elapsed[row, 0] = state.clock[NOW] // PHASES / len(state.ledger.backlog)
    _copy_and_fill(x.reshape(-1), frames.x[row].reshape(-1), 0.0)
    for node in range(frames.row_mask.shape[1]):
        frames.row_mask[row, node] = node < count
    _pad_columns(neighbours, 0, rivals, frames.rivals[row])
    _pad_columns(neighbours, rivals, neighbours.shape[1], frames.interferers[row])
    put(frames.graphs, row, graph)


@kernel
def _copy_and_fill(values: Array, padded: Array, filler: float) -> None:
    for index in range(len(values)):
        padded[index] = values[index]
    rest = padded[len(values) :]
    for index in range(len(rest)):
        rest[index] = filler


@kernel
def _pad_columns(neighbours: Array, first: int, end: int, padded: Array) -> None:
    flat = padded.reshape(-1)
    for index in range(len(flat)):
        flat[index] = -1
    for node in range(len(neighbours)):
        for column in range(first, end):
            padded[node, column - first] = neighbours[node, column]


@kernel
def _side_by_side(left: Array, right: Array) -> Array:
    joined = np.empty((len(left), left.shape[1] + right.shape[1]), np.int32)
    for node in range(len(left)):
        for column in range(left.shape[1]):
            joined[node, column] = left[node, column]
        for column in range(right.shape[1]):
            joined[node, left.shape[1] + column] = right[node, column]
    return joined
