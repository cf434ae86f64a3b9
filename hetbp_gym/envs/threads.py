"""Sharing compiled work among plain threads, which survive a fork and leave OpenMP alone."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cache
from itertools import pairwise

from hetbp_gym import checks

_MOST_THREADS = 256


def thread_count(threads: int | None) -> int:
    """By default one for each core that this process may use, within `OMP_NUM_THREADS`."""
    if threads is not None:
        return checks.whole("threads", threads, 1, _MOST_THREADS)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    limit = os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip()
    return max(1, min(cores or 1, int(limit) if limit.isdecimal() else _MOST_THREADS))


@cache
def _helpers(process: int) -> ThreadPoolExecutor:
    """A forked process has none of its parent's threads, so it gets a pool of its own."""
    return ThreadPoolExecutor(_MOST_THREADS, "hetbp")


def share_rows(work: Callable[[int, int], None], rows: int, threads: int) -> None:
    """Call `work(first, end)` for stretches that cover the rows."""
    threads = min(threads, rows)
    own, *others = pairwise(rows * part // threads for part in range(threads + 1))
    offered = [_helpers(os.getpid()).submit(work, *stretch) for stretch in others]
    try:
        work(*own)
        for future, stretch in zip(offered, others, strict=True):
            if future.cancel():  # on busy cores, a helper that has not begun is not waited for
                work(*stretch)
            else:
                future.result()
    except BaseException:  # even after Ctrl-C, no helper may go on writing
        wait([future for future in offered if not future.cancel()])
        raise
