"""Running a stage written in Python.

Each function calls the stage, checks its whole result, and only then changes the state. Those that
return True have done the work of the built-in stage, which is then skipped.
"""

from typing import Any

import numpy as np

from hetbp_gym import checks
from hetbp_gym.checks import Array
from hetbp_gym.sim.data.queues import by_subnode, rebuild_biased
from hetbp_gym.sim.driver.plan import BiasChoice
from hetbp_gym.sim.driver.simulation import Simulation
from hetbp_gym.sim.driver.slot_state import SlotState, Stage, ask, warn_if_all_negative
from hetbp_gym.sim.driver.user_schedules import take_schedule

_MOST_PACKETS = 2**31 - 1
_LARGEST_BIAS = 1e250  # leaves room for weights, which multiply it


def run_bias(stage: Stage, simulation: Simulation) -> BiasChoice:
    """Call a bias stage, and return its checked link lengths or bias."""
    graph, commodities = simulation.graph, len(simulation.scenario.destinations)
    name = "the bias stage's result"
    result, virtual = ask(stage, simulation), None
    if isinstance(result, tuple) and [*map(np.ndim, result)] in ([1, 2], [2, 2]):
        shape = graph.num_devices, graph.num_layers
        result, virtual = result[0], _bounded("the virtual lengths", result[1], shape).ravel()
    result = checks.numeric_array(name, result)
    weights, table = (graph.num_links,), (graph.num_devices, graph.num_layers, commodities)
    if result.shape not in (weights, (2, *weights), table):
        raise ValueError(
            f"{name} must be link lengths of shape {weights} or a bias of shape {table}, "
            f"not {result.shape}"
        )
    result = _bounded(name, result, result.shape)
    if result.ndim == 3:
        return BiasChoice(table=result.reshape(graph.num_subnodes, commodities))
    return BiasChoice(np.broadcast_to(result, (2, *weights)), virtual)


def run_admission(stage: Stage, simulation: Simulation) -> None:
    """Call an admission stage, and set the most packets that each flow may bring in this slot."""
    quota = simulation.state.traffic.quota
    most = checks.lengths("the admission stage's result", ask(stage, simulation), quota.shape)
    quota[:] = np.minimum(most, _MOST_PACKETS)


def _bounded(name: str, value: object, shape: tuple[int, ...]) -> Array:
    distances = checks.lengths(name, value, shape)
    return np.where(distances > _LARGEST_BIAS, np.inf, distances)


def run_modality(stage: Stage, simulation: Simulation) -> bool:
    """Call a modality stage, and apply its moves to the backlogs, in place of Stage V."""
    result = ask(stage, simulation)
    state = SlotState(simulation)
    devices, layers, commodities = state.backlog.shape
    inject, switch = _parts("modality", result, "(inject, switch)", 2)
    inject = checks.whole_array("inject", inject, state.backlog.shape, 0, _MOST_PACKETS)
    shape = (devices, layers, layers, commodities)
    switch = checks.whole_array("switch", switch, shape, 0, _MOST_PACKETS)
    switch[:, np.arange(layers), np.arange(layers)] = 0

    sends = state.graph.out_degree.reshape(devices, layers) > 0
    closed = ~sends & sends.any(axis=1, keepdims=True)
    remaining = state.backlog + inject - switch.sum(axis=2)
    faults = {
        "must inject exactly the new packets": inject.sum(axis=1) != state.arrivals,
        "injects into a subnode with no outgoing link": closed & inject.any(axis=2),
        "switches more packets than exist": remaining < 0,
        "exceeds a virtual link's rate": switch.sum(axis=3) > state.virtual_rate[:, None],
    }
    for fault, where in faults.items():
        if where.any():
            device = state.scenario.network.device_ids[np.argwhere(where)[0, 0]]
            raise ValueError(f"the modality stage {fault}, on device {device}")

    queues = simulation.state.queues
    queues.backlog[:] = (remaining + switch.sum(axis=1)).reshape(queues.backlog.shape)
    rebuild_biased(queues)
    bits = np.packbits(queues.backlog > 0, axis=1, bitorder="little")
    queues.waiting.view(np.uint8)[:, : bits.shape[1]] = bits
    simulation.state.traffic.arrivals[:] = 0
    return True


