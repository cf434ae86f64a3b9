"""Distinguishing a user's code from this project's and from installed libraries."""

import hashlib
import inspect
import os
import sys
import sysconfig
import traceback
from collections import defaultdict
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any

OUR_PACKAGES = ("hetbp_gym", "hetbp_agents", "hetbp_train")
_STANDARD_LIBRARY = os.path.join(sysconfig.get_path("stdlib"), "")
# Libraries whose objects pass between our code and the user's, even if they run from a checkout.
_SHARED_LIBRARIES = (*OUR_PACKAGES, "torch_geometric", "gymnasium", "stable_baselines3")


@cache
def is_library_path(path: str) -> bool:
    """Whether a file or folder belongs to Python itself or to an installed package."""
    installed = {"site-packages", "dist-packages"} & {*Path(path).parts}
    return bool(installed) or os.path.join(path, "").startswith(_STANDARD_LIBRARY)


def is_users_source(name: str, place: str | None) -> bool:
    """Whether the top-level module `name`, found at `place`, is Python source of the user's."""
    if place is None or name in _SHARED_LIBRARIES or is_library_path(place):
        return False
    return place.endswith(".py") or os.path.isdir(place)


def _place_of_module(module: Any) -> str | None:
    # A lazy module imports something for every attribute that is asked for, so read its dictionary.
    names = vars(module) if isinstance(module, ModuleType) else {}
    return names.get("__file__") or next(iter(names.get("__path__", ())), None)


def is_users(code: Any) -> bool:
    """Whether a module, a class, a function or a frame is the user's."""
    module = code if inspect.ismodule(code) else inspect.getmodule(code)
    if module is None or module.__name__ == "__main__":
        return True
    package = module.__name__.partition(".")[0]
    return is_users_source(package, _place_of_module(sys.modules.get(package, module)))


def users_modules() -> dict[str, ModuleType]:
    """The user's modules that this process has imported, apart from the main script."""
    modules = sys.modules.copy()
    packages = {
        name
        for name in modules
        if "." not in name
        and not name.endswith("main__")
        and is_users_source(name, _place_of_module(modules[name]))
    }
    return {name: each for name, each in modules.items() if name.partition(".")[0] in packages}


def source_digests(modules: list[Any]) -> dict[str, str]:
    """Return a digest of each module's file as it is on disk.

    The keys are such as "helper.py" and "package/module.py", so they survive a move of the project.
    Files of one name in several folders share an entry.
    """
    digests = defaultdict(set)
    for module in modules:
        with suppress(OSError):  # it has no file, or that has been deleted
            file = Path(_place_of_module(module) or "")
            depth = module.__name__.count(".") + 1 + (file.name == "__init__.py")
            digests["/".join(file.parts[-depth:])].add(digest_of_bytes(file.read_bytes()))
    return {name: " ".join(sorted(own)) for name, own in digests.items() if own}


def edited_sources(before: dict[str, str], now: dict[str, str]) -> list[str]:
    """The files that both sets of `source_digests` have, with different contents."""
    return sorted(file for file in before.keys() & now.keys() if before[file] != now[file])


def digest_of_bytes(data: bytes) -> str:
    """Return the first 16 hexadecimal digits of the SHA-256 hash."""
    return hashlib.sha256(data).hexdigest()[:16]


def place_of(error: BaseException) -> str:
    """Return " (at FILE, line N)" for the user's innermost line in the traceback, or ""."""
    for frame, line in reversed(list(traceback.walk_tb(error.__traceback__))):
        file = Path(frame.f_code.co_filename)
        if file.is_file() and is_users(frame):
            return f" (at {file.name}, line {line})"
    return ""


def describe(error: BaseException) -> str:
    """Describe an error in one line, with its type and the line of the user's that led to it."""
    return f"{type(error).__name__}: {error}{place_of(error)}"
