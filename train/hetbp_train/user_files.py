"""Loading the Python files that a user names, as in `v1/policy:mine`.

Python imports a module once in a process, and knows it by its name alone. But `v1/policy.py` and
`v2/policy.py` are two files, each may import a `helper.py` of its own, and either may be edited
between two commands. So each command loads the named files afresh, and the modules of a folder are
in `sys.modules` only while that folder is *open*, that is, within a block of `opened`.
"""

import ast
import importlib
import importlib.util
import os
import sys
import threading
import uuid
import warnings
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from types import CodeType, ModuleType
from typing import Any, TypeVar

from hetbp_train import user_code
from hetbp_train.user_code import is_library_path, is_users_source, users_modules

Value = TypeVar("Value")


def _is_users(spec: ModuleSpec | None) -> bool:
    if spec is None:
        return False
    place = spec.origin or next(iter(spec.submodule_search_locations or ()), None)
    return is_users_source(spec.name, place)


def _is_library(name: str) -> bool:
    """Whether `import name` gives a library, which a user's file must never hide."""
    if name in sys.stdlib_module_names or name == "test":  # that list leaves out Python's tests
        return True
    found = PathFinder.find_spec(name)
    return found is not None and not _is_users(found)


class _SourceLoader(SourceFileLoader):
    """Ignores cached bytecode, which misses an edit that keeps a file's size within a second."""

    def get_code(self, fullname: str) -> CodeType:
        tree = ast.parse(self.get_data(self.path), self.path)
        if "." not in fullname:
            self._warn_of_hidden_neighbours(tree)
        return compile(tree, self.path, "exec", dont_inherit=True)

    def _warn_of_hidden_neighbours(self, tree: ast.AST) -> None:
        names: set[str] = set()
        for node in ast.walk(tree):
            if isinstance(node, ast.Import):
                names.update(each.name for each in node.names)
            elif isinstance(node, ast.ImportFrom) and node.module and not node.level:
                names.add(node.module)
        for name in sorted(names):
            neighbour = os.path.join(os.path.dirname(self.path), f"{name}.py")
            if neighbour != self.path and os.path.isfile(neighbour) and _is_library(name):
                warnings.warn(
                    f"{self.path} imports {name}, and gets the library of that name. To use "
                    f"{neighbour} instead, rename that file",
                    stacklevel=1,
                )


