"""Keeping Numba's cache on disk true, and filling it once."""

import getpass
import hashlib
import re
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

from filelock import BaseFileLock, FileLock
from numba.core import event  # a documented interface, despite its place

from hetbp_gym.compiling.mode import TRICKS

_ALSO_COMPILED_IN = ("layout", "padded_layout", "seeds")
_LONGEST_WAIT = 300  # seconds; the holder may have been suspended


@cache
def _compiled_sources(module: str) -> frozenset[bytes]:
    """The source of `module` and of all that it imports, where that may be compiled into it."""
    file = Path(getattr(sys.modules.get(module), "__file__", None) or __file__)
    code = file.read_bytes()
    if not re.search(rb"(compiling|toolkit) import", code) and file.stem not in _ALSO_COMPILED_IN:
        return frozenset()
    lines = re.findall(r"^from (hetbp_(?!gym.compiling)[\w.]+) import (.*)", code.decode(), re.M)
    members = (f"{package}.{name}" for package, names in lines for name in names.split(", "))
    imported = {*(package for package, _ in lines), *filter(sys.modules.__contains__, members)}
    return frozenset([code]).union(*map(_compiled_sources, imported))


@cache
def fingerprint(module: str) -> str:
    """Changes with anything that decides the machine code of the module's functions."""
    machinery = [path.read_bytes() for path in Path(__file__).parent.glob("*.py")]
    parts = sorted([*_compiled_sources(module), *machinery, *map(str.encode, TRICKS)])
    return hashlib.sha256(b"".join(parts)).hexdigest()[:10]


@cache
def _lock() -> BaseFileLock:
    name = hashlib.sha256(f"{getpass.getuser()} {__file__} {sorted(TRICKS)}".encode()).hexdigest()
    path = Path(tempfile.gettempdir(), f"hetbp-gym-{name[:16]}.lock")
    return FileLock(path, _LONGEST_WAIT, thread_local=False)


@contextmanager
def _alone() -> Iterator[None]:
    with ExitStack() as held:
        with suppress(OSError, KeyError, NotImplementedError):  # then it compiles for itself
            held.enter_context(_lock())
        yield


def one_process_at_a_time(build: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """A process that waits for another then finds the kernel in the cache."""
    return _alone()(build)


class CompileNotice(event.Listener):
    """Explains the wait, once in a process."""

    def __init__(self, entries: list[Any]) -> None:
        self.entries, self.shown = entries, False
        event.register("numba:compile", self)

    def on_start(self, started: Any) -> None:
        if not self.shown and any(started.data["dispatcher"] is each for each in self.entries):
            self.shown = True
            print(
                "hetbp-gym: compiling what this run needs; `hetbp compile` does it all at once",
                file=sys.stderr,
                flush=True,
            )

    def on_end(self, ended: Any) -> None:
        pass
