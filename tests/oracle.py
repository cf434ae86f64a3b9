"""The paper, written out plainly and slowly. It shares no code with the simulator."""

import math
from collections import Counter, defaultdict, deque
from fractions import Fraction
from itertools import combinations, product

import networkx as nx
import numpy as np

from hetbp_gym import CoBand

COST_UNIT = 10**9  # network_simplex is exact on integers only


class Oracle:
    """Subnodes are (device, modality); links are (source, target, modality), by index."""

    def __init__(self, scenario):
        self.scenario = scenario
        self.network = network = scenario.network
        self.links = list(
            zip(
                network.link_source.tolist(),
                network.link_target.tolist(),
                network.link_modality.tolist(),
                strict=True,
            )
        )
        self.modalities = range(network.num_modalities)
        self.destinations = sorted({network.device_ids.index(f.target) for f in scenario.flows})
        self.outgoing = defaultdict(list)
        for index, (source, _, modality) in enumerate(self.links):
            self.outgoing[source, modality].append(index)

    def virtual_rate(self, subnode, rates):
        links = self.outgoing[subnode]
        return sum(rates[link] for link in links) / len(links) if links else 0

    def slow_subnodes(self, rates_by_slot):
        """Those whose caps carry over, in a network that stays as it is. It needs the rates of 256
        slots, or of the whole episode under recordings and link budgets."""
        scenario, slow = self.scenario, set()
        drawn = not (scenario.radio or scenario.recorded_rates or scenario.channel)
        starts, length = ([0], 256) if drawn else (range(0, scenario.slots, 50), 50)
        for subnode, start in product(list(self.outgoing), starts):
            sample = rates_by_slot[start : start + length]
            means = [self._exact_rate(subnode, rates) for rates in sample]
            if sum(map(math.floor, means)) < sum(means) / 2:
                slow.add(subnode)
        if drawn and scenario.fading_std > 0 and all(map(self._is_connected, self.modalities)):
            bias = self.bias()
            preferred = (bias == bias.min(axis=1, keepdims=True)) & (bias > 0)
            return {subnode for subnode in slow if preferred[subnode].any()}
        return slow if len(self.modalities) > 1 else set()

    def _exact_rate(self, subnode, rates):
        links = self.outgoing[subnode]
        return Fraction(sum(int(rates[link]) for link in links), max(len(links), 1))

    def _is_connected(self, modality):
        layer = nx.empty_graph(self.network.num_devices, nx.DiGraph)
        for (source, target, own), rate in zip(self.links, self.network.link_rate, strict=True):
            if own == modality and rate > 0:
                layer.add_edge(source, target)
        return nx.is_strongly_connected(layer)

    def caps(self, rates_by_slot):
        """(T, N, M) the cap of the virtual links into each subnode."""
        slow = self.slow_subnodes(rates_by_slot)
        caps = np.zeros((len(rates_by_slot), self.network.num_devices, len(self.modalities)), int)
        for subnode in np.ndindex(caps.shape[1:]):
            carried = 0
            for slot, rates in enumerate(rates_by_slot):
                whole, fraction = divmod(carried + self._exact_rate(subnode, rates), 1)
                caps[slot][subnode], carried = whole, fraction if subnode in slow else 0
        return caps

    def bias(self):
        """(N, M, C) shortest distances on the multi-layer graph."""
        rates = self.network.link_rate.tolist()
        graph = nx.DiGraph()
        graph.add_nodes_from(product(range(self.network.num_devices), self.modalities))
        scale = sum(rates) / len(rates) * max(rates) if rates else 0
        for (source, target, modality), rate in zip(self.links, rates, strict=True):
            if rate > 0:
                graph.add_edge((source, modality), (target, modality), weight=scale / rate)
        for (device, modality), other in product(list(graph), self.modalities):
            rate = self.virtual_rate((device, modality), rates)
            if other != modality and rate > 0:
                graph.add_edge((device, other), (device, modality), weight=1 / rate)
        shape = (self.network.num_devices, len(self.modalities), len(self.destinations))
        bias = np.full(shape, math.inf)
        for commodity, destination in enumerate(self.destinations):
            sinks = {(destination, modality) for modality in self.modalities}
            lengths = nx.multi_source_dijkstra_path_length(graph.reverse(copy=False), sinks)
            for (device, modality), length in lengths.items():
                bias[device, modality, commodity] = length
        return bias

    def _radios_interfere(self, first, second):
        (device, modality), (other, other_modality) = first, second
        network = self.network
        distance = math.dist(network.positions[device], network.positions[other])
        if modality == other_modality:
            return distance <= network.modalities[modality].interference_radius
        names = {network.modality_names[modality], network.modality_names[other_modality]}
        for conflict in network.conflicts:
            if not names <= set(conflict.modalities):
                continue
            if isinstance(conflict, CoBand):
                if distance <= conflict.radius:
                    return True
            elif device == other and network.device_ids[device] in (
                conflict.devices or network.device_ids
            ):
                return True
        return False

    def conflict_graph(self):
        radios = list(product(range(self.network.num_devices), self.modalities))
        near = {pair for pair in product(radios, radios) if self._radios_interfere(*pair)}
        graph = nx.empty_graph(len(self.links))
        for (one, (a, b, m)), (two, (c, d, n)) in combinations(enumerate(self.links), 2):
            if any(((i, m), (j, n)) in near for i in (a, b) for j in (c, d)):
                graph.add_edge(one, two)
        return graph

    def stage_v_dag(self, device, arrivals, backlog, biased, rates, caps=None):
        """The paper's DAG D_i(t), for the commodities that have packets and a route. A network
        with slow subnodes needs this slot's `caps`."""
        dag = nx.DiGraph()
        dag.add_node("T", demand=0)
        receiving = [m for m in self.modalities if self.outgoing[device, m]]
        for c in np.flatnonzero(arrivals[device] + backlog[device].sum(axis=0)).tolist():
            level = biased[device, :, c].tolist()
            if math.isinf(min(level)):
                continue
            new = int(arrivals[device, c])
            dag.add_node(("S0", c), demand=-new)
            dag.nodes["T"]["demand"] += new + int(backlog[device, :, c].sum())
            for m in self.modalities:
                held = int(backlog[device, m, c])
                dag.add_node(("S", m, c), demand=-held)
                dag.add_edge(("S", m, c), ("W", m, c), capacity=held, weight=0)
                dag.add_edge(("W", m, c), "T", weight=0)
                if math.isinf(level[m]):
                    continue
                if m in receiving:
                    # The base subnode's U is left out: every new packet pays it alike.
                    cost = round(level[m] * COST_UNIT)
                    dag.add_edge(("S0", c), ("W", m, c), capacity=new, weight=cost)
                for other in receiving:
                    if other != m and math.isfinite(level[other]):
                        cost = round(level[other] * COST_UNIT) - round(level[m] * COST_UNIT)
                        cap = math.floor(self.virtual_rate((device, other), rates))
                        cap = cap if caps is None else int(caps[device, other])
                        dag.add_edge(("W", m, c), ("L", m, other), weight=cost)
                        dag.add_edge(("L", m, other), "T", capacity=cap, weight=0)
        return dag

    def stage_v(self, arrivals, backlog, biased, rates, caps=None):
        """The least cost on each device, and the moves (inject, switch) that reach it."""
        devices, layers, commodities = backlog.shape
        costs = np.zeros(devices)
        inject = np.zeros(backlog.shape, int)
        switch = np.zeros((devices, layers, layers, commodities), int)
        for device in range(devices):
            cost, flows = nx.network_simplex(
                self.stage_v_dag(device, arrivals, backlog, biased, rates, caps)
            )
            costs[device] = cost / COST_UNIT
            for tail, heads in flows.items():
                for head, packets in heads.items():
                    if tail[0] == "S0":
                        inject[device, head[1], tail[1]] = packets
                    elif head[0] == "L":
                        switch[device, head[1], head[2], tail[2]] = packets
            parked = next((m for m in self.modalities if self.outgoing[device, m]), 0)
            inject[device, parked] += arrivals[device] - inject[device].sum(axis=0)
        return costs, inject, switch

    def offers(self, backlog, bias, rates, rate_weighted=False):
        """{link: (commodity, packets, weight)} for the links with a positive weight."""
        biased = (backlog + bias).tolist()
        offers = {}
        for link, (source, target, modality) in enumerate(self.links):
            best, highest = None, 0.0
            for commodity in np.flatnonzero(backlog[source, modality]).tolist():
                own = biased[source][modality][commodity]
                pressure = own - biased[target][modality][commodity]
                if math.isfinite(own) and pressure > highest:
                    best, highest = commodity, pressure
            if best is not None and rates[link] > 0:
                packets = min(backlog[source, modality, best], rates[link])
                offers[link] = best, packets, highest * (rates[link] if rate_weighted else packets)
        return offers


