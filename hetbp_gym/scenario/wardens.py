"""Wardens: listeners that try to detect whether the network is transmitting."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from hetbp_gym import checks
from hetbp_gym.checks import Array
from hetbp_gym.records import Record
from hetbp_gym.scenario import limits
from hetbp_gym.scenario.network import Network


@dataclass(frozen=True, eq=False)
class Warden(Record):
    """A listener at a fixed position that tries to detect transmissions on every band.

    A warden changes nothing in the network. `Result.warden_exposure` measures how well the wardens
    could tell its transmissions from silence. A scenario with wardens needs a link budget. The
    manual's page "The radio model" gives the formula.

    Args:
        position: The warden's (x, y), in metres.

    Example:
        >>> wardens = [hb.Warden(position=(200, 0))]
        >>> scenario = hb.random_scenario(20, slots=100, radio=hb.LinkBudget(), wardens=wardens)
        >>> hb.simulate(scenario).warden_exposure > 0
        True
    """

    position: tuple[float, float]

    def __post_init__(self) -> None:
        name, most = "a warden's position, (x, y) in metres,", limits.MAX_COORDINATE
        place = checks.finite_array(name, self.position, (2,)).tolist()
        self._set(position=tuple(checks.number(name, each, -most, most) for each in place))


def snr_at_wardens(wardens: Sequence[Warden], network: Network) -> Array:
    """Return each device's SNR at each warden, at full power, as (wardens, modalities, N) ratios.

    Only the path loss counts. Shadowing and fading belong to pairs of devices.
    """
    if not wardens or network.radio is None:
        return np.zeros((0, network.num_modalities, network.num_devices))
    offsets = np.array([each.position for each in wardens])[:, None] - network.located("a warden")
    metres = np.hypot(offsets[..., 0], offsets[..., 1])
    decibels = np.stack([network.radio.snr_db(band, metres) for band in network.radio.bands], 1)
    return 10 ** (decibels / 10)


def divergence(snr: Any) -> Any:
    """Return the Kullback-Leibler divergence, in nats, between noise and a signal of this SNR."""
    return np.log1p(snr) - snr / (1 + snr)


def link_exposure(wardens: Sequence[Warden], network: Network) -> Array:
    """Return the exposure of a slot in which each link sends alone at full power, shape (L,)."""
    by_radio = divergence(snr_at_wardens(wardens, network)).sum(axis=0)
    return by_radio[network.link_modality, network.link_source]
