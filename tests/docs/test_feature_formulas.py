"""The formulas of docs/reference/features.md, in plain NumPy, against the real features.

Each formula is written as the page writes it, from public names alone.
"""

import re
from functools import cache
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.sparse.csgraph import shortest_path

import hetbp_gym as hb
from support import ROOT

PAGE = (ROOT / "docs" / "reference" / "features.md").read_text("utf-8")
SLOT_STAGES = ("modality", "routing", "scheduler", "joint")
OF_ANY_SCENARIO = ("bias", *SLOT_STAGES)  # the power needs a link budget
SLOTS = (3, 12, 24)
TOLERANCE = 1e-3  # of the fast logarithm


def names_of(features):
    return [feature.name for feature in features]


def table_under(heading):
    """The cells of each line that starts with a name in backticks, up to the next heading."""
    section = re.split(r"^#+ ", PAGE.split(f"# {heading}\n")[1], flags=re.M)[0]
    lines = [line for line in section.splitlines() if line.startswith("| `")]
    return [[cell.strip() for cell in line.strip("|").split("|")] for line in lines]


@pytest.mark.parametrize(
    ("heading", "features"),
    [
        *((f"{stage.capitalize()} features", hb.FEATURES[stage]) for stage in hb.FEATURES),
        ("Commodity features", hb.COMMODITY_FEATURES),
        ("Deadlines, priorities and energy", hb.TASK_FEATURES),
    ],
)
def test_the_page_lists_every_feature_in_order_with_its_label(heading, features):
    listed = [(cells[0].strip("`"), cells[-1]) for cells in table_under(heading)]
    assert listed == [(feature.name, feature.knows) for feature in features]


def test_the_page_lists_every_edge_feature_in_order():
    assert [cells[0].strip("`") for cells in table_under("Edge features")] == [*hb.EDGE_FEATURES]


def test_the_page_lists_each_set_in_order():
    sets = {}
    for stage, name, count, members in table_under("Sets of features"):
        stage, name, listed = stage.strip("`"), name.strip("`"), re.findall(r"`(\w+)`", members)
        sets[stage, name] = [each for one in listed for each in sets.get((stage, one), [one])]
        assert sets[stage, name] == [*hb.StageView(stage, name).names]
        assert len(sets[stage, name]) == int(count)
    assert len(sets) == 4 * len(hb.FEATURES)


def clog(values):
    return np.log(np.clip(values, np.exp(-8), np.exp(8)))


def rel(values):
    return np.log(0.1 + values / max(values.mean(), 1e-12))


def squash(values):
    return values / (abs(values) + 1)


def distances(size, senders, receivers, lengths):
    """(size, size) shortest distances, and the predecessors on those paths."""
    matrix = np.full((size, size), np.inf)
    np.minimum.at(matrix, (senders, receivers), lengths)
    return shortest_path(matrix, return_predecessors=True)


def symbols(state):
    """The page's symbols. Tables of subnodes are (S, C), and tables of devices are (N, C)."""
    graph, commodities = state.graph, len(state.destinations)
    s = SimpleNamespace(graph=graph, scenario=state.scenario, t=state.slot, M=graph.num_layers)
    s.r, s.mean, s.peak = graph.long_term_rate, graph.mean_rate, graph.max_rate
    s.v, s.u, s.near = graph.link_sender, graph.link_receiver, graph.nearby.toarray().astype(float)
    s.delta, s.destinations = s.mean * s.peak / s.r, state.destinations
    s.degree = np.maximum(graph.conflict_graph().sum(axis=1), 1)
    s.q, s.heard, s.B = (
        each.reshape(-1, commodities) for each in (state.backlog, state.heard_backlog, state.bias)
    )
    s.A, s.D = state.arrivals, state.bias.min(axis=1)
    s.Q, s.heard_Q = state.backlog.sum(axis=1) + s.A, state.heard_backlog.sum(axis=1)
    if not state.scenario.control_cost or not state.scenario.control_cost.queue_delay:
        s.heard_Q = s.Q
    s.rate, s.virtual = state.rate, state.virtual_rate.ravel()
    s.paper_B = state.distances(s.delta).reshape(-1, commodities)
    s.air = np.sqrt(s.delta * s.peak * s.degree / 100)
    s.H = state.distances(s.air).reshape(-1, commodities)
    return s


