"""Timing helpers. Times are compared within one run, so that ratios carry over between machines."""

import statistics
import time
from collections.abc import Callable
from typing import Any

import numpy as np

Job = Callable[[], Any]


def seconds(job: Job) -> float:
    start = time.perf_counter()
    job()
    return time.perf_counter() - start


def unit() -> None:
    """A fixed NumPy workload. Its duration is the unit in which the benchmarks report times."""
    np.random.default_rng().normal(size=(1000, 3100))


def race(jobs: dict[str, Job], rounds: int = 5) -> dict[str, float]:
    """Each job's median time, in seconds. The jobs alternate, so a slow period affects them all."""
    times: dict[str, list[float]] = {name: [] for name in jobs}
    for _ in range(rounds + (rounds > 1)):  # the first round warms up, unless it is too long
        for name, job in jobs.items():
            times[name].append(seconds(job))
    return {name: statistics.median(values[-rounds:]) for name, values in times.items()}


def print_table(title: str, rows: list[dict[str, str]]) -> None:
    print(f"\n## {title}\n")
    for cells in (rows[0], ["---"] * len(rows[0]), *(row.values() for row in rows)):
        print(f"| {' | '.join(cells)} |", flush=True)
