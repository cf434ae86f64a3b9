"""The features of deadlines, priorities, energy and wardens, computed only if a view has one."""

import numpy as np
from numba import intp

from hetbp_gym.checks import Array
from hetbp_gym.compiling import Handle, entry, kernel
from hetbp_gym.features.catalogue import TASK_FEATURES, indices_of
from hetbp_gym.features.rows import Rows, take_logs
from hetbp_gym.scenario.wardens import link_exposure
from hetbp_gym.sim.data.layout import NOW, PHASES, Pool, State
from hetbp_gym.sim.data.queues import subnode_queue
from hetbp_gym.sim.driver.simulation import Simulation
from hetbp_gym.sim.stages.urgency import NO_HURRY, urgency

_AT = indices_of(TASK_FEATURES)
_COUNT = len(_AT)
_USUAL_SLACK = 30
# The suite's `energy` task spans 20 to 80.
_LEAST_ENERGY, _ENERGY_RATIO = 20.0, 4.0


def relative_energies(simulation: Simulation) -> Array:
    """Return each link's energy on a scale that has no unit, of shape (L,).

    If all modalities spend the same, they get 1. If they differ by a factor of 4 or more, they get
    20 to 80, spaced as their logarithms are. Smaller differences keep their ratios, on a scale in
    between.
    """
    network = simulation.graph.network
    energies = np.array([each.energy for each in network.modalities])
    # The floor gives a modality that spends nothing a logarithm.
    logs = np.log(np.maximum(energies / (energies.max() or 1.0), 1e-6))
    spread = logs.max() - logs.min()
    # Rounding removes the last bits, which a change of unit may alter.
    place = np.round((logs - logs.min()) / (spread or 1.0), 9)
    strength = min(round(spread / np.log(_ENERGY_RATIO), 9), 1.0)
    relative = (_LEAST_ENERGY * _ENERGY_RATIO**place) ** strength
    return simulation.graph.over_radios(relative[network.link_modality])


def _link_costs(simulation: Simulation) -> Array:
    """Return each link's features from `energy` on, before their logarithms, shape (3, L)."""
    graph = simulation.graph
    exposure = graph.over_radios(link_exposure(simulation.scenario.wardens, graph.network))
    return np.stack([simulation.state.channel.energy, relative_energies(simulation), 1 + exposure])


def with_task_features(simulation: Simulation, rows: Rows) -> Rows:
    """Return the same nodes, with `TASK_FEATURES` after the stage's own features."""
    costs = simulation.until_change.of(_link_costs, simulation)
    features = np.empty((len(rows.features) + _COUNT, len(rows.link)), np.float32)
    features[:-_COUNT] = rows.features
    _fill(simulation.handle, rows.ends, rows.link, rows.commodity, costs, features[-_COUNT:])
    return Rows(features, *rows[1:])


@entry
def _fill(
    handle: Handle, ends: Array, link: Array, commodity: Array, costs: Array, out: Array
) -> None:
    first_row = np.zeros(handle.state.queues.first_stamps, np.int32)
    _describe(handle.state, handle.pool, ends, commodity, first_row, out)
    _describe_costs(handle.state, ends, link, costs, out)
    take_logs(out, _AT.late)
    take_logs(out[_AT.priority :], _COUNT - _AT.priority)


@kernel
def _describe(
    state: State, pool: Pool, ends: Array, commodity: Array, known: Array, out: Array
) -> None:
    """Write the features `slack`, `late` and `priority`, before their logarithms.

    Many nodes share a queue, so `known` keeps the first node of each queue, counted from 1, and the
    others copy its values.
    """
    links, slot = state.links, state.clock[NOW] // PHASES
    if len(state.deadlines.summary) == 0:  # no flow has a deadline or a priority
        for row in range(len(commodity)):
            out[_AT.slack, row] = NO_HURRY / _USUAL_SLACK
            out[_AT.late, row], out[_AT.priority, row] = 0.0, 1.0
        return
    for row in range(len(commodity)):
        sender = intp(ends[0, row])
        queue = subnode_queue(state.queues, sender, sender // links.layers, commodity[row])
        if known[queue] == 0:
            slack, out[_AT.late, row], out[_AT.priority, row] = urgency(state, pool, queue, slot)
            out[_AT.slack, row], known[queue] = slack / _USUAL_SLACK, row + 1
        for feature in range(_AT.energy):
            out[feature, row] = out[feature, known[queue] - 1]


@kernel
def _describe_costs(state: State, ends: Array, link: Array, costs: Array, out: Array) -> None:
    """Write the costs of sending. A queue takes those of its radio's first link, or else 1."""
    first = state.links.first
    for row in range(len(link)):
        own = link[row] if link[row] >= 0 else intp(first[ends[0, row]])
        sends = own < first[ends[0, row] + 1]
        for cost in range(len(costs)):
            out[_AT.energy + cost, row] = costs[cost, own] if sends else 1.0
