"""The paper's random networks and traffic (section IV)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import breadth_first_order, connected_components

from hetbp_gym import checks
from hetbp_gym.checks import Array
from hetbp_gym.records import Record
from hetbp_gym.scenario import limits, seeds
from hetbp_gym.scenario.dynamics import Dynamics
from hetbp_gym.scenario.interference import pairs_within, relation
from hetbp_gym.scenario.modalities import Conflict, Modality
from hetbp_gym.scenario.network import Network
from hetbp_gym.scenario.scenario import Scenario, as_dynamics
from hetbp_gym.scenario.seeds import Stream
from hetbp_gym.scenario.traffic import Flow

TRAFFIC_KINDS = ("mixed", "streaming", "bursty")

# Whole layouts are drawn until this many positions are spent: 2,000 tries at 100 devices.
_REDRAWN_POSITIONS = 200_000
_REPAIR_ROUNDS = 1000


@dataclass(frozen=True, eq=False)
class Settings(Record):
    """The generator's parameters. docs/model.md says which defaults are the paper's."""

    density: float = 8 / math.pi  # devices per unit area
    modalities: Sequence[str] = ("5GHz", "2.4GHz", "UHF")
    ranges: Sequence[float] = (1.0, 1.25, 1.5)
    interference_radii: Sequence[float] = (0.25, 0.5, 0.75)
    rate_shares: Sequence[float] = (0.5, 0.35, 0.15)  # w_m
    energies: Sequence[float] | None = None  # of a link in a slot of sending; None: 1 for each
    rate_budget: float = 26.0  # a layer's mean rate is this times its share
    concentration: float = 0.8  # of the Dirichlet distribution over a layer's edges
    conflicts: Sequence[Conflict] = ()
    num_flows: int | None = None  # None: drawn from `flow_fraction`
    flow_fraction: Sequence[float] = (0.3, 0.5)  # flows per device, low and high
    rate: float | None = None  # λ of every flow; None: drawn from the two ranges below
    streaming_rates: Sequence[float] = (0.2, 1.0)
    bursty_rates: Sequence[float] = (6.6, 33.0)
    burst_slots: int = 30
    bursty_probability: float = 0.5  # per flow, in mixed traffic
    slots: int = 1000
    fading_std: float = 2.0
    fading_clip: float = 9.0
    bias_period: int | None = None
    buffer: int | None = None
    dynamics: Dynamics | None = None

    def __post_init__(self) -> None:
        for name in ("density", "concentration"):
            checks.number(name, getattr(self, name), 1e-12)
        checks.number("rate_budget", self.rate_budget)
        checks.number("bursty_probability", self.bursty_probability, 0, 1)
        checks.whole("burst_slots", self.burst_slots, 0, limits.MAX_SLOTS)
        checks.whole("slots", self.slots, 1, limits.MAX_SLOTS)
        if not isinstance(self.modalities, list | tuple):
            raise ValueError(f"modalities must be a list of names, not {self.modalities!r}")
        checks.whole("the number of modalities", len(self.modalities), 1, limits.MAX_MODALITIES)
        if self.rate is not None:
            checks.number("rate", self.rate, 0, limits.MAX_RATE)
        if self.num_flows is not None:
            checks.whole("num_flows", self.num_flows)
        checks.of_type("conflicts", self.conflicts, list, tuple)
        self._set(
            energies=[1.0] * len(self.modalities) if self.energies is None else self.energies,
            dynamics=as_dynamics(self.dynamics),
            conflicts=tuple(map(_as_conflict, self.conflicts)),
        )
        for name in ("ranges", "interference_radii", "rate_shares", "energies"):
            self._store_numbers(name, len(self.modalities), "one per modality")
        for name in ("flow_fraction", "streaming_rates", "bursty_rates"):
            low, high = self._store_numbers(name, 2, "low and high")
            checks.number(f"the high end of {name}", high, low)

    def _store_numbers(self, name: str, count: int, meaning: str) -> tuple[float, ...]:
        array = checks.numeric_array(name, getattr(self, name))
        if array.shape != (count,):
            raise ValueError(f"{name} needs {count} numbers, {meaning}, not {array.tolist()}")
        values = tuple(checks.number(f"each of {name}", value) for value in array.tolist())
        self._set(**{name: values})
        return values

    @classmethod
    def from_keywords(cls, keywords: dict[str, Any]) -> "Settings":
        if "devices" in keywords:
            raise ValueError("the number of devices is num_devices, not devices")
        for name in keywords:
            checks.one_of("setting", name, (field.name for field in fields(cls)))
        return cls(**keywords)

    def flow_count_range(self, num_devices: int) -> tuple[int, int]:
        """The least and the most flows among `num_devices`. No device ends two flows."""
        most = num_devices // 2
        if self.num_flows is not None:
            checks.whole(f"num_flows among {num_devices} devices", self.num_flows, 0, most)
            return self.num_flows, self.num_flows
        low, high = (round(fraction * num_devices, 9) for fraction in self.flow_fraction)
        return min(max(math.floor(low), 1), most), min(max(math.ceil(high), 1), most)


def _as_conflict(value: Any) -> Conflict:
    if isinstance(value, Conflict):
        return value
    from hetbp_gym.scenario.parts import conflict_from_dict

    return conflict_from_dict(value)


def random_scenario(
    num_devices: int = 30,
    traffic: str = "mixed",
    seed: int = 0,
    *,
    topology_seed: int | None = None,
    flow_seed: int | None = None,
    **settings: Any,
) -> Scenario:
    """Draw one of the paper's test instances.

    `traffic` is "mixed", "streaming" or "bursty". `seed` decides everything, except that
    `topology_seed` and `flow_seed`, if given, decide the network and the flows. Further keywords,
    such as `slots`, `rate` or `ranges`, are the fields of `Settings`.
    """
    chosen = Settings.from_keywords(settings)
    num_devices = checks.whole("num_devices", num_devices, 2, limits.MAX_DEVICES)
    checks.one_of("traffic", traffic, TRAFFIC_KINDS)
    seed = checks.whole("seed", seed)
    topology_seed = seed if topology_seed is None else checks.whole("topology_seed", topology_seed)
    flow_seed = seed if flow_seed is None else checks.whole("flow_seed", flow_seed)

    network = _random_network(num_devices, chosen, seeds.generator(topology_seed, Stream.TOPOLOGY))
    rng = seeds.generator(flow_seed, Stream.FLOWS)
    count = rng.integers(*chosen.flow_count_range(num_devices), endpoint=True)
    ends = rng.permutation(num_devices)[: 2 * count].reshape(-1, 2)
    return Scenario(
        network,
        _flows_between([(str(a), str(b)) for a, b in ends], traffic, chosen, rng),
        slots=chosen.slots,
        seed=seed,
        fading_std=chosen.fading_std,
        fading_clip=chosen.fading_clip,
        bias_period=chosen.bias_period,
        buffer=chosen.buffer,
        dynamics=chosen.dynamics,
    )


def random_flows(
    network: Network, traffic: str = "mixed", seed: int = 0, **settings: Any
) -> tuple[Flow, ...]:
    """The paper's traffic on any network, between devices that can reach each other.

    Keywords such as `num_flows` and `rate` are those of `random_scenario`. A device ends a second
    flow only when no free pair is left.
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
    """The devices within each one's reach, in order. All of a strong component share them."""

    def __init__(self, links: csr_array) -> None:
        self.links, self.component = links, connected_components(links, connection="strong")[1]
        self.known: dict[int, Array] = {}

    def of(self, source: int) -> Array:
        if (component := self.component[source]) not in self.known:
            found = breadth_first_order(self.links, source, return_predecessors=False)
            self.known[component] = np.sort(found).astype(np.int16)  # which holds MAX_DEVICES
        return self.known[component][self.known[component] != source]


