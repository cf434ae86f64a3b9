"""Allocating the arrays of an episode."""

from typing import Any

import numpy as np
from scipy.spatial import KDTree

from hetbp_gym import checks
from hetbp_gym.checks import Array
from hetbp_gym.scenario import limits, seeds
from hetbp_gym.scenario.impairments import ControlCost
from hetbp_gym.scenario.scenario import Scenario
from hetbp_gym.scenario.seeds import Stream, stream_keys
from hetbp_gym.sim.channel.allocation import channel_of
from hetbp_gym.sim.data import layout
from hetbp_gym.sim.data.layered_graph import LayeredGraph
from hetbp_gym.sim.data.layout import INDEX
from hetbp_gym.sim.driver.plan import MOST_KERNELS, Plan
from hetbp_gym.sim.stages import routing, sinr_tests
from hetbp_gym.sim.stages.ages import weigh_by_age
from hetbp_gym.sim.stages.switching import enter_layers
from hetbp_gym.sim.stages.umw import choose_paths, copy_paths

UNLIMITED = 2**62
_SMALL_DEMAND = 1 / 6  # of r̄; the paper's streams are below it, and its bursts above


def initial_state(scenario: Scenario, graph: LayeredGraph, plan: Plan) -> layout.State:
    """Return the arrays of an episode before its first slot. Those it does not need are empty."""
    loads = plan.is_joint or routing.share_links in plan.kernels
    queues = _queues(scenario, graph, plan)
    return layout.State(
        parameters=plan.parameters,
        rate_unit=graph.mean_rate,
        program=np.zeros((layout.PROGRAM_ROWS, MOST_KERNELS + 1), np.uint64),
        clock=np.zeros(2, np.int64),
        links=graph.arrays,
        channel=channel_of(scenario, graph),
        traffic=_traffic(scenario),
        deadlines=_deadlines(scenario, queues.first_stamps),
        queues=queues,
        routes=layout.Routes(
            first=np.zeros(1, INDEX),
            link=np.zeros(0, INDEX),
            chance=np.zeros(0),
            most_choices=1,
            stream=np.array([seeds.key(scenario.seed, Stream.FORWARDING), 0], np.uint64),
        ),
        umw=_umw(scenario, graph, plan),
        ages=_zeros(layout.Ages, scenario, graph, empty=weigh_by_age not in plan.kernels),
        control=_control(scenario, graph),
        offers=_zeros(layout.Offers, scenario, graph),
        cargo=cargo_for(graph.num_subnodes * len(scenario.destinations) if loads else 0),
        joint=_zeros(layout.Joint, scenario, graph, empty=not plan.is_joint),
        joint_links=_zeros(layout.JointLinks, scenario, graph, empty=not plan.is_joint),
        activity=layout.Activity(
            np.full(graph.num_links, -1, np.int32), np.zeros(graph.num_links, np.int32)
        ),
        steering=neutral_steering(graph, len(scenario.destinations), plan.steering),
        sinr_test=_sinr_test(scenario, graph, plan),
        on_air=_zeros(layout.OnAir, scenario, graph),
        transport=_zeros(layout.Transport, scenario, graph),
        scratch=_zeros(layout.Scratch, scenario, graph),
        ledger=_zeros(layout.Ledger, scenario, graph),
    )


def cargo_for(loads: int) -> layout.Cargo:
    """Return an empty `Cargo` with room for this many pairs of a link and a commodity."""
    return layout.Cargo(np.zeros(1, np.int64), np.zeros(loads, INDEX), np.zeros(loads, np.int64))


def neutral_steering(
    graph: LayeredGraph, commodities: int, steered: tuple[str, ...]
) -> layout.Steering:
    """Return adjustments that change nothing. Only the arrays named in `steered` have entries."""
    return layout.Steering(
        preference=np.zeros((graph.num_subnodes * ("preference" in steered), commodities)),
        commodity_scale=np.ones((graph.num_subnodes * ("commodity_scale" in steered), commodities)),
        link_scale=np.ones(graph.num_links * ("link_scale" in steered)),
        pair_scale=np.ones((graph.num_links * ("pair_scale" in steered), commodities), np.float32),
        power_scale=np.ones(graph.num_links * ("power_scale" in steered)),
    )


