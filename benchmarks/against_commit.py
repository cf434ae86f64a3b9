"""Compares the simulator's speed with that of an earlier commit.

Usage: python benchmarks/against_commit.py COMMIT [demo]

Each version runs in its own process, and the two alternate episode by episode. Set
HETBP_PLAIN_NUMBA=1 to use only Numba's public interface. With `demo`, the script times
`make demo` in a fresh clone of each version.
"""

import json
import os
import statistics
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import timing
from episodes import LOADS, MODELS
from timing import print_table

SERVE = """
import json, sys, time
import hetbp_gym as hb
for line in sys.stdin:
    scenario = hb.random_scenario(100, **json.loads(line))
    hb.simulate(scenario.replace(slots=2))
    start = time.process_time()
    hb.simulate(scenario)
    print(time.process_time() - start, flush=True)
"""
ROOT = Path(__file__).parents[1]


def server(source: Path | str) -> subprocess.Popen:
    variables, pipe = os.environ | {"PYTHONPATH": str(source)}, subprocess.PIPE
    command = [sys.executable, "-P", "-c", SERVE]
    return subprocess.Popen(command, stdin=pipe, stdout=pipe, text=True, env=variables)


def seconds(process: subprocess.Popen, settings: dict) -> float:
    print(json.dumps(settings), file=process.stdin, flush=True)
    return float(process.stdout.readline())


def episodes(commit: str, folder: str) -> None:
    archive, rows = subprocess.check_output(["git", "archive", commit, "hetbp_gym"], cwd=ROOT), []
    subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
    for model, change in MODELS.items():
        # Use new processes each time, since earlier allocations change the allocator's speed.
        with server(folder) as before, server(ROOT) as now:
            row = {"Model": model}
            for load, traffic in LOADS.items():
                cases = [
                    {**traffic, **change, "seed": seed} for seed in range(30 if change else 60)
                ]
                ratios = [seconds(now, case) / seconds(before, case) for case in cases]
                row[load] = f"{statistics.median(ratios):.2f}"
            rows.append(row)
    print_table(f"Time of an episode over that at {commit}", rows)


def demo(commit: str, folder: str) -> None:
    times = {}
    for name in (commit, "HEAD"):
        run = partial(subprocess.run, check=True, capture_output=True, cwd=Path(folder, name))
        run(["git", "clone", ROOT, name], cwd=folder)
        run(["git", "checkout", name])
        times[name] = timing.seconds(partial(run, ["make", "demo"]))
    row = {name: f"{time:.0f} s" for name, time in times.items()}
    print_table("make demo", [row | {"Ratio": f"{times['HEAD'] / times[commit]:.2f}"}])


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        (demo if sys.argv[2:] == ["demo"] else episodes)(sys.argv[1], scratch)
