"""Changes to Numba's pipeline for kernels: many short loops, called from compiled code alone."""

import inspect
from typing import Any

import numba
from numba import _dynfunc
from numba.core import ir, types
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import CompilerBase, DefaultPassBuilder
from numba.core.compiler_machinery import AnalysisPass, register_pass
from numba.core.lowering import Lower
from numba.core.typed_passes import NativeLowering, NopythonTypeInference
from numba.core.types.containers import BaseTuple

from hetbp_gym.compiling.mode import TRICKS


def _unsigned(index: Any) -> Any:
    if isinstance(index, types.Integer):
        return types.uintp
    if isinstance(index, BaseTuple):
        return BaseTuple.from_types([_unsigned(part) for part in index])
    return index


@register_pass(mutates_CFG=False, analysis_only=True)
class _UnsignedIndices(AnalysisPass):
    """Types each computed array index as unsigned, which drops the test for a negative one."""

    _name = "hetbp_unsigned_indices"

    def __init__(self) -> None:
        super().__init__()

    def run_pass(self, state: Any) -> bool:
        for node, signature in list(state.calltypes.items()):
            subscript = isinstance(node, ir.SetItem) or getattr(node, "op", None) == "getitem"
            if subscript and signature and isinstance(signature.args[0], types.Array):
                array, index, *value = signature.args
                del state.calltypes[node]
                state.calltypes[node] = signature.replace(args=(array, _unsigned(index), *value))
        return False


class _LinkOnlyLibrary(JITCodeLibrary):
    """Leaves optimising and machine code to the entry that links it in.

    Numba would do both for each function, and again for every caller above it.
    """

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


@register_pass(mutates_CFG=True, analysis_only=False)
class _LinkOnlyLowering(NativeLowering):
    _name = "hetbp_link_only_lowering"

    def run_pass(self, state: Any) -> bool:
        context, name = state.targetctx, state.func_id.func_qualname
        state.library = _LinkOnlyLibrary(context.codegen(), name)
        state.flags.no_compile = True
        super().run_pass(state)
        lowered = state["cr"]
        # Callers find a function by its Python entry point, which need not have an address.
        key = _dynfunc.make_function(lowered.fndesc.lookup_module(), name, "", 0, lowered.env, ())
        context.insert_user_function(key, lowered.fndesc, [state.library])
        state["cr"] = lowered._replace(cfunc=key)
        return True


class _LowerForSize(Lower):
    """Keeps loops rolled. Unrolling one of a few turns only adds branches to mispredict."""

    def pre_lower(self) -> None:
        super().pre_lower()
        self.function.attributes.add("optsize")


_LOWERING: Any = _LinkOnlyLowering if "link-only" in TRICKS else NativeLowering


@register_pass(mutates_CFG=True, analysis_only=False)
class _CompactLowering(_LOWERING):
    _name = "hetbp_compact_lowering"
    lowering_class = _LowerForSize


class _LongLoopCompiler(CompilerBase):
    lowering = _LOWERING

    def define_pipelines(self) -> list[Any]:
        passes = DefaultPassBuilder.define_nopython_pipeline(self.state)
        if "unsigned" in TRICKS:
            passes.add_pass_after(_UnsignedIndices, NopythonTypeInference)
        passes.passes = [
            (self.lowering if step is NativeLowering else step, title)
            for step, title in passes.passes
        ]
        passes.finalize()
        return [passes]


class _ShortLoopCompiler(_LongLoopCompiler):
    lowering = _CompactLowering


def internal(long_loops: bool) -> dict[str, Any]:
    """The options of a function that only compiled code calls."""
    rolled = "rolled" in TRICKS and not long_loops
    return {
        "pipeline_class": _ShortLoopCompiler if rolled else _LongLoopCompiler,
        "no_cpython_wrapper": True,
        "_nrt": "uncounted" not in TRICKS,
    }


def jit(function: Any, **options: Any) -> Any:
    compiled = numba.njit(no_cfunc_wrapper=True, **options)(function)
    if "widened" in TRICKS:
        _widen_integers(compiled)
    return compiled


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
