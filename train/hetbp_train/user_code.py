"""Telling a user's code from this project's and from installed libraries."""

import inspect
import sysconfig
import traceback
from pathlib import Path
from typing import Any

_LIBRARY_FOLDERS = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))


def is_users(code: Any) -> bool:
    """For a module, a class, a function or a frame."""
    module = code if inspect.ismodule(code) else inspect.getmodule(code)
    if module is None or module.__name__ == "__main__":
        return True
    file = getattr(module, "__file__", None) or _LIBRARY_FOLDERS[0]
    return not module.__name__.startswith("hetbp_") and not file.startswith(_LIBRARY_FOLDERS)


def place_of(error: BaseException) -> str:
    """The innermost line of the user's files that led to `error`, as a message's end; or ""."""
    for frame, line in reversed(list(traceback.walk_tb(error.__traceback__))):
        file = Path(frame.f_code.co_filename)
        if file.is_file() and is_users(frame):
            return f" (at {file.name}, line {line})"
    return ""


def describe(error: BaseException) -> str:
    return f"{type(error).__name__}: {error}{place_of(error)}"