def traffic(s, c):
    flows, of_flow = s.scenario.flows, s.scenario.flow_commodity
    rates = np.array([flow.rate for flow in flows])
    packets = rates * [min(flow.stop or np.inf, s.scenario.slots) - flow.start for flow in flows]
    volume = np.bincount(of_flow, packets)
    in_bursts = np.bincount(of_flow, packets * [flow.stop is not None for flow in flows])
    return {
        "volume": 2 * (rel(volume) - np.log(1.1))[c],
        "demand": np.log(0.1 + 3 * np.bincount(of_flow, rates) / s.mean)[c],
        "burst": (2 * in_bursts / np.maximum(volume, 1e-12))[c],
    }


def load_features(s, faded, demands):
    """`demands` lists (source, destination, packets per slot)."""
    source, target = s.graph.link_source, s.graph.link_target

    def ends(values):
        return values[s.v] + values[s.u]

    load, price = np.zeros(len(faded)), ends(s.near.sum(axis=1))
    for step in range(1, 11):
        lengths, routed = price / faded, np.zeros(len(faded))
        _, previous = distances(s.graph.num_devices, source, target, lengths)
        for start, device, rate in demands:
            while device != start:
                hop = (source == previous[start, device]) & (target == device)
                routed[np.where(hop, lengths, np.inf).argmin()] += rate
                device = previous[start, device]
        load += (routed - load) / step
        airtime = sum(np.bincount(end, load / faded, len(s.near)) for end in (s.v, s.u))
        crowding = s.near @ airtime
        if step == 1:
            direct = crowding
        level = crowding / max(crowding.mean(), 1e-12)
        price = ends(s.near @ (0.1 + level**3))
    return {
        "price": 0.5 + 0.5 * np.log(price / price.mean()),
        "exposure": rel(ends(s.near @ level)),
        "crowding": rel(ends(crowding)),
        "direct_crowding": rel(ends(direct)),
        "load": np.log(1 + 10 * load / s.mean),
        "overall_load": np.log(np.clip(ends(crowding).mean() / 3, 0.1, 10)),
    }


def bias(s, graph):
    scenario, devices = s.scenario, range(s.graph.num_devices)
    faded = np.maximum(np.sqrt(s.r**2 + (0.4 * scenario.fading_std) ** 2), 0.001 * s.mean)
    pair = s.graph.link_source * len(devices) + s.graph.link_target
    bursty = np.array([flow.stop is not None for flow in scenario.flows])
    rates = np.array(
        [
            flow.rate
            if flow.stop is None
            else flow.rate
            * (min(flow.stop, scenario.slots) - flow.start)
            / (flow.stop - flow.start + 100)
            for flow in scenario.flows
        ]
    )
    demands = [*zip(scenario.flow_source, scenario.flow_target, rates, strict=True)]
    uniform = [(i, j, 1 / len(devices)) for i in devices for j in devices]
    by_link = {
        "rate": np.maximum(np.log(s.r / s.mean), -8),
        "faded_rate": np.log(faded / s.mean),
        "conflict_degree": np.log(s.degree / 100),
        "zone_size": np.log((s.near[s.v] + s.near[s.u]).sum(axis=1) / 6),
        "pair_share": np.log(2 * faded / np.bincount(pair, faded)[pair]),
        "peak_rate": np.log(s.peak / (10 * s.mean)),
        **load_features(s, faded, demands),
        "burstiness": 2 * rates[bursty].sum() / rates.sum() - 1,
        **{f"uniform_{name}": x for name, x in load_features(s, faded, uniform).items()},
    }
    e, c, (v, u) = graph.link, graph.commodity, graph.ends
    b = np.minimum(s.paper_B / s.peak, 1000)
    length = np.minimum(s.delta[e] / s.peak, 1000)
    return {
        **{name: np.broadcast_to(x, s.r.shape)[e] for name, x in by_link.items()},
        "distance": np.log(0.5 + b[v, c]),
        "remaining": np.log(0.5 + b[u, c]),
        "detour": np.log(1 + np.maximum(length + b[u, c] - b[v, c], 0)),
        **traffic(s, c),
    }


