"""The network as a replay draws it: where the devices are, and which links exist when."""

from typing import Any

import numpy as np

import hetbp_gym as hb
from hetbp_gym.checks import Array
from hetbp_gym.viewer.history import networks_of
from hetbp_gym.viewer.layout import drawn_places
from hetbp_train.replaying import limits

_GRID = 4096  # positions are whole numbers up to this, which is finer than a panel's pixels


def scenery(scenario: hb.Scenario, layout: str) -> dict[str, Any]:
    """Describe the K successive networks of an episode, which are the same under every policy.

    Returns:
        `since`, the first slot of each network; `x`, `y` and `failed`, of shape (K, devices);
        `links`, with a row for each spell in which two radios are linked; and `toScale`.
    """
    drawn = drawn_places(scenario, layout)
    since, places, failed = [], [], []
    spells = _Spells(scenario)
    for slot, network, down in networks_of(scenario):
        since.append(slot)
        places.append(np.array(network.positions if drawn is None else drawn))
        failed.append(down)
        spells.change_to(network, slot)
    x, y = _on_grid(np.array(places))
    return {
        "since": np.array(since),
        "x": x,
        "y": y,
        "failed": np.array(failed),
        "links": spells.table(),
        "toScale": drawn is None,
    }


def _on_grid(places: Array) -> Array:
    """Scale (K, N, 2) positions, equally in both directions, to (2, K, N) whole numbers."""
    places = places - places.min(axis=(0, 1))
    return np.moveaxis(np.rint(places / (places.max() or 1.0) * _GRID), -1, 0)


class _Spells:
    """The spells in which pairs of radios are linked, in either direction."""

    def __init__(self, scenario: hb.Scenario) -> None:
        self._slots = scenario.slots
        self._shape = (scenario.network.num_modalities, scenario.num_devices, scenario.num_devices)
        self._since: dict[int, int] = {}  # the first slot of each link that exists now
        self._ended: list[tuple[int, int, int]] = []

    def change_to(self, network: hb.Network, slot: int) -> None:
        ends = np.sort([network.link_source, network.link_target], axis=0)
        links = set(np.ravel_multi_index((network.link_modality, *ends), self._shape).tolist())
        for link in self._since.keys() - links:
            self._ended.append((link, self._since.pop(link), slot))
        self._since.update(dict.fromkeys(links - self._since.keys(), slot))
        spells = len(self._ended) + len(self._since)
        limits.check_count(f"appearances of links by slot {slot}", spells, limits.MAX_LINK_SPELLS)

    def table(self) -> dict[str, Array]:
        lasting = [(link, since, self._slots) for link, since in self._since.items()]
        link, since, until = np.array(sorted(self._ended + lasting), int).reshape(-1, 3).T
        modality, source, target = np.unravel_index(link, self._shape)
        ends = {"modality": modality, "source": source, "target": target}
        return {**ends, "since": since, "until": until}
