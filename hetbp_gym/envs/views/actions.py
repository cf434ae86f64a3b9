"""How an action of the padded view adjusts the stages. An action of zero changes nothing."""

from typing import NamedTuple

import numpy as np

from hetbp_gym import checks
from hetbp_gym.checks import Array
from hetbp_gym.compiling import Handle, entry, inline
from hetbp_gym.envs.views.capacity import Capacity
from hetbp_gym.features.rows import bounded_exp
from hetbp_gym.features.stage_specs import JOINED, SPECS

BIAS_RANGE = 16.0
# The output that an action of 1 gives. It is a power of two, so converting between them is exact.
OUTPUT_RANGE = 8.0


class Offsets(NamedTuple):
    """Where each stage's part of the flat action starts, or -1 if the stage is not controlled."""

    modality: int
    routing: int
    scheduler: int
    power: int
    commodities: int  # the padded width of the (subnode, commodity) parts


def action_slices(controls: tuple[str, ...], links: int, queues: int) -> dict[str, slice]:
    """Return each controlled stage's slice of the action, with an entry for each link or queue.

    Joint control has the slices of the three stages that it replaces, and one that spans them.
    """
    slices, start = {}, 0
    for control in (part for each in controls for part in (JOINED if each == "joint" else [each])):
        size = links if SPECS[control].on_links else queues
        slices[control] = slice(start, start + size)
        start += size
    if "joint" in controls:
        slices["joint"] = slice(slices[JOINED[0]].start, slices[JOINED[-1]].stop)
    return slices


def offsets_of(slices: dict[str, slice], capacity: Capacity) -> Offsets:
    """Convert the slices of an action to the form that compiled code reads."""
    starts = {name: slices[name].start if name in slices else -1 for name in Offsets._fields[:-1]}
    return Offsets(**starts, commodities=capacity.commodities)


def store_action(action: object, buffer: Array) -> None:
    """Check an action's shape and values, and copy it into the float32 `buffer`."""
    array = checks.numeric_array("the action", action, buffer.shape)
    if array.dtype != np.float32:  # clipped, so that a large finite value stays finite in float32
        array = np.clip(checks.finite_array("the action", array), -1, 1)
    buffer[...] = array
    if not _all_finite(buffer.reshape(-1)):
        checks.finite_array("the action", array)


@entry
def _all_finite(values: Array) -> bool:
    finite = 0
    for index in range(len(values)):
        finite += abs(values[index]) < np.inf
    return finite == len(values)


def bias_scale(action: Array) -> Array:
    """Return the factor 16^a on each link's length, for actions a clipped to [-1, 1]."""
    return BIAS_RANGE ** np.clip(action.astype(float), -1, 1)


@inline
def _clipped(action: float) -> float:
    return min(max(float(action), -1.0), 1.0)


@inline
def _odds(action: float) -> float:
    """Return (1 + a) / (1 - a). It is kept finite at 1, so that such links keep their order."""
    return (1.0 + _clipped(action)) / max(1.0 - _clipped(action), 1e-12)


@inline
def _lean(action: float) -> float:
    """Return a / (1 - abs(a)), limited to ±1000."""
    return _clipped(action) / max(1.0 - abs(_clipped(action)), 1e-3)


@entry
def steer(handle: Handle, action: Array, offsets: Offsets, mean_rate: float) -> None:
    """Convert an action to the factors and shifts that the stages within a slot read."""
    steering = handle.state.steering
    if offsets.scheduler >= 0:
        part = action[offsets.scheduler :]
        for link in range(len(steering.link_scale)):
            steering.link_scale[link] = _odds(part[link])
    if offsets.power >= 0:
        part = action[offsets.power :]
        for link in range(len(steering.power_scale)):
            steering.power_scale[link] = bounded_exp(OUTPUT_RANGE * min(_clipped(part[link]), 0.0))
    subnodes, commodities = handle.state.queues.backlog.shape
    if offsets.modality >= 0:
        for subnode in range(subnodes):
            part = action[offsets.modality + subnode * offsets.commodities :]
            for commodity in range(commodities):
                steering.preference[subnode, commodity] = mean_rate * _lean(part[commodity])
    if offsets.routing >= 0:
        for subnode in range(subnodes):
            part = action[offsets.routing + subnode * offsets.commodities :]
            for commodity in range(commodities):
                steering.commodity_scale[subnode, commodity] = _odds(part[commodity])
