"""The multi-layer graph G^m that a policy works on, and its conflicts."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array, eye_array

from hetbp_gym import checks
from hetbp_gym.checks import Array
from hetbp_gym.scenario.interference import device_pairs, nearby_radios, pairs_within, relation
from hetbp_gym.scenario.network import Network
from hetbp_gym.sim.data.conflict_degrees import count_conflicts
from hetbp_gym.sim.data.layout import Links


@dataclass(frozen=True, eq=False)
class LayeredGraph:
    """N devices with a subnode on each of M layers, and L directed links within the layers.

    Subnode `device * M + layer` is the paper's i_m. Links are sorted by their sending subnode.
    """

    network: Network
    layer_names: tuple[str, ...]  # (M,)
    link_source: Array  # (L,) device
    link_target: Array  # (L,) device
    link_layer: Array  # (L,)
    radios: Array  # (K, L) the network's links behind each link, or -1
    nearby: csr_array  # (S, S) subnodes that interfere; symmetric, true on the diagonal

    @classmethod
    def of(cls, network: Network) -> "LayeredGraph":
        """The paper's graph: one layer for each modality."""
        return cls(
            network,
            network.modality_names,
            network.link_source,
            network.link_target,
            network.link_modality,
            np.arange(network.num_links)[None],
            relation(nearby_radios(network), network.num_devices * network.num_modalities),
        )

    @classmethod
    def of_modality(cls, network: Network, name: str) -> "LayeredGraph":
        """One modality's layer alone."""
        whole, layer = cls.of(network), network.modality_index(name)
        links = np.flatnonzero(network.link_modality == layer)
        own = slice(layer, None, network.num_modalities)
        source, target = network.link_source[links], network.link_target[links]
        return cls._one_layer(network, name, source, target, links[None], whole.nearby[own, own])

    @classmethod
    def pooled(cls, network: Network, radius: float | None = None) -> "LayeredGraph":
        """One layer, on which a pair of devices uses all its radios at once.

        Two devices interfere if any of their radios do, or else within `radius` if it is given.
        """
        devices, modalities = network.num_devices, network.num_modalities
        source, target, pair_of_link = linked_pairs(
            network.link_source, network.link_target, devices
        )
        radios = np.full((modalities, len(source)), -1)
        radios[network.link_modality, pair_of_link] = np.arange(network.num_links)
        if radius is None:
            close = nearby_radios(network) // modalities
        else:
            close = device_pairs(devices, pairs_within(network.located("a radius"), radius))
        return cls._one_layer(network, "pooled", source, target, radios, relation(close, devices))

    @classmethod
    def _one_layer(
        cls,
        network: Network,
        name: str,
        source: Array,
        target: Array,
        radios: Array,
        nearby: csr_array,
    ) -> "LayeredGraph":
        source, target, layer = (checks.frozen(each, int) for each in (source, target, 0 * source))
        return cls(network, (name,), source, target, layer, radios, nearby)

    @property
    def num_devices(self) -> int:
        return self.network.num_devices

    @property
    def num_layers(self) -> int:
        return len(self.layer_names)

    @property
    def num_subnodes(self) -> int:
        return self.num_devices * self.num_layers

    @property
    def num_links(self) -> int:
        return len(self.link_source)

    @cached_property
    def link_sender(self) -> Array:
        """(L,) the sending subnode."""
        return checks.frozen(self.link_source * self.num_layers + self.link_layer, int)

    @cached_property
    def link_receiver(self) -> Array:
        """(L,) the receiving subnode."""
        return checks.frozen(self.link_target * self.num_layers + self.link_layer, int)

    @cached_property
    def long_term_rate(self) -> Array:
        """(L,) r_e."""
        return checks.frozen(self.over_radios(self.network.link_rate), float)

    def over_radios(self, values: Array) -> Array:
        """(L,) the sum over each link's radios of `values`, which are by the network's links."""
        return np.where(self.radios >= 0, values[self.radios], 0.0).sum(axis=0)

    @cached_property
    def out_degree(self) -> Array:
        """(S,) the number of links that each subnode sends on."""
        return checks.frozen(np.bincount(self.link_sender, minlength=self.num_subnodes), int)

    @cached_property
    def virtual_rate(self) -> Array:
        """(S,) r_ev of equation (4): the mean long-term rate of a subnode's outgoing links."""
        total = np.bincount(self.link_sender, self.long_term_rate, self.num_subnodes)
        return checks.frozen(total / np.maximum(self.out_degree, 1), float)

    @cached_property
    def mean_rate(self) -> float:
        """r̄, the scale of rates in this network; 1 if it has none."""
        return float(self.long_term_rate.sum() / max(self.num_links, 1)) or 1.0

    @cached_property
    def max_rate(self) -> float:
        """r_max. It is also δ_e of a link of mean rate, and so the scale of bias and pressure."""
        return float(self.long_term_rate.max(initial=0.0)) or 1.0

    @cached_property
    def conflict_degree(self) -> Array:
        """(L,) the number of other links that each link conflicts with."""
        return checks.frozen(count_conflicts(self.arrays), int)

    @cached_property
    def pairs(self) -> tuple[Array, Array, Array]:
        """The sources and targets of the linked pairs of devices, and each link's pair."""
        return linked_pairs(self.link_source, self.link_target, self.num_devices)

    @cached_property
    def link_ends(self) -> Array:
        """(L, 2) the sending and the receiving subnode."""
        return checks.frozen(np.column_stack([self.link_sender, self.link_receiver]), int)

    def conflict_graph(self, links: Array | None = None) -> csr_array:
        """The adjacency matrix of G^c, among all links or the given ones. It is built anew."""
        if links is None:
            return conflicts_among(self.link_ends, self.nearby)
        chosen = checks.whole_array("links", links, (np.size(links),), 0, self.num_links - 1)
        return conflicts_among(self.link_ends[chosen], self.nearby)

    def link_name(self, link: int) -> str:
        ids, layer = self.network.device_ids, self.layer_names[self.link_layer[link]]
        return f"{ids[self.link_source[link]]} → {ids[self.link_target[link]]} ({layer})"

    @cached_property
    def arrays(self) -> Links:
        return Links(
            layers=self.num_layers,
            first=np.concatenate([[0], np.cumsum(self.out_degree)]).astype(np.uint32),
            sender=self.link_sender.astype(np.uint32),
            receiver=self.link_receiver.astype(np.uint32),
            first_nearby=self.nearby.indptr.astype(np.uint32),
            nearby=self.nearby.indices.astype(np.uint32),
        )


def linked_pairs(source: Array, target: Array, devices: int) -> tuple[Array, Array, Array]:
    codes, pair_of_link = np.unique(source * devices + target, return_inverse=True)
    return codes // devices, codes % devices, pair_of_link


def incidence(ends: Array, subnodes: int) -> csr_array:
    """(len(ends), subnodes): true at the two ends of each link."""
    rows = np.arange(0, ends.size + 1, 2)
    return csr_array((np.ones(ends.size, bool), ends.flatten(), rows), shape=(len(ends), subnodes))


def conflicts_among(ends: Array, nearby: csr_array) -> csr_array:
    """The conflict graph of the links with these (count, 2) end subnodes."""
    touches = incidence(ends, nearby.shape[0])
    return csr_array((touches @ nearby @ touches.T) > eye_array(len(ends), dtype=bool))
