"""Random networks: the paper's (section IV), those of a link budget, and meshes."""

import math
from dataclasses import replace

import numpy as np
from scipy.sparse.csgraph import connected_components

from hetbp_gym.checks import Array
from hetbp_gym.scenario import limits, seeds
from hetbp_gym.scenario.interference import pairs_within, relation
from hetbp_gym.scenario.mesh import random_mesh
from hetbp_gym.scenario.modalities import Modality
from hetbp_gym.scenario.network import Network
from hetbp_gym.scenario.propagation import budget_network
from hetbp_gym.scenario.radio import LinkBudget
from hetbp_gym.scenario.seeds import Stream
from hetbp_gym.scenario.settings import Settings

# Complete layouts are drawn until they total this many positions: 2,000 layouts of 100 devices.
_REDRAWN_POSITIONS = 200_000
_REPAIR_ROUNDS = 1000
_SHADOWED_DRAWS = 20


def draw_network(num_devices: int, settings: Settings, seed: int) -> Network:
    """Return a random network of the kind that `settings` asks for."""
    rng = seeds.generator(seed, Stream.TOPOLOGY)
    if settings.is_papers:
        return _papers_network(num_devices, settings, rng)
    if settings.radio is None:
        network = random_mesh(num_devices, settings.modalities, rng)
    else:
        network = _radio_network(num_devices, settings.radio, settings.density, seed, rng)
    energies = zip(network.modalities, settings.energies or (), strict=True)
    modalities = tuple(replace(modality, energy=energy) for modality, energy in energies)
    return replace(network, modalities=modalities, conflicts=tuple(settings.conflicts))


def _radio_network(
    num_devices: int, radio: LinkBudget, density: float, seed: int, rng: np.random.Generator
) -> Network:
    """Draw a network under a link budget, and draw again a few times if it is not connected.

    Unless `side_m` is given, the shortest reach of any band is the unit of distance in `density`.
    """
    reaches = [radio.reach_m(band) for band in radio.bands]
    side = radio.side_m or min(reaches) * math.sqrt(num_devices / density)
    reach, ids = (max if radio.side_m else min)(reaches), tuple(map(str, range(num_devices)))
    for _ in range(_SHADOWED_DRAWS):  # shadowing may disconnect a layout that is within reach
        try:
            positions = _connected_positions(num_devices, num_devices / side**2, reach, rng)
        except _UnconnectedError:
            raise ValueError(
                f"found no connected layout of {num_devices} devices in a square of {side:,.0f} m, "
                f"where links reach {reach:,.0f} m; lower side_m, or raise a Band's power_dbm"
            ) from None
        network = budget_network(radio, ids, positions, seed)
        links = relation(np.column_stack([network.link_source, network.link_target]), num_devices)
        if connected_components(links)[0] == 1:
            break
    return network


def _papers_network(num_devices: int, settings: Settings, rng: np.random.Generator) -> Network:
    positions = _connected_positions(num_devices, settings.density, min(settings.ranges), rng)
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


class _UnconnectedError(ValueError):
    pass


def _connected_positions(
    num_devices: int, density: float, reach: float, rng: np.random.Generator
) -> Array:
    """Return (N, 2) uniform positions that are connected by links of at most `reach`.

    With thousands of devices, a complete new draw is almost never connected. After a fixed number
    of attempts, only the devices outside the largest component are drawn again.
    """
    side = math.sqrt(num_devices / density)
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
    raise _UnconnectedError(
        f"found no connected layout of {num_devices} devices with range {reach:g} at density "
        f"{density:g}; raise the shortest range or the density"
    )
