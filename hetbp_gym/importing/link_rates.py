"""Reduces the listed links to one rate for each direction, or to rates that are replayed."""

from collections import defaultdict

import numpy as np

from hetbp_gym import checks
from hetbp_gym.checks import Array
from hetbp_gym.importing.draft import Draft, DraftLinks
from hetbp_gym.importing.options import DEFAULT_RATE, NetworkOptions, value_for
from hetbp_gym.importing.report import count, some
from hetbp_gym.importing.times import in_slots
from hetbp_gym.importing.traffic_sheets import held_rates
from hetbp_gym.scenario import limits
from hetbp_gym.scenario.network import Network
from hetbp_gym.scenario.traffic import RecordedRates


def completed(links: DraftLinks, draft: Draft, options: NetworkOptions) -> DraftLinks:
    """The links without self-loops, with default modalities and rates, after `--rate-scale`."""
    report, loops = draft.report, links.source == links.target
    if loops.any():
        ids = list(draft.devices)
        named = some(ids[device] for device in np.unique(links.source[loops]))
        report.left_out.append(f"{count(loops.sum(), 'link')} from a device to itself ({named})")
    links = links.where(~loops)

    def assume(what: str, chosen: Array) -> None:
        ends = np.sort([links.source[chosen], links.target[chosen]], axis=0)
        pairs = len(np.unique(ends[0] * limits.MAX_DEVICES + ends[1]))
        report.assumed.append(f"{what} for {count(pairs, 'pair')} of devices")

    modality, rate = links.modality.copy(), links.rate.copy()
    if (unnamed := modality < 0).any():
        modality[unnamed] = draft.modality_index(options.use("modality"))
        assume(f"the modality {options.modality!r} (--modality)", unnamed)
    checks.whole(
        "the number of modalities", len(np.unique(modality)), 0, 10 * limits.MAX_MODALITIES
    )
    for index in np.unique(modality[np.isnan(rate)]):
        full = value_for(options.use("rate"), draft.modalities[index])
        full = DEFAULT_RATE if full is None else full
        unrated = np.isnan(rate) & (modality == index)
        rate[unrated] = full * np.nan_to_num(links.quality[unrated], nan=1.0)
        for share, chosen in (("", np.isnan(links.quality)), ("quality × ", links.quality >= 0)):
            if (chosen & unrated).any():
                scaled = full * options.rate_scale
                assume(f"a rate of {share}{scaled:g} packets per slot (--rate)", chosen & unrated)
    return links._replace(modality=modality, rate=rate * options.use("rate_scale"))


def _merged(links: DraftLinks) -> DraftLinks:
    """One entry for each directed link, in the order in which they were first listed.

    Its rate is the mean of its timed measurements, or else the highest of its repeats.
    """
    _, first, group = np.unique(links.codes, return_index=True, return_inverse=True)
    timed, rate = ~np.isnan(links.time), np.zeros(len(first))
    np.maximum.at(rate, group, links.rate)
    measurements = np.bincount(group, timed, len(first))
    sums = np.bincount(group, links.rate * timed, len(first))
    rate = np.where(measurements > 0, sums / np.maximum(measurements, 1), rate)
    return links.where(first)._replace(rate=rate).where(np.argsort(first))


def by_direction(links: DraftLinks, draft: Draft) -> DraftLinks:
    """One entry for each directed link.

    A listed link also gives its reverse, unless it is directed or the reverse is listed too.
    """
    stated, timed = _merged(links), ~np.isnan(links.time)
    if timed.any():
        draft.report.assumed.append(
            f"{timed.sum():,} timed measurements are averaged for each link (--replay)"
        )
    codes, plain = links.codes, ~timed & np.isnan(links.start)
    if repeats := plain.sum() - len(np.setdiff1d(codes, codes[~plain])):
        draft.report.left_out.append(
            f"{repeats:,} repeats of a link in the same direction; the fastest is kept"
        )
    back = _merged(links.where(~links.directed).turned_round())
    return DraftLinks.joined([stated, back.where(~np.isin(back.codes, stated.codes))])


def check_replay_fits(slots: float, links: int) -> None:
    """Raise a `ValueError` if a rate for each link and slot would exceed the limits."""
    if slots * links > limits.MAX_RECORDED or slots > limits.MAX_SLOTS:
        raise ValueError(
            f"a replay of {slots:,.0f} slots exceeds the limit of {limits.MAX_RECORDED:,} "
            "recorded rates; raise --slot-seconds, or give --time-unit if the times are not seconds"
        )


def replayed(
    links: DraftLinks, draft: Draft, network: Network, seconds: float
) -> list[RecordedRates]:
    """The timed measurements as recorded rates, in slots of `seconds`.

    A measurement holds until the link's next one. Measurements within one slot are averaged.
    """
    timed = ~np.isnan(links.time)
    back = links.where(timed & ~links.directed).turned_round()
    unlisted = ~np.isin(back.codes, links.codes)
    links = DraftLinks.joined([links.where(timed), back.where(unlisted)])
    ids, kept = list(draft.devices), set(network.device_ids)
    slots = np.floor(in_slots(links.time - links.time.min(), seconds))
    check_replay_fits(slots.max() + 1, len(np.unique(links.codes)))
    if slots.max() == 0 < np.ptp(links.time):
        draft.report.warnings.append(
            f"all measurements lie within one slot of {seconds:g} s, so no rate changes; "
            "check --time-unit and --slot-seconds"
        )
    series: dict[tuple[str, str, str], dict[int, list[float]]] = defaultdict(
        lambda: defaultdict(list)
    )
    for source, target, modality, rate, slot in zip(
        *(a.tolist() for a in (*links[:4], slots)), strict=True
    ):
        if ids[source] in kept and ids[target] in kept:
            series[ids[source], ids[target], draft.modalities[modality]][int(slot)].append(rate)
    means = {link: {t: sum(r) / len(r) for t, r in own.items()} for link, own in series.items()}
    draft.report.kept.append(
        f"{count(timed.sum(), 'measurement')}, replayed in slots of {seconds:g} s (--slot-seconds)"
    )
    return held_rates(means, network, both_ways=False)
