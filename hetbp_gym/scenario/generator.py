"""Random scenarios, with the paper's traffic (section IV)."""

from collections.abc import Sequence
from dataclasses import fields
from typing import Any

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import breadth_first_order, connected_components

from hetbp_gym import checks
from hetbp_gym.checks import Array
from hetbp_gym.scenario import limits, seeds
from hetbp_gym.scenario.interference import relation
from hetbp_gym.scenario.network import Network
from hetbp_gym.scenario.scenario import Scenario
from hetbp_gym.scenario.seeds import Stream
from hetbp_gym.scenario.settings import Settings
from hetbp_gym.scenario.topologies import draw_network
from hetbp_gym.scenario.traffic import Flow

TRAFFIC_KINDS = ("mixed", "streaming", "bursty")

_OF_THE_SCENARIO = [each.name for each in fields(Scenario)]


def random_scenario(
    num_devices: int = 30,
    traffic: str = "mixed",
    seed: int = 0,
    *,
    topology_seed: int | None = None,
    flow_seed: int | None = None,
    **settings: Any,
) -> Scenario:
    """Draw a random network with random traffic, by default as in the paper.

    Devices are scattered uniformly in a square, and each has one radio of every modality. Flows
    join random pairs of devices, and no device is an endpoint of two flows. The same arguments
    always give the same scenario. The manual's page "Scenario settings and files" has more detail.

    Args:
        num_devices: The number of devices, at least 2. Their ids are "0", "1" and so on.
        traffic: `"streaming"` for steady flows, `"bursty"` for flows that send a heavy burst at
            the start, or `"mixed"` for both.
        seed: The seed of everything random: the network, the flows, the arrivals and the fading.
        topology_seed: If given, it replaces `seed` for the network.
        flow_seed: If given, it replaces `seed` for the flows.
        **settings: Any of the following keywords.

    Keyword Args:
        topology: `"uniform"` (the default) for the paper's square, or `"mesh"` for a sparse
            community mesh of clusters on a backbone.
        radio: A `LinkBudget`, or a dictionary of its fields, from which the modalities, links,
            rates and conflicts then follow. By default there is none.
        density: Devices per unit of area. The default is 8/π.
        modalities: The modalities' names, by default `("5GHz", "2.4GHz", "UHF")`.
        ranges: For each modality, the distance within which two devices are linked. The default
            is `(1.0, 1.25, 1.5)`.
        interference_radii: For each modality, the distance within which two radios interfere. The
            default is `(0.25, 0.5, 0.75)`.
        rate_budget: A modality's mean link rate is this times its share, in packets per slot. The
            default is 26.
        rate_shares: Each modality's share of `rate_budget`, by default `(0.5, 0.35, 0.15)`.
        concentration: The parameter of the Dirichlet distribution that divides a modality's total
            rate among its links. A larger value makes the rates more equal. The default is 0.8.
        energies: For each modality, the energy that a link spends in a slot in which it is
            scheduled. The default is 1 for each.
        conflicts: Further conflicts, as `SharedChain`, `CoBand` or `Interferers` objects, or as
            dictionaries. By default there are none.
        num_flows: The number of flows, at most half of `num_devices`. By default it is drawn from
            `flow_fraction`.
        flow_fraction: The lowest and the highest number of flows per device, by default
            `(0.3, 0.5)`.
        rate: The arrival rate λ of every flow, in packets per slot. By default each flow's rate is
            drawn from `streaming_rates` or `bursty_rates`.
        streaming_rates: The range of a streaming flow's rate, in packets per slot. The default is
            `(0.2, 1.0)`.
        bursty_rates: The range of a bursty flow's rate, by default `(6.6, 33.0)`.
        burst_slots: The number of slots, from the start, in which a bursty flow sends. The default
            is 30.
        bursty_probability: The probability that a flow is bursty under mixed traffic, by default
            0.5.
        deadline: The flows' deadline in slots. It is one value, a list from which each flow draws
            one, or a dictionary that gives either for `"streaming"` and for `"bursty"`. The
            default is `None`, which means no deadline.
        priority: The flows' weight in the weighted measures, in the same three forms. The default
            is 1.
        slots: The length of the episode, by default 1000 slots.
        fading: `"paper"` (the default), or `"mean-keeping"`, under which a slow link keeps its
            mean rate.
        fading_std: The standard deviation of the noise on a link's rate, in packets per slot. The
            default is 2.
        fading_clip: The largest size of that noise, by default 9 packets per slot.
        channel: A function of a `ChannelState` that returns every link's rate in a slot, in place
            of fading. By default there is none.
        loss: The probability that a transmission fails, or a list of `Loss` entries. By default
            there is no loss.
        control_cost: A `ControlCost`, or a dictionary of its fields. By default signalling is
            free.
        dynamics: Movement and failures, as a `Dynamics` or a dictionary. By default the network is
            static.
        bias_period: The number of slots between refreshes of the bias. By default it is refreshed
            whenever the network changes.
        buffer: The most packets that a device can hold. By default there is no limit.
        drop_late: Whether a packet that has missed its deadline is dropped. The default is `False`.
        trace: Whether to record every hop of every packet, and every transmission. The default is
            `False`.
        wardens: A list of `Warden` objects, or of dictionaries such as `{"position": [200, 0]}`.
            They need `radio`. By default there are none.
        reception: A function of an `Air` that decides what gets through in each slot. By default
            the built-in channel decides.

    Returns:
        The scenario.

    Raises:
        ValueError: If a keyword is unknown or invalid, if a mesh or a link budget would ignore it,
            or if no connected layout is found.

    Example:
        >>> scenario = hb.random_scenario(20, traffic="streaming", rate=2.0, num_flows=5, slots=100)
        >>> scenario.num_devices, scenario.network.modality_names
        (20, ('5GHz', '2.4GHz', 'UHF'))
        >>> [flow.rate for flow in scenario.flows]
        [2.0, 2.0, 2.0, 2.0, 2.0]
    """
    chosen = Settings.from_keywords(
        settings, ("num_devices", "traffic", "seed", "topology_seed", "flow_seed")
    )
    num_devices = checks.whole("num_devices", num_devices, 2, limits.MAX_DEVICES)
    checks.one_of("traffic", traffic, TRAFFIC_KINDS)
    seed = checks.whole("seed", seed)
    topology_seed = seed if topology_seed is None else checks.whole("topology_seed", topology_seed)
    flow_seed = seed if flow_seed is None else checks.whole("flow_seed", flow_seed)

    network = draw_network(num_devices, chosen, topology_seed)
    rng = seeds.generator(flow_seed, Stream.FLOWS)
    count = rng.integers(*chosen.flow_count_range(num_devices), endpoint=True)
    ends = rng.permutation(num_devices)[: 2 * count].reshape(-1, 2)
    return Scenario(
        network,
        _flows_between([(str(a), str(b)) for a, b in ends], traffic, chosen, rng),
        seed=seed,
        **{name: value for name, value in vars(chosen).items() if name in _OF_THE_SCENARIO},
    )


