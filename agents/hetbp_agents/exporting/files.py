"""Writing and reading the format `hetbp-onnx/1`: an ONNX model whose metadata describes it.

Nothing in this file needs PyTorch.
"""

import hashlib
import json
from collections.abc import Iterator, Mapping, Sequence
from importlib.metadata import version
from typing import Any

import numpy as np
import onnx
from google.protobuf.message import DecodeError, Message
from onnx.utils import Extractor

import hetbp_gym as hb
from hetbp_agents.exporting.description import StageDescription
from hetbp_agents.exporting.inputs import axes_of
from hetbp_agents.exporting.running import ExportedModule, OnnxModel
from hetbp_agents.probes import Probe, validated_probes
from hetbp_gym import checks
from hetbp_gym.toolkit import limits, schema, text

FORMAT = "hetbp-onnx/1"

_KEY = "hetbp"
_STANDARD_DOMAINS = ("", "ai.onnx")
_TOLERANCE = 1e-3  # looser than the export's, since another processor rounds in another way


def file_content(
    graphs: Sequence[onnx.ModelProto],
    stages: Sequence[StageDescription],
    probes: Mapping[str, Probe],
) -> bytes:
    """Return the file for these stages, whose graphs must have no names in common."""
    model = onnx.helper.make_model(
        onnx.GraphProto(),
        ir_version=graphs[0].ir_version,
        opset_imports=graphs[0].opset_import,
        producer_name="hetbp-gym",
        producer_version=version("hetbp-gym"),
    )
    for each in graphs:
        model.graph.MergeFrom(each.graph)
    model.graph.name = "+".join(stage.control for stage in stages)
    for part in _messages_in(model.graph):
        # The exporter's notes quote the user's source code, with the paths of its files.
        for notes in {"doc_string", "metadata_props"} & {*part.DESCRIPTOR.fields_by_name}:
            part.ClearField(notes)
    described = [stage.model_dump(mode="json") for stage in stages]
    description: dict[str, Any] = {"format": FORMAT, "stages": described, "probes": probes}
    description["sha256"] = _digest(description, model)
    onnx.helper.set_model_props(model, {_KEY: json.dumps(description)})
    content = model.SerializeToString()
    checks.number("the size of an exported file in bytes", len(content), 0, limits.MAX_FILE_BYTES)
    return content


def read_content(content: bytes) -> tuple[tuple[ExportedModule, ...], dict[str, Probe]]:
    """Return a file's stages, and its probes of the user's features.

    Raise ValueError if the file is damaged or foreign, or if a stage fails its test vectors.
    """
    try:
        model = onnx.ModelProto.FromString(content)
    except DecodeError:
        raise ValueError("not an ONNX file, or a damaged one") from None
    _refuse_outside_parts(model)
    description = _description_of(model)
    if description.get("sha256") != _digest(description, model):
        raise ValueError(
            "the file is damaged, or another tool has changed it: it does not match its checksum"
        )
    listed = description.get("stages")
    if not isinstance(listed, list) or not listed:
        raise ValueError("the file is damaged: its metadata lists no stages")
    stages = [schema.validated(StageDescription, each) for each in listed]
    checks.distinct("stage", (stage.control for stage in stages))
    parts = tuple(_runnable(model, stage) for stage in stages)
    return parts, validated_probes(description.get("probes", {}))


def _messages_in(message: Message) -> Iterator[Any]:
    """Yield a message and all those within it, such as the nodes in the body of a loop."""
    yield message
    for field, value in message.ListFields():
        if field.message_type is not None:
            for inner in [value] if isinstance(value, Message) else value:
                yield from _messages_in(inner)


def _refuse_outside_parts(model: onnx.ModelProto) -> None:
    """Refuse what would make ONNX Runtime read another file, or call other code than its own."""
    for part in _messages_in(model):
        if isinstance(part, onnx.TensorProto) and (part.external_data or part.data_location):
            raise ValueError(
                f"its tensor {part.name!r:.60} is stored in another file, which is never opened"
            )
        is_custom = isinstance(part, onnx.NodeProto) and part.domain not in _STANDARD_DOMAINS
        if is_custom or isinstance(part, onnx.FunctionProto):
            name = f"{part.domain}.{part.op_type if is_custom else part.name}"
            raise ValueError(f"it uses the custom operator {name!r:.60}; only standard ones run")


def _description_of(model: onnx.ModelProto) -> dict[str, Any]:
    if not model.graph.node:
        raise ValueError("not an ONNX file, or a damaged one")
    entry = next((each.value for each in model.metadata_props if each.key == _KEY), None)
    if entry is None:
        raise ValueError(
            "this ONNX file was not written by hetbp export, or has lost its metadata, so its "
            "stage and features are unknown. To run another ONNX model, call it in a ModelStage"
        )
    with text.naming("the file's metadata is damaged"):
        checks.of_type("it", entry, str)  # protobuf gives bytes for what is not UTF-8
        description = text.parse_json(entry)
        checks.of_type("it", description, dict)
    if description.get("format") != FORMAT:
        raise ValueError(
            f"its format is {description.get('format')!r:.60}, and this version reads {FORMAT!r}; "
            "upgrade hetbp-gym"
        )
    return description


def _digest(description: dict[str, Any], model: onnx.ModelProto) -> str:
    described = {key: value for key, value in description.items() if key != "sha256"}
    graph = model.graph.SerializeToString(deterministic=True)
    return hashlib.sha256(json.dumps(described, sort_keys=True).encode() + graph).hexdigest()


def _runnable(model: onnx.ModelProto, stage: StageDescription) -> ExportedModule:
    """Return one stage of the file, once it has passed its test vectors."""
    shape = stage.adaptation()
    arrays = axes_of(hb.StageView(stage.control, hetero=stage.hetero))
    for name in stage.inputs:
        checks.one_of("input", name, arrays)
    if "edge_attr" in stage.inputs and stage.edge_features != tuple(hb.EDGE_FEATURES):
        raise ValueError("it reads other edge features than this version has; upgrade hetbp-gym")
    try:
        own = Extractor(model).extract_model([*stage.inputs.values()], [stage.output])
        onnx.checker.check_model(own)
    except (onnx.checker.ValidationError, KeyError, ValueError) as error:
        cause = " ".join(str(error).split())
        raise ValueError(f"its {stage.control} is not a valid ONNX graph: {cause:.200}") from None
    runner = OnnxModel(own.SerializeToString(), stage.inputs)
    for test in stage.tests:
        output = runner.run({name: each.array() for name, each in test.inputs.items()})[0]
        expected = test.output.array()
        tolerance = _TOLERANCE * np.abs(expected).max(initial=1)
        if output.shape != expected.shape or not np.allclose(output, expected, 0, tolerance):
            raise ValueError(
                f"its {stage.control} fails the test vector for {test.graph}: with this version of "
                "ONNX Runtime, it does not give the outputs of the original model"
            )
    return ExportedModule(shape, {}, runner, stage.knows, stage.own_features)