def lgs(conflicts, weights):
    """Run LGS on {link: weight}; return the schedule and the links undecided in each round."""
    undecided = {link for link, weight in weights.items() if weight > 0}
    schedule, rounds = set(), []
    while undecided:
        rounds.append(set(undecided))
        winners = {
            link
            for link in undecided
            if all(
                (weights[link], -link) > (weights[rival], -rival)
                for rival in undecided.intersection(conflicts[link])
            )
        }
        schedule |= winners
        undecided -= winners.union(*(conflicts[link] for link in winners))
    return schedule, rounds


class Fifos:
    """A queue of (flow, arrival slot) for each device and destination."""

    def __init__(self):
        self.queues = defaultdict(deque)
        self.delays = defaultdict(list)
        self.injected = Counter()

    def arrive(self, flow, source, destination, packets, slot):
        self.queues[source, destination].extend([(flow, slot)] * packets)
        self.injected[flow] += packets

    def urgency(self, device, destination, flows, slot):
        """The fewest slots left to a packet that is on time, the late share, the mean priority."""
        packets = self.queues[device, destination]
        left = [born + (flows[flow].deadline or math.inf) - slot for flow, born in packets]
        slack = min([1000, *(each for each in left if each > 0)])
        priority = sum(flows[flow].priority for flow, _ in packets) / len(packets)
        return slack, sum(each <= 0 for each in left) / len(packets), priority

    def drop_late(self, flows, slot):
        for key, packets in self.queues.items():
            self.queues[key] = deque(
                (flow, born)
                for flow, born in packets
                if born + (flows[flow].deadline or math.inf) > slot + 1
            )

    def send(self, transmissions, slot):
        """All packets leave before any lands, so none can make two hops."""
        in_flight = [
            (target, destination, self.queues[source, destination].popleft())
            for source, target, destination, packets in transmissions
            for _ in range(packets)
        ]
        for target, destination, (flow, born) in in_flight:
            if target == destination:
                self.delays[flow].append(slot - born + 1)
            else:
                self.queues[target, destination].append((flow, born))


