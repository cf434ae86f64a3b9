"""Sharing compiled work among Python threads, which survive a fork and do not affect OpenMP."""

import os
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from functools import cache

import numpy as np

from hetbp_gym import checks
from hetbp_gym.checks import Array
from hetbp_gym.compiling import entry, fetch_and_add, inline

_MOST_THREADS = 256
_POLLS = 50_000  # about a third of a millisecond
_DONE, _FAILED, _ROWS = range(3)  # a board's entries; each row's claims follow


def thread_count(threads: int | None) -> int:
    """Return `threads`, or by default the usable cores, but no more than `OMP_NUM_THREADS`."""
    if threads is not None:
        return checks.whole("threads", threads, 1, _MOST_THREADS)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    limit = os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip()
    return max(1, min(cores or 1, int(limit) if limit.isdecimal() else _MOST_THREADS))


@cache
def _helpers(process: int) -> ThreadPoolExecutor:
    """Return this process's thread pool. A forked process lacks its parent's threads."""
    return ThreadPoolExecutor(_MOST_THREADS, "hetbp")


class Crew:
    """Threads that share the episodes (rows) of one compiled call after another.

    Waking a thread takes as long as half a step, so a helper thread polls for a moment after each
    job. Each row goes to the first thread that claims it, so the caller never waits for a helper
    that is asleep or has no core.

    Two arrays of atomic counters coordinate them. The *bell* is incremented when a job starts. A
    job's *board* holds the number of finished rows, a failure flag, and a claim for each row.
    """

    def __init__(self, threads: int, rows: int) -> None:
        self.rows, self.threads = rows, min(threads, rows)
        self.bell = np.zeros(1, np.int64)
        self.helpers: dict[tuple[int, int], Future] = {}

    def run(self, work: Callable[[Array, Array, int], None]) -> None:
        """Call `work(board, bell, first_row)` on each thread, and return when all rows are done.

        `work` must call `begin`, then `claim` for each row, and finally `end`.
        """
        board, process = np.zeros(self.rows + _ROWS, np.int64), os.getpid()
        self.job = work, board
        try:
            for index in range(1, self.threads):
                if (helper := self.helpers.get((process, index))) is None or helper.done():
                    first_row = index * self.rows // self.threads
                    self.helpers[process, index] = _helpers(process).submit(self._help, first_row)
            work(board, self.bell, 0)
        except BaseException:  # even after Ctrl-C, no helper may keep writing
            board[_ROWS:] = 1
            wait(self._own_helpers())
            raise
        if board[_FAILED]:
            for helper in self._own_helpers():
                helper.result()

    def _own_helpers(self) -> list[Future]:
        return [each for (owner, _), each in self.helpers.items() if owner == os.getpid()]

    def _help(self, first_row: int) -> None:
        while True:
            rung, (work, board) = self.bell.item(), self.job
            try:
                work(board, self.bell, first_row)
            except BaseException:
                board[_FAILED] = 1
                raise
            if not await_bell(self.bell, rung):
                return


@inline
def _add(numbers: Array, index: int, amount: int) -> int:
    return fetch_and_add(numbers[index:].ctypes.data, amount)


@inline
def begin(bell: Array, first_row: int) -> None:
    """Signal a new job. The calling thread does so here, once it has released Python's lock."""
    _add(bell, 0, first_row == 0)


@inline
def claim(board: Array, row: int) -> bool:
    """Claim a row atomically, and return whether this thread was the first to do so."""
    return _add(board, _ROWS + row, 1) == 0


@inline
def end(board: Array, first_row: int, finished: int) -> None:
    """Report the rows finished. The calling thread then waits for those that helpers claimed."""
    _add(board, _DONE, finished)
    while first_row == 0 and _add(board, _DONE, 0) < len(board) - _ROWS:
        if _add(board, _FAILED, 0):
            return


@entry
def await_bell(bell: Array, rung: int) -> bool:
    """Poll briefly, and return whether the bell has changed from `rung`, meaning a new job."""
    for _ in range(_POLLS):  # noqa: SIM110
        if _add(bell, 0, 0) != rung:
            return True
    return False
