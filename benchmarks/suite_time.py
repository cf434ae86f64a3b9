"""Times the benchmark suite and the bounds on delay and goodput."""

import time
from functools import partial

import hetbp_gym as hb
from hetbp_train import benchmark
from timing import print_table, race, unit


def suite() -> None:
    jobs = {
        f"the suite, {name}, 2 workers": partial(benchmark, name, workers=2)
        for name in ("reference", "gnn-joint")
    }
    for name in ("mixed", "heavy", "overload"):
        task = hb.TASKS[name]
        bounds = hb.bounds(task.scenario(0))
        jobs[f"the bound on {task.measure}, {name}"] = partial(getattr, bounds, task.measure)
    one = race({"unit": unit})["unit"]
    times = race(jobs, 1)  # once, since a bound is kept after it is first read
    rows = [{"Job": n, "Seconds": f"{t:.1f}", "Units": f"{t / one:.0f}"} for n, t in times.items()]
    print_table("The suite and the bounds", rows)


def delay_bounds() -> None:
    """Time the delay bound of each task's first scenario, in CPU time."""
    hb.bounds(hb.random_scenario(6, slots=40)).delay  # noqa: B018 (this loads the kernels)
    rows = []
    for name, task in hb.TASKS.items():
        if task.measure == "delay":
            scenario, started = task.scenario(0), time.process_time()
            bound, seconds = hb.bounds(scenario).delay, time.process_time() - started
            rows.append({"Task": name, "Bound": f"{bound:.2f}", "Seconds": f"{seconds:.1f}"})
    print_table("The bound on delay", rows)


if __name__ == "__main__":
    delay_bounds()