def play(scenario):
    """The reference policy on arrivals and fading of its own. It yields before each slot."""
    oracle, fifos, rng = Oracle(scenario), Fifos(), np.random.default_rng(scenario.seed)
    bias, conflicts = oracle.bias(), oracle.conflict_graph()
    backlog = np.zeros(bias.shape, int)
    ids, clip = scenario.network.device_ids, scenario.fading_clip
    for slot in range(scenario.slots):
        yield fifos
        noise = rng.normal(0, scenario.fading_std, len(oracle.links)).clip(-clip, clip)
        rates = np.rint(scenario.network.link_rate + noise).clip(0).astype(int).tolist()
        arrivals = np.zeros_like(backlog[:, 0])
        for index, flow in enumerate(scenario.flows):
            packets = rng.poisson(flow.rate) if flow.stop is None or slot < flow.stop else 0
            source, destination = ids.index(flow.source), ids.index(flow.target)
            arrivals[source, oracle.destinations.index(destination)] += packets
            fifos.arrive(index, source, destination, packets, slot)
        _, inject, switch = oracle.stage_v(arrivals, backlog, backlog + bias, rates)
        backlog += inject + switch.sum(axis=1) - switch.sum(axis=2)
        offers = oracle.offers(backlog, bias, rates)
        transmissions = []
        for link in sorted(lgs(conflicts, {link: offer[2] for link, offer in offers.items()})[0]):
            (source, target, modality), (commodity, packets, _) = oracle.links[link], offers[link]
            destination = oracle.destinations[commodity]
            backlog[source, modality, commodity] -= packets
            backlog[target, modality, commodity] += packets * (target != destination)
            transmissions.append((source, target, destination, packets))
        fifos.send(transmissions, slot)