def _reachable_pair(reach: _Reach, free: Array, rng: np.random.Generator) -> tuple[int, int] | None:
    """Two free devices, the second within reach of the first."""
    for source in rng.permutation(np.flatnonzero(free)):
        targets = reach.of(source)
        if free[targets].any():
            return int(source), int(rng.choice(targets[free[targets]]))
    return None


def _flows_between(
    ends: Sequence[tuple[str, str]], traffic: str, settings: Settings, rng: np.random.Generator
) -> tuple[Flow, ...]:
    """A flow with a random class and rate for each (source, target)."""
    bursty_share = {"streaming": 0.0, "bursty": 1.0}.get(traffic, settings.bursty_probability)
    flows = []
    for (source, target), (coin, level) in zip(ends, rng.random((len(ends), 2)), strict=True):
        bursty = coin < bursty_share
        low, high = settings.bursty_rates if bursty else settings.streaming_rates
        rate = low + level * (high - low) if settings.rate is None else settings.rate
        flows.append(Flow(source, target, rate, settings.burst_slots if bursty else None))
    return tuple(flows)


def _random_network(num_devices: int, settings: Settings, rng: np.random.Generator) -> Network:
    positions = _connected_positions(num_devices, settings, rng)
    ends, layers, rates = [], [], []
    for layer, (reach, share) in enumerate(zip(settings.ranges, settings.rate_shares, strict=True)):
        edges = pairs_within(positions, reach, limits.MAX_LINKS)
        edges = edges[np.argsort(edges[:, 0] * num_devices + edges[:, 1])]
        split = rng.dirichlet(np.full(len(edges), settings.concentration))
        ends += [edges, edges[:, ::-1]]
        rates += 2 * [settings.rate_budget * share * len(edges) * split]
        layers.append(np.full(2 * len(edges), layer))
    source, target = np.concatenate(ends).T
    return Network(
        modalities=tuple(
            Modality(name, radius, range=reach, energy=energy)
            for name, radius, reach, energy in zip(
                settings.modalities,
                settings.interference_radii,
                settings.ranges,
                settings.energies or (),
                strict=True,
            )
        ),
        device_ids=tuple(map(str, range(num_devices))),
        positions=positions,
        link_source=source,
        link_target=target,
        link_modality=np.concatenate(layers),
        link_rate=np.concatenate(rates),
        conflicts=tuple(settings.conflicts),
    )


def _connected_positions(num_devices: int, settings: Settings, rng: np.random.Generator) -> Array:
    """Uniform positions at which the layer of shortest range, and so every layer, is connected.

    A whole new draw almost never succeeds on thousands of devices. Once the tries are spent, only
    the devices outside the largest component are drawn again.
    """
    side = math.sqrt(num_devices / settings.density)
    reach = min(settings.ranges)
    whole_draws = min(2000, _REDRAWN_POSITIONS // num_devices)
    positions = np.empty((num_devices, 2))
    stray = np.ones(num_devices, dtype=bool)
    for attempt in range(whole_draws + _REPAIR_ROUNDS):
        stray |= attempt < whole_draws
        positions[stray] = rng.uniform(0, side, (stray.sum(), 2))
        edges = pairs_within(positions, reach, limits.MAX_LINKS)
        count, component = connected_components(relation(edges, num_devices), directed=False)
        if count == 1:
            return positions
        stray = component != np.bincount(component).argmax()
        if attempt > whole_draws + 50 and stray.mean() > 0.9:
            break
    raise ValueError(
        f"found no connected layout of {num_devices} devices with range {reach:g} at density "
        f"{settings.density:g}; raise the shortest range or the density"
    )
