"""Speed against an earlier commit: python benchmarks/against_commit.py COMMIT

Each version runs in a process of its own, and the two take turns episode by episode.
"""

import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

from timing import print_table

SERVE = """
import sys, time
import hetbp_gym as hb
for line in sys.stdin:
    scenario = eval(f"hb.random_scenario(100, {line})")
    hb.simulate(scenario.replace(slots=2))
    start = time.process_time()
    hb.simulate(scenario)
    print(time.process_time() - start, flush=True)
"""
LOADS = {"mixed": "'mixed'", "λ = 12": "'streaming', rate=12"}
MODELS = {
    "the paper's": "",
    "LinkBudget(), with SINR and fading": "radio=hb.LinkBudget()",
    "the same with packets of 800 bytes": "radio=hb.LinkBudget(packet_bytes=800)",
    "queues 20 slots late": "control_cost=hb.ControlCost(20)",
    "a trace": "trace=True",
}


def server(source: Path | str) -> subprocess.Popen:
    variables, pipe = os.environ | {"PYTHONPATH": str(source)}, subprocess.PIPE
    command = [sys.executable, "-P", "-c", SERVE]
    return subprocess.Popen(command, stdin=pipe, stdout=pipe, text=True, env=variables)


def seconds(process: subprocess.Popen, arguments: str) -> float:
    print(arguments, file=process.stdin, flush=True)
    return float(process.stdout.readline())


if __name__ == "__main__":
    root, rows = Path(__file__).parents[1], []
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", sys.argv[1], "hetbp_gym"], cwd=root)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        with server(folder) as before, server(root) as now:
            for model, change in MODELS.items():
                row = {"Model": model}
                for load, traffic in LOADS.items():
                    ratios = [
                        seconds(now, f"{traffic}, seed={seed}, {change}")
                        / seconds(before, f"{traffic}, seed={seed}")
                        for seed in range(10 if change else 60)
                    ]
                    row[load] = f"{statistics.median(ratios):.2f}"
                rows.append(row)
    print_table(f"Time over that of the paper's model at {sys.argv[1]}", rows)
