"""The four kinds of compiled function."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

from hetbp_gym.compiling.caching import CompileNotice, fingerprint, one_process_at_a_time
from hetbp_gym.compiling.mode import IS_PLAIN

if not IS_PLAIN:
    from hetbp_gym.compiling import tuned_passes

Function = TypeVar("Function", bound=Callable[..., Any])

ENTRIES: list[Any] = []
NOTICE = CompileNotice(ENTRIES)


def _compile(function: Function, **options: Any) -> Function:
    if IS_PLAIN or numba.config.DISABLE_JIT:
        return cast(Function, numba.njit(error_model="numpy", **options)(function))
    return cast(Function, tuned_passes.jit(function, error_model="numpy", **options))


def _internal(function: Function, long_loops: bool, **options: Any) -> Function:
    return _compile(function, **options, **{} if IS_PLAIN else tuned_passes.internal(long_loops))


def kernel(function: Function) -> Function:
    return _internal(function, long_loops=False)


def vectorised(function: Function) -> Function:
    return _internal(function, long_loops=True)


def inline(function: Function) -> Function:
    return _internal(function, long_loops=False, forceinline=True)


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
