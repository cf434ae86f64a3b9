"""Sending a job to a worker process, so that it runs there on the same code as here.

Workers outlive a command, and would keep the user's modules as they first imported them. So a job
is sent as bytes. The worker first discards the modules of earlier commands and takes over the
sender's import paths, and only then unpickles the job. A Dask scheduler therefore never needs the
user's code.
"""

import os
import platform
import sys
import threading
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass
from importlib.machinery import PathFinder
from itertools import takewhile
from types import ModuleType
from typing import Any

import cloudpickle

from hetbp_train import user_files
from hetbp_train.user_code import describe, is_library_path, users_modules

# A check that a worker runs first. It raises a ValueError if its result differs from the sender's.
Probe = Callable[[], None]

DIFFERENT_CODE = (
    "A worker imports your modules from their files. If you have edited one since it was imported "
    "here, reload it. If you have changed one of its variables, pass that value as an argument "
    "instead. On a cluster, every machine needs the same files. Or run with one worker"
)

_pickling, _running = threading.Lock(), threading.RLock()


def _this_process() -> tuple[str, int]:
    return platform.node(), os.getpid()


@dataclass(frozen=True)
class _Origin:
    """The sending process's folders and import paths, which a worker needs to load its code."""

    process: tuple[str, int]
    command: str
    working_folder: str
    search_path: tuple[str, ...]
    open_folder: str | None
    has_users_code: bool
    sent_modules: tuple[str, ...]  # those pickled by value, since no import would find them

    def adopt(self) -> None:
        """Make this worker import the user's code as the sender does."""
        with suppress(OSError):  # a cluster's machine may lack that folder
            os.chdir(self.working_folder)
        # The worker keeps its own libraries, and their place among the sender's folders.
        first = takewhile(lambda entry: not is_library_path(entry), self.search_path)
        senders = [entry for entry in self.search_path if not is_library_path(entry)]
        entries = *first, *filter(is_library_path, sys.path), *senders, *sys.path
        sys.path[:] = dict.fromkeys(entries)
        # A notebook's classes belong to `__main__`. Python 3.13 would look for their source in the
        # worker's own main file, and PyG would build a layer's `propagate` from what it found.
        vars(sys.modules["__main__"]).pop("__file__", None)


@dataclass(frozen=True)
class _Call:
    origin: _Origin
    probe_name: str
    probe: bytes | None
    job: bytes

    def __call__(self) -> Any:
        origin = self.origin
        is_another_process = origin.process != _this_process()  # or it is a cluster of threads
        # A worker's threads share their modules and random generators, so they take turns.
        with (
            _running if origin.has_users_code else nullcontext(),
            user_files.following(origin.command, is_another_process),
        ):
            if is_another_process:
                user_files.once(origin, origin.adopt)
            with user_files.opened(origin.open_folder):
                for name in origin.sent_modules:  # PyG looks up the module of a class
                    sys.modules.setdefault(name, _placeholder(name))
                if (probe := self.probe) is not None:
                    user_files.once(self.probe_name, lambda: _unpacked(probe)())
                function, arguments = _unpacked(self.job)
                return function(*arguments)


def _placeholder(name: str) -> ModuleType:
    module = ModuleType(name)
    module.__file__ = f"{name}.py"  # so that it is discarded together with the user's modules
    return module


def _unpacked(data: bytes) -> Any:
    try:
        return cloudpickle.loads(data)
    except Exception as error:
        raise ValueError(
            f"a worker cannot load your code: {describe(error)}. {DIFFERENT_CODE}"
        ) from error


class Sender:
    """Packs jobs as functions without arguments, which any worker can call."""

    def __init__(self, probe: Probe | None = None) -> None:
        with user_files.command() as command:
            folder = command.open_folder.path if command.open_folder else None
            modules = users_modules().items()
            self._by_value = [each for name, each in modules if _is_made_up(name, each, folder)]
            self._origin = _Origin(
                process=_this_process(),
                command=command.token,
                working_folder=os.getcwd(),
                search_path=tuple(sys.path),
                open_folder=folder,
                has_users_code=bool(command.folders) or probe is not None,
                sent_modules=tuple(each.__name__ for each in self._by_value),
            )
        self._probe_name = uuid.uuid4().hex
        self._probe = None if probe is None else self._pickled(probe)

    def packed(self, function: Callable[..., Any], *arguments: Any) -> Callable[[], Any]:
        """Pickle a call of `function` now, and return a callable that makes it on a worker."""
        job = self._pickled((function, arguments))
        return _Call(self._origin, self._probe_name, self._probe, job)

    def _pickled(self, value: Any) -> bytes:
        try:
            with _pickling, _by_value(self._by_value):
                return cloudpickle.dumps(value)
        except Exception as error:
            raise ValueError(
                f"your code cannot be sent to a worker: {describe(error)}. Name it as FILE:NAME, "
                "which each worker loads for itself, or run with one worker"
            ) from error


def _is_made_up(name: str, module: ModuleType, folder: str | None) -> bool:
    """Whether `import name` would not give this module, as for those that PyG generates."""
    if "." in name or hasattr(module, "__path__"):
        return False
    found = PathFinder.find_spec(name, [folder, *sys.path] if folder else None)
    return found is None or found.origin != module.__file__


@contextmanager
def _by_value(modules: list[ModuleType]) -> Iterator[None]:
    """Within this block, pickle the functions and classes of `modules` by value, not by name."""
    registered = cloudpickle.list_registry_pickle_by_value()
    added = [
        m for m in modules if sys.modules.get(m.__name__) is m and m.__name__ not in registered
    ]
    for module in added:
        cloudpickle.register_pickle_by_value(module)
    try:
        yield
    finally:
        for module in added:
            cloudpickle.unregister_pickle_by_value(module)
