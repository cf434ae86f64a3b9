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
    """The multi-layer graph on which a policy works, as found in `SlotState.graph`.

    It has N devices, each with a subnode on each of M layers, and L directed physical links within
    the layers. The subnode of a device on a layer has the index `device * M + layer`, and there are
    S = N * M subnodes. Links are sorted by their sending subnode. This is the paper's graph G^m.

    Attributes:
        network: The `Network` from which the graph was built.
        layer_names: The name of each layer.
        link_source: The index of each link's sending device, shape (L,).
        link_target: The index of each link's receiving device, shape (L,).
        link_layer: The index of each link's layer, shape (L,).
        radios: The indices of the network's links that make up each link, or -1, shape (K, L).
            K is 1, except in a pooled graph, where it is the number of modalities.
        nearby: A sparse boolean matrix of shape (S, S) that marks the pairs of subnodes which
            interfere. It is symmetric, and true on the diagonal.
    """

    network: Network
    layer_names: tuple[str, ...]
    link_source: Array
    link_target: Array
    link_layer: Array
    radios: Array
    nearby: csr_array

    @classmethod
    def of(cls, network: Network) -> "LayeredGraph":
        """Return the paper's graph, which has one layer for each modality.

        Args:
            network: The devices and their links.
        """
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
        """Return the graph of one modality's layer alone.

        Args:
            network: The devices and their links.
            name: The name of the modality.
        """
        whole, layer = cls.of(network), network.modality_index(name)
        links = np.flatnonzero(network.link_modality == layer)
        own = slice(layer, None, network.num_modalities)
        source, target = network.link_source[links], network.link_target[links]
        return cls._one_layer(network, name, source, target, links[None], whole.nearby[own, own])

    @classmethod
    def pooled(cls, network: Network, radius: float | None = None) -> "LayeredGraph":
        """Return a graph with one layer, on which a pair of devices uses all its radios at once.

        Args:
            network: The devices and their links.
            radius: The distance within which two devices interfere. With `None`, they interfere
                if any of their radios do.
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
        """The number of devices, N."""
        return self.network.num_devices

    @property
    def num_layers(self) -> int:
        """The number of layers, M."""
        return len(self.layer_names)

    @property
    def num_subnodes(self) -> int:
        """The number of subnodes, S = N * M."""
        return self.num_devices * self.num_layers

    @property
    def num_links(self) -> int:
        """The number of directed physical links, L."""
        return len(self.link_source)

    @cached_property
    def link_sender(self) -> Array:
        """The index of each link's sending subnode, shape (L,)."""
        return checks.frozen(self.link_source * self.num_layers + self.link_layer, int)

    @cached_property
    def link_receiver(self) -> Array:
        """The index of each link's receiving subnode, shape (L,)."""
        return checks.frozen(self.link_target * self.num_layers + self.link_layer, int)

    @cached_property
    def long_term_rate(self) -> Array:
        """Each link's long-term rate, in packets per slot, shape (L,)."""
        return checks.frozen(self.over_radios(self.network.link_rate), float)

    def over_radios(self, values: Array) -> Array:
        """Convert a value for each of the network's links into one for each of this graph's.

        Args:
            values: An array with one entry for each link of `network`.

        Returns:
            For each link, the sum of the values of the radios that it uses, shape (L,).
        """
        return np.where(self.radios >= 0, values[self.radios], 0.0).sum(axis=0)

    @cached_property
    def out_degree(self) -> Array:
        """The number of links that leave each subnode, shape (S,)."""
        return checks.frozen(np.bincount(self.link_sender, minlength=self.num_subnodes), int)

    @cached_property
    def virtual_rate(self) -> Array:
        """The long-term rate of the virtual links into each subnode, shape (S,).

        It is the mean long-term rate of the links that leave the subnode, as in equation (4).
        """
        total = np.bincount(self.link_sender, self.long_term_rate, self.num_subnodes)
        return checks.frozen(total / np.maximum(self.out_degree, 1), float)

    @cached_property
    def mean_rate(self) -> float:
        """The mean long-term rate of the links, in packets per slot, or 1 if all are 0."""
        return float(self.long_term_rate.sum() / max(self.num_links, 1)) or 1.0

    @cached_property
    def max_rate(self) -> float:
        """The largest long-term rate, in packets per slot, or 1 if all are 0.

        It is also the length of a link of mean rate, and so the scale of the bias and the pressure.
        """
        return float(self.long_term_rate.max(initial=0.0)) or 1.0

    @cached_property
    def conflict_degree(self) -> Array:
        """The number of conflict neighbours of each link, shape (L,)."""
        return checks.frozen(count_conflicts(self.arrays), int)

    @cached_property
    def pairs(self) -> tuple[Array, Array, Array]:
        """The ordered pairs of devices that have a link, as three arrays.

        The first two hold each pair's source and target. The third, of shape (L,), holds the index
        of each link's pair.
        """
        return linked_pairs(self.link_source, self.link_target, self.num_devices)

    @cached_property
    def link_ends(self) -> Array:
        """Each link's sending and receiving subnode, shape (L, 2)."""
        return checks.frozen(np.column_stack([self.link_sender, self.link_receiver]), int)

    def conflict_graph(self, links: Array | None = None) -> csr_array:
        """Build the adjacency matrix of the conflict graph. It is not cached, and can be large.

        Args:
            links: The indices of the links to include, or `None` for all.

        Returns:
            A sparse boolean matrix with a row and a column for each of those links, which is true
            where two different links conflict.
        """
        if links is None:
            return conflicts_among(self.link_ends, self.nearby)
        chosen = checks.whole_array("links", links, (np.size(links),), 0, self.num_links - 1)
        return conflicts_among(self.link_ends[chosen], self.nearby)

    def link_name(self, link: int) -> str:
        """Return a link's name for messages, such as "a → b (UHF)".

        Args:
            link: The index of the link.
        """
        ids, layer = self.network.device_ids, self.layer_names[self.link_layer[link]]
        return f"{ids[self.link_source[link]]} → {ids[self.link_target[link]]} ({layer})"

    @cached_property
    def arrays(self) -> Links:
        """The links and their interference, in the form that compiled code reads."""
        return Links(
            layers=self.num_layers,
            first=np.concatenate([[0], np.cumsum(self.out_degree)]).astype(np.uint32),
            sender=self.link_sender.astype(np.uint32),
            receiver=self.link_receiver.astype(np.uint32),
            first_nearby=self.nearby.indptr.astype(np.uint32),
            nearby=self.nearby.indices.astype(np.uint32),
        )


def linked_pairs(source: Array, target: Array, devices: int) -> tuple[Array, Array, Array]:
    """Return the sources and targets of the distinct pairs of devices, and each link's pair."""
    codes, pair_of_link = np.unique(source * devices + target, return_inverse=True)
    return codes // devices, codes % devices, pair_of_link


def incidence(ends: Array, subnodes: int) -> csr_array:
    """Return a sparse (links, subnodes) matrix that is true at the two ends of each link."""
    rows = np.arange(0, ends.size + 1, 2)
    return csr_array((np.ones(ends.size, bool), ends.flatten(), rows), shape=(len(ends), subnodes))


def conflicts_among(ends: Array, nearby: csr_array) -> csr_array:
    """The conflict graph of the links with these (count, 2) end subnodes."""
    touches = incidence(ends, nearby.shape[0])
    return csr_array((touches @ nearby @ touches.T) > eye_array(len(ends), dtype=bool))
