"""Measure how often the bias must be refreshed when devices move or a modality fails.

Run it as `python benchmarks/dynamics_study.py`. It prints each policy's mean delay for each period
of refresh. The plot and the finished episodes are kept in results/dynamics.
"""

import math
from pathlib import Path

import pandas as pd
from matplotlib import rc_context
from matplotlib.figure import Figure

import hetbp_gym as hb
from agent_results import cell
from hetbp_train import evaluate
from hetbp_train.evaluation import plots
from hetbp_train.evaluation.tables import markdown_table

OUT = Path("results/dynamics")
POLICIES = ["reference", "siloed", "sp-only", "gnn-full"]
PERIODS = [10, 40, 160, 1000]
DEVICES = 60
MIDDLE = math.sqrt(DEVICES * math.pi / 8) / 2

CHANGES = {
    "mobility": hb.Dynamics(hb.RandomWaypoint(speed=0.002)),
    "loss of 5GHz": hb.Dynamics(
        outages=[hb.Outage(25, 625, "5GHz", center=(MIDDLE, MIDDLE), radius=1.5)]
    ),
}


def study(change: str, period: int) -> pd.DataFrame:
    folder = OUT / f"{change.split()[0]}-{period}"
    settings = {"dynamics": CHANGES[change], "bias_period": period}
    summary = evaluate(
        POLICIES, folder, devices=DEVICES, topologies=16, flow_sets=1, **settings
    ).summary
    return summary.assign(bias_period=period)


if __name__ == "__main__":
    table = [["Change", "τ_B", *POLICIES]]
    with rc_context(plots.STYLE):
        figure = Figure((14, 3.8), layout="constrained")
        for pair, change in zip(figure.subplots(1, 4).reshape(2, 2), CHANGES, strict=True):
            summaries = [study(change, period) for period in PERIODS]
            for period, summary in zip(PERIODS, summaries, strict=True):
                table.append(
                    [
                        change,
                        str(period),
                        *(cell(summary, policy, "delay", "mean", ".0f") for policy in POLICIES),
                    ]
                )
            for axes, metric in zip(pair, ("delivery_ratio", "delay"), strict=True):
                axes.set(xscale="log", title=change)
                plots.draw_curves(axes, pd.concat(summaries), metric, "bias_period")
                axes.set_xticks(PERIODS, map(str, PERIODS))
                axes.minorticks_off()
        plots.add_legend(figure, POLICIES)
        plots.save(figure, OUT / "dynamics")
    print(markdown_table(table))
