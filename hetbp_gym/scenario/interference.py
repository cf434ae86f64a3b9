"""Which radios interfere. Two links conflict if an end of one interferes with one of the other."""

from itertools import permutations

import numpy as np
from scipy.sparse import csr_array
from scipy.spatial import KDTree

from hetbp_gym.checks import Array
from hetbp_gym.scenario.limits import MAX_NEARBY_PAIRS
from hetbp_gym.scenario.modalities import CoBand, Interferers
from hetbp_gym.scenario.network import Network
from hetbp_gym.scenario.radio import SHADOWING_CLIP, Band, LinkBudget

# 0.4 - 0.1 exceeds 0.3 in floating point, yet those two points are within a radius of 0.3.
_ROUNDING_MARGIN = 1 + 1e-9


def pairs_within(positions: Array, radius: float, most: int = MAX_NEARBY_PAIRS) -> Array:
    """The (P, 2) pairs i < j of devices at most `radius` apart, in no set order."""
    tree = KDTree(positions)
    reach = radius * _ROUNDING_MARGIN
    if len(positions) ** 2 > most and tree.count_neighbors(tree, reach) > most:
        raise ValueError(
            f"more than {most:,} pairs of devices lie within {radius:g} of each other, which is "
            "the limit; use a smaller radius or range"
        )
    return tree.query_pairs(reach, output_type="ndarray")


def pairs_heard(
    radio: LinkBudget, band: Band, positions: Array, least_db: float, most: int = MAX_NEARBY_PAIRS
) -> tuple[Array, Array]:
    """Return the (P, 2) pairs of devices whose mean SNR is at least `least_db`, and those SNRs."""
    farthest = radio.reach_m(band, least_db - SHADOWING_CLIP * radio.shadowing_db)
    try:
        pairs = pairs_within(positions, farthest, most)
    except ValueError:
        raise ValueError(
            f"more than {most:,} pairs of devices may hear each other on {band.name}, which is the "
            "limit; leave that band out, or lower its power_dbm"
        ) from None
    snr = radio.pair_snr_db(band, positions, pairs[:, 0], pairs[:, 1])
    return pairs[snr >= least_db], snr[snr >= least_db]


def device_pairs(num_devices: int, pairs: Array) -> Array:
    """Return the (P, 2) `pairs` in both orders, and each of `num_devices` paired with itself."""
    itself = np.repeat(np.arange(num_devices), 2).reshape(-1, 2)
    return np.concatenate([itself, pairs, pairs[:, ::-1]])


def nearby_radios(network: Network) -> Array:
    """The (P, 2) ordered pairs of interfering radios, each as device × M + modality."""
    devices, layers = network.num_devices, network.num_modalities
    blocks: list[Array] = []

    def add(pairs: Array, first: int, second: int) -> None:
        if sum(map(len, blocks)) + len(pairs) > MAX_NEARBY_PAIRS:
            raise ValueError(
                f"more than {MAX_NEARBY_PAIRS:,} pairs of radios interfere, which is the limit; "
                "use smaller interference radii"
            )
        blocks.append(pairs * layers + (first, second))

    def within(radius: float) -> Array:
        if network.positions is None:
            return np.zeros((0, 2), np.int64)
        return pairs_within(network.positions, radius)

    for index, modality in enumerate(network.modalities):
        add(device_pairs(devices, within(modality.interference_radius)), index, index)
        if modality.interference_hops:
            add(_within_hops(network, index, modality.interference_hops), index, index)
        if (radio := network.radio) is not None:
            places, band = network.located("a link budget"), radio.bands[index]
            heard, _ = pairs_heard(radio, band, places, radio.carrier_sense_db)
            add(device_pairs(0, heard), index, index)
    for conflict in network.conflicts:
        if isinstance(conflict, Interferers):
            index = network.modality_index(conflict.modality)
            listed = np.array(
                [[*map(network.device_index, pair)] for pair in conflict.pairs], np.int64
            )
            add(device_pairs(0, listed.reshape(-1, 2)), index, index)
            continue
        if isinstance(conflict, CoBand):
            pairs = device_pairs(devices, within(conflict.radius))
        else:
            named = network.device_ids if conflict.devices is None else conflict.devices
            hosts = np.array([network.device_index(device) for device in named], dtype=np.int64)
            pairs = np.column_stack([hosts, hosts])
        for first, second in permutations(map(network.modality_index, conflict.modalities), 2):
            add(pairs, first, second)
    return np.concatenate(blocks)


def _within_hops(network: Network, modality: int, hops: int) -> Array:
    own = network.link_modality == modality
    edges = np.column_stack([network.link_source[own], network.link_target[own]])
    reach = step = relation(device_pairs(network.num_devices, edges), network.num_devices)
    for _ in range(hops - 1):
        most = np.minimum(reach @ np.diff(step.indptr).astype(np.int64), network.num_devices).sum()
        if most > 10 * MAX_NEARBY_PAIRS:
            raise ValueError(f"{hops} hops reach too many devices; use fewer")
        reach = reach @ step
    return np.column_stack(reach.tocoo().coords).astype(np.int64)


def relation(pairs: Array, size: int) -> csr_array:
    """A (size, size) matrix that is true at each of the (P, 2) pairs."""
    return csr_array((np.ones(len(pairs), bool), pairs.T), shape=(size, size))
