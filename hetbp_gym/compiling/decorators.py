"""The three kinds of compiled function."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

from hetbp_gym.compiling.caching import CompileNotice, fingerprint, one_process_at_a_time
from hetbp_gym.compiling.mode import TRICKS

_WITHIN_KERNELS: dict[str, Any] = {}
if "borrowed" in TRICKS:  # such a pointer has no Python form, so there can be no wrapper
    _WITHIN_KERNELS |= {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
if "unsigned" in TRICKS:
    from hetbp_gym.compiling.tuned_indices import UnsignedCompiler

    _WITHIN_KERNELS["pipeline_class"] = UnsignedCompiler

Function = TypeVar("Function", bound=Callable[..., Any])

ENTRIES: list[Any] = []
NOTICE = CompileNotice(ENTRIES)


def _compile(function: Function, **options: Any) -> Function:
    return cast(Function, numba.njit(error_model="numpy", **options)(function))


def kernel(function: Function) -> Function:
    return _compile(function, **_WITHIN_KERNELS)


def inline(function: Function) -> Function:
    return _compile(function, forceinline=True, **_WITHIN_KERNELS)


def entry(function: Function) -> Function:
    # Numba's cache notices a change in a function's own file only. Its file names follow the
    # qualified name, so a digest there makes a change in any callee count too.
    function.__qualname__ += f"_{fingerprint(function.__module__)}"
    compiled: Any
    try:
        compiled = _compile(function, cache=True, nogil=True)
    except RuntimeError:  # no folder is writable, so each process compiles for itself
        compiled = _compile(function, nogil=True)
    if hasattr(compiled, "compile"):  # it has not, under NUMBA_DISABLE_JIT
        compiled.compile = one_process_at_a_time(compiled.compile)
    ENTRIES.append(compiled)
    return cast(Function, compiled)
