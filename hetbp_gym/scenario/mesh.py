"""Random community meshes: sparse clusters on a backbone of long links, with many weak links."""

from collections.abc import Sequence

import numpy as np

from hetbp_gym.checks import Array
from hetbp_gym.scenario.interference import pairs_within
from hetbp_gym.scenario.modalities import Modality
from hetbp_gym.scenario.network import Network

_CLUSTER_SIZE = 8
_SPREAD = 0.35  # a cluster's standard deviation; neighbouring hubs are 1.5 to 3 apart
_NEAR, _NEAR_CHANCE = 0.5, 0.3  # devices this close get a further link with this probability
_WEAK_CHANCE = 0.3
_FULL_RATES = (13.0, 9.1)  # of the backbone's modality, and of the clusters'


def random_mesh(num_devices: int, names: Sequence[str], rng: np.random.Generator) -> Network:
    """Return a mesh whose backbone has the modality `names[0]`, and its clusters any second one."""
    hubs, access = max(num_devices // _CLUSTER_SIZE, 1), min(len(names), 2) - 1
    positions, edges = np.zeros((num_devices, 2)), set()
    for hub in range(1, hubs):
        parent, angle = int(rng.integers(hub)), rng.uniform(0, 2 * np.pi)
        step = rng.uniform(1.5, 3) * np.array([np.cos(angle), np.sin(angle)])
        positions[hub] = positions[parent] + step
        edges.add((parent, hub, 0))
    hub_shares = rng.dirichlet(np.full(hubs, 2.0))
    cluster = np.append(np.arange(hubs), rng.choice(hubs, num_devices - hubs, p=hub_shares))
    for device in range(hubs, num_devices):
        positions[device] = rng.normal(positions[cluster[device]], _SPREAD)
        earlier = np.flatnonzero(cluster[:device] == cluster[device])
        nearest = earlier[np.hypot(*(positions[earlier] - positions[device]).T).argmin()]
        edges.add((int(nearest), device, access))
    near = sorted(pairs_within(positions, _NEAR).tolist())
    edges |= {(one, other, access) for one, other in near if rng.random() < _NEAR_CHANCE}

    one, other, layer = np.array(sorted(edges)).T
    weak = rng.random(len(one)) < _WEAK_CHANCE
    quality = np.where(weak, rng.uniform(0.1, 0.6, len(one)), rng.uniform(0.7, 1, len(one)))
    each_way = np.minimum(np.tile(quality, 2) * rng.uniform(0.8, 1.2, 2 * len(one)), 1)
    lengths = np.hypot(*(positions[one] - positions[other]).T)
    return Network(
        modalities=tuple(
            Modality(name, _radius(lengths[layer == index])) for index, name in enumerate(names[:2])
        ),
        device_ids=tuple(map(str, range(num_devices))),
        positions=positions,
        link_source=np.append(one, other),
        link_target=np.append(other, one),
        link_modality=np.tile(layer, 2),
        link_rate=each_way * np.take(_FULL_RATES, np.tile(layer, 2)),
    )


def _radius(lengths: Array) -> float:
    """Return a modality's interference radius: half its median link length, as in an import."""
    return float(np.median(lengths) / 2) if len(lengths) else 0.0
