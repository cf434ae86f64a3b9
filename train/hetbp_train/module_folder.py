"""The Python modules of one of the user's folders, kept apart from those of other folders."""

import ast
import importlib
import importlib.util
import os
import sys
import time
import warnings
from collections.abc import Sequence
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from itertools import takewhile
from types import CodeType, ModuleType

from hetbp_train import user_code
from hetbp_train.user_code import OUR_PACKAGES, is_library_path, is_users_source, users_modules

_STARTED = time.time()


def is_users_spec(spec: ModuleSpec | None) -> bool:
    """Whether the top-level module that `spec` describes is Python source of the user's."""
    if spec is None:
        return False
    place = spec.origin or next(iter(spec.submodule_search_locations or ()), None)
    return is_users_source(spec.name, place)


def is_library(name: str) -> bool:
    """Whether `import name` gives a library, which a user's file must never hide."""
    if name in sys.stdlib_module_names or name == "test":  # that list leaves out Python's tests
        return True
    found = PathFinder.find_spec(name)
    return found is not None and not is_users_spec(found)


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
            if neighbour != self.path and os.path.isfile(neighbour) and is_library(name):
                warnings.warn(
                    f"{self.path} imports {name}, and gets the library of that name. To use "
                    f"{neighbour} instead, rename that file",
                    stacklevel=1,
                )


class ModuleFolder:
    """The modules of one folder. While it is open, it also finds them for `import`."""

    def __init__(self, path: str) -> None:
        self.path = path
        self.modules: dict[str, ModuleType] = {}
        self._search_path: list[str] | None = None  # as the folder's code has left `sys.path`

    def _can_share(self, name: str, module: ModuleType) -> bool:
        """Whether a module that the user has imported is this folder's file, and is up to date."""
        file, stem = vars(module).get("__file__"), os.path.join(self.path, *name.split("."))
        if file is None:  # a package without an __init__.py
            return os.path.abspath(next(iter(module.__path__), "")) == stem
        if os.path.abspath(file) not in (f"{stem}.py", os.path.join(stem, "__init__.py")):
            return False
        # Bytecode is written when a module is imported, so a newer source has been edited since.
        cached = vars(module).get("__cached__") or ""
        imported = min(_STARTED, os.path.getmtime(cached)) if os.path.exists(cached) else _STARTED
        return os.path.exists(file) and os.path.getmtime(file) <= imported

    def open(self) -> None:
        """Put this folder's modules in `sys.modules`, and set aside others of the same names.

        The user's own imports of these very files stay, unless one of them may have been edited.
        """
        outer = users_modules()
        clashing = {
            name: module
            for name, module in outer.items()
            if (package := name.partition(".")[0]) in self.modules
            or PathFinder.find_spec(package, [self.path])
        }
        if not clashing.keys() & self.modules and all(
            map(self._can_share, clashing, clashing.values())
        ):
            clashing = {}
        self._hidden = {name: sys.modules.pop(name) for name in clashing}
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

    def warn_of_other_values(self) -> None:
        """Name a variable that has another value in the user's own import of one of these files."""
        for name, imported in self._hidden.items():
            loaded, theirs = vars(sys.modules.get(name, imported)), vars(imported)
            if loaded.get("__file__") != theirs.get("__file__"):
                continue
            for variable, value in theirs.items():
                pair = value, loaded.get(variable, value)
                is_plain = all(isinstance(each, int | float | str) for each in pair)
                if is_plain and not variable.startswith("__") and repr(pair[0]) != repr(pair[1]):
                    warnings.warn(
                        f"{name}.{variable} is {value!r:.40} in the module that you imported, but "
                        f"this command runs the file, where it is {pair[1]!r:.40}. To use your "
                        "imported module, pass its object instead of the text FILE:NAME",
                        stacklevel=1,
                    )
                    return

    def find_spec(
        self, name: str, path: Sequence[str] | None = None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        """Find a module of the user's for `import`, preferring this folder to their others."""
        if path is None:
            if is_library(name):
                return None
            put_first = takewhile(lambda entry: entry not in self._outer_path[:1], sys.path)
            path = [*put_first, self.path, *sys.path]
        elif not user_code.is_users(sys.modules[name.partition(".")[0]]):
            return None
        spec = PathFinder.find_spec(name, path)
        if spec is not None and isinstance(spec.loader, SourceFileLoader):
            spec.loader = _SourceLoader(name, spec.loader.path)
        elif spec is not None and spec.origin is None:  # or Python would search sys.path again
            spec.submodule_search_locations = list(spec.submodule_search_locations or ())
        return spec

    def load(self, name: str) -> ModuleType:
        """The folder's module `name`, even if a library has that name too."""
        stem = os.path.join(self.path, *name.split("."))
        files = os.path.join(self.path, f"{name}.py"), f"{stem}.py", f"{stem}/__init__.py"
        file = next(filter(os.path.isfile, files), None)
        has_dots = file == files[0] and "." in name
        package = name.partition(".")[0]
        if file is None or package in OUR_PACKAGES or not (has_dots or is_library(package)):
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
