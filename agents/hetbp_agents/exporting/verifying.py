"""Comparing a translated model with its original, on other graphs than the one it was traced on.

An exporter can translate an operation wrongly, or keep a size of its example, without any error.
"""

from contextlib import suppress

import numpy as np
import onnx

import hetbp_gym as hb
from hetbp_agents.architecture import LARGEST_OUTPUT
from hetbp_agents.exporting.layers import describe
from hetbp_agents.exporting.originals import Original
from hetbp_agents.exporting.tracing import layer_in_report, runner_of, translate
from hetbp_gym.checks import Array

TOLERANCE = 1e-4


def difference(found: Array, expected: Array) -> float:
    """Return the largest difference, which is relative where values exceed a wrapper's range."""
    if found.shape != expected.shape:
        return np.inf
    found, expected = found.astype(float), expected.astype(float)
    same = (found == expected) | (np.isnan(found) & np.isnan(expected))
    gaps = np.abs(found[~same] - expected[~same])
    gaps /= np.maximum(np.abs(expected[~same]) / LARGEST_OUTPUT, 1)
    return float(np.nan_to_num(gaps, nan=np.inf, posinf=np.inf).max(initial=0))


def verify(
    original: Original,
    model: onnx.ModelProto,
    traced: hb.StageGraph,
    cases: dict[str, tuple[hb.StageGraph, Array]],
) -> None:
    """Raise a ValueError that names the layer, unless the model gives the expected outputs.

    Args:
        original: The model in PyTorch.
        model: Its translation.
        traced: The graph on which it was traced.
        cases: Graphs with the original's outputs for them, by their descriptions.
    """
    runner = runner_of(model)
    for name, (graph, expected) in cases.items():
        try:
            found = runner(graph)
        except ValueError as error:
            layer = layer_in_report(original, model, str(error))
            raise ValueError(f"in ONNX, {layer} fails on {name}. {error!s:.400}") from None
        if (gap := difference(found, expected)) > TOLERANCE:
            raise ValueError(
                f"in ONNX, {_first_wrong_layer(original, traced, graph)} gives other results than "
                f"in PyTorch. On {name}, the model's outputs differ by {gap:.2g}, and at most "
                f"{TOLERANCE:g} is allowed"
            )


def _first_wrong_layer(original: Original, traced: hb.StageGraph, graph: hb.StageGraph) -> str:
    """Translate the model again with all its layers' results, and find the first that differs."""
    with suppress(ValueError):  # then the whole model is named
        runner = runner_of(translate(original, traced, every_layer=True))
        found, expected = runner.run(runner.feed(graph))[1:], original.passed_on(graph)
        # The lengths differ if the original takes another branch on this graph.
        pairs = list(zip(found, expected, strict=True))
        for values, (layer, right) in pairs:
            if difference(values, right) > TOLERANCE:
                return layer
    return describe(original.module, original.module)
