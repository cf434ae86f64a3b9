"""Reading and writing checkpoints: safetensors files whose metadata describes the model.

The manual's page "Trained agents" describes the format.
"""

import hashlib
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from safetensors import SafetensorError, safe_open
from safetensors.numpy import save

from hetbp_agents.architecture import AGENT_STAGES, Adaptation, Architecture, Net
from hetbp_agents.model import Model
from hetbp_agents.parts import RULE, Stack, StoredModule, prefixed, under
from hetbp_agents.probes import Probe, probes_of, validated_probes
from hetbp_agents.shipped_model import ShippedModel
from hetbp_agents.traits import TRAITS
from hetbp_gym import checks
from hetbp_gym.checks import Array
from hetbp_gym.storage import PathLike, replacing
from hetbp_gym.toolkit import SPECS, schema, text

FORMATS = ("hetbp-agent/1", "hetbp-agent/2", "hetbp-agent/3", "hetbp-agent/4")
RAW_AGENT = "gnn-raw"  # it was trained like a user's module, and is not a shipped network
SHIPPED = (*AGENT_STAGES, RAW_AGENT)
JOINT_START = "joint-start"  # not an agent, but the initial weights of linear-joint and gnn-joint
WEIGHTS_FOLDER = Path(__file__).parent / "weights"

_KEY = "hetbp"
_LATER = {
    *("sharing", "admission", "edges", "hetero", "arguments", "interferers", "linear"),
    *("later_features", "sinr_test", "revisions"),
}
_BY_HAND = "load the weights into your module yourself, and pass it to hetbp_agents.from_module"
_TRAINER = "trainer."
_LARGEST_WEIGHT = 1e4  # keeps the forward pass of any usual depth finite
_LARGEST_RULE = 1e8


class Checkpoint(NamedTuple):
    """The contents of a checkpoint file."""

    model: Model  # once read from a file, it lacks any code of the user's
    notes: dict[str, Any]  # the settings and progress of the training that made it
    trainer: dict[str, Array]  # the state that is needed to resume that training
    probes: Mapping[str, Probe] = {}  # by stage; only reading sets them, as writing recomputes them


def path_of(agent: PathLike) -> Path:
    """Return the checkpoint file for a shipped agent's name, a file's path or a run's folder."""
    is_ours = agent in (*SHIPPED, JOINT_START)
    path = Path(WEIGHTS_FOLDER, f"{agent}.safetensors") if is_ours else Path(agent)
    if not path.exists() and not path.suffix and len(path.parts) == 1:
        raise checks.unknown("agent", agent, SHIPPED)
    if not path.is_dir():
        return path
    if not (path / "best.safetensors").exists() and (runs := sorted(path.glob("seed-*"))):
        raise ValueError(f"{path} holds the runs of several seeds; name one, such as {runs[0]}")
    return path / "best.safetensors"


def _digest(description: dict[str, Any], tensors: dict[str, Array]) -> str:
    parts = [tensors[name].tobytes() for name in sorted(tensors)]
    if description["format"] != FORMATS[0]:  # the first format's checksum covers only the values
        layout = {name: [str(array.dtype), array.shape] for name, array in tensors.items()}
        shape = [description.get("architecture"), description.get("adaptation"), layout]
        parts.append(json.dumps(shape, sort_keys=True).encode())
    return hashlib.sha256(b"".join(parts)).hexdigest()


def _fields(shape: Architecture | Adaptation | Net) -> dict[str, Any]:
    """Return a description without the unused fields that earlier formats lack."""
    fields = shape.model_dump(exclude={name for name in _LATER if not getattr(shape, name, None)})
    if isinstance(shape, Architecture):
        fields["stages"] = {stage: _fields(net) for stage, net in shape.stages.items()}
    return fields


def _described(model: Model) -> dict[str, Any]:
    """Return the model's metadata, in the oldest format that can describe it."""
    if isinstance(model, ShippedModel):
        version = max(2, *(TRAITS[stage].oldest_format for stage in model.architecture.stages))
        return {"format": FORMATS[version - 1], "architecture": _fields(model.architecture)}
    shapes = [_fields(part.architecture) for part in model.parts]
    if len(shapes) == 1 and not shapes[0].keys() & _LATER:
        return {"format": FORMATS[1], "adaptation": shapes[0]}
    return {"format": FORMATS[2], "adaptation": shapes[0] if len(shapes) == 1 else shapes}


