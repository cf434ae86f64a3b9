"""The decorators for the four kinds of kernel, which the package's docstring describes."""

import inspect
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

from hetbp_gym.compiling.caching import alone, fingerprint
from hetbp_gym.compiling.mode import TRICKS

_WITHIN_KERNELS: dict[str, Any] = {}
if TRICKS:
    from hetbp_gym.compiling.tuned_pipeline import (
        SignedCompiler,
        TunedCompiler,
        stand_in,
        widen_whole_numbers,
    )

    _WITHIN_KERNELS["pipeline_class"] = TunedCompiler
# A `Borrowed` pointer has no Python equivalent, so helpers cannot have a Python wrapper.
_UNWRAPPED = dict.fromkeys(("no_cpython_wrapper", "no_cfunc_wrapper"), bool(TRICKS))

Function = TypeVar("Function", bound=Callable[..., Any])

ENTRIES: list[Any] = []


def _compile(function: Function, **options: Any) -> Function:
    vars(function)["is_hetbp_kernel"] = True
    return cast(Function, numba.njit(error_model="numpy", **options)(function))


def kernel(function: Function, **options: Any) -> Function:
    """Compile a helper that only other kernels can call. `options` are passed to Numba."""
    compiled = _compile(function, **_UNWRAPPED | _WITHIN_KERNELS | options)
    return (
        widen_whole_numbers(compiled)
        if "helpers" in TRICKS and compiled is not function
        else compiled
    )


def inline(function: Function) -> Function:
    """Compile a small helper that is always inlined into the kernels that call it."""
    return kernel(function, forceinline=True)


def _cached(function: Callable[..., Any], build: Callable[..., Any], **options: Any) -> Any:
    # Numba's cache notices a change in a function's own file only. Its file names follow the
    # qualified name, so a digest there makes a change in any callee count too.
    function.__qualname__ = f"{function.__name__}_{fingerprint(function.__module__)}"
    try:
        return build(function, cache=True, **options)
    except RuntimeError:  # no folder is writable, so each process compiles for itself
        return build(function, **options)


def entry(function: Function) -> Function:
    """Compile a kernel that Python can call. It is cached on disk, and releases the GIL."""
    compiled = _cached(function, _compile, nogil=True, no_cfunc_wrapper=bool(TRICKS))
    if hasattr(compiled, "compile"):  # false under NUMBA_DISABLE_JIT
        compiled.compile = alone()(compiled.compile)
        if "helpers" in TRICKS:
            stand_in(kernel(function, pipeline_class=SignedCompiler), compiled)
    ENTRIES.append(compiled)
    return cast(Function, compiled)


class Linked:
    """A kernel that other kernels call by its address, through `call`.

    It returns nothing and cannot raise an exception. `when` is not used here: it tells the code
    that plans an episode when to run this kernel.
    """

    def __init__(self, function: Callable[..., None], when: tuple[Any, ...]) -> None:
        self.function, self.when = function, when
        self.__name__, self.__module__ = function.__name__, function.__module__
        self.signatures: dict[str, Any] = {}
        ENTRIES.append(self)

    def __reduce__(self) -> str:
        return self.__name__

    def address(self, types: dict[str, Any]) -> int:
        """Compile the kernel if necessary, and return its address in this process.

        `types` gives the Numba types of its arguments by name. Any other argument is an int64.
        """
        key = types["state"].name
        if key not in self.signatures:
            names = inspect.signature(self.function).parameters
            signature = numba.void(*(types.get(name, numba.int64) for name in names))

            def build(function: Callable[..., None], **options: Any) -> Any:
                return numba.cfunc(signature, error_model="numpy", **options)(function)

            with alone():
                self.signatures[key] = _cached(self.function, build, **_WITHIN_KERNELS)
        return self.signatures[key].address


def linked(*when: Any) -> Callable[[Callable[..., None]], Linked]:
    """Return a decorator that turns a function into a `Linked` kernel with this `when`."""
    return lambda function: Linked(function, when)
