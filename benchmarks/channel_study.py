"""Compare baselines and agents with the reference under link budgets and costly signalling.

Run it as `python benchmarks/channel_study.py`. It prints a table for delay and one for goodput,
with each policy's change from the reference in percent. The plot and the finished episodes are kept
in results/channel.
"""

import textwrap
from pathlib import Path

import numpy as np
from matplotlib import rc_context
from matplotlib.figure import Figure

import hetbp_gym as hb
from hetbp_train import evaluate
from hetbp_train.evaluation import plots
from hetbp_train.evaluation.tables import markdown_table

OUT = Path("results/channel")
BASELINES = ["sp-only", "mcf-prob", "siloed", "aggregation", "unimodal-5GHz"]
AGENTS = ["gcn-lgs", "gnn-bias", "gnn-full", "generalist"]
MODELS = {
    "paper": {},
    "budget, no SINR": {"radio": hb.LinkBudget(sinr=False)},
    "SINR": {"radio": hb.LinkBudget()},
    "SINR, weak sensing": {"radio": hb.LinkBudget(carrier_sense_db=14)},
    "5 slots late": {"control_cost": hb.ControlCost(queue_delay=5)},
    "50 slots late": {"control_cost": hb.ControlCost(queue_delay=50)},
    "3 rounds of 5 %": {"control_cost": hb.ControlCost(lgs_rounds=3, round_airtime=0.05)},
}
LOADS = {"delay": {"traffic": "mixed"}, "goodput": {"traffic": "streaming", "rates": 8}}


def study(metric: str, model: str) -> tuple:
    folder = OUT / f"{metric}-{list(MODELS).index(model)}"
    settings = {"devices": 60, "topologies": 16, "flow_sets": 1, **LOADS[metric], **MODELS[model]}
    found = evaluate([*BASELINES, *AGENTS], folder, **settings)
    own = found.runs[found.runs["policy"] == "reference"]
    failed = own["failed_transmissions"].sum() / own["transmissions"].sum()
    return found.summary[found.summary["metric"] == metric].set_index("policy"), failed


def cell(row) -> str:
    """Return the change in percent, in brackets if its confidence interval includes 0."""
    text = f"{row['percent']:+.0f}"
    return f"({text})" if row["percent_low"] <= 0 <= row["percent_high"] else text


if __name__ == "__main__":
    with rc_context(plots.STYLE):
        figure = Figure((13, 4.6), layout="constrained")
        for axes, metric in zip(figure.subplots(1, 2), LOADS, strict=True):
            found = {model: study(metric, model) for model in MODELS}
            table = [[f"Model ({metric})", "Reference", "Failed", *BASELINES, *AGENTS]]
            for model, (rows, failed) in found.items():
                own = [f"{rows.loc['reference', 'mean']:.1f}", f"{100 * failed:.0f} %"]
                table.append([model, *own, *(cell(rows.loc[p]) for p in table[0][3:])])
            print(markdown_table(table))
            for index, policy in enumerate([*BASELINES, *AGENTS]):
                mean, low, high = (
                    np.array([1 + rows.loc[policy, name] / 100 for rows, _ in found.values()])
                    for name in ("percent", "percent_low", "percent_high")
                )
                places, marker = np.arange(len(MODELS)) + 0.08 * (index - 4), "so"[policy in AGENTS]
                axes.errorbar(
                    places, mean, [mean - low, high - mean], fmt=marker, ms=4, label=policy
                )
            axes.axhline(1, color="black", linewidth=1)
            axes.set(yscale="log", ylabel=f"{metric.capitalize()} over the reference's")
            ticks = [0.5, 1, 2, 5, 10, 20] if metric == "delay" else [0.1, 0.2, 0.5, 1, 1.5]
            axes.set_yticks(ticks, map(str, ticks))
            axes.set_xticks(range(len(MODELS)), [textwrap.fill(model, 9) for model in MODELS])
            axes.minorticks_off()
        figure.legend(
            *axes.get_legend_handles_labels(), loc="outside upper center", ncols=9, frameon=False
        )
        plots.save(figure, OUT / "channel")
