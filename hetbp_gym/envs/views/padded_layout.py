"""The arrays of the padded view, and the parts of them that change only with the topology."""

from typing import NamedTuple

import numpy as np
from gymnasium import spaces
from scipy.sparse import triu

from hetbp_gym.checks import Array
from hetbp_gym.envs.views.capacity import Capacity
from hetbp_gym.sim.driver.simulation import Simulation

# The columns of each array. The manual's page "Environments" gives their formulas. Those that
# change only with the topology come first.
LINK_FEATURES = (
    "long_term_rate",
    "conflict_degree",
    "rate",
    "sender_backlog",
    "receiver_backlog",
    "offer",
    "pressure",
    "weight",
    "distance",
    "progress",
)
SUBNODE_FEATURES = (
    "virtual_rate",
    "streaming_load",
    "bursty_load",
    "destination",
    "backlog",
    "arrivals",
)
QUEUE_FEATURES = ("backlog", "arrivals", "distance", "onward_pressure")
EPISODE_FEATURES = ("elapsed", "bias_due")

_TYPICAL_CONFLICT_DEGREE = 100.0


class Frames(NamedTuple):
    """The arrays that change in every slot, for a batch of B observations."""

    links: Array  # (B, links, LINK_FEATURES)
    subnodes: Array  # (B, subnodes, SUBNODE_FEATURES)
    queues: Array  # (B, subnodes, commodities, QUEUE_FEATURES); empty unless asked for
    episode: Array  # (B, EPISODE_FEATURES)


class Fixed(NamedTuple):
    """The columns and units that change only with the topology, for a batch of B episodes."""

    links: Array  # (B, links, 2) the fixed columns
    subnodes: Array  # (B, subnodes, 4)
    rate_unit: Array  # (B,) r̄
    bias_unit: Array  # (B,) r_max


def observation_space(capacity: Capacity, queues: bool, structure: bool) -> spaces.Dict:
    """Return the padded view's space, with or without the queues and the arrays of indices."""

    def features(*shape: int, low: float = 0.0) -> spaces.Box:
        return spaces.Box(low, 1.0, shape, np.float32)

    def mask(size: int) -> spaces.Box:
        return spaces.Box(0, 1, (size,), np.bool_)  # type: ignore[arg-type]

    boxes: dict[str, spaces.Space] = {
        "links": features(capacity.links, len(LINK_FEATURES), low=-1.0),
        "link_mask": mask(capacity.links),
        "subnodes": features(capacity.subnodes, len(SUBNODE_FEATURES)),
        "subnode_mask": mask(capacity.subnodes),
        "episode": features(len(EPISODE_FEATURES)),
    }
    if queues:
        boxes["queues"] = features(capacity.subnodes * capacity.commodities, len(QUEUE_FEATURES))
        boxes["commodity_mask"] = mask(capacity.commodities)
    if structure:
        last = capacity.subnodes - 1
        boxes["link_ends"] = spaces.Box(0, last, (capacity.links, 2), np.int32)
        boxes["nearby"] = spaces.Box(0, last, (capacity.nearby, 2), np.int32)
        boxes["subnode_device"] = spaces.Box(
            0, capacity.devices - 1, (capacity.subnodes,), np.int32
        )
    return spaces.Dict(dict(sorted(boxes.items())))


class Topologies:
    """Holds the fixed parts of B observations, and hands out fresh arrays for each step."""

    def __init__(self, space: spaces.Dict, capacity: Capacity, size: int) -> None:
        self.keys = tuple(space)
        queues = capacity.subnodes if "queues" in self.keys else 0
        self.shapes = [
            (size, capacity.links, len(LINK_FEATURES)),
            (size, capacity.subnodes, len(SUBNODE_FEATURES)),
            (size, queues, capacity.commodities, len(QUEUE_FEATURES)),
            (size, len(EPISODE_FEATURES)),
        ]
        self.structure = {
            key: np.zeros((size, *box.shape), box.dtype)  # type: ignore[misc]
            for key, box in space.items()
            if key not in Frames._fields
        }
        self.fixed = Fixed(
            links=np.zeros((size, capacity.links, 2), np.float32),
            subnodes=np.zeros((size, capacity.subnodes, 4), np.float32),
            rate_unit=np.ones(size),
            bias_unit=np.ones(size),
        )

    def new_frames(self) -> Frames:
        """Return uninitialised arrays for the observations of one step."""
        return Frames(*[np.empty(shape, np.float32) for shape in self.shapes])

    def assemble(self, frames: Frames, rows: int | slice) -> dict[str, Array]:
        """Return the observation of one or several episodes, sharing no memory with older ones."""
        observation = {key: arrays[rows].copy() for key, arrays in self.structure.items()}
        observation["links"], observation["subnodes"] = frames.links[rows], frames.subnodes[rows]
        observation["episode"] = frames.episode[rows]
        if frames.queues.size:  # Stable-Baselines3 would take three axes for an image
            flat = frames.queues.reshape(len(frames.queues), -1, len(QUEUE_FEATURES))
            observation["queues"] = flat[rows]
        return {key: observation[key] for key in self.keys}

    def describe(self, row: int, simulation: Simulation) -> None:
        """Record the topology of episode `row`."""
        graph, scenario = simulation.graph, simulation.scenario
        unit = self.fixed.rate_unit[row] = graph.mean_rate
        self.fixed.bias_unit[row] = graph.max_rate
        link_columns = [
            _squash(graph.long_term_rate, unit),
            _squash(graph.conflict_degree, _TYPICAL_CONFLICT_DEGREE),
        ]
        _fill(self.fixed.links[row], np.column_stack(link_columns))

        ends = np.zeros((graph.num_devices, 3))
        for flow, source in zip(scenario.flows, scenario.flow_source, strict=True):
            ends[source, int(flow.bursty)] += flow.rate
        ends = _squash(ends, unit)
        ends[scenario.destinations, 2] = 1.0
        device = np.arange(graph.num_subnodes) // graph.num_layers
        subnode_columns = [_squash(graph.virtual_rate, unit), ends[device]]
        _fill(self.fixed.subnodes[row], np.column_stack(subnode_columns))

        contents = {
            "link_mask": np.ones(graph.num_links),
            "subnode_mask": np.ones(graph.num_subnodes),
            "commodity_mask": np.ones(len(scenario.destinations)),
            "link_ends": graph.link_ends,
            "nearby": np.column_stack(triu(graph.nearby, 1).coords),
            "subnode_device": device,
        }
        for key, arrays in self.structure.items():
            _fill(arrays[row], contents[key])


def _squash(values: Array, unit: float) -> Array:
    return values / (values + unit)


def _fill(padded: Array, values: Array) -> None:
    padded[: len(values)] = values
    padded[len(values) :] = 0
