"""Translating a PyTorch model into an ONNX graph that takes any number of nodes and edges."""

import ast
import re
from collections.abc import Iterator

import onnx
import torch
from torch import Tensor, nn
from torch.export import Dim, ExportedProgram
from torch.fx.experimental.symbolic_shapes import (
    GuardOnDataDependentSymNode,
    statically_known_true,
)

import hetbp_gym as hb
from hetbp_agents.exporting.layers import describe, watching
from hetbp_agents.exporting.originals import Original
from hetbp_agents.exporting.running import OnnxModel
from hetbp_agents.exporting.sizes import symbolic_sizes
from hetbp_agents.exporting.tidying import tidy_inputs

OPSET = 18  # the first whose scatter can take a maximum
OUTPUT = "y"
_IR_VERSION = 10
# Tracing assumes that no size is 0 or 1, so that a batch has two episodes. Those are verified.
_SMALLEST = {"episodes_plus_1": 3}
_FIXES_A_SIZE = "depends on the number of nodes or edges in a way that ONNX would fix at one size"


class _TracingError(ValueError):
    """An error whose message already names the layer."""


class _Traced(nn.Module):
    """The original, with a check after each layer that no size has been fixed.

    With `every_layer`, it also returns the tensors that `Original.passed_on` lists.
    """

    def __init__(self, original: Original, every_layer: bool) -> None:
        super().__init__()
        self.original, self.every_layer = original, every_layer

    def forward(self, *tensors: Tensor) -> tuple[Tensor, ...]:
        sizes = [size for each in tensors for size in each.shape if isinstance(size, torch.SymInt)]
        passed_on: list[Tensor] = []

        def note(layer: str, values: list[Tensor]) -> None:
            if any(map(_is_restricted, sizes)):
                raise _TracingError(f"{layer} {_FIXES_A_SIZE}")
            if self.every_layer:
                passed_on.extend(value.clone() for value in values)

        with watching(self.original.module, note) as running:
            try:
                output = self.original(*tensors)
            except _TracingError:
                raise
            except Exception as error:
                layer = running[-1] if running else _whole(self.original)
                raise _TracingError(f"{layer} {_why_untraceable(error)}") from error
        return output, *passed_on


def _is_restricted(size: int | torch.SymInt) -> bool:
    """Return whether the code so far has been traced for only some values of a size."""
    return statically_known_true(size < 2**31) or statically_known_true(size > 3)


def _why_untraceable(error: Exception) -> str:
    if isinstance(error, GuardOnDataDependentSymNode):
        return (
            "uses the values in a tensor to choose a branch, a size or a number of steps, which "
            "an ONNX graph cannot follow"
        )
    if "numpy" in str(error).lower():
        return "computes with NumPy, and only PyTorch's operations can be exported"
    return f"cannot be traced: {_summary(error)}"


def _summary(error: BaseException) -> str:
    first_line = str(error).strip().partition("\n")[0]
    return f"{type(error).__name__}: {first_line:.200}"


def _whole(original: Original) -> str:
    return describe(original.module, original.module)


def translate(
    original: Original, graph: hb.StageGraph, every_layer: bool = False
) -> onnx.ModelProto:
    """Return the model in ONNX, with only the inputs that it reads.

    Args:
        original: The model.
        graph: A batch of several episodes, on which the model is traced.
        every_layer: Whether the tensors of `Original.passed_on` follow the model's own output.

    Raises:
        ValueError: If the model cannot be translated. The message names the layer.
    """
    program = _trace(original, graph, every_layer)
    try:
        translated = torch.onnx.export(
            program,
            input_names=list(original.axes),
            output_names=[OUTPUT],
            opset_version=OPSET,
            dynamo=True,
            verbose=False,
        )
    except Exception as error:
        raise ValueError(_why_untranslatable(original, program, error)) from error
    assert translated is not None
    model = translated.model_proto
    model.ir_version = min(model.ir_version, _IR_VERSION)
    tidy_inputs(model.graph, original.axes)
    return model


def runner_of(model: onnx.ModelProto) -> OnnxModel:
    """Return a result of `translate` as a function of a `StageGraph`."""
    inputs = {each.name: each.name for each in model.graph.input}
    return OnnxModel(model.SerializeToString(), inputs)


def _trace(original: Original, graph: hb.StageGraph, every_layer: bool) -> ExportedProgram:
    tensors = original.tensors(graph)
    # With named sizes, PyTorch refuses a trace that holds for only some of their values.
    names = {name for axes in original.axes.values() for name in axes if name}
    sizes = {name: Dim(name, min=_SMALLEST.get(name)) for name in names}
    shapes = tuple(
        {axis: sizes[name] for axis, name in enumerate(axes) if name}
        for axes in original.axes.values()
    )
    traced = _Traced(original, every_layer).eval()
    with torch.no_grad(), symbolic_sizes(lambda: original(*tensors)):
        try:
            return torch.export.export(traced, tensors, dynamic_shapes=(shapes,), strict=False)
        except _TracingError:
            raise
        except Exception as error:
            is_of_sizes = "Constraints violated" in str(error)
            reason = _FIXES_A_SIZE if is_of_sizes else _why_untraceable(error)
            raise ValueError(f"{_whole(original)} {reason}") from error


def _why_untranslatable(original: Original, program: ExportedProgram, error: Exception) -> str:
    causes = [*_causes(error)]
    report = " ".join(map(str, causes))
    operation = re.search(r"target=torch\.ops\.(\w+\.\w+)", report)
    if operation is None:
        return f"{_whole(original)} cannot be translated to ONNX: {_summary(causes[-1])}"
    # The report names a node of the program after its decomposition, which keeps its layer.
    users = (
        node
        for each in (program, program.run_decompositions())
        for node in each.graph.nodes
        if str(node.target).startswith(f"{operation[1]}.")
    )
    stack: dict[str, tuple[str, str]] = next(
        (node.meta.get("nn_module_stack", {}) for node in users), {}
    )
    layer = _innermost(original, [path for path, _ in stack.values()])
    return f"{layer} uses the operation {operation[1]}, which PyTorch cannot translate to ONNX"


def _causes(error: BaseException | None) -> Iterator[BaseException]:
    while error is not None:
        yield error
        error = error.__cause__


def layer_in_report(original: Original, model: onnx.ModelProto, report: str) -> str:
    """Return the layer of the ONNX node that an error of ONNX Runtime names."""
    words = set(re.findall(r"\w+", report))
    for node in model.graph.node:
        notes = {each.key: each.value for each in node.metadata_props}
        if node.name in words and (scopes := notes.get("pkg.torch.onnx.name_scopes")):
            return _innermost(original, ast.literal_eval(scopes))
    return _whole(original)


def _innermost(original: Original, paths: list[str]) -> str:
    """Describe the last of the layers that these paths within `_Traced` lead to."""
    layers = dict(original.named_modules(prefix="original", remove_duplicate=False))
    found = [layers[path] for path in paths if path in layers]
    return describe(original.module, found[-1] if found else original.module)
