"""A reward for each link, which an environment reports as `info["link_rewards"]`."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from hetbp_gym import checks
from hetbp_gym.checks import Array
from hetbp_gym.compiling import Handle, entry
from hetbp_gym.envs.views.base import View
from hetbp_gym.features.scheduler import air_gain, link_facts
from hetbp_gym.rewards import LinkStep
from hetbp_gym.sim.driver.simulation import Simulation

# The rows of a table of offers. Those from `_PACKETS` on are the last fields of `LinkStep`.
_LINK, _LAYER, _PACKETS, _PRESSURE, _PROGRESS, _RECEIVED, _POWER, _ROWS = range(8)


class LinkRewards:
    """Notes each episode's offers before a step, and rewards them by what became of them.

    `row` is an episode's index in the batch, and `shape` is that of the batch's actions.
    """

    def __init__(self, function: Callable[[LinkStep], Any], view: View, shape: tuple[int, ...]):
        self.function, self.view, self.shape = function, view, shape
        self._noted: dict[int, tuple[Simulation, Array, Array, Array]] = {}

    def before_step(self, simulations: Mapping[int, Simulation]) -> None:
        """Note the offers of the episodes that are about to be stepped, by their row."""
        self._noted = {}
        for row, simulation in simulations.items():
            facts = simulation.until_change.of(link_facts, simulation)
            offers = _offers(simulation.handle, facts.air_distance, facts.bias_unit)
            links, entries = self.view.link_entries(simulation)
            self._noted[row] = simulation, offers, offers[_LINK].searchsorted(links), entries

    def forget(self, row: int) -> None:
        """Drop the offers of an episode that has been replaced."""
        self._noted.pop(row, None)

    def after_step(self) -> Array:
        """Return the rewards in the shape of the actions. They are 0 where no offer was noted."""
        rewards, noted = np.zeros(self.shape, np.float32), self._noted
        self._noted = {}
        for simulation, offers, _, _ in noted.values():
            _add_outcomes(simulation.handle, offers)
        counts = [offers.shape[1] for _, offers, _, _ in noted.values()]
        if sum(counts) == 0:
            return rewards
        table = np.hstack([offers for _, offers, _, _ in noted.values()])
        step = LinkStep(np.repeat([*noted], counts), table[_LAYER].astype(int), *table[_PACKETS:])
        values = checks.finite_array("the link rewards", self.function(step), step.packets.shape)
        starts = np.cumsum([0, *counts])
        for (row, (_, _, shown, entries)), start in zip(noted.items(), starts, strict=False):
            rewards[row].reshape(-1)[entries] = values[start + shown]
        return rewards


@entry
def _offers(handle: Handle, air_distance: Array, bias_unit: float) -> Array:
    """Return a table with a column for each offer, in which the outcomes are still 0."""
    links, offers = handle.state.links, handle.state.offers
    table = np.zeros((_ROWS, offers.size[0]))
    for offer in range(offers.size[0]):
        link, commodity = offers.link[offer], offers.commodity[offer]
        sender, receiver = links.sender[link], links.receiver[link]
        gain = air_gain(air_distance, sender, receiver, commodity, 1 / bias_unit)
        table[_LINK, offer], table[_LAYER, offer] = link, sender % links.layers
        table[_PACKETS, offer] = offers.packets[offer]
        table[_PRESSURE, offer] = offers.pressure[offer] / bias_unit
        table[_PROGRESS, offer] = 2 * gain / (abs(gain) + 1)
    return table


@entry
def _add_outcomes(handle: Handle, table: Array) -> None:
    """Fill in the packets received and the powers. `OnAir` still holds the last slot's."""
    air, offer = handle.state.on_air, 0
    for each in range(air.size[0]):  # both lists are sorted by link
        while offer < table.shape[1] and table[_LINK, offer] < air.link[each]:
            offer += 1
        if offer < table.shape[1] and table[_LINK, offer] == air.link[each]:
            table[_RECEIVED, offer] += air.received[each]
            table[_POWER, offer] = air.power[each]
