"""A bound on delay from a Lagrange multiplier, called `toll` here, for each clique and slot.

Any multipliers give a valid bound. So the search for good ones is rough and in single precision,
and only `TollRoads.delay_under` has to be exact. W is the number of slots that have multipliers.
"""

import numpy as np
from scipy.sparse import csc_array

from hetbp_gym.bounding import journeys
from hetbp_gym.bounding.hindsight import Hindsight
from hetbp_gym.bounding.journeys import Fares, Travellers
from hetbp_gym.bounding.prices import device_costs
from hetbp_gym.checks import Array

# Budgets of operations and of memory. An operation is one flow on one pair of devices in one slot.
_MOST_EPISODE_WORK, _MOST_SEARCH_WORK, _MOST_CELLS = 1e10, 2.5e10, 4e7
_ROUNDS, _FEWEST_ROUNDS, _STEPS_IN_ROUND = 24, 6, 10
# Both shrink from the first step of the search to the last. One is the step size in a multiplier's
# logarithm, and the other is the `spread` of `journeys.send_forward`, in slots.
_STEP, _SPREAD = (0.3, 0.006), (4.0, 0.15)
_MOMENTUM, _MOST_EXCESS = 0.7, 3.0
# The initial and the least multiplier, in slots of delay of an average packet.
_FIRST_TOLL, _LEAST_TOLL = 20.0, 1e-3
_MARGIN = 32  # the first window of multipliers ends this many slots after the bursts
_LANES = 16  # flows are padded to a multiple, so that their loops are all vector instructions