def exits(s):
    """(S, C) each subnode's exit detour, and the long-term rate of its exit link."""
    distance, rate = np.full(s.B.shape, 1000.0), np.zeros(s.B.shape)
    for v in np.unique(s.v):
        links = np.flatnonzero(s.v == v)
        through = s.delta[links, None] + s.B[s.u[links]]
        distance[v] = np.minimum(through.min(axis=0) / s.peak, 1000)
        rate[v] = np.where(np.isfinite(through.min(axis=0)), s.r[links[through.argmin(axis=0)]], 0)
    least = distance.reshape(-1, s.M, distance.shape[1]).min(axis=1)
    return distance - least.repeat(s.M, axis=0), rate


def modality(s, graph):
    v, c = graph.ends[0], graph.commodity
    assert sorted(zip(v, c, strict=True)) == [*zip(*s.Q.repeat(s.M, axis=0).nonzero(), strict=True)]
    (detour, onward_rate), total = exits(s), 1 + (s.Q - s.A).repeat(s.M, axis=0)
    fill, heard_fill = np.minimum(s.q / s.mean, 2.5), np.minimum(s.heard / s.mean, 2.5).sum(axis=1)
    pressure = (np.minimum(s.B, 1e15) + total / s.M)[s.v] - (s.heard + s.B)[s.u]
    heaviest = np.full(s.B.shape, 1e-12)
    np.maximum.at(heaviest, s.v, np.minimum(s.rate[:, None], total[s.v]) * pressure)
    best = np.maximum(heaviest.reshape(len(s.Q), s.M, -1).max(axis=1), 1e-9)
    return {
        "detour": clog(1 + np.minimum(detour[v, c], 20)),
        "onward_rate": clog(0.1 + onward_rate[v, c] / s.mean),
        "prospect": clog(0.1 + heaviest[v, c] / best[v // s.M, c]),
        "backlog": clog(1 + s.q[v, c] / s.mean),
        "rivals": clog(1 + 4 * (fill.sum(axis=1)[v] - fill[v, c])),
        "nearby_load": clog(1 + 2 * (s.near @ heard_fill - heard_fill)[v]),
        "total": clog(total[v, c] / s.mean),
        "on_path": detour[v, c] == 0,
        "distance": clog(0.5 + np.minimum(s.B[v, c] / s.peak, 1000)),
        "virtual_rate": clog((1 + s.virtual[v]) / s.mean),
        "weight": (1 + s.q[v, c]) / s.mean,
    }


def routing(s, graph):
    v, c = graph.ends[0], graph.commodity
    has_choice = (s.q > 0) & ((s.q > 0).sum(axis=1, keepdims=True) > 1)
    assert np.array_equal([v, c], has_choice.nonzero())
    return {
        "fill": clog(np.minimum(s.q[v, c] / s.mean, 2.5)),
        "backlog": clog(1 + s.q[v, c] / s.mean),
        "distance": clog(np.minimum(s.B[v, c] / s.peak, 1000)),
        "detour": clog(1 + exits(s)[0][v, c]),
        **traffic(s, c),
        "weight": (1 + s.q[v, c]) / s.mean,
    }


def peaks(s, graph, weights):
    """(S,) the largest of the nodes' `weights` at each subnode, and its sum over those nearby."""
    largest = np.zeros(len(s.near))
    for end in graph.ends:
        np.maximum.at(largest, end, weights)
    return largest, s.near @ largest


def of_a_hop(s, graph, own, far):
    """What the scheduler and joint control share. `own` and `far` are the ends' distances."""
    e, c, (v, u) = graph.link, graph.commodity, graph.ends
    i, j = graph.ends // s.M
    relays, air_fall = j != s.destinations[c], s.H[v, c] - s.H[u, c]
    return {
        "distance": clog(own / s.peak),
        "remaining": clog(0.5 + far / s.peak),
        "rate": clog(s.rate[e] / s.mean),
        "fading": clog((1 + s.rate[e]) / (1 + s.r[e])),
        "sender_load": clog(1 + (s.Q.sum(axis=1)[i] - s.Q[i, c]) / s.mean),
        "receiver_load": relays * clog(1 + (s.heard_Q.sum(axis=1)[j] - s.heard_Q[j, c]) / s.mean),
        "progress": squash((own - far) / s.peak),
        "efficiency": np.clip((own - far) / s.delta[e], -1, 1),
        "conflict_degree": np.log(s.degree[e] / 100),
        "company": s.heard_Q[j, c] > 0,
        "air_progress": 2 * squash(air_fall / s.peak),
        "air_efficiency": 2 * np.clip(air_fall / s.air[e], -1, 1),
        **traffic(s, c),
    }


def scheduler(s, graph):
    e, c, (v, u) = graph.link, graph.commodity, graph.ends
    assert np.array_equal(e, np.flatnonzero(s.offer))
    offer, pressure = np.minimum(s.q[v, c], s.rate[e]), (s.q + s.B)[v, c] - (s.heard + s.B)[u, c]
    weight = offer * pressure / (s.mean * s.peak)
    largest, zone = peaks(s, graph, weight)
    return {
        **of_a_hop(s, graph, s.B[v, c], s.B[u, c]),
        "offer": clog(offer / s.mean),
        "pressure": clog(pressure / s.peak),
        "sender_backlog": clog(1 + s.q[v, c] / s.mean),
        "receiver_backlog": clog(1 + s.heard[u, c] / s.mean),
        "detour": clog(1 + (s.delta[e] + s.B[u, c] - s.B[v, c]) / s.peak),
        "contention": clog(16 * weight / (zone[v] + zone[u])),
        "sender_share": clog(weight / largest[v]),
        "receiver_share": clog(weight / largest[u]),
        "device_share": clog(s.q[v, c] / s.Q[v // s.M, c]),
        "last_hop": s.B[u, c] == 0,
        "weight": weight,
    }


def joint(s, graph):
    e, c, (v, u) = graph.link, graph.commodity, graph.ends
    i, j = s.v // s.M, s.u // s.M
    pressures = s.Q[i] - s.heard_Q[j] + s.D[i] - s.D[j]
    may_send = (s.rate[:, None] > 0) & (s.Q[i] > 0) & (pressures > 0) & (s.D[j] < s.D[i])
    assert np.array_equal([e, c], may_send.nonzero())
    i, j, pressure = i[e], j[e], pressures[e, c]
    offer = np.minimum(s.Q[i, c], s.rate[e])
    weight, offered = offer * pressure / (s.mean * s.peak), np.bincount(e, offer)[e]
    link_offer = np.minimum(offered, s.rate[e])
    link_weight = np.bincount(e, weight)[e] * link_offer / offered
    _, zone = peaks(s, graph, link_weight)
    return {
        **of_a_hop(s, graph, s.D[i, c], s.D[j, c]),
        "offer": clog(offer / s.mean),
        "pressure": clog(pressure / s.peak),
        "sender_backlog": clog(1 + s.Q[i, c] / s.mean),
        "receiver_backlog": clog(1 + s.heard_Q[j, c] / s.mean),
        "link_offer": clog(link_offer / s.mean),
        "contention": clog(16 * link_weight / (zone[v] + zone[u])),
        "radio_rate": clog((1 + s.virtual[v]) / s.mean),
        "last_hop": j == s.destinations[c],
        "on_radio": s.q[v, c] / s.Q[i, c],
        "weight": weight,
    }


FORMULAS = {each.__name__: each for each in (bias, modality, routing, scheduler, joint)}
SETTINGS = {
    "plain": {"energies": (1, 2, 3)},
    "late queues": {"energies": (1, 30, 0), "control_cost": hb.ControlCost(queue_delay=2)},
    "link budget": {
        "radio": hb.LinkBudget(shadowing_db=0),
        "num_flows": 7,
        "rate": 80,
        "wardens": [hb.Warden((90, 300))],
    },
}


@cache
def observed(stage, setting):
    """The symbols and the graph at a few slots of one episode, and that episode's trace."""
    urgent = {"deadline": [4, 9], "priority": [1, 3], "bursty_rates": (10, 30), "bias_period": 12}
    scenario = hb.random_scenario(14, seed=1, slots=25, trace=True, **urgent, **SETTINGS[setting])
    more = hb.COMMODITY_FEATURES if stage == "bias" else hb.TASK_FEATURES
    interferers = 2 * (stage in ("scheduler", "joint"))
    view = hb.StageView(stage, [*hb.FEATURES[stage], *more], 4, None, True, interferers)
    paper = hb.ModelStage(hb.StageView(stage, "raw"), lambda graph: np.zeros(len(graph.x)))
    seen = []

    def watch(state):
        if state.slot in SLOTS:
            s, graph = symbols(state), view(state)
            s.offer = state.offer if stage in ("scheduler", "power") else None
            if stage == "power":
                s.weight, s.headroom = state.weight, 10 ** ((state.snr_db - state.needed_db) / 10)
                s.snr_db = state.snr_db
            s.x = dict(zip(view.names, graph.x.T, strict=True))
            seen.append((s, graph))
        return paper(state)

    trace = hb.simulate(scenario, hb.Policy(**{stage: watch})).trace_table()
    assert sum(len(graph.x) for _, graph in seen) > (10 if stage == "power" else 20)
    return seen, trace


def assert_close(actual, expected, name):
    np.testing.assert_allclose(actual, expected, rtol=1e-5, atol=TOLERANCE, err_msg=name)


@pytest.mark.parametrize("setting", ["plain", "late queues"])
@pytest.mark.parametrize("stage", OF_ANY_SCENARIO)
def test_the_features_of_each_stage_follow_their_formulas(stage, setting):
    from_the_trace = {"age", *names_of(hb.TASK_FEATURES)}
    for s, graph in observed(stage, setting)[0]:
        expected = FORMULAS[stage](s, graph)
        weight = s.r[graph.link] / s.mean if stage == "bias" else expected.pop("weight")
        assert_close(graph.weight, weight, "weight")
        assert {*expected} == {*s.x} - from_the_trace
        for name, values in expected.items():
            assert_close(s.x[name], values, name)


def waiting_packets(s, trace):
    """Each packet in the network when slot `s.t` is decided, with its device and commodity.

    `since` orders a queue: a slot's new packets join it before those that a link brings.
    """
    scenario, hops = s.scenario, trace[(trace.slot < s.t).fillna(False)]
    last = hops.groupby("packet").last()
    packets = trace[trace.birth <= s.t].groupby("packet")[["flow", "birth"]].first()
    packets["device"], packets["since"] = scenario.flow_source[packets.flow], packets.birth * 1.0
    packets.loc[last.index, "device"] = [*map(scenario.network.device_index, last.target)]
    packets.loc[last.index, "since"] = last.slot.to_numpy(float) + 0.5
    packets["commodity"] = scenario.flow_commodity[packets.flow]
    return packets


@pytest.mark.parametrize("stage", SLOT_STAGES)
def test_age_and_urgency_follow_from_the_packets_in_each_queue(stage):
    seen, trace = observed(stage, "plain")
    for s, graph in seen:
        packets = waiting_packets(s, trace)
        queues, flows = packets.groupby(["device", "commodity"]).indices, s.scenario.flows
        birth, since, flow = (packets[name].to_numpy() for name in ("birth", "since", "flow"))
        left = birth + np.array([each.deadline for each in flows])[flow] - s.t
        priority = np.array([each.priority for each in flows])[flow]
        for node, key in enumerate(zip(graph.ends[0] // s.M, graph.commodity, strict=True)):
            own = queues[key]
            expected = {
                "slack": clog(left[own][left[own] > 0].min(initial=1000) / 30),
                "late": (left[own] <= 0).mean(),
                "priority": clog(priority[own].mean()),
            }
            for name, value in expected.items():
                assert s.x[name][node] == pytest.approx(value, abs=TOLERANCE), name
            if "age" in s.x:
                # The trace does not order the packets that reach a device in one slot.
                first = own[since[own] == since[own].min()]
                assert abs(s.x["age"][node] - clog((3 + s.t - birth[first]) / 10)).min() < TOLERANCE


@pytest.mark.parametrize("setting", SETTINGS)
@pytest.mark.parametrize("stage", SLOT_STAGES)
def test_the_features_of_energy_follow_their_formulas(stage, setting):
    for s, graph in observed(stage, setting)[0]:
        energy = np.array([each.energy for each in s.scenario.network.modalities])
        floored = np.maximum(energy, 1e-6 * energy.max())
        span = np.log(floored.max() / floored.min())
        place = np.log(floored / floored.min()) / span if span else 0 * floored
        relative = (20 * 4**place) ** min(1, span / np.log(4))
        layer, sends = graph.ends[0] % s.M, np.isin(graph.ends[0], s.v)
        assert_close(s.x["energy"], sends * clog(energy[layer]), "energy")
        assert_close(s.x["relative_energy"], sends * clog(relative[layer]), "relative_energy")


def gains(s):
    """(S, S) G between any two subnodes."""
    network, table = s.scenario.network, np.zeros_like(s.near)
    if network.radio is not None:
        metres = np.linalg.norm(network.positions[:, None] - network.positions, axis=2)
        for layer, band in enumerate(network.radio.bands):
            snr = 10 ** (network.radio.snr_db(band, metres) / 10)
            table[layer :: s.M, layer :: s.M] = np.log10(1 + snr)
    np.fill_diagonal(table, 0)
    return table


def test_the_features_of_the_power_follow_their_formulas():
    for s, graph in observed("power", "link budget")[0]:
        link, heard = graph.link, 10 ** gains(s)[np.ix_(*graph.ends)] - 1
        np.fill_diagonal(heard, 0)
        expected = {
            "offer": s.offer[link] / s.mean,
            "pressure": s.weight[link] / s.offer[link] / s.peak,
            "rate": s.rate[link] / s.mean,
            "headroom": s.headroom[link],
            "interference": 1 + heard.sum(axis=0),
            "harm": 0.01 + (heard / s.headroom[link]).sum(axis=1),
            "excess_snr": 10 ** ((s.snr_db[link] - 4 - s.scenario.radio.margin_db) / 10),
        }
        assert [*expected] == names_of(hb.FEATURES["power"])
        for name, values in expected.items():
            assert_close(s.x[name], clog(values), name)


@pytest.mark.parametrize("stage", [*SLOT_STAGES, "power"])
def test_the_exposure_to_wardens_follows_its_formula(stage):
    for s, graph in observed(stage, "link budget")[0]:
        network, (device, layer) = s.scenario.network, np.divmod(graph.ends[0], s.M)
        metres = np.linalg.norm(network.positions - (90, 300), axis=1)
        snr = 10 ** (np.array([network.radio.snr_db(b, metres) for b in network.radio.bands]) / 10)
        exposure = (np.log(1 + snr) - snr / (1 + snr))[layer, device]
        sends = np.isin(graph.ends[0], s.v)
        assert_close(s.x["warden_exposure"], sends * clog(1 + exposure), "warden_exposure")


def in_conflict(s, graph):
    """(n, n) whether two nodes have ends that are near each other."""
    return sum(s.near[np.ix_(one, other)] for one in graph.ends for other in graph.ends) > 0


@pytest.mark.parametrize("stage", OF_ANY_SCENARIO)
def test_each_node_has_edges_from_its_heaviest_conflict_neighbours(stage):
    for s, graph in observed(stage, "plain")[0]:
        conflict, order = in_conflict(s, graph), np.argsort(-graph.weight, kind="stable")
        np.fill_diagonal(conflict, False)
        if stage == "bias":
            conflict &= graph.commodity[:, None] == graph.commodity
        expected = [(m, n) for n, own in enumerate(conflict) for m in order[own[order]][:4]]
        assert [*zip(*graph.edge_index, strict=True)] == expected


def test_interferers_are_the_loudest_nodes_that_do_not_conflict():
    found = 0
    for s, graph in observed("scheduler", "link budget")[0]:
        (v, u), order = graph.ends, np.argsort(-graph.weight, kind="stable")
        heaviest = np.isin(np.arange(len(v)), order[np.unique(v[order], return_index=True)[1]])
        gain = gains(s)[np.ix_(v, u)]
        loudness = np.maximum(gain, gain.T) * (heaviest & ~in_conflict(s, graph))
        for own, listed in zip(loudness, graph.interferers, strict=True):
            loudest = np.sort(own[own > np.log10(1.25)])[::-1][:2]
            assert_close(own[listed[listed >= 0]], loudest, "loudness")
            found += len(loudest)
    assert found


@pytest.mark.parametrize("stage", hb.FEATURES)
def test_the_edge_features_follow_their_formulas(stage):
    for s, graph in observed(stage, "link budget")[0]:
        (m, n), gain = graph.edge_index, gains(s)
        theirs, own = graph.ends[:, m], graph.ends[:, n]
        (their_v, their_u), (v, u), is_link = theirs, own, graph.link[n] >= 0
        expected = {
            "shared_radio": (theirs[:, None] == own).any(axis=(0, 1)),
            "shared_device": (theirs[:, None] // s.M == own // s.M).any(axis=(0, 1)),
            "same_sender": their_v // s.M == v // s.M,
            "same_commodity": graph.commodity[m] == graph.commodity[n],
            "feeds": is_link & (their_u // s.M == v // s.M),
            "is_fed": is_link & (u // s.M == their_v // s.M),
            "weight_ratio": np.clip(np.log(graph.weight[m] / graph.weight[n]), -8, 8),
            "interference_heard": gain[their_v, u],
            "interference_caused": gain[v, their_u],
            "signal": gain[v, u],
            "interferer": ~in_conflict(s, graph)[m, n],
        }
        for name, values in zip(hb.EDGE_FEATURES, graph.edge_attr.T, strict=True):
            assert_close(values, expected[name], name)


@pytest.mark.parametrize("setting", ["plain", "late queues"])
@pytest.mark.parametrize("stage", SLOT_STAGES)
def test_the_columns_of_the_heterogeneous_graph_follow_their_formulas(stage, setting):
    for s, graph in observed(stage, setting)[0]:
        data, shown = graph.to_hetero(), s.heard_Q > 0
        shown[graph.ends // s.M, graph.commodity] = True
        i, c = shown.nonzero()
        virtual = np.bincount(s.v, s.r, len(s.q)) / np.bincount(s.v, minlength=len(s.q)).clip(1)
        expected = {
            "subnode": [np.log(1 + s.heard.sum(axis=1) / s.mean), np.log(0.1 + virtual / s.mean)],
            "device": [np.log(1 + s.heard_Q.sum(axis=1) / s.mean)],
            "queue": [
                np.log(1 + s.heard_Q[i, c] / s.mean),
                np.log(0.5 + np.minimum(s.D[i, c] / s.peak, 1000)),
                i == s.destinations[c],
            ],
        }
        for kind, columns in expected.items():
            assert_close(data[kind].x.numpy(), np.column_stack(columns), kind)
