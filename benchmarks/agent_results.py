"""Evaluates five of the shipped agents over a range of network sizes and arrival rates.

Usage: python benchmarks/agent_results.py

It plots the results, and lists the cases in which an agent is worse than the reference. Finished
runs are kept in results/agents.
"""

from pathlib import Path

import pandas as pd
from matplotlib import rc_context
from matplotlib.figure import Figure

from hetbp_train import evaluate
from hetbp_train.evaluation import plots
from hetbp_train.evaluation.tables import markdown_table, with_interval

OUT = Path("results/agents")
AGENTS = ["per-device", "gcn-lgs", "gnn-bias", "formula", "gnn-full"]
HEAVY = {"traffic": "streaming", "devices": 100}


def cell(
    summary: pd.DataFrame, policy: str, metric: str, name: str = "percent", form: str = "+.1f"
) -> str:
    row = summary[(summary["policy"] == policy) & (summary["metric"] == metric)].iloc[0]
    return with_interval(row, name, form)


def sweeps() -> None:
    unseen = {"topologies": 20, "flow_sets": 1}
    by_size = evaluate(AGENTS, OUT / "sizes", devices=[20, 40, 60, 100, 150, 200], **unseen).summary
    by_rate = evaluate(
        AGENTS, OUT / "rates", rates=[0.3, 1, 3, 5, 8, 12], **HEAVY, **unseen
    ).summary
    panels = [
        (by_size, "delay", "devices"),
        (by_size, "delay_p95", "devices"),
        (by_rate, "goodput", "rate"),
        (by_rate, "delay_p95", "rate"),
    ]
    with rc_context(plots.STYLE):
        figure = Figure((14, 3.8), layout="constrained")
        for axes, (summary, metric, along) in zip(figure.subplots(1, 4), panels, strict=True):
            plots.draw_curves(axes, summary, metric, along, "percent")
        plots.add_legend(figure, ["reference", *AGENTS], len(AGENTS) + 1)
        plots.save(figure, OUT / "sweeps")

    table = [["Agent", "Devices", "Traffic", "Measure", "Change in %"]]
    for summary in (by_size, by_rate):
        higher_is_better = summary["metric"].str.contains("goodput|delivery")
        worse = (summary["percent_high"] < 0).where(higher_is_better, summary["percent_low"] > 0)
        shown = summary["metric"].str.contains("goodput|delivery|delay")
        for row in summary[worse & shown].to_dict("records"):
            traffic = "mixed" if pd.isna(row["rate"]) else f"λ = {row['rate']:g}"
            if traffic == "mixed" or not row["metric"].startswith("streaming"):
                table.append(
                    [
                        row["policy"],
                        str(row["devices"]),
                        traffic,
                        row["metric"],
                        with_interval(row, "percent", "+.2f"),
                    ]
                )
    print(f"Where an agent loses, with an interval that excludes 0:\n\n{markdown_table(table)}")


if __name__ == "__main__":
    sweeps()
