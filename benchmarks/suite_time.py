"""The time of the suite and of the bounds."""

from functools import partial

import hetbp_gym as hb
from hetbp_train import benchmark
from timing import print_table, race, unit


def suite() -> None:
    jobs = {
        f"the suite, {name}, 2 workers": partial(benchmark, name, workers=2)
        for name in ("reference", "generalist")
    }
    for name in ("mixed", "heavy", "overload"):
        task = hb.TASKS[name]
        bounds = hb.bounds(task.scenario(0))
        jobs[f"the bound on {task.measure}, {name}"] = partial(getattr, bounds, task.measure)
    one = race({"unit": unit})["unit"]
    times = race(jobs, 1)  # once, since a bound is kept after it is first read
    rows = [{"Job": n, "Seconds": f"{t:.1f}", "Units": f"{t / one:.0f}"} for n, t in times.items()]
    print_table("The suite and the bounds", rows)
