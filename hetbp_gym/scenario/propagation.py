"""Building a network from a link budget and the devices' positions."""

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from hetbp_gym.checks import Array
from hetbp_gym.scenario import limits
from hetbp_gym.scenario.interference import pairs_heard
from hetbp_gym.scenario.modalities import Modality
from hetbp_gym.scenario.network import LinkArrays, Network
from hetbp_gym.scenario.radio import LinkBudget


def budget_links(radio: LinkBudget, positions: Array) -> LinkArrays:
    """Return the directed links between devices at these (N, 2) positions, on every band."""
    parts = []
    for layer, band in enumerate(radio.bands):
        pairs, snr = pairs_heard(radio, band, positions, radio.least_snr_db(band), limits.MAX_LINKS)
        source, target = np.concatenate([pairs, pairs[:, ::-1]]).T
        both_ways = np.tile(radio.rate(band, snr), 2)
        parts.append((source, target, np.full(len(source), layer), both_ways))
    source, target, modality, rate = map(np.concatenate, zip(*parts, strict=True))
    return source, target, modality, rate


def budget_network(
    radio: LinkBudget, ids: tuple[str, ...], positions: Array, seed: int = 0
) -> Network:
    """Return the network of these devices. `seed` fixes the shadowing, unless `radio` has one."""
    radio = replace(radio, seed=seed) if radio.seed is None else radio
    links = budget_links(radio, positions)
    if not len(links[0]):
        closest = KDTree(positions).query(positions, 2)[0][:, 1].min()
        raise ValueError(
            f"the link budget gives no link: it reaches {max(map(radio.reach_m, radio.bands)):,.0f}"
            f" m, and the closest devices are {closest:,.0f} m apart. Positions must be in metres; "
            "raise a Band's power_dbm, or lower margin_db"
        )
    modalities = tuple(Modality(band.name, range=radio.reach_m(band)) for band in radio.bands)
    return Network(modalities, ids, positions, *links, radio=radio)
