"""Exporting one stage: check its model, translate it, verify the translation, and describe it."""

import io
import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout

import onnx

import hetbp_gym as hb
from hetbp_agents.adapter import Adapter
from hetbp_agents.exporting.description import Example, StageDescription, StoredArray
from hetbp_agents.exporting.originals import Original
from hetbp_agents.exporting.running import OnnxModel
from hetbp_agents.exporting.samples import samples_of
from hetbp_agents.exporting.tracing import OUTPUT, runner_of, translate
from hetbp_agents.exporting.verifying import verify
from hetbp_agents.traits import WITH_UNIT
from hetbp_gym.checks import Array

_MOST_NODES_IN_A_TEST = 12


def export_stage(stage: hb.ModelStage, prefix: str) -> tuple[onnx.ModelProto, StageDescription]:
    """Return the stage's verified ONNX graph and its description. All names start with `prefix`."""
    original, samples = Original(stage), samples_of(stage.view)
    with _quietly():
        original.check_is_a_function([samples.traced, *samples.ordinary.values()])
        cases = {name: (graph, original.outputs(graph)) for name, graph in samples.ordinary.items()}
        unverified = []
        for name, graph in samples.degenerate.items():
            try:
                cases[name] = graph, original.outputs(graph)
            except Exception:  # the user's code may raise anything
                unverified.append(name)
        model = translate(original, samples.traced)
        verify(original, model, samples.traced, cases)
    _warn_of_limits(original, unverified, [outputs for _, outputs in cases.values()])

    runner = runner_of(model)
    tests = [
        _example(name, runner, graph, outputs, prefix)
        for name, (graph, outputs) in cases.items()
        if len(graph.x) <= _MOST_NODES_IN_A_TEST
    ]
    inputs = {name: prefix + name for name in runner.inputs}
    description = StageDescription.of(stage, original.module_name, inputs, prefix + OUTPUT, tests)
    return _with_prefix(model, prefix), description


def _example(
    name: str, runner: OnnxModel, graph: hb.StageGraph, outputs: Array, prefix: str
) -> Example:
    inputs = {prefix + key: StoredArray.of(array) for key, array in runner.feed(graph).items()}
    return Example(graph=name, inputs=inputs, output=StoredArray.of(outputs))


def _with_prefix(model: onnx.ModelProto, prefix: str) -> onnx.ModelProto:
    model = onnx.compose.add_prefix(model, prefix)
    # Each stage has sizes of its own, and ONNX takes sizes of one name to be equal.
    for each in (*model.graph.input, *model.graph.output):
        for axis in each.type.tensor_type.shape.dim:
            if axis.dim_param:
                axis.dim_param = prefix + axis.dim_param
    return model


def _warn_of_limits(original: Original, unverified: list[str], outputs: list[Array]) -> None:
    control = original.view.control
    if not any(each.any() for each in outputs):
        warnings.warn(
            f"the {control} model's outputs are all zero, so it leaves its stage unchanged. A run "
            "that has not improved yet has such a model as its best",
            stacklevel=4,
        )
    if unverified:
        warnings.warn(
            f"the {control} model itself fails on {' and on '.join(unverified)}, so its export is "
            "not verified there",
            stacklevel=4,
        )
    if isinstance(original.network, Adapter):
        for feature in WITH_UNIT.keys() & original.network.shape.later_features:
            warnings.warn(
                f"the {control} model reads {feature!r}, which must be in the unit of training. "
                "Unlike the checkpoint, the exported file does not warn of another unit",
                stacklevel=4,
            )


@contextmanager
def _quietly() -> Iterator[None]:
    """Keep the exporter's logs, warnings and listings of graphs off the terminal."""
    disabled = logging.root.manager.disable
    logging.disable(logging.CRITICAL)
    try:
        with (
            warnings.catch_warnings(action="ignore"),
            redirect_stdout(io.StringIO()),
            redirect_stderr(io.StringIO()),
        ):
            yield
    finally:
        logging.disable(disabled)
