"""Calling HiGHS's solver for integer programs, in a way that survives `os.fork`."""

import os
from concurrent.futures import ThreadPoolExecutor
from functools import lru_cache
from typing import Any

from hetbp_gym.checks import Array


def solve_binary(costs: Array, constraints: Any, **options: Any) -> Any:
    """Minimise `costs` over variables that are 0 or 1, and return `scipy.optimize.milp`'s result.

    HiGHS keeps a pool of worker threads for each thread that calls it. A forked process inherits
    the pool but not its threads, and would wait for them for ever. So each process calls HiGHS from
    a new thread of its own.
    """
    from scipy.optimize import Bounds, milp

    problem = {"integrality": 1, "bounds": Bounds(0, 1), "constraints": constraints}
    return _thread_of(os.getpid()).submit(milp, costs, **problem, options=options).result()


@lru_cache(maxsize=1)
def _thread_of(process: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(1, f"highs-{process}")
