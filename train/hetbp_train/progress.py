"""Progress on standard error: a bar on a terminal, and an occasional line in a log."""

import sys
import time
from collections.abc import Iterable, Iterator, Sized
from typing import TypeVar

from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress

Item = TypeVar("Item")

_SECONDS_BETWEEN_LINES = 20
_QUIET_SECONDS = 2


def track(items: Iterable[Item], description: str, total: int | None = None) -> Iterator[Item]:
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
    """`track` for a job of several loops, each of which may be short. It is silent for a moment."""

    def __init__(self) -> None:
        self.shown = time.monotonic()

    def __call__(self, items: Iterable[Item], description: str) -> Iterator[Item]:
        total = f" of {len(items):,}" if isinstance(items, Sized) else ""
        for done, item in enumerate(items):
            if (done < 100 or done % 1000 == 0) and time.monotonic() - self.shown > _QUIET_SECONDS:
                print(f"{description}: {done:,}{total}", file=sys.stderr, flush=True)
                self.shown = time.monotonic()
            yield item
