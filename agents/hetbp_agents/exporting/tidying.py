"""Giving a translated graph only the inputs that it needs, with readable names for their sizes."""

from collections.abc import Iterator, Mapping

import onnx

from hetbp_agents.exporting.inputs import Axes


def tidy_inputs(graph: onnx.GraphProto, axes: Mapping[str, Axes]) -> None:
    """Change the graph in place. `axes` describes its inputs, with the most common ones first."""
    _name_axes(graph, axes)
    _read_sizes_from_first_inputs(graph, axes)
    used = {"x", *_names_read_in(graph)}
    for unused in [each for each in graph.input if each.name not in used]:
        graph.input.remove(unused)


def _name_axes(graph: onnx.GraphProto, axes: Mapping[str, Axes]) -> None:
    """Replace the exporter's names of sizes, such as s14."""
    for each in graph.input:
        for axis, name in zip(each.type.tensor_type.shape.dim, axes[each.name], strict=True):
            if name:
                axis.dim_param = name
    graph.output[0].type.tensor_type.shape.dim[0].dim_param = "nodes"
    # These hints use the old names. They may also assume that no size is 0 or 1.
    graph.ClearField("value_info")


def _read_sizes_from_first_inputs(graph: onnx.GraphProto, axes: Mapping[str, Axes]) -> None:
    """Count the edges in `edge_index`, for example, so that `edge_attr` is not needed for that."""
    sources: dict[str, tuple[str, int]] = {}
    for array, names in axes.items():
        for axis, name in enumerate(names):
            if name:
                sources.setdefault(name, (array, axis))
    for node in graph.node:
        if node.op_type != "Shape" or node.input[0] not in axes:
            continue
        bounds = {each.name: each for each in node.attribute}
        if bounds.keys() != {"start", "end"}:
            continue
        read = axes[node.input[0]][bounds["start"].i : bounds["end"].i]
        if len(read) == 1 and read[0]:
            node.input[0], axis = sources[read[0]]
            bounds["start"].i, bounds["end"].i = axis, axis + 1


def _names_read_in(graph: onnx.GraphProto) -> Iterator[str]:
    yield from (each.name for each in graph.output)
    for node in graph.node:
        yield from node.input
        for attribute in node.attribute:
            yield from _names_read_in(attribute.g)  # the body of a branch or a loop
