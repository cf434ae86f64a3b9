"""Measures the speed gained by each optimisation that relies on Numba's internals.

Usage: python benchmarks/tricks.py [TRICK or plain ...]

Each variant is compiled into an empty cache. Its episodes are timed relative to `timing.unit`.
"""

import json
import sys
import tempfile
from pathlib import Path

from hetbp_gym.compiling.mode import ALL_TRICKS
from processes import python
from timing import print_table

MEASURE = f"""
import json, sys, time
sys.path.append({str(Path(__file__).parent)!r})
import hetbp_gym as hb
from timing import unit
def spent(job):
    start = time.process_time()
    job()
    return time.process_time() - start
times = {{"Compiling": spent(lambda: hb.simulate(hb.random_scenario(5, slots=2)))}}
heavy = dict(traffic="streaming", rate=12)
for name, count, settings in (("Mixed", 6, {{}}), ("λ = 12", 1, heavy)):
    scenarios = [hb.random_scenario(100, seed=seed, **settings) for seed in range(count)]
    ratios = [spent(lambda: hb.simulate_many(scenarios)) / spent(unit) for _ in range(7)]
    times[name] = sorted(ratios)[3]
print(json.dumps(times))
"""


def measured(variant: str) -> dict[str, float]:
    variables = {"HETBP_PLAIN_NUMBA": str(int(variant == "plain")), "HETBP_NUMBA_WITHOUT": variant}
    with tempfile.TemporaryDirectory() as empty:
        return json.loads(python(MEASURE, NUMBA_CACHE_DIR=empty, **variables))


if __name__ == "__main__":
    tuned, rows = measured(""), []
    for variant in sys.argv[1:] or [*ALL_TRICKS, "plain"]:
        ratios = {name: f"{time / tuned[name]:.2f}" for name, time in measured(variant).items()}
        rows.append({"Without": "all (plain Numba)" if variant == "plain" else variant, **ratios})
    print_table(f"Over the tuned path, which compiles in {tuned['Compiling']:.0f} s", rows)
