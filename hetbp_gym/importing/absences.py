"""Decides whether a missing measurement means a rate of zero or an unknown rate (`--absent`)."""

from typing import Any

import numpy as np

from hetbp_gym import checks
from hetbp_gym.checks import Array
from hetbp_gym.importing.cells import as_name, is_number
from hetbp_gym.importing.draft import DraftLinks
from hetbp_gym.importing.options import NetworkOptions
from hetbp_gym.importing.report import ImportReport, count
from hetbp_gym.importing.sheet import Sheet
from hetbp_gym.scenario import limits


class Absences:
    """Handles the missing measurements of one sheet of links.

    A k7 trace logs every reception, so a missing measurement there counts as zero by default. In
    other formats it counts as unknown, with a warning.
    """

    def __init__(self, sheet: Sheet, options: NetworkOptions, report: ImportReport) -> None:
        self.sheet, self.options, self.report = sheet, options, report

    def settled(self, links: DraftLinks, rows: list[int], stamps: dict[int, Any]) -> DraftLinks:
        """The links, with each missing measurement treated as zero or as unknown.

        `rows` gives each link's row in the sheet, and `stamps` gives the time cell of each row.
        """
        if links.unmeasured.all():
            return links
        sheet, channels = self.sheet, self.sheet.peek("channel")
        links, kept = self._empty_cells(links)
        rows = np.array(rows)[kept].tolist()
        if sheet.channels or (channels and stamps):
            return self._channels(links, [_channel(channels.get(row)) for row in rows])
        if stamps:
            links = self._rounds(links, [str(stamps.get(row)) for row in rows])
        return self._ways_back(links) if sheet.is_table else links

    def _are_zero(self, what: str, otherwise: str, by_default: bool = False) -> bool:
        """Whether the missing measurements count as zero. The report states the decision."""
        stated, file = self.options.use("absent"), self.sheet.file
        if stated == "zero" or (stated is None and by_default):
            self.report.assumed.append(f"{file}: {what}, which counts as 0 (--absent unknown)")
            return True
        lines = self.report.assumed if stated else self.report.warnings
        lines.append(f"{file}: {what}, {otherwise}; if nothing was received, use --absent zero")
        return False

    def _empty_cells(self, links: DraftLinks) -> tuple[DraftLinks, Array]:
        """Handle rows without a rate or quality. Returns the links, and a mask of those kept."""
        empty, kept = links.unmeasured, np.ones(len(links.source), bool)
        if not empty.any():
            return links, kept
        what = f"no rate or quality in {count(empty.sum(), 'row')}"
        otherwise = "so the link has its other measurements, or else the default rate"
        if self._are_zero(what, otherwise, self.sheet.channels is not None):
            return links._replace(quality=np.where(empty, 0.0, links.quality)), kept
        kept = ~(empty & ~np.isnan(links.time) & np.isin(links.codes, links.codes[~empty]))
        return links.where(kept), kept

    def _channels(self, links: DraftLinks, channels: list[str]) -> DraftLinks:
        """Scale each link to its mean over all channels, and all bursts that its sender sent."""
        known = {*map(_channel, self.sheet.channels or ()), *channels} - {""}
        link = np.unique(links.codes, return_inverse=True)[1]
        names, channel = np.unique(channels, return_inverse=True)
        # The receiver with the most rows tells how often a sender used a channel.
        _, cell, repeats = np.unique(
            link * len(names) + channel, return_inverse=True, return_counts=True
        )
        sent = np.unique(links.source * len(names) + channel, return_inverse=True)[1]
        bursts = np.zeros(sent.max() + 1)
        np.maximum.at(bursts, sent, repeats[cell])
        weight = 1 / (bursts[sent] * max(len(known), 1))
        on_all = np.bincount(link, names[channel] == "") > 0  # a row without a channel
        partly = (np.bincount(link, weight) < 1 - 1e-9) & ~on_all
        what = f"no row for {count(partly.sum(), 'link')} on some of {len(known)} channels"
        otherwise = "so only its rows are averaged"
        if not partly.any() or not self._are_zero(what, otherwise, bool(self.sheet.channels)):
            return links
        self.sheet.take("channel", str)
        value = np.nan_to_num(np.where(np.isnan(links.rate), links.quality, links.rate), nan=1.0)
        plain = np.bincount(link, value) / np.bincount(link)
        share = np.where(partly, np.bincount(link, value * weight) / np.maximum(plain, 1e-300), 1)
        return links._replace(rate=links.rate * share[link], quality=links.quality * share[link])

    def _rounds(self, links: DraftLinks, stamps: list[str]) -> DraftLinks:
        """Handle links that have no row at a time at which the other links were measured."""
        _, one_of_link, link = np.unique(links.codes, return_index=True, return_inverse=True)
        _, one_of_round, turn = np.unique(stamps, return_index=True, return_inverse=True)
        present = np.unique(link * len(one_of_round) + turn)
        size = len(one_of_link) * len(one_of_round)
        in_rounds = len(present) > max(len(one_of_link), len(one_of_round)) and (
            len(present) >= min(size / 2, 2 * len(one_of_round))
        )
        if len(present) == size or not (in_rounds or self.options.absent == "zero"):
            return links
        what = f"no row for a link at a time when others have one, in {size - len(present):,} cases"
        if not self._are_zero(what, "so only its rows count"):
            return links
        checks.whole("links × times under --absent zero", size, 0, limits.MAX_LINKS)
        link, turn = np.divmod(np.setdiff1d(np.arange(size), present), len(one_of_round))
        zeros = links.where(one_of_link[link])._replace(
            rate=np.zeros(len(link)), time=links.time[one_of_round[turn]]
        )
        return DraftLinks.joined([links, zeros])

    def _ways_back(self, links: DraftLinks) -> DraftLinks:
        """Handle links without a reverse direction, if most pairs were measured both ways."""
        codes, first = np.unique(links.codes, return_index=True)
        each = links.where(first)
        lone = ~np.isin(each.turned_round().codes, codes) & ~each.directed
        if not lone.any() or 2 * lone.sum() > len(codes) or each.directed.any():
            return links
        what = f"no row for the way back of {count(lone.sum(), 'link')}, while most have one"
        if not self._are_zero(what, "so both directions get the same rate"):
            return links
        return links._replace(directed=np.ones(len(links.source), bool))


def _channel(cell: Any) -> str:
    """The channel's name, or "" for a row that belongs to no single channel."""
    if is_number(cell):
        return as_name(float(cell))
    return cell if isinstance(cell, str) and cell.isalnum() else ""
