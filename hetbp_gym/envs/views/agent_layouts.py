"""How the multi-agent environment divides observations and actions among the devices."""

import math

import numpy as np
from gymnasium import spaces

from hetbp_gym.checks import Array
from hetbp_gym.compiling import entry
from hetbp_gym.envs.running.setup import Setup
from hetbp_gym.envs.views.actions import action_slices
from hetbp_gym.envs.views.padded_layout import (
    EPISODE_FEATURES,
    LINK_FEATURES,
    QUEUE_FEATURES,
    SUBNODE_FEATURES,
    Frames,
)
from hetbp_gym.envs.views.rows import DeviceView, SummaryView
from hetbp_gym.features.stage_specs import SPECS
from hetbp_gym.sim.data.layered_graph import LayeredGraph
from hetbp_gym.sim.driver.simulation import Simulation


class CompactLayout:
    """The layout of the compact view, whose arrays already have a row for each device."""

    def __init__(self, view: DeviceView) -> None:
        self.view, self.unpack = view, view.unpack
        self.action_size, self.action_slices = view.action_size, view.action_slices
        self.summary = SummaryView(view.stage)

    def observation_space(self) -> spaces.Box:
        """Return a new space for one agent's flat observation."""
        return self.view.box(self.view.width)

    def state_space(self, frames: list[Array]) -> spaces.Space:
        """Return the space of the global state, which is that of the single-agent compact view."""
        return self.summary.observation_space

    def state(self, frames: list[Array], simulation: Simulation) -> Array:
        """Return the features' statistics over the shown offers of all devices."""
        return self.summary.summary(simulation, self.view.graph(simulation).x)

    def follow(self, graph: LayeredGraph) -> None:
        """Do nothing, since this layout does not depend on the network."""

    def split(self, frames: list[Array]) -> Array:
        """Return the observations of one episode, with shape (devices, width)."""
        return frames[0]

    def join(self, local: Array, action: Array) -> None:
        """Copy the (devices, action_size) actions into the episode's `action`."""
        action[:] = local

    def divide(self, values: Array) -> Array:
        """Return an array in the shape of the episode's action by device, which it already is."""
        return values


class LocalLayout:
    """The layout of the padded view: a device has its outgoing links, subnodes and queues.

    Links and subnodes are sorted by device, so each of these is one slice of a global array.
    """

    def __init__(self, setup: Setup) -> None:
        self.setup = setup
        room = setup.capacity
        self.shapes: dict[str, tuple[int, ...]] = {
            "links": (room.degree, len(LINK_FEATURES)),
            "link_layer": (room.degree,),
            "link_mask": (room.degree,),
            "subnodes": (room.layers, len(SUBNODE_FEATURES)),
            "episode": (len(EPISODE_FEATURES),),
        }
        if "queues" in setup.observation_space.spaces:
            self.shapes["queues"] = (room.layers, room.commodities, len(QUEUE_FEATURES))
        ends = np.cumsum([math.prod(shape) for shape in self.shapes.values()]).tolist()
        self.parts = dict(zip(self.shapes, map(slice, [0, *ends], ends), strict=False))
        self.observation_size = ends[-1]
        queues = room.layers * room.commodities
        self.action_slices = action_slices(setup.controls, room.degree, queues)
        self.action_size = self.action_slices[setup.controls[-1]].stop
        self.graph: LayeredGraph | None = None

    def observation_space(self) -> spaces.Box:
        """Return a new space for one agent's flat observation."""
        return spaces.Box(-1.0, 1.0, (self.observation_size,), np.float32)

    def state_space(self, frames: Frames) -> spaces.Box:
        """Return the space of the global state, which has an entry for each value in `frames`."""
        return spaces.Box(-1.0, 1.0, (sum(part.size for part in frames),), np.float32)

    def state(self, frames: Frames, simulation: Simulation) -> Array:
        """Return the global arrays of features, flattened and joined."""
        return np.concatenate([part.reshape(-1) for part in frames])

    def follow(self, graph: LayeredGraph) -> None:
        """Find where each device's links and subnodes start in `graph`, if it has changed."""
        if graph is self.graph:
            return
        self.graph = graph
        self.first_link = graph.arrays.first[:: graph.num_layers].astype(np.int64)
        self.first_subnode = np.arange(graph.num_devices + 1) * graph.num_layers
        self.link_layer = (graph.link_layer / max(graph.num_layers - 1, 1)).astype(np.float32)
        self.link_mask = np.ones(graph.num_links, np.float32)

    def split(self, frames: Frames) -> Array:
        """Return one episode's observations, with shape (devices, observation_size)."""
        local = np.zeros((len(self.first_link) - 1, self.observation_size), np.float32)
        stretches = {
            "links": (frames.links[0], self.first_link),
            "link_layer": (self.link_layer, self.first_link),
            "link_mask": (self.link_mask, self.first_link),
            "subnodes": (frames.subnodes[0], self.first_subnode),
            "queues": (frames.queues[0], self.first_subnode),
        }
        for name, (values, first) in stretches.items():
            if name in self.parts:
                width = math.prod(values.shape[1:])
                _exchange(values.reshape(-1), first, width, local, self.parts[name].start, True)
        local[:, self.parts["episode"]] = frames.episode[0]
        return local

    def join(self, local: Array, action: Array) -> None:
        """Write the (devices, action_size) actions into the global `action`."""
        self._copy(local, action, False)

    def divide(self, values: Array) -> Array:
        """Return each device's part of an array that has the shape of the global action."""
        local = np.zeros((len(self.first_link) - 1, self.action_size), np.float32)
        self._copy(local, values, True)
        return local

    def _copy(self, local: Array, action: Array, out: bool) -> None:
        for control, part in self.setup.view.action_slices.items():
            if control == "joint":  # its parts are listed too
                continue
            by_link = SPECS[control].on_links
            first = self.first_link if by_link else self.first_subnode
            width = 1 if by_link else self.setup.capacity.commodities
            _exchange(action[part], first, width, local, self.action_slices[control].start, out)

    def unpack(self, observation: Array) -> dict[str, Array]:
        """Split flat observations into named arrays, keeping any leading axes."""
        leading = observation.shape[:-1]
        parts = {
            name: observation[..., part].reshape(*leading, *self.shapes[name])
            for name, part in self.parts.items()
        }
        return {**parts, "link_mask": parts["link_mask"] > 0}


@entry
def _exchange(flat: Array, first: Array, width: int, local: Array, start: int, out: bool) -> None:
    """Copy each device's slice of `flat` to its row of `local`, or back if `out` is false.

    In `local`, the slice begins at column `start`.
    """
    for device in range(len(local)):
        whole = flat[first[device] * width : first[device + 1] * width]
        own = local[device, start : start + len(whole)]
        source, target = (whole, own) if out else (own, whole)
        for index in range(len(whole)):
            target[index] = source[index]
