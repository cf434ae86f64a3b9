"""Builds a network from a draft, filling each gap with a default that the report lists."""

import numpy as np
from scipy.sparse.csgraph import connected_components

from hetbp_gym import checks
from hetbp_gym.checks import Array
from hetbp_gym.importing import link_rates, positions
from hetbp_gym.importing.draft import Draft, DraftLinks
from hetbp_gym.importing.options import DEFAULT_HOPS, NetworkOptions, value_for
from hetbp_gym.importing.report import count, some
from hetbp_gym.scenario import limits
from hetbp_gym.scenario.interference import relation
from hetbp_gym.scenario.modalities import Modality
from hetbp_gym.scenario.network import Network


class Assembly:
    """Builds one network from a draft.

    An "island" is a connected component of the network. `moving` says that the files record
    movement, in which case a device is kept even if it has no link at first.
    """

    def __init__(
        self, draft: Draft, options: NetworkOptions, conflicts_are_listed: bool, moving: bool
    ) -> None:
        self.draft, self.options, self.report = draft, options, draft.report
        self.conflicts_are_listed, self.moving = conflicts_are_listed, moving
        self.ids = list(draft.devices)
        self.places = positions.in_metres(draft, options)
        self.reach: float | None = None

    def network(self) -> tuple[Network, DraftLinks]:
        """The network, and the links as listed, completed but with repeats not merged."""
        draft, options = self.draft, self.options
        if draft.links:
            listed = DraftLinks.joined(draft.links)
        else:
            listed, self.reach = positions.links_by_range(self.places, draft, options)
        listed = link_rates.completed(listed, draft, options)
        links = link_rates.by_direction(listed, draft)
        if not len(links.source):
            reasons = "".join(f". Left out: {line}" for line in self.report.left_out[:5])
            raise ValueError(f"found no link between two devices{reasons}")
        links, dropped = self._settle_positions(links)
        kept = self._ends(links) | (self.moving & ~np.isnan(self.places[:, 0]))
        if (idle := ~kept & ~dropped).any():
            self.report.left_out.append(
                f"{idle.sum()} devices with no link left ({self._some(idle)})"
            )
        kept = self._choose_islands(links, kept)
        links = _among(links, kept)

        used = links.modality[np.sort(np.unique(links.modality, return_index=True)[1])]
        checks.whole("the number of modalities", len(used), 1, limits.MAX_MODALITIES)
        options.check_names([draft.modalities[index] for index in used])
        layer, device = np.zeros(len(draft.modalities), int), np.cumsum(kept) - 1
        layer[used] = np.arange(len(used))
        located = not np.isnan(self.places[kept]).any()
        network = Network(
            modalities=tuple(self._modality(index, links, located) for index in used),
            device_ids=tuple(name for name, keep in zip(self.ids, kept, strict=True) if keep),
            positions=self.places[kept] if located else None,
            link_source=device[links.source],
            link_target=device[links.target],
            link_modality=layer[links.modality],
            link_rate=links.rate,
        )
        self._describe(network)
        return network, listed

    def _some(self, chosen: Array) -> str:
        return some(self.ids[device] for device in np.flatnonzero(chosen))

    def _ends(self, links: DraftLinks) -> Array:
        """A (devices,) mask of the devices that are an end of any of the links."""
        return np.bincount(np.append(links.source, links.target), minlength=len(self.ids)) > 0

    def _islands(self, links: DraftLinks) -> Array:
        """The island number of each device. Links of rate 0 do not connect devices."""
        pairs = np.column_stack([links.source, links.target])[links.rate > 0]
        return connected_components(relation(pairs, len(self.ids)), directed=False)[1]

    def _settle_positions(self, links: DraftLinks) -> tuple[DraftLinks, Array]:
        """Drop the linked devices that have no position, or else drop all positions.

        Returns the remaining links and a (devices,) mask of the dropped devices.
        """
        located, options = ~np.isnan(self.places[:, 0]), self.options
        lost, rest = self._ends(links) & ~located, _among(links, located)
        if not lost.any() or not located.any():
            return links, lost & False
        left = self._ends(rest)
        wants_hops = options.hops is not None or self.conflicts_are_listed
        if wants_hops or not left.any() or (options.radius is None and left.sum() < lost.sum()):
            self.report.left_out.append(
                f"all positions, since {lost.sum()} linked devices have none ({self._some(lost)})"
            )
            self.places[:] = np.nan
            return links, lost & False
        self.report.left_out.append(
            f"{count(lost.sum(), 'device')} without a position, and their links "
            f"({self._some(lost)}); --hops keeps them and drops the positions"
        )
        stays = self._ends(links) & located
        before, after = (len(np.unique(self._islands(each)[stays])) for each in (links, rest))
        if after > before:
            self.report.warnings.append(
                f"dropping the devices without a position split the network from {before} into "
                f"{after} islands; --hops 1 keeps it whole"
            )
        return rest, lost

    def _choose_islands(self, links: DraftLinks, kept: Array) -> Array:
        """The mask `kept`, reduced to the largest island if `--largest` asks for that."""
        island = self._islands(links)
        sizes = np.bincount(island[kept])
        if self.options.use("largest") and (outside := kept & (island != sizes.argmax())).any():
            self.report.left_out.append(
                f"{count(outside.sum(), 'device')} outside the largest island "
                f"({self._some(outside)})"
            )
            return kept & ~outside
        if (islands := np.count_nonzero(sizes)) > 1:
            self.report.kept.append(
                f"{islands} separate islands, the largest of {sizes.max()} devices (--largest)"
            )
        return kept

    def _modality(self, index: int, links: DraftLinks, located: bool) -> Modality:
        """One modality, with its interference and range from the options or by default."""
        name, options = self.draft.modalities[index], self.options
        radius, hops = value_for(options.use("radius"), name), options.use("hops")
        if radius is not None and not located:
            raise ValueError("a radius needs a position for every device; use --hops instead")
        if radius is None and hops is None and not self.conflicts_are_listed:
            if located:
                own = links.where(links.modality == index)
                lengths = np.hypot(*(self.places[own.source] - self.places[own.target]).T)
                length, what = float(np.median(lengths)), "median link length"
                # The first positions say nothing about links if no pair or every pair is near.
                stated = value_for(options.range, name) or 0.0
                if name in self.draft.apart_at_first or (self.moving and length == 0 < stated):
                    length, what = stated, "range"
                radius = float(f"{length / 2:.4g}")
                self.report.assumed.append(
                    f"{name} interferes within {radius:g}, half its {what} (--radius)"
                )
            else:
                hops = DEFAULT_HOPS
                self.report.assumed.append(f"{name} interferes within {hops} hop (--hops)")
        reach = value_for(options.use("range") if located else None, name)
        if reach is not None and self.draft.links:
            self.report.warnings.append(
                f"the links are listed, so --range makes none; it is the range of {name} for "
                "mobility and the footprint alone"
            )
        reach = self.reach if reach is None and self.moving else reach
        return Modality(name, radius or 0.0, interference_hops=hops or 0, range=reach)

    def _describe(self, network: Network) -> None:
        placed = "without" if network.positions is None else "with"
        self.report.kept.append(f"{network.num_devices} devices, {placed} positions")
        back = network.find_links(network.link_target, network.link_source, network.link_modality)
        alive = network.link_rate > 0
        one_way = alive & ~np.append(alive, False)[back]
        for index, name in enumerate(network.modality_names):
            own = network.link_modality == index
            dead = f", and {(own & ~alive).sum():,} of rate 0" if (own & ~alive).any() else ""
            self.report.kept.append(
                f"{own.sum():,} directed links of {name}: {(own & one_way).sum():,} one-way{dead}"
            )
        if not self.draft.apart_at_first:
            positions.check_lengths(network, self.draft)


def _among(links: DraftLinks, devices: Array) -> DraftLinks:
    return links.where(devices[links.source] & devices[links.target])