class TollRoads:
    """The relaxed episode, in which each packet travels as if alone and pays for airtime."""

    def __init__(self, episode: Hindsight, cliques: csc_array) -> None:
        scenario, packets = episode.scenario, episode.arrivals.sum(axis=0)
        self.episode, self.slots, self.num_cliques = episode, scenario.slots, cliques.shape[0]
        self.roads = journeys.roads_of(episode.graph, cliques)
        self.senders, self.packets = np.flatnonzero(packets), packets.sum()
        weight = self.packets / len(self.senders) / packets[self.senders]
        ends = scenario.flow_source, scenario.flow_target
        source, target = (each[self.senders].astype(np.uint32) for each in ends)
        padded = np.pad(weight, (0, -len(weight) % _LANES))
        self.flows = Travellers(source, target, padded, weight * self.slots)
        self.shape = episode.graph.num_devices, len(padded)
        self.slot_work = (len(self.roads.target) + self.shape[0]) * len(padded) + cliques.nnz
        self.slot_cells = self.shape[0] * len(padded) + 4 * episode.graph.num_links

    def least_delay(self) -> float:
        """Return a lower bound on `Result.delay`, or 0 if the episode is too large."""
        if self.slots * self.slot_work > _MOST_EPISODE_WORK or self.slot_cells > _MOST_CELLS:
            return 0.0
        return self.delay_under(*self.good_tolls())

    def delay_under(self, start: int, tolls: Array) -> float:
        """Return the bound from (K, W) multipliers that begin at slot `start`, and 0 elsewhere."""
        flows, each = self.flows, np.arange(len(self.senders))
        paid, later = -tolls.sum(dtype=float), self._at_the_end()
        length = int(np.clip(_MOST_CELLS / 4 / self.slot_cells, 1, 64))
        for stop in range(self.slots, 0, -length):
            slots = np.arange(max(stop - length, 0), stop)
            tolled = (start <= slots) & (slots < start + tolls.shape[1])
            own = np.zeros((self.num_cliques, len(slots)))
            own[:, tolled] = tolls[:, slots[tolled] - start]
            costs = np.empty((len(slots) + 1, *self.shape))
            costs[-1] = later
            fares = self._fares(own, self._airtime(slots, float))
            journeys.sweep_back(self.roads, flows, fares.toll, costs)
            least = np.minimum(costs[:-1, flows.source, each], flows.forfeit)
            paid += (self.episode.arrivals[slots][:, self.senders] * least).sum()
            later = costs[0]
        return float(paid / self.packets)

    def good_tolls(self) -> tuple[int, Array]:
        """Search for multipliers, and return their first slot and their (K, W) values.

        After each round, the window grows or shrinks to cover the slots that are congested.
        """
        start, stop = self._crowded_slots()
        affordable = _MOST_SEARCH_WORK / (_FEWEST_ROUNDS * _STEPS_IN_ROUND * self.slot_work)
        widest = int(min(self.slots - start, affordable, _MOST_CELLS / self.slot_cells))
        tolls = np.full((self.num_cliques, min(stop - start, widest)), _FIRST_TOLL, np.float32)
        beyond, done = self._by_hops(), 0.0
        while True:
            width = tolls.shape[1]
            share = max(1 / _ROUNDS, _STEPS_IN_ROUND * width * self.slot_work / _MOST_SEARCH_WORK)
            later = beyond if start + width < self.slots else self._at_the_end()
            progress = np.linspace(done, min(done + share, 1), _STEPS_IN_ROUND)
            tolls, mean = self._improve(start, tolls, later, progress)
            done += share
            # Smaller multipliers, even in every slot, would add under half a slot to the bound.
            busy = np.flatnonzero(tolls.sum(axis=0) > self.packets / self.slots / 2)
            if not len(busy):
                return start, tolls[:, :0]
            if done > 1 - share / 2:
                return start, mean
            wanted = width * 3 // 2 + 1 if busy[-1] == width - 1 else busy[-1] * 9 // 8 + 4
            tolls = tolls.take(np.arange(min(wanted, widest)), axis=1, mode="clip")

    def _improve(
        self, start: int, tolls: Array, later: Array, progress: Array
    ) -> tuple[Array, Array]:
        """Raise the multipliers of overused cliques and lower the others, in several steps.

        Return those of the last step, and their mean over the steps.
        """
        roads, slots = self.roads, start + np.arange(tolls.shape[1])
        weight, forfeit = (each.astype(np.float32) for each in self.flows[2:])
        flows = self.flows._replace(weight=weight, forfeit=forfeit)
        airtime = self._airtime(slots, np.float32)
        arrivals = self.episode.arrivals[slots].take(self.senders, axis=1)
        costs = np.empty((len(slots) + 1, *self.shape), np.float32)
        costs[-1], excess, total = later, np.zeros_like(tolls), np.zeros_like(tolls)
        for done in progress.tolist():
            step, spread = (first * (last / first) ** done for first, last in (_STEP, _SPREAD))
            fares = self._fares(tolls, airtime)
            journeys.sweep_back(roads, flows, fares.toll, costs)
            carried = journeys.send_forward(roads, flows, arrivals, fares.toll, costs, spread)
            loads = journeys.clique_loads(roads, fares, carried, self.num_cliques)
            excess += (1 - _MOMENTUM) * (loads - 1 - excess)
            tolls = (tolls * np.exp(step * excess.clip(max=_MOST_EXCESS))).clip(_LEAST_TOLL)
            total += tolls
        return tolls, total / len(progress)

    def _crowded_slots(self) -> tuple[int, int]:
        """Guess the congested window: the slots of the bursts, or else the first with packets."""
        arrivals, flows = self.episode.arrivals, self.episode.scenario.flows
        bursts = np.flatnonzero(arrivals[:, [flow.bursty for flow in flows]].any(axis=1))
        if len(bursts):
            return int(bursts[0]), int(bursts[-1]) + _MARGIN
        first = int(arrivals.any(axis=1).argmax())
        return first, first + 2 * _MARGIN

    def _at_the_end(self) -> Array:
        """Return the remaining cost after the last slot: 0 at the destination, else infinite."""
        costs = np.full(self.shape, np.inf)
        costs[self.flows.target, np.arange(len(self.senders))] = 0
        return costs

    def _by_hops(self) -> Array:
        """Return the remaining cost from each device if every link is up and costs nothing."""
        episode, costs, count = self.episode, np.zeros(self.shape), len(self.senders)
        hops = device_costs(episode, np.ones(episode.graph.num_links))
        commodity = episode.scenario.flow_commodity[self.senders]
        costs[:, :count] = hops[:, commodity] * self.flows.weight[:count]
        return costs

    def _airtime(self, slots: Array, kind: type) -> Array:
        with np.errstate(divide="ignore"):
            return 1 / self.episode.rates[slots].T[self.roads.link].astype(kind, order="C")

    def _fares(self, tolls: Array, airtime: Array) -> Fares:
        toll, place = journeys.cheapest_links(self.roads, tolls, airtime)
        return Fares(np.ascontiguousarray(toll.T), place, airtime)