def with_graph(state: layout.State, scenario: Scenario, graph: LayeredGraph) -> layout.State:
    """Return `state` with new arrays for whatever depends on the links and has no history."""
    return state._replace(
        links=graph.arrays,
        channel=channel_of(scenario, graph),
        joint_links=_zeros(layout.JointLinks, scenario, graph, empty=not len(state.joint.wins)),
        offers=_zeros(layout.Offers, scenario, graph),
        scratch=_zeros(layout.Scratch, scenario, graph),
    )


def flow_keys(seed: int, flows: int) -> dict[str, Array]:
    """Return the (F,) keys of the flows' random streams, by their field names in `Traffic`."""
    streams = {"key": Stream.ARRIVALS, "spell_key": Stream.SPELLS}
    return {name: stream_keys(seeds.key(seed, s), np.arange(flows)) for name, s in streams.items()}


def _traffic(scenario: Scenario) -> layout.Traffic:
    flows = scenario.flows
    recordings = [flow.arrivals for flow in flows if flow.arrivals is not None]
    lengths = np.array([0 if flow.arrivals is None else len(flow.arrivals) for flow in flows], int)
    keys = flow_keys(scenario.seed, len(flows))
    spells = np.array([(flow.off_slots or np.inf, flow.on_slots or np.inf) for flow in flows])
    return layout.Traffic(
        start=np.array([flow.start for flow in flows], int),
        recording=np.where(lengths > 0, np.cumsum(lengths) - lengths, -1),
        recorded=np.concatenate([np.zeros(0, np.int32), *recordings]),
        is_on=(keys["spell_key"] / 2.0**64 <= [flow.on_share for flow in flows]).astype(np.int64),
        turn_chance=1 / spells.reshape(-1, 2),
        source=scenario.flow_source.astype(INDEX),
        commodity=scenario.flow_commodity.astype(INDEX),
        rate=np.array([flow.rate for flow in flows], float),
        stop=np.array([flow.end(scenario.slots) for flow in flows], int),
        bursty=np.array([flow.bursty for flow in flows], INDEX),
        destination=scenario.destinations.astype(INDEX),
        quota=np.full(len(flows), UNLIMITED),
        arrivals=np.zeros(len(flows), np.int64),
        **keys,
    )


def _deadlines(scenario: Scenario, fifos: int) -> layout.Deadlines:
    slots = np.array([flow.deadline or layout.WHOLE_RUN for flow in scenario.flows], np.int64)
    first = np.append(0, np.cumsum(slots * (slots <= scenario.slots)))
    has_goals = scenario.has_deadlines or scenario.has_priorities
    return layout.Deadlines(
        timed=scenario.has_deadlines,
        weighted=scenario.has_priorities,
        exact_priorities=all((flow.priority * 1024).is_integer() for flow in scenario.flows),
        drops=scenario.drop_late,
        slots=slots,
        priority=np.array([flow.priority for flow in scenario.flows], float),
        first=first,
        pending=np.zeros(first[-1], np.int64),
        overdue=np.zeros(len(scenario.destinations), bool),
        summary=np.zeros(fifos if has_goals else 0, layout.SUMMARY),
    )


