"""Applying a schedule that Python code chose: checking it, and charging for its rounds."""

import warnings

import numpy as np

from hetbp_gym import checks
from hetbp_gym.checks import Array
from hetbp_gym.sim.data.layered_graph import LayeredGraph
from hetbp_gym.sim.driver.simulation import Simulation
from hetbp_gym.sim.stages.sinr_tests import screen_schedule


def take_schedule(returned: object, simulation: Simulation) -> bool:
    """Check and apply a scheduler's result. Return True, so that the built-in one is skipped."""
    graph, offers = simulation.graph, simulation.state.offers
    name = "the scheduler's result"
    result = checks.finite_array(name, returned)
    if result.dtype == bool:
        chosen = checks.numeric_array(f"{name}, as a mask,", result, (graph.num_links,))
    else:
        if len(np.unique(result)) < result.size or (result % 1).any():
            raise ValueError(
                f"{name} must be distinct link indices or a mask of dtype bool. "
                "To schedule by weights, return state.lgs(weights)"
            )
        chosen = np.zeros(graph.num_links, bool)
        chosen[checks.whole_array(name, result, (result.size,), 0, graph.num_links - 1)] = True
    _refuse_conflicts(graph, np.flatnonzero(chosen))
    count = offers.size[0]
    offers.scheduled[:count] = chosen[offers.link[:count]]
    if simulation.plan.tests_sinr(simulation.scenario):
        scheduled = np.flatnonzero(offers.scheduled[:count])
        order = np.argsort(-offers.weight[scheduled], kind="stable")
        screen_schedule(simulation.handle, scheduled[order])
    if simulation.state.control.round_airtime:
        _charge_own_choices(simulation, offers.link[:count][offers.scheduled[:count]])
    return True


def _charge_own_choices(simulation: Simulation, links: Array) -> None:
    """Charge the maximum number of rounds if some link was not chosen by a call of `lgs`.

    Devices would need some rounds to agree on such a link, and the simulator cannot count them.
    """
    if set(links).difference(*(chosen for _, chosen in simulation.rounds_asked)):
        control = simulation.state.control
        control.rounds[0] += control.most_rounds
        if not control.most_rounds:
            warnings.warn(
                "the scheduler chose links without state.lgs, and pays no airtime for that. "
                "Give the ControlCost lgs_rounds, which such a scheduler is charged",
                stacklevel=2,
            )


def _refuse_conflicts(graph: LayeredGraph, links: Array) -> None:
    arrays = graph.arrays
    blocker: dict[int, int] = {}
    for link in links.tolist():
        ends = (arrays.sender.item(link), arrays.receiver.item(link))
        for end in ends:
            if end in blocker:
                first, second = graph.link_name(blocker[end]), graph.link_name(link)
                raise ValueError(f"the scheduler returned conflicting links: {first} and {second}")
        for end in ends:
            nearby = arrays.nearby[arrays.first_nearby[end] : arrays.first_nearby[end + 1]]
            blocker.update(dict.fromkeys(nearby.tolist(), link))
