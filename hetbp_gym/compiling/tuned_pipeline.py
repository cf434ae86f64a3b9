"""Changes to Numba's compiler: unsigned array indices, and less work for helpers."""

from types import SimpleNamespace
from typing import Any

from numba.core import ir, types
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import CompilerBase, DefaultPassBuilder
from numba.core.compiler_machinery import AnalysisPass, register_pass
from numba.core.typed_passes import NopythonTypeInference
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


class _ForLinkingOnly(JITCodeLibrary):
    """A helper's code library that skips optimisation and machine code, which its callers do."""

    codegen = SimpleNamespace(set_env=lambda name, environment: None)

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0


class SignedCompiler(CompilerBase):
    """A compiler that keeps signed indices, and skips a helper's own machine code if it may."""

    unsigned = False

    def define_pipelines(self) -> list[Any]:
        """Return Numba's nopython pipeline, with the pass for unsigned indices if it is wanted."""
        state = self.state
        if "helpers" in TRICKS and state.flags.no_cpython_wrapper and state.flags.no_cfunc_wrapper:
            state.library = _ForLinkingOnly(state.targetctx.codegen(), state.func_id.func_qualname)
        passes = DefaultPassBuilder.define_nopython_pipeline(state)
        if self.unsigned:
            passes.add_pass_after(_UnsignedIndices, NopythonTypeInference)
        passes.finalize()
        return [passes]


class TunedCompiler(SignedCompiler):
    """The compiler for helpers and linked kernels, which also makes array indices unsigned."""

    unsigned = "unsigned" in TRICKS


def stand_in(helper: Any, entry: Any) -> None:
    """Make compiled callers of `entry` call `helper`, so that its code is not optimised twice."""
    entry.get_call_template, entry.get_overload = helper.get_call_template, helper.get_overload


def widen_whole_numbers(dispatcher: Any) -> Any:
    """Type a helper's `int` arguments as int64, so that it is compiled for one width only."""
    function, template_for = dispatcher.py_func, dispatcher.get_call_template
    is_whole = [function.__annotations__.get(name) is int for name in function.__code__.co_varnames]

    def widened(arguments: Any, keywords: Any) -> Any:
        wide = (
            types.int64 if whole and isinstance(kind, types.Integer) else kind
            for kind, whole in zip(arguments, is_whole, strict=False)
        )
        return template_for(tuple(wide), keywords)

    dispatcher.get_call_template = widened
    return dispatcher
