"""The statements of the paper's results section, each as a test on our results."""

from collections.abc import Iterator
from typing import NamedTuple

import pandas as pd

_UNIMODAL = ["unimodal-5GHz", "unimodal-2.4GHz", "unimodal-UHF", "aggregation"]
_STATIC = ["sp-only", "mcf-prob"]


class Statement(NamedTuple):
    """One of the paper's claims, with our test of it and the outcome."""

    claim: str
    test: str  # the condition on our means that stands for the claim
    figure: str  # the measured values that decide it
    holds: bool

    @property
    def verdict(self) -> str:
        """The outcome as the table words it: "holds" or "differs"."""
        return "holds" if self.holds else "differs"


def _means(summary: pd.DataFrame, metric: str, along: str) -> pd.DataFrame:
    return summary[summary["metric"] == metric].pivot(index=along, columns="policy", values="mean")


def _listed(values: pd.Series, form: str) -> str:
    return ", ".join(f"{name} {value:{form}}" for name, value in values.items())


def _best_everywhere(claim: str, means: pd.DataFrame, sign: int, unit: str) -> Statement:
    """Whether the reference is the highest (sign 1) or the lowest (sign -1) in every row."""
    rivals = sign * means.drop(columns="reference")
    lead = sign * means["reference"] - rivals.max(axis=1)
    where = (lead / means["reference"]).idxmin()
    rival = rivals.loc[where].idxmax()
    closest = _listed(means.loc[where, ["reference", rival]], ".2f")
    figure = f"best at {(lead > 0).sum()} of {len(lead)}; closest at {unit} = {where:g}: {closest}"
    return Statement(claim, f"best mean at every {unit}", figure, bool((lead > 0).all()))


def on_goodput(summary: pd.DataFrame) -> Iterator[Statement]:
    """Test the statements about goodput, on a summary over the arrival rates."""
    goodput = _means(summary, "goodput", "rate")
    top, gain = goodput.index.max(), goodput.iloc[-1] - goodput.loc[3.0]
    yield _best_everywhere("SP-BP has the highest goodput at all rates", goodput, 1, "λ")

    best_rival = goodput.drop(columns="reference").max(axis=1)
    lead = (goodput["reference"] - best_rival).loc[[1.0, 3.0, top]]
    yield Statement(
        "Its advantage widens under higher load",
        f"lead over the best baseline grows from λ = 1 to 3 to {top:g}",
        ", ".join(f"{value:.1f}" for value in lead),
        lead.is_monotonic_increasing,
    )
    siloed = goodput["siloed"].loc[[3.0, 5.0, top]]
    yield Statement(
        "Siloed keeps improving under load, but stays below SP-BP",
        f"grows from λ = 3 to 5 to {top:g}, and is lower at each",
        ", ".join(f"{value:.1f}" for value in siloed),
        siloed.is_monotonic_increasing and (siloed < goodput["reference"][siloed.index]).all(),
    )
    yield Statement(
        "SP-only and MCF-Prob increase much more slowly",
        f"gain from λ = 3 to {top:g} is under half of SP-BP's",
        _listed(gain[["reference", *_STATIC]], "+.1f"),
        (gain[_STATIC] < gain["reference"] / 2).all(),
    )
    peaks = goodput.max()
    yield Statement(
        "Unimodal baselines saturate at substantially lower goodput",
        "each peak is under half of SP-BP's",
        _listed(peaks[["reference", *_UNIMODAL]], ".0f"),
        (peaks[_UNIMODAL] < peaks["reference"] / 2).all(),
    )
    pooled = goodput["aggregation"]
    yield Statement(
        "Aggregation peaks near λ = 3, then declines",
        f"peak at λ from 2 to 4, above the value at {top:g}",
        f"peak {pooled.max():.1f} at λ = {pooled.idxmax():g}; {pooled[3.0]:.1f} at 3, "
        f"{pooled[top]:.1f} at {top:g}",
        2 <= pooled.idxmax() <= 4,
    )


def on_mixed_traffic(summary: pd.DataFrame) -> Iterator[Statement]:
    """Test the statements about delivery and delay, on a summary over the network sizes."""
    delivery, delay = {}, {}
    for kind in ("streaming", "bursty"):
        delivery[kind] = _means(summary, f"{kind}_delivery_ratio", "devices")
        delay[kind] = _means(summary, f"{kind}_delay", "devices")
        own = delivery[kind]["reference"]
        yield Statement(
            f"SP-BP delivers over 0.99 of {kind} traffic at all sizes",
            "lowest mean",
            f"{own.min():.4f}",
            own.min() > 0.99,
        )
        yield _best_everywhere(f"SP-BP has the lowest {kind} delay", delay[kind], -1, "N")

    smallest, largest = delivery["streaming"].iloc[0], delivery["streaming"].iloc[-1]
    pair = ["reference", "mcf-prob"]
    yield Statement(
        "MCF-Prob closely approaches SP-BP in small networks",
        "streaming delivery within 0.01 at 20 devices",
        _listed(smallest[pair], ".3f"),
        smallest["reference"] - smallest["mcf-prob"] < 0.01,
    )
    yield Statement(
        "MCF-Prob delivers about 0.86 at 100 devices",
        "streaming delivery within 0.03 of that",
        f"{largest['mcf-prob']:.3f}",
        abs(largest["mcf-prob"] - 0.86) <= 0.03,
    )
    slowest = delay["streaming"].iloc[-1]
    yield Statement(
        "MCF-Prob has higher delay in large networks",
        "streaming delay at 100 devices",
        _listed(slowest[pair], ".1f"),
        slowest["mcf-prob"] > slowest["reference"],
    )
    weak, fall = [*_UNIMODAL, "siloed"], smallest - largest
    yield Statement(
        "Unimodal schemes and siloed decline faster, with higher delay",
        "from 20 to 100 devices, each loses more streaming delivery than MCF-Prob, and ends slower",
        f"loses at least {fall[weak].min():.3f} against {fall['mcf-prob']:.3f}; delay at least "
        f"{slowest[weak].min():.0f} against {slowest['mcf-prob']:.0f}",
        fall[weak].min() > fall["mcf-prob"] and slowest[weak].min() > slowest["mcf-prob"],
    )
    for kind, better, worse in (
        ("streaming", "siloed", "aggregation"),
        ("bursty", "aggregation", "siloed"),
    ):
        wins = (
            delivery[kind][better] > delivery[kind][worse],
            delay[kind][better] < delay[kind][worse],
        )
        yield Statement(
            f"Under {kind} traffic, {better} does better than {worse}",
            "in delivery and in delay, each at most sizes",
            f"delivery at {wins[0].sum()}, delay at {wins[1].sum()} of {len(wins[0])} sizes",
            all(each.mean() > 0.5 for each in wins),
        )
