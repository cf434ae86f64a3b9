"""Compare the built-in channel with ns-3's physical layer: python benchmarks/ns3/compare.py

Six policies run on the same scenarios under each way of deciding what gets through. The script
prints the share of packets that each loses, their delay and goodput, and their order. Finished
episodes are kept in results/ns3, so the same command resumes after an interruption. Delete that
folder after a change to the simulator.
"""

import argparse
import sys
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd
from ns3_reception import Ns3Error, Ns3Reception, program

import hetbp_gym as hb
from hetbp_train import evaluate
from hetbp_train.evaluation.intervals import Interval, mean_of, ratio_of
from hetbp_train.evaluation.tables import markdown_table

RANKED = ["reference", "joint", "sinr-greedy", "joint-sinr", "gnn-joint"]
POLICIES = [*RANKED, "least-power"]
LOADS = {"usual": {"traffic": "mixed"}, "heavy": {"traffic": "streaming", "rates": 8}}
CHANNELS = {
    "ns-3": {"radio": hb.LinkBudget(), "reception": Ns3Reception()},
    "packet": {"radio": hb.LinkBudget(errors="packet")},
    "transmission": {"radio": hb.LinkBudget()},
}
# Only `least-power` sends frames that arrive below ns-3's floor, so only it is run without one.
NO_FLOOR = {"radio": hb.LinkBudget(), "reception": Ns3Reception(floor=False)}


def run(policies: list[str], folder: Path, **settings) -> pd.DataFrame:
    """Return a row for each topology, with a column for each measure and policy."""
    print(f"Running {folder.name}", file=sys.stderr)
    runs = evaluate(policies, folder, devices=40, flow_sets=1, **settings).runs
    sent = runs["failed_packets"] + runs.filter(regex="^load_").sum(axis=1)
    runs = runs.assign(lost=100 * runs["failed_packets"] / sent)
    return runs.pivot(index="topology_seed", columns="policy", values=["lost", "delay", "goodput"])


def mean(values: pd.Series) -> Interval:
    return mean_of(values.to_numpy(), np.arange(len(values))).interval().within(0, np.inf)


def ratio(values: pd.Series, base: pd.Series) -> Interval:
    return ratio_of(values.to_numpy(), base.to_numpy(), np.arange(len(values)))


def cell(interval: Interval, form: str) -> str:
    value, low, high = interval
    if np.isnan(value):
        return ""
    return f"{value:{form}}" + (f" [{low:{form}}, {high:{form}}]" if low < high else "")


def measure_table(found: dict[str, pd.DataFrame], measure: str, title: str) -> str:
    """Tabulate a measure under ns-3, and under each built-in channel as a multiple of that."""
    others = [name for name in found if name != "ns-3"]
    table = [["Policy", f"{title} in ns-3", *(f"{name} / ns-3" for name in others)]]
    for policy in POLICIES:
        theirs = found["ns-3"][measure, policy]
        ratios = (ratio(found[name][measure, policy], theirs) for name in others)
        table.append([policy, cell(mean(theirs), ".1f"), *(cell(r, ".2f") for r in ratios)])
    return markdown_table(table)


def change_table(found: dict[str, pd.DataFrame], measure: str) -> str:
    table = [[f"Change in {measure} from the reference, %", *found]]
    for policy in POLICIES[1:]:
        pairs = ((runs[measure, policy], runs[measure, "reference"]) for runs in found.values())
        table.append([policy, *(cell(ratio(*pair).percent(), "+z.0f") for pair in pairs)])
    return markdown_table(table)


def order(runs: pd.DataFrame, measure: str) -> str:
    """List the policies from best to worst. "≈" joins two whose paired interval includes a tie."""
    values = runs[measure][RANKED]
    ranked = values.mean().sort_values(ascending=measure == "delay").index
    text = ranked[0]
    for better, worse in pairwise(ranked):
        _, low, high = ratio(values[better], values[worse])
        text += f" {'≈' if low <= 1 <= high else '>'} {worse}"
    return text


def report(load: str, found: dict[str, pd.DataFrame], no_floor: pd.DataFrame) -> None:
    print(f"\n## The {load} load\n")
    print(measure_table(found, "lost", "Per cent lost"))
    for measure in ("delay", "goodput") if load == "heavy" else ("delay",):
        print(measure_table(found, measure, measure.capitalize()))
        print(change_table(found, measure))
        orders = [[name, order(runs, measure)] for name, runs in found.items()]
        print(markdown_table([["Channel", f"Order by {measure}, best first"], *orders]))
    lost = mean(no_floor["lost", "least-power"])
    delay = ratio(found["packet"]["delay", "least-power"], no_floor["delay", "least-power"])
    print(f"Packets of least-power that ns-3 loses without its floor, %: {cell(lost, '.2f')}")
    print(f"Delay of least-power, packet / ns-3 without its floor: {cell(delay, '.2f')}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--topologies", type=int, default=20)
    parser.add_argument("--slots", type=int, default=500)
    parser.add_argument("--workers", type=int, help="processes; by default one for each core")
    parser.add_argument("--out", type=Path, default=Path("results/ns3"))
    settings = vars(parser.parse_args())
    out = settings.pop("out")
    program()
    for load, traffic in LOADS.items():
        found = {
            name: run(POLICIES, out / f"{load}-{name}", **traffic, **channel, **settings)
            for name, channel in CHANNELS.items()
        }
        no_floor = run(["least-power"], out / f"{load}-no-floor", **traffic, **NO_FLOOR, **settings)
        report(load, found, no_floor)


if __name__ == "__main__":
    try:
        main()
    except (Ns3Error, ValueError) as error:
        sys.exit(str(error))
    except KeyboardInterrupt:
        sys.exit("Interrupted. The same command resumes.")
