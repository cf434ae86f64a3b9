"""Moving devices, and the links that they have as they move."""

import numpy as np

from hetbp_gym.checks import Array
from hetbp_gym.scenario import limits, seeds
from hetbp_gym.scenario.dynamics import Mobility, RandomWalk, RecordedMovement
from hetbp_gym.scenario.interference import pairs_within
from hetbp_gym.scenario.network import LinkArrays, Network
from hetbp_gym.scenario.propagation import budget_links
from hetbp_gym.scenario.seeds import Stream

_MOST_LISTS = 300


def _distinct(parts: list[Array]) -> Array:
    """Join (2, n) arrays of pairs and their links, and keep the first entry for each pair."""
    joined = np.hstack(parts)
    return joined[:, np.unique(joined[0], return_index=True)[1]]


def reach_of(network: Network, modality: int) -> float:
    """Return the distance within which moving radios link: the range, or else the longest link."""
    stated = network.modalities[modality].range
    own = network.link_modality == modality
    return float(network.link_length[own].max(initial=0.0)) if stated is None else stated


class Movement:
    """The positions of moving devices during an episode, and the links that follow from them.

    Devices that move at random stay within the rectangle around all starting positions.
    """

    def __init__(self, network: Network, model: Mobility, seed: int) -> None:
        self.network, self.model = network, model
        self.positions = network.located("mobility").copy()
        self.low, self.size = self.positions.min(axis=0), np.ptp(self.positions, axis=0)
        self.rng = seeds.generator(seed, Stream.MOBILITY)
        self.key = seeds.key(seed, Stream.NEW_LINKS)
        self.waypoints = self._random_points()
        self.resting = np.zeros(network.num_devices)
        self.under_way = np.zeros(network.num_devices, bool)  # towards its waypoint
        # Each (2, n) array has the codes of pairs that have met, and the link whose rate each took.
        # `met` has those since the last fork of the episode, and `settled` the earlier ones.
        self.met: list[Array] = []
        self.settled = np.zeros((2, 0), np.int64)
        self.slot = 0
        self.tracks = {
            network.device_index(d): np.array(t).T for d, t in getattr(model, "tracks", ())
        }
        # Under recorded movement, a device that starts without any link gets every modality.
        linked = np.union1d(network.link_source, network.link_target)
        self.alone = np.setdiff1d(np.arange(network.num_devices if self.tracks else 0), linked)

    def redraw(self, seed: int) -> None:
        """Draw all later movement from `seed`, for a fork of the episode.

        A device that has set out keeps its waypoint, and a pair that has met keeps its rate.
        """
        self.rng = seeds.generator(seed, Stream.MOBILITY)
        self.key = seeds.key(seed, Stream.NEW_LINKS)
        self.waypoints = np.where(self.under_way[:, None], self.waypoints, self._random_points())
        self.settled, self.met = _distinct([self.settled, *self.met]), []

    def _link_for(self, pairs: Array, own: Array) -> Array:
        """Return, for each pair's link code, the original link among `own` whose rate it takes."""
        drawn = own[seeds.stream_keys(self.key, pairs) % np.uint64(len(own))]
        if self.settled.size:
            _, old, new = np.intersect1d(self.settled[0], pairs, True, return_indices=True)
            drawn[new] = self.settled[1, old]
        self.met.append(np.array([pairs, drawn]))
        if len(self.met) > _MOST_LISTS:
            self.met = [_distinct(self.met)]
        return drawn

    def _random_points(self) -> Array:
        return self.low + self.size * self.rng.random(self.positions.shape)

    def move(self, slots: int) -> None:
        """Advance `positions` by this many slots."""
        self.slot += slots
        if isinstance(self.model, RecordedMovement):
            self.positions = self.positions.copy()
            for device, (times, *axes) in self.tracks.items():
                self.positions[device] = [np.interp(self.slot, times, axis) for axis in axes]
            return
        if isinstance(self.model, RandomWalk):
            angle = self.rng.uniform(0, 2 * np.pi, len(self.positions))
            step = self.model.speed * slots * np.column_stack([np.cos(angle), np.sin(angle)])
            folded = np.mod(self.positions + step - self.low, np.maximum(2 * self.size, 1e-300))
            self.positions = self.low + self.size - np.abs(folded - self.size)  # walls reflect
            return
        travel = self.model.speed * np.maximum(slots - self.resting, 0)
        self.resting = np.maximum(self.resting - slots, 0)
        way = self.waypoints - self.positions
        distance = np.maximum(np.hypot(*way.T), 1e-300)
        self.positions = self.positions + way * (np.minimum(travel, distance) / distance)[:, None]
        arrived = travel >= distance
        self.under_way = (travel > 0) & ~arrived
        self.resting[arrived] = self.model.pause
        self.waypoints[arrived] = self._random_points()[arrived]

    def links(self) -> LinkArrays:
        """Return the links between the radios that are now in range.

        A pair that was in range at the start keeps its links and rates, or stays unlinked. Any
        other pair takes the rate of one of the modality's original links, the same one each time
        that it meets. Under a link budget, all links are computed from the new positions instead.
        """
        network, parts = self.network, []
        if network.radio is not None:
            return budget_links(network.radio, self.positions)
        start = network.located("mobility")
        for modality in range(network.num_modalities):
            own = np.flatnonzero(network.link_modality == modality)
            if len(own) == 0:
                continue
            radios = np.union1d(network.link_source[own], network.link_target[own])
            radios, reach = np.union1d(radios, self.alone), reach_of(network, modality)
            pairs = radios[pairs_within(self.positions[radios], reach, limits.MAX_LINKS)]
            pair_codes = network.link_code(pairs[:, 0], pairs[:, 1], modality)
            drawn = self._link_for(pair_codes, own)
            source, target = np.concatenate([pairs, pairs[:, ::-1]]).T
            original = network.find_links(source, target, modality)
            kept = (original >= 0) | (np.hypot(*(start[source] - start[target]).T) > reach)
            rate = network.link_rate[np.where(original >= 0, original, np.tile(drawn, 2))]
            parts.append((source[kept], target[kept], np.full(kept.sum(), modality), rate[kept]))
        empty = np.zeros(0, int)
        source, target, layer, rate = map(np.concatenate, zip((empty,) * 4, *parts, strict=True))
        return source, target, layer, rate