def write_checkpoint(path: PathLike, checkpoint: Checkpoint) -> None:
    """Write the file in one atomic step, with a checksum and probes of the user's code."""
    extra = prefixed(_TRAINER, checkpoint.trainer)
    tensors = {
        name: np.array(array, order="C")
        for name, array in (checkpoint.model.weights | extra).items()
    }
    for name, array in tensors.items():
        checks.finite_array(f"the trained weight {name}", array)
    description = {**_described(checkpoint.model), "notes": checkpoint.notes}
    if probes := probes_of(checkpoint.model):
        description["probes"] = probes
    description["sha256"] = _digest(description, tensors)
    with replacing(path) as draft:
        draft.write_bytes(save(tensors, {_KEY: json.dumps(description)}))


def read_checkpoint(path: PathLike) -> Checkpoint:
    """Read and validate a file. Raise ValueError if it is damaged or is not a checkpoint."""
    with text.naming(path):
        description, tensors = _open(path)
        if description.get("sha256") != _digest(description, tensors):
            raise ValueError("the checkpoint is damaged: it does not match its checksum")
        weights = {name: a for name, a in tensors.items() if not name.startswith(_TRAINER)}
        if "adaptation" in description:
            model: Model = _stored_modules(description["adaptation"], weights)
        else:
            model = _model(schema.validated(Architecture, description.get("architecture")), weights)
        probes = validated_probes(description.get("probes", {}))
    return Checkpoint(model, description.get("notes", {}), under(_TRAINER, tensors), probes)


def _stored_modules(described: Any, weights: dict[str, Array]) -> Model:
    listed = described if isinstance(described, list) and described else [described]
    shapes = [schema.validated(Adaptation, each) for each in listed]
    checks.distinct("stage", (shape.control for shape in shapes))
    stack = Stack(tuple(StoredModule(shape, {}) for shape in shapes)).with_weights(weights)
    for shape, part in zip(shapes, stack.parts, strict=True):
        checks.whole("the number of outputs", shape.outputs, 1, SPECS[shape.control].outputs)
        if shape.linear:
            size = shape.outputs, len(shape.features) + 1
            rule = checks.finite_array("the linear rule", part.weights.get(RULE, ()), size)
            checks.number("a weight of the linear rule", np.abs(rule).max(), 0, _LARGEST_RULE)
    return stack if len(shapes) > 1 else stack.parts[0]


def is_bare(path: PathLike) -> bool:
    """Return whether this is a safetensors file without our metadata, as a plain state dict is."""
    try:
        with safe_open(path, "numpy") as file:
            return _KEY not in (file.metadata() or {})
    except (SafetensorError, OSError, TypeError):
        return False


def _model(architecture: Architecture, tensors: dict[str, Array]) -> ShippedModel:
    weights = {}
    for name, shape in architecture.shapes().items():
        if name not in tensors:
            raise ValueError(f"the checkpoint lacks the weights {name}")
        weights[name] = checks.finite_array(name, tensors[name], shape).astype(np.float32)
        checks.number(f"a weight of {name}", np.abs(weights[name]).max(), 0, _LARGEST_WEIGHT)
    for name in tensors.keys() - weights.keys():
        raise ValueError(f"the checkpoint is damaged: its architecture has no place for {name}")
    return ShippedModel(architecture, weights)


def _open(path: PathLike) -> tuple[dict[str, Any], dict[str, Array]]:
    # Reading it also gives the errors for a missing file, a folder, and a file past the limit.
    if text.read_bytes(path).startswith((b"PK\x03\x04", b"\x80\x02\x8a")):
        raise ValueError(
            "not a safetensors file: torch.save and Stable-Baselines3 write pickles, which can run "
            f"code and are never opened here. Use as_policy for the latter, or {_BY_HAND}"
        )
    try:
        with safe_open(path, "numpy") as file:
            entry = (file.metadata() or {}).get(_KEY)
            description = None if entry is None else text.parse_json(entry)
            if not isinstance(description, dict):
                raise ValueError(
                    "this safetensors file is not a checkpoint of hetbp-gym. For a module's own "
                    "weights, give its class and stage: load(path, Net, control='scheduler'), or "
                    f"CONTROL = 'scheduler' in the class. Or {_BY_HAND}"
                )
            if description.get("format") not in FORMATS:
                raise ValueError(
                    f"its format is {description.get('format')!r}, and this version reads "
                    f"{FORMATS[-1]!r}; upgrade hetbp-gym"
                )
            names = file.keys()
            return description, {name: file.get_tensor(name) for name in names}
    except (SafetensorError, TypeError) as error:
        raise ValueError(f"not a safetensors file, or a damaged one ({error})") from None
