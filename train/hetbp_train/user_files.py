"""Loading the Python files that a user names, as in `v1/policy:mine`.

Python imports a module once in a process, and knows it by its name alone. But `v1/policy.py` and
`v2/policy.py` are two files, each may import a `helper.py` of its own, and either may be edited
between two commands. So each command loads the named files afresh, and the modules of a folder are
in `sys.modules` only while that folder is *open*, that is, within a block of `opened`.
"""

import importlib
import os
import sys
import threading
import uuid
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from importlib.machinery import PathFinder
from typing import Any, TypeVar
from weakref import WeakValueDictionary

from hetbp_train import user_code
from hetbp_train.module_folder import ModuleFolder, is_library, is_users_spec
from hetbp_train.user_code import OUR_PACKAGES, users_modules

Value = TypeVar("Value")

# All threads share `sys.modules`, so only one command at a time may have a folder open.
_turn = threading.Semaphore()
_thread = threading.local()  # its attribute `command` is the one that this thread works for
_commands: WeakValueDictionary[str, "Command"] = WeakValueDictionary()
_followed: list["Command"] = []  # in a worker: the command of its latest job


class Command:
    """What one call of `evaluate` or `train` has loaded in this process."""

    def __init__(self, token: str | None = None) -> None:
        self.token = token or uuid.uuid4().hex
        self.folders: dict[str, ModuleFolder] = {}
        self.loaded: dict[Hashable, Any] = {}
        self.open_folder: ModuleFolder | None = None
        _commands[self.token] = self
        importlib.invalidate_caches()

    def source_digests(self) -> dict[str, str]:
        """Return digests of the main script, the user's imported modules and the named files."""
        named = (each for folder in self.folders.values() for each in folder.modules.values())
        modules = [sys.modules["__main__"], *users_modules().values(), *named]
        return user_code.source_digests(modules)

    @contextmanager
    def showing(self, folder: ModuleFolder | None) -> Iterator[None]:
        """Within this block, `folder` is the open one."""
        before = self.open_folder
        self._switch_to(folder)
        try:
            yield
        finally:
            self._switch_to(before)

    def _switch_to(self, folder: ModuleFolder | None) -> None:
        if folder is self.open_folder:
            return
        if self.open_folder is None:
            _turn.acquire()
        else:
            self.open_folder.close()
        self.open_folder = folder
        if folder is None:
            _turn.release()
        else:
            folder.open()


@contextmanager
def _working_for(current: Command | None) -> Iterator[None]:
    before, _thread.command = getattr(_thread, "command", None), current
    try:
        yield
    finally:
        _thread.command = before


@contextmanager
def command() -> Iterator[Command]:
    """Within this block, each named file is loaded once, as it is on disk at that time."""
    current = getattr(_thread, "command", None) or Command()
    with _working_for(current):
        yield current


@contextmanager
def outside_the_command() -> Iterator[None]:
    """For a user's callback, which sees their own modules and may start commands of its own."""
    with command() as current, current.showing(None), _working_for(None):
        yield


@contextmanager
def following(token: str, is_another_process: bool) -> Iterator[Command]:
    """In a worker: work for the sender's command, and forget the modules of an earlier one."""
    with _turn if token not in _commands else nullcontext():
        if (current := _commands.get(token)) is None:
            _followed[:] = [current := Command(token)]
            for name in users_modules() if is_another_process else ():
                del sys.modules[name]
    with _working_for(current):
        yield current


def once(key: Hashable, load: Callable[[], Value]) -> Value:
    """Call `load` once in a command and reuse its value, even if its file is later replaced."""
    with command() as current:
        if key not in current.loaded:
            current.loaded[key] = load()
        return current.loaded[key]


@contextmanager
def opened(path: str | None) -> Iterator[ModuleFolder | None]:
    """Within this block, `import` finds the modules of the folder `path`, if one is given."""
    with command() as current:
        folder = None if path is None else current.folders.setdefault(path, ModuleFolder(path))
        with current.showing(folder) if folder else nullcontext():
            yield folder


def _parts(spec: str) -> tuple[str, str, str]:
    place, _, name = spec.rpartition(":")
    folder, module = os.path.split(place.removesuffix(".py"))
    return folder, module, name


def folder_of(spec: str) -> str | None:
    """Return the user's folder that holds the module of `module:object`; None for a library."""
    folder, module, _ = _parts(spec)
    package, path = module.partition(".")[0], os.path.abspath(folder)
    if not folder and package in ("__main__", *OUR_PACKAGES):
        return None
    stems = (os.path.join(path, each) for each in (module, module.replace(".", os.sep)))
    if any(os.path.isfile(stem + end) for stem in stems for end in (".py", "/__init__.py")):
        return path
    for entry in [path] if folder else sys.path:
        with suppress(ValueError):  # an empty name
            found = PathFinder.find_spec(package, [entry])
            if found is not None and (folder or is_users_spec(found)) and not is_library(package):
                return os.path.abspath(entry)
    return None


def import_object(spec: str, kind: str) -> Any:
    """Load what `module:object` names. `kind` says what it is, for an error message.

    The module is a file's path, or a name that Python can import.
    """
    (named_folder, module, name), path = _parts(spec), folder_of(spec)
    if path is None and named_folder:
        file = os.path.join(named_folder, f"{module}.py")
        raise ValueError(f"cannot load {kind} {spec!r}: there is no file {file}")
    try:
        with opened(path) as folder:
            if folder is None:
                return getattr(importlib.import_module(module), name)
            found = getattr(folder.load(module), name)
            once(("warned", path, module), folder.warn_of_other_values)
            return found
    except Exception as error:
        raise ValueError(f"cannot load {kind} {spec!r}: {user_code.describe(error)}") from error