def random_flows(
    network: Network, traffic: str = "mixed", seed: int = 0, **settings: Any
) -> tuple[Flow, ...]:
    """Draw the paper's random traffic on any network.

    Each flow's destination can be reached from its source. A device becomes an endpoint of a
    second flow only when no pair of unused devices is left.

    Args:
        network: The network on which the flows run.
        traffic: `"streaming"`, `"bursty"` or `"mixed"`.
        seed: The seed of the flows.
        **settings: The traffic keywords of `random_scenario`: `num_flows`, `flow_fraction`, `rate`,
            `streaming_rates`, `bursty_rates`, `burst_slots`, `bursty_probability`, `deadline` and
            `priority`. Its other keywords are accepted, but do not affect the flows.

    Returns:
        The flows, to pass to `Scenario` with the network.

    Example:
        >>> network = hb.random_scenario(10).network
        >>> len(hb.random_flows(network, "streaming", num_flows=8))
        8
    """
    chosen = Settings.from_keywords(settings)
    checks.one_of("traffic", traffic, TRAFFIC_KINDS)
    rng = seeds.generator(checks.whole("seed", seed), Stream.FLOWS)
    count = chosen.num_flows
    if count is None:
        count = int(rng.integers(*chosen.flow_count_range(network.num_devices), endpoint=True))
    usable = network.link_rate > 0
    links = np.column_stack([network.link_source[usable], network.link_target[usable]])
    if count and not len(links):
        raise ValueError("no link has a rate above 0, so no flow could be delivered")
    reach = _Reach(relation(links, network.num_devices))
    ends, free = [], np.ones(network.num_devices, bool)
    for _ in range(checks.whole("num_flows", count, 0, limits.MAX_FLOWS)):
        pair = _reachable_pair(reach, free, rng)
        if pair is None:
            free[:] = True
            pair = _reachable_pair(reach, free, rng)
        assert pair is not None
        free[list(pair)] = False
        ends.append((network.device_ids[pair[0]], network.device_ids[pair[1]]))
    return _flows_between(ends, traffic, chosen, rng)


class _Reach:
    """Finds the devices that each device can reach, once for each strongly connected component."""

    def __init__(self, links: csr_array) -> None:
        self.links, self.component = links, connected_components(links, connection="strong")[1]
        self.known: dict[int, Array] = {}

    def of(self, source: int) -> Array:
        """Return the indices of the other devices that `source` can reach, in ascending order."""
        if (component := self.component[source]) not in self.known:
            found = breadth_first_order(self.links, source, return_predecessors=False)
            self.known[component] = np.sort(found).astype(np.int16)  # which holds MAX_DEVICES
        return self.known[component][self.known[component] != source]


def _reachable_pair(reach: _Reach, free: Array, rng: np.random.Generator) -> tuple[int, int] | None:
    """Return two random unused devices, of which the first can reach the second, or None."""
    for source in rng.permutation(np.flatnonzero(free)):
        targets = reach.of(source)
        if free[targets].any():
            return int(source), int(rng.choice(targets[free[targets]]))
    return None


def _flows_between(
    ends: Sequence[tuple[str, str]], traffic: str, settings: Settings, rng: np.random.Generator
) -> tuple[Flow, ...]:
    """A flow with a random class, rate, deadline and priority for each (source, target)."""
    bursty_share = {"streaming": 0.0, "bursty": 1.0}.get(traffic, settings.bursty_probability)
    choices = {name: settings.choices(name) for name in ("deadline", "priority")}
    draws = np.hstack([rng.random((len(ends), 2)) for _ in range(2)]).tolist()
    flows = []
    for (source, target), (coin, level, *picks) in zip(ends, draws, strict=True):
        bursty = int(coin < bursty_share)
        low, high = settings.bursty_rates if bursty else settings.streaming_rates
        rate = low + level * (high - low) if settings.rate is None else settings.rate
        drawn = {
            name: own[bursty][int(pick * len(own[bursty]))]
            for (name, own), pick in zip(choices.items(), picks, strict=True)
        }
        flows.append(Flow(source, target, rate, settings.burst_slots if bursty else None, **drawn))
    return tuple(flows)