def _queues(scenario: Scenario, graph: LayeredGraph, plan: Plan) -> layout.Queues:
    devices, commodities = graph.num_devices, len(scenario.destinations)
    siloed = enter_layers in plan.kernels
    first_stamps = (devices + siloed * graph.num_subnodes) * commodities
    trace = first_stamps + devices * commodities * (weigh_by_age in plan.kernels)
    fifos = trace + scenario.trace + graph.num_links
    backlog = np.zeros((graph.num_subnodes, commodities), np.int32)
    biased, held = np.zeros(backlog.size), np.zeros(devices, np.int64)
    late = (scenario.control_cost or ControlCost()).queue_delay > 0
    return layout.Queues(
        backlog=backlog,
        bias=np.zeros(backlog.shape),
        biased=biased,
        heard=biased.copy() if late else biased,
        heard_backlog=backlog.copy() if late else backlog,
        heard_held=held.copy() if late else held,
        place=_places(graph),
        waiting=np.zeros((graph.num_subnodes, -(-commodities // 64)), np.uint64),
        equipped=graph.out_degree > 0,
        held=held,
        capacity=np.full(devices, scenario.buffer or UNLIMITED, np.int64),
        link_backlog=np.zeros(graph.num_links, np.int64),
        forwards=plan.routes is not None,
        downhill=routing.keep_downhill in plan.kernels,
        siloed=siloed,
        first_stamps=first_stamps,
        trace=trace if scenario.trace else -1,
        head=np.zeros(fifos, INDEX),
        tail=np.zeros(fifos, INDEX),
    )


def path_lengths(graph: LayeredGraph, parameters: layout.Parameters) -> Array:
    """Return the (L,) lengths scale · r̄ / rate, which `umw` adds to its counters."""
    with np.errstate(divide="ignore", over="ignore"):
        return parameters.routing[0] * graph.mean_rate / graph.long_term_rate


def _umw(scenario: Scenario, graph: LayeredGraph, plan: Plan) -> layout.Umw:
    if choose_paths not in plan.kernels:
        return _zeros(layout.Umw, scenario, graph, empty=copy_paths not in plan.kernels)
    size = len(scenario.flows) * scenario.slots
    checks.whole("flows × slots under umw", size, 0, limits.MAX_RECORDED)
    umw = _zeros(layout.Umw, scenario, graph)
    return umw._replace(counts=np.ones(1, bool), length=path_lengths(graph, plan.parameters))


def _sinr_test(scenario: Scenario, graph: LayeredGraph, plan: Plan) -> layout.SinrTest:
    is_used = plan.tests_sinr(scenario)
    test = _zeros(layout.SinrTest, scenario, graph, empty=not is_used)
    if is_used and sinr_tests.try_at_least_power in plan.kernels:
        devices = graph.num_devices
        checks.whole("the devices under least-power", devices, 0, limits.MAX_LEAST_POWER_DEVICES)
        most = devices // 2  # links of one modality that can send together
        return test._replace(inverse=np.zeros((scenario.network.num_modalities, most, most)))
    return test


def _control(scenario: Scenario, graph: LayeredGraph) -> layout.Control:
    cost, commodities = scenario.control_cost or ControlCost(), len(scenario.destinations)
    delay, subnodes = cost.queue_delay, graph.num_subnodes
    return layout.Control(
        past_biased=np.zeros((delay, subnodes * commodities)),
        past_backlog=np.zeros((delay, subnodes, commodities), np.int32),
        past_held=np.zeros((delay, graph.num_devices), np.int64),
        most_rounds=cost.lgs_rounds or 0,
        round_airtime=cost.round_airtime,
        rounds=np.zeros(1, np.int64),
        contention_key=seeds.key(scenario.seed, Stream.CONTENTION),
        spreading=np.zeros(1, bool),
        weights=np.zeros((2, 0)),
        virtual=np.zeros(subnodes),
        is_small=scenario.demand < _SMALL_DEMAND * graph.mean_rate,
        draft=np.zeros((subnodes * (cost.bias == "exchanged"), commodities)),
    )


def _places(graph: LayeredGraph) -> Array:
    """Each subnode's rank in an order that keeps close devices together."""
    positions, layers = graph.network.positions, graph.num_layers
    rank = np.arange(graph.num_devices)
    if positions is not None:
        rank = np.argsort(KDTree(positions, leafsize=4).indices)
    return (rank[:, None] * layers + np.arange(layers)).ravel().astype(INDEX)


def _zeros(part: Any, scenario: Scenario, graph: LayeredGraph, empty: bool = False) -> Any:
    """Allocate a part of `layout` whose fields are declared by `layout.zeros`."""
    modalities = scenario.network.num_modalities
    sizes = {
        "N": graph.num_devices,
        "M": graph.num_layers,
        "S": graph.num_subnodes,
        "L": graph.num_links,
        "C": len(scenario.destinations),
        "F": len(scenario.flows),
        "T": scenario.slots,
        "queues": graph.num_devices * len(scenario.destinations),
        "modalities": modalities,
        "radios": graph.num_devices * modalities,
    }
    sizes |= {f"{name} + 1": sizes[name] + 1 for name in "NMSLCT"}
    return part._make(
        np.zeros([0 if empty else sizes.get(axis, axis) for axis in shape], dtype)
        for dtype, shape in part()
    )
