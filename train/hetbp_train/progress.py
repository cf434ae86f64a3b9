"""Progress on standard error: a bar on a terminal, and an occasional line in a log."""

import sys
import threading
import time
from collections.abc import Iterable, Iterator, Sized
from typing import Self, TypeVar

from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress

Item = TypeVar("Item")

_SECONDS_BETWEEN_LINES = 20
_QUIET_SECONDS = 2


def track(items: Iterable[Item], description: str, total: int | None = None) -> Iterator[Item]:
    """Yield `items` while showing how many are done. `total` defaults to their length."""
    total = len(items) if total is None and isinstance(items, Sized) else total
    console = Console(stderr=True)
    if console.is_terminal:
        columns = (*Progress.get_default_columns(), MofNCompleteColumn())
        with Progress(*columns, console=console, transient=True) as bar:
            yield from bar.track(items, total, description=description)
        return
    shown = time.monotonic()
    for done, item in enumerate(items):
        if time.monotonic() - shown > _SECONDS_BETWEEN_LINES:
            print(f"{description}: {done} of {total}", file=sys.stderr, flush=True)
            shown = time.monotonic()
        yield item


class Steps:
    """Progress for a job of several loops, each of which may be short, or of one long call.

    Call it as you would `track`. Within `with`, a thread prints the progress of the innermost
    running loop every few seconds.
    """

    def __init__(self) -> None:
        self._latest: tuple[str, int, int | None] = ("Working", 0, None)
        self._finished = threading.Event()
        self._thread = threading.Thread(target=self._show, daemon=True)

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *error: object) -> None:
        self._finished.set()
        self._thread.join()

    def __call__(self, items: Iterable[Item], description: str) -> Iterator[Item]:
        """Yield `items`, and record their progress for the thread that prints it."""
        outer, total = self._latest, len(items) if isinstance(items, Sized) else None
        for done, item in enumerate(items):
            self._latest = description, done, total
            yield item
        self._latest = outer

    def _show(self) -> None:
        start = time.monotonic()
        while not self._finished.wait(_QUIET_SECONDS):
            line, done, total = self._latest
            if done:
                line += f": {done:,}" if total is None else f": {done:,} of {total:,}"
            print(f"{line} ({time.monotonic() - start:.0f} s)", file=sys.stderr, flush=True)