def run_routing(stage: Stage, simulation: Simulation) -> bool:
    """Call a routing stage, and store its offers for the scheduler."""
    graph, queues = simulation.graph, simulation.state.queues
    link, commodity, packets, weight = _loads_of(ask(stage, simulation), simulation)
    own, far = (graph.link_sender[link], commodity), (graph.link_receiver[link], commodity)
    offered = np.bincount(link, packets, graph.num_links)
    faults = {
        "more packets than exist": packets > queues.backlog[own],
        "more packets than the link's rate": (offered > SlotState(simulation).rate)[link],
    }
    for fault, where in faults.items():
        if where.any():
            name = graph.link_name(link[where.argmax()])
            raise ValueError(f"the routing stage offers {fault}, on link {name}")
    here, there = by_subnode(queues, queues.biased)[own], by_subnode(queues, queues.heard)[far]
    with np.errstate(invalid="ignore"):
        pressure = np.nan_to_num(here - there, posinf=0.0, neginf=0.0)
    order = np.lexsort((-pressure, link))
    links, first = np.unique(link, return_index=True)
    utility = np.bincount(link, packets * pressure, graph.num_links)[links]
    if weight is not None:
        weight = checks.finite_array("weight", weight, (graph.num_links,))[links]
        warn_if_all_negative("the scheduler, from the routing stage,", weight)

    if len(link) > len(links):
        simulation.make_room_for(len(link))
        cargo = simulation.state.cargo
        cargo.commodity[: len(link)], cargo.packets[: len(link)] = commodity[order], packets[order]
        cargo.size[0], pressure = len(link), utility / offered[links]
    offers = simulation.state.offers
    offers.size[0] = count = len(links)
    offers.link[:count], offers.commodity[:count] = links, commodity[order][first]
    offers.packets[:count], offers.first_load[:count] = offered[links], first
    offers.pressure[:count] = pressure
    offers.weight[:count] = np.maximum(utility if weight is None else weight, 0.0)
    return True


def _loads_of(result: Any, simulation: Simulation) -> tuple[Array, Array, Array, Any]:
    """Return each offered link, commodity and count of packets, in link order, and any weights."""
    links, commodities = simulation.graph.num_links, len(simulation.scenario.destinations)
    parts = (result, None) if isinstance(result, np.ndarray) and result.ndim == 2 else result
    parts = _parts("routing", parts, "(commodity, offer[, weight]) or (L, C) packets", 3)
    if np.ndim(parts[0]) == 2 and len(parts) == 2:
        table = checks.whole_array("packets", parts[0], (links, commodities), 0, _MOST_PACKETS)
        link, commodity = np.nonzero(table)
        return link, commodity, table[link, commodity], parts[1]
    commodity = checks.whole_array("commodity", parts[0], (links,), -1, commodities - 1)
    offer = checks.whole_array("offer", parts[1], (links,), 0, _MOST_PACKETS)
    link = np.flatnonzero((commodity >= 0) & (offer > 0))
    return link, commodity[link], offer[link], parts[2] if len(parts) == 3 else None


def run_joint(stage: Stage, simulation: Simulation) -> None:
    """Call a joint stage, and store its factors for joint control to apply."""
    result, state = ask(stage, simulation), simulation.state
    steering, graph = state.steering, simulation.graph
    form = "(L, C) factors on pressure, or (those, (L,) on weight[, (N, M, C) on shares])"
    parts = (result,) if isinstance(result, np.ndarray) else _parts("joint", result, form, 3)
    by_radio = graph.num_devices, graph.num_layers, state.queues.bias.shape[1]
    shapes = {
        "pressure": steering.pair_scale.shape,
        "weight": (graph.num_links,),
        "shares": by_radio,
    }
    factors = [np.ones(shape) for shape in shapes.values()]
    for index, (part, (name, shape)) in enumerate(zip(parts, shapes.items(), strict=False)):
        factors[index] = checks.lengths(f"the factors on {name}", part, shape).clip(max=1e30)
    steering.pair_scale[:], steering.link_scale[:] = factors[:2]
    lean = np.log(factors[2].clip(1e-30)).reshape(steering.preference.shape)
    steering.preference[:] = state.rate_unit * lean


def run_scheduler(stage: Stage, simulation: Simulation) -> bool:
    """Call a scheduler, and mark the links that it chose for transmission."""
    return take_schedule(ask(stage, simulation), simulation)


def run_power(stage: Stage, simulation: Simulation) -> None:
    """Call a power stage, and store each link's share of full power."""
    name, power = "the power stage's result", simulation.state.steering.power_scale
    decibels = checks.numeric_array(name, ask(stage, simulation), power.shape)
    if decibels.dtype == bool or not (decibels <= 0).all():
        raise ValueError(
            f"{name} must be in dB relative to full power, and so at most 0 and not NaN, but it "
            f"holds {decibels.max()}. For half the power, return -3"
        )
    power[:] = 10 ** (decibels.astype(float) / 10)


def _parts(stage: str, result: object, form: str, most: int) -> tuple[Any, ...]:
    if not isinstance(result, tuple | list) or not 2 <= len(result) <= most:
        raise ValueError(f"the {stage} stage must return {form}, not {result!r:.60}")
    return tuple(result)
