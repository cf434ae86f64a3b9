"""Keeping the sizes of a graph variable while a model is traced.

Python makes `len(x)` and `int(index.max())` return plain integers, so the exporter would store the
sizes of its example, or give up. Both calls are common: PyG's `scatter` makes the second. While a
model is traced, the files that make such calls therefore get versions that keep a size symbolic.
"""

import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode


def _symbolic_len(value: Any) -> Any:
    return value.shape[0] if isinstance(value, Tensor) and value.ndim else len(value)


class _LikeInt(type):
    """Lets a class stand for `int`, in `isinstance` too."""

    def __instancecheck__(cls, value: Any) -> bool:
        return isinstance(value, int)

    def __call__(cls, value: Any = 0, *args: Any, **kwargs: Any) -> Any:
        if isinstance(value, Tensor):
            return value.long().item()
        if isinstance(value, torch.SymInt | torch.SymFloat):
            return torch.sym_int(value)
        return int(value, *args, **kwargs)


class _SymbolicInt(metaclass=_LikeInt):
    pass


_REPLACEMENTS = {"__len__": ("len", _symbolic_len), "__int__": ("int", _SymbolicInt)}


class _Callers(TorchFunctionMode):
    """Notes the global variables of the code that calls `len` or `int` on a tensor."""

    def __init__(self) -> None:
        super().__init__()
        self.found: list[tuple[dict[str, Any], str, Any]] = []

    def __torch_function__(
        self, func: Any, types: Any, args: Any = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        if replacement := _REPLACEMENTS.get(getattr(func, "__name__", "")):
            frame = inspect.currentframe()
            while frame and _is_in_between(frame.f_globals.get("__name__", "")):
                frame = frame.f_back
            if frame:
                self.found.append((frame.f_globals, *replacement))
        return func(*args, **(kwargs or {}))


def _is_in_between(module: str) -> bool:
    return module == __name__ or module.startswith("torch.")


@contextmanager
def symbolic_sizes(run: Callable[[], Any]) -> Iterator[None]:
    """Within this block, `len` and `int` keep sizes symbolic in the code that `run` calls."""
    with _Callers() as callers:
        run()
    replaced = []
    try:
        for scope, name, replacement in callers.found:
            if name not in scope:
                scope[name] = replacement
                replaced.append((scope, name))
        yield
    finally:
        for scope, name in replaced:
            del scope[name]
