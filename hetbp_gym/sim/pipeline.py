"""Two changes to Numba's pipeline that suit many short loops over small arrays."""

from typing import Any

from numba.core import ir, types
from numba.core.compiler import CompilerBase, DefaultPassBuilder
from numba.core.compiler_machinery import AnalysisPass, register_pass
from numba.core.lowering import Lower
from numba.core.typed_passes import NativeLowering, NopythonTypeInference
from numba.core.types.containers import BaseTuple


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


class _LowerForSize(Lower):
    def pre_lower(self) -> None:
        super().pre_lower()
        self.function.attributes.add("optsize")


@register_pass(mutates_CFG=True, analysis_only=False)
class _CompactLowering(NativeLowering):
    """Keeps loops rolled. Unrolling one of a few turns only adds branches to mispredict."""

    _name = "hetbp_compact_lowering"
    lowering_class = _LowerForSize


class LongLoopCompiler(CompilerBase):
    def define_pipelines(self) -> list[Any]:
        passes = DefaultPassBuilder.define_nopython_pipeline(self.state)
        passes.add_pass_after(_UnsignedIndices, NopythonTypeInference)
        passes.passes = [(self.swap(step), title) for step, title in passes.passes]
        passes.finalize()
        return [passes]

    def swap(self, step: type) -> type:
        return step


class ShortLoopCompiler(LongLoopCompiler):
    def swap(self, step: type) -> type:
        return _CompactLowering if step is NativeLowering else step
