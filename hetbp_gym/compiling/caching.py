"""Keeping Numba's disk cache up to date, and making sure that only one process fills it."""

import gc
import getpass
import hashlib
import re
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

from filelock import BaseFileLock, FileLock, Timeout
from numba.core import event  # a documented interface, although it is in numba.core

from hetbp_gym.compiling.mode import TRICKS

_ALSO_COMPILED_IN = ("catalogue", "layout", "padded_layout", "seeds", "wardens")
_QUIET_WAIT = 2  # seconds; enough for another process to load from the cache
_LONGEST_WAIT = 300  # seconds; the lock's holder may have been suspended


@cache
def _compiled_sources(module: str) -> frozenset[bytes]:
    """Return the source of `module` and of those of its imports that may be compiled into it."""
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
    """Return a digest of everything that affects the machine code of the module's kernels."""
    machinery = [path.read_bytes() for path in Path(__file__).parent.glob("*.py")]
    parts = sorted([*_compiled_sources(module), *machinery, *map(str.encode, TRICKS)])
    return hashlib.sha256(b"".join(parts)).hexdigest()[:10]


@cache
def _lock() -> BaseFileLock:
    name = hashlib.sha256(f"{getpass.getuser()} {__file__} {sorted(TRICKS)}".encode()).hexdigest()
    path = Path(tempfile.gettempdir(), f"hetbp-gym-{name[:16]}.lock")
    return FileLock(path, _LONGEST_WAIT, thread_local=False)


@contextmanager
def alone() -> Iterator[None]:
    """Hold a lock that lets only one process compile at a time.

    A process that has waited for the lock then finds the kernel in the cache.
    """
    with ExitStack() as held:
        if gc.isenabled():  # garbage collection would take a tenth of the compiler's time
            held.callback(gc.enable)
            gc.disable()
        with suppress(OSError, KeyError, NotImplementedError):  # then compile without the lock
            try:
                held.enter_context(_lock().acquire(_QUIET_WAIT))
            except Timeout:
                NOTICE.show("waiting for another process to build the kernels")
                held.enter_context(_lock())
        yield


class _Notice(event.Listener):
    """Tells the user, once in each process, that the wait is due to compilation."""

    shown = False

    def show(self, doing: str = "compiling what this run needs") -> None:
        if not self.shown:
            self.shown = True
            wait = "15 to 45 s" if TRICKS else "one or two minutes"
            message = f"{doing}, which takes {wait} on a first run"
            print(f"hetbp-gym: {message}. Each part is kept.", file=sys.stderr, flush=True)

    def on_start(self, started: Any) -> None:
        if hasattr(started.data["dispatcher"].py_func, "is_hetbp_kernel"):
            self.show()

    def on_end(self, ended: Any) -> None:
        pass


NOTICE = _Notice()
event.register("numba:compile", NOTICE)
