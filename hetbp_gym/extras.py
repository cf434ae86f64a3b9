"""Helpers for optional dependencies, and for modules that are imported on first use."""

import importlib.util
from collections.abc import Mapping
from typing import Any


def require_extra(extra: str, purpose: str, *modules: str) -> None:
    """Raise an `ImportError` that names the extra to install if one of `modules` is missing."""
    for module in modules:
        if importlib.util.find_spec(module) is None:
            raise ImportError(
                f"{purpose} needs {module}, which is not installed. Install hetbp-gym with its "
                f'{extra!r} extra: in its checkout, pip install ".[{extra}]"'
            )


def import_on_use(package: str, homes: Mapping[str, str], name: str) -> Any:
    """Import `name` for a package's `__getattr__`. `homes` maps each name to its submodule."""
    if name not in homes:
        raise AttributeError(f"module {package!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{package}.{homes[name]}"), name)
