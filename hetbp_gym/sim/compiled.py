"""How functions are compiled and cached.

    entry       is called from Python, is cached on disk, and may allocate
    kernel      is one step of the slot
    inline      is a helper within a kernel
    vectorised  is a kernel whose loops are long enough to gain from SIMD

The last three run without reference counting, which would dominate the time when tuples of arrays
are passed. They cannot be called from Python, cannot create or return arrays, and take no negative
indices. None checks bounds.
"""

import hashlib
import inspect
import re
import sys
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event

from hetbp_gym.sim.pipeline import LongLoopCompiler, ShortLoopCompiler

Function = TypeVar("Function", bound=Callable[..., Any])

_INTERNAL = {"_nrt": False, "no_cpython_wrapper": True}
_ALSO_COMPILED_IN = ("arrays", "compiled", "observations", "pipeline", "seeds")
_ENTRY_FOLDERS: set[str] = set()


@cache
def _compiled_sources(module: str) -> frozenset[bytes]:
    """The source of `module` and of all that it imports, where that may be compiled into it."""
    file = Path(sys.modules[module].__file__ or "")
    code = file.read_bytes()
    if not re.search(rb"(compiled|toolkit) import", code) and file.stem not in _ALSO_COMPILED_IN:
        return frozenset()
    imported = re.findall(r"^from (hetbp_[\w.]+) import", code.decode(), re.M)
    return frozenset([code]).union(*map(_compiled_sources, imported))


def _fingerprint(module: str) -> str:
    return hashlib.sha256(b"".join(sorted(_compiled_sources(module)))).hexdigest()[:10]


def _compile(function: Function, **options: Any) -> Function:
    jit = numba.njit(error_model="numpy", no_cfunc_wrapper=True, **options)
    compiled = jit(function)
    if hasattr(compiled, "get_call_template"):  # it has not, under NUMBA_DISABLE_JIT
        _widen_integers(compiled)
    return cast(Function, compiled)


def _widen_integers(compiled: Any) -> None:
    """Pass every argument annotated `int` as 64 bits in compiled calls.

    Otherwise Numba compiles the function again for each constant and each width of integer.
    """
    parameters = inspect.signature(compiled.py_func).parameters.values()
    is_int = [parameter.annotation is int for parameter in parameters]
    template_for = compiled.get_call_template

    def widened(arguments: Any, keywords: Any) -> Any:
        kinds = zip(arguments, is_int, strict=True)
        return template_for([numba.int64 if wide else kind for kind, wide in kinds], keywords)

    compiled.get_call_template = widened


def kernel(function: Function) -> Function:
    return _compile(function, pipeline_class=ShortLoopCompiler, **_INTERNAL)


def vectorised(function: Function) -> Function:
    return _compile(function, pipeline_class=LongLoopCompiler, **_INTERNAL)


def inline(function: Function) -> Function:
    return _compile(function, forceinline=True, pipeline_class=ShortLoopCompiler, **_INTERNAL)


def entry(function: Function, **options: Any) -> Function:
    # Numba's cache notices a change in a function's own file only. Its file names follow the
    # qualified name, so a digest there makes a change in any callee count too.
    folder = Path(inspect.getfile(function)).parent
    function.__qualname__ += f"_{_fingerprint(function.__module__)}"
    _ENTRY_FOLDERS.add(str(folder))
    try:
        return _compile(function, cache=True, nogil=True, **options)
    except RuntimeError:  # no folder is writable, so each process compiles for itself
        return _compile(function, nogil=True, **options)


def parallel_entry(function: Function) -> Function:
    return entry(function, parallel=True)


class _CompileNotice(event.Listener):
    """Explains the wait, once in a process."""

    shown = False

    def on_start(self, started: Any) -> None:
        folder = str(Path(started.data["dispatcher"].py_func.__code__.co_filename).parent)
        if not self.shown and folder in _ENTRY_FOLDERS:
            self.shown = True
            notice = (
                "hetbp-gym: compiling the simulator (about half a minute; later runs use a cache)"
            )
            print(notice, file=sys.stderr, flush=True)

    def on_end(self, ended: Any) -> None:
        pass


event.register("numba:compile", _CompileNotice())
