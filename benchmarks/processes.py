"""Measures parallel workers, peak memory and start-up time. These are sections of speed.py."""

import os
import subprocess
import sys
import tempfile
from functools import partial

from hetbp_train import evaluate
from hetbp_train.workers import as_finished
from timing import print_table, race, seconds, unit

FIRST_STEP = """
import gymnasium as gym, hetbp_gym
env = gym.make("HetMuNet-v0")
env.reset(seed=0)
env.step(env.action_space.sample())
"""
FIRST_RUNS = {
    "`simulate` on 100 devices": "import hetbp_gym as hb; hb.simulate(hb.random_scenario(100))",
    "an environment's first step": FIRST_STEP,
    "`hetbp evaluate generalist` on two small networks": """
import sys, tempfile
from hetbp_train.cli import main
with tempfile.TemporaryDirectory() as out:
    sys.argv = [*"hetbp evaluate generalist -n 20 --topologies 2 --flow-sets 1 -o".split(), out]
    main()
""",
}
# Linux only. `getrusage` will not do, since a child inherits its parent's peak.
PEAK_MEMORY = """
import hetbp_gym as hb
hb.simulate(hb.random_scenario({}), {!r})
print(1024 * int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0]))
"""


def python(program: str, **environment: str) -> str:
    command, variables = [sys.executable, "-c", program], {**os.environ, **environment}
    return subprocess.run(command, env=variables, capture_output=True, text=True, check=True).stdout


def _units_on(count: int) -> None:
    list(as_finished(_ten_units, range(8), count))


def _ten_units(_: int) -> None:
    for _ in range(10):
        unit()


def workers() -> None:
    """Measure the speed-up on two workers, with that of plain NumPy for comparison."""
    run = partial(evaluate, ["reference"], devices=100, topologies=10, flow_sets=10)
    jobs = {"evaluate": lambda count: run(workers=count), "units": _units_on}
    times = race({f"{name} {n}": partial(job, n) for name, job in jobs.items() for n in (1, 2)})
    ratios = {name: f"{times[f'{name} 1'] / times[f'{name} 2']:.2f}" for name in jobs}
    print_table("Work per second on two workers, over one", [ratios])


def memory() -> None:
    cases = {
        "2 devices": "2",
        "2,000 devices, mixed": "2000",
        "100 devices, streaming, 10,000 slots": "100, 'streaming', slots=10_000",
        "100 devices, streaming, 100,000 slots": "100, 'streaming', slots=100_000",
    }
    peaks = {
        name: int(python(PEAK_MEMORY.format(arguments, "reference")))
        for name, arguments in cases.items()
    }
    peaks["2,000 devices, mixed, under `joint`"] = int(python(PEAK_MEMORY.format("2000", "joint")))
    rows = [
        {
            "Episode": name,
            "MB": f"{peak / 1e6:.0f}",
            "Over 2 devices": f"{peak / peaks['2 devices']:.2f}",
        }
        for name, peak in peaks.items()
    ]
    print_table("Peak memory of the process", rows)


def startup() -> None:
    rows = []
    for name, program in FIRST_RUNS.items():
        # An installed package has its bytecode, so the first, untimed run may write that too.
        run = partial(python, program, PYTHONDONTWRITEBYTECODE="")
        times = race({"unit": unit, "Warm": run}, 5)
        with tempfile.TemporaryDirectory() as empty:
            times["Empty cache"] = seconds(partial(run, NUMBA_CACHE_DIR=empty))
        one = (times.pop("unit") + race({"unit": unit}, 9)["unit"]) / 2
        cells = {key: f"{time:.1f} s, {time / one:.0f} units" for key, time in times.items()}
        rows.append({"Run": name, **cells})
    print_table("A new process", rows)