class _Folder:
    """The modules of one folder. While it is open, it also finds them for `import`."""

    def __init__(self, path: str) -> None:
        self.path = path
        self.modules: dict[str, ModuleType] = {}
        self._search_path: list[str] | None = None  # as the folder's code has left `sys.path`

    def _holds(self, package: str) -> bool:
        found = PathFinder.find_spec(package, [self.path])
        return package in self.modules or (found is not None and found.origin is not None)

    def open(self) -> None:
        """Put this folder's modules in `sys.modules`, and set aside others of the same names."""
        outer = users_modules()
        self._hidden = {
            name: sys.modules.pop(name) for name in outer if self._holds(name.partition(".")[0])
        }
        self._outer_names, self._outer_path = outer.keys() - self._hidden.keys(), sys.path[:]
        sys.modules.update(self.modules)
        sys.path[:] = self._search_path or [*sys.path, self.path]
        sys.meta_path.insert(0, self)

    def close(self) -> None:
        """Take this folder's modules out of `sys.modules`, and restore those set aside."""
        sys.meta_path.remove(self)
        self.modules = {
            name: sys.modules.pop(name)
            for name in users_modules()
            if name.partition(".")[0] not in self._outer_names
        }
        sys.modules.update(self._hidden)
        self._search_path = sys.path[:]
        added = [each for each in sys.path if each not in self._outer_path]
        sys.path[:] = [*self._outer_path, *filter(is_library_path, added)]

    def find_spec(
        self, name: str, path: Sequence[str] | None = None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if path is None:
            if _is_library(name):
                return None
            path = [self.path] if self._holds(name) else None
        elif not user_code.is_users(sys.modules[name.partition(".")[0]]):
            return None
        spec = PathFinder.find_spec(name, path)
        if spec is None or not isinstance(spec.loader, SourceFileLoader):
            return None
        spec.loader = _SourceLoader(name, spec.loader.path)
        return spec

    def load(self, name: str) -> ModuleType:
        """The folder's module `name`, even if a library has that name too."""
        stem = os.path.join(self.path, *name.split("."))
        files = os.path.join(self.path, f"{name}.py"), f"{stem}.py", f"{stem}/__init__.py"
        file = next(filter(os.path.isfile, files), None)
        has_dots = file == files[0] and "." in name
        package = name.partition(".")[0]
        if file is None or package.startswith("hetbp_") or not (has_dots or _is_library(package)):
            return importlib.import_module(name)
        alias = f"{name.replace('.', '_')}_"
        if getattr(sys.modules.get(alias), "__spec__", None) is None:
            spec = importlib.util.spec_from_file_location(
                alias, file, loader=_SourceLoader(alias, file)
            )
            assert spec is not None and spec.loader is not None
            sys.modules[alias] = module = importlib.util.module_from_spec(spec)
            try:
                spec.loader.exec_module(module)
            except BaseException:
                del sys.modules[alias]
                raise
        return sys.modules[alias]


@dataclass
class Command:
    """What one call of `evaluate` or `train` has loaded in this process."""

    token: str = field(default_factory=lambda: uuid.uuid4().hex)
    folders: dict[str, _Folder] = field(default_factory=dict)
    loaded: dict[Hashable, Any] = field(default_factory=dict)

    def source_digests(self) -> dict[str, str]:
        """Return digests of the main script, the user's imported modules and the named files."""
        named = (each for folder in self.folders.values() for each in folder.modules.values())
        modules = [sys.modules["__main__"], *users_modules().values(), *named]
        return user_code.source_digests(modules)


_lock = threading.RLock()
_commands: list[Command] = []  # nested and concurrent commands share the first one's state
_open: list[_Folder] = []  # the last is the one whose modules are in `sys.modules`


@contextmanager
def command() -> Iterator[Command]:
    """Within this block, each named file is loaded once, as it is on disk at that time."""
    with _lock:
        if not _commands:
            importlib.invalidate_caches()
        _commands.append(_commands[0] if _commands else Command())
    try:
        yield _commands[0]
    finally:
        _commands.pop()


def follow(token: str) -> None:
    """In a worker: join the parent's command, and forget the user's modules of an earlier one."""
    with _lock:
        if not _commands or _commands[0].token != token:
            _commands[:] = [Command(token)]
            for name in users_modules():
                del sys.modules[name]
            importlib.invalidate_caches()


def once(key: Hashable, load: Callable[[], Value]) -> Value:
    """Call `load` once in a command and reuse its value, even if its file is later replaced."""
    with command() as current:
        if key not in current.loaded:
            current.loaded[key] = load()
        return current.loaded[key]


@contextmanager
def _changing_the_open_folder() -> Iterator[None]:
    with _lock:
        before = _open[-1:]
        yield
        if before != _open[-1:]:
            for folder in before:
                folder.close()
            for folder in _open[-1:]:
                folder.open()


@contextmanager
def opened(path: str | None) -> Iterator[None]:
    """Within this block, `import` finds the modules of the folder `path`, if one is given."""
    with command() as current:
        if path is None:
            yield
            return
        with _changing_the_open_folder():
            folder = current.folders.setdefault(path, _Folder(path))
            _open.append(folder)
        try:
            yield
        finally:
            with _changing_the_open_folder():
                del _open[len(_open) - 1 - _open[::-1].index(folder)]


def open_folder() -> str | None:
    """Return the folder whose modules can be imported at present, if there is one."""
    return _open[-1].path if _open else None


def _parts(spec: str) -> tuple[str, str, str]:
    place, _, name = spec.rpartition(":")
    folder, module = os.path.split(place.removesuffix(".py"))
    return folder, module, name


def folder_of(spec: str) -> str | None:
    """Return the user's folder that holds the module of `module:object`; None for a library."""
    folder, module, _ = _parts(spec)
    package, path = module.partition(".")[0], os.path.abspath(folder)
    if not folder and (package == "__main__" or package.startswith("hetbp_")):
        return None
    stems = (os.path.join(path, each) for each in (module, module.replace(".", os.sep)))
    if any(os.path.isfile(stem + end) for stem in stems for end in (".py", "/__init__.py")):
        return path
    for entry in [path] if folder else sys.path:
        with suppress(ValueError):  # an empty name
            found = PathFinder.find_spec(package, [entry])
            if found is not None and (folder or _is_users(found)) and not _is_library(package):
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
        with opened(path), _lock:
            found = importlib.import_module(module) if path is None else _open[-1].load(module)
            return getattr(found, name)
    except Exception as error:
        raise ValueError(f"cannot load {kind} {spec!r}: {user_code.describe(error)}") from error
