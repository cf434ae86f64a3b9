"""Measures how the time of an overloaded episode grows with its length.

Usage: python benchmarks/long_queues.py

Queues grow in every slot, so a policy that read every waiting packet would take quadratic time.
"""

from functools import partial

import numpy as np

import hetbp_gym as hb
from timing import print_table, race

SHORT, LONG = 500, 5000
READER = hb.ModelStage(hb.StageView(features="urgency"), lambda graph: np.zeros(len(graph.x)))
CASES = {
    "`reference`": ("reference", {"deadline": 30}),
    "`least-slack`": ("least-slack", {"deadline": 30}),
    "`least-slack`, deadlines of 3,000 slots": ("least-slack", {"deadline": 3000}),
    "`priority`": ("priority", {"priority": [1, 4]}),
    "a model that reads `urgency`": (READER.policy(), {"deadline": 30}),
}


def main() -> None:
    rows = []
    for title, (policy, settings) in CASES.items():
        scenario = hb.random_scenario(30, "streaming", rate=12.0, **settings)
        jobs = {
            str(slots): partial(hb.simulate, scenario.replace(slots=slots), policy)
            for slots in (SHORT, LONG)
        }
        short, long = race(jobs, 3).values()
        rows.append({"Policy": title, "Ten times the slots, time": f"{long / short:.1f}"})
    print_table(f"30 devices at λ = 12, {LONG} slots over {SHORT}", rows)


if __name__ == "__main__":
    main()
