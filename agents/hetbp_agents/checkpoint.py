"""Checkpoints: safetensors files whose metadata describes the model and its features."""

import hashlib
import json
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hetbp_agents.architecture import AGENT_STAGES, Architecture
from hetbp_agents.model import Model
from hetbp_gym import Policy, checks
from hetbp_gym.checks import Array
from hetbp_gym.factories import require_extra
from hetbp_gym.scenario import schema, text
from hetbp_gym.storage import PathLike, replacing

FORMAT = "hetbp-agent/1"
SHIPPED = tuple(AGENT_STAGES)
WEIGHTS_FOLDER = Path(__file__).parent / "weights"

_KEY = "hetbp"
_TRAINER = "trainer."
_LARGEST_WEIGHT = 1e4  # keeps the forward pass of any usual depth finite


class Checkpoint(NamedTuple):
    model: Model
    notes: dict[str, Any]  # the settings and progress of the training that made it
    trainer: dict[str, Array]  # what that training needs to go on


def load(agent: PathLike) -> Policy:
    """A shipped agent by name (see `SHIPPED`), or the checkpoint at a path, as a `Policy`."""
    if agent in SHIPPED:
        return _shipped(agent)
    path = Path(agent)
    if not path.exists() and not path.suffix and len(path.parts) == 1:
        raise checks.unknown("agent", agent, SHIPPED)
    return read_checkpoint(path / "best.safetensors" if path.is_dir() else path).model.policy()


@lru_cache
def _shipped(name: str) -> Policy:
    return read_checkpoint(WEIGHTS_FOLDER / f"{name}.safetensors").model.policy()


def _digest(tensors: dict[str, Array]) -> str:
    return hashlib.sha256(b"".join(tensors[name].tobytes() for name in sorted(tensors))).hexdigest()


def write_checkpoint(path: PathLike, checkpoint: Checkpoint) -> None:
    from safetensors.numpy import save

    extra = {_TRAINER + name: array for name, array in checkpoint.trainer.items()}
    tensors = {
        name: np.array(array, order="C")
        for name, array in (checkpoint.model.weights | extra).items()
    }
    description = {
        "format": FORMAT,
        "architecture": checkpoint.model.architecture.model_dump(),
        "notes": checkpoint.notes,
        "sha256": _digest(tensors),
    }
    with replacing(path) as draft:
        draft.write_bytes(save(tensors, {_KEY: json.dumps(description)}))


def read_checkpoint(path: PathLike) -> Checkpoint:
    require_extra("learn", "A trained agent", "safetensors")
    with text.naming(path):
        description, tensors = _open(path)
        if description.get("sha256") != _digest(tensors):
            raise ValueError("the checkpoint is damaged: its weights do not match their checksum")
        architecture = schema.validated(Architecture, description.get("architecture"))
        weights = {}
        for name, shape in architecture.shapes().items():
            if name not in tensors:
                raise ValueError(f"the checkpoint lacks the weights {name}")
            weights[name] = checks.finite_array(name, tensors[name], shape).astype(np.float32)
            checks.number(f"a weight of {name}", np.abs(weights[name]).max(), 0, _LARGEST_WEIGHT)
    trainer = {k.removeprefix(_TRAINER): v for k, v in tensors.items() if k.startswith(_TRAINER)}
    return Checkpoint(Model(architecture, weights), description.get("notes", {}), trainer)


def _open(path: PathLike) -> tuple[dict[str, Any], dict[str, Array]]:
    from safetensors import SafetensorError, safe_open

    text.read_bytes(path)  # for its errors: a missing file, a folder, a file past the limit
    try:
        with safe_open(path, "numpy") as file:
            entry = (file.metadata() or {}).get(_KEY)
            description = None if entry is None else text.parse_json(entry)
            if not isinstance(description, dict):
                raise ValueError("this safetensors file is not a checkpoint of hetbp-gym")
            if description.get("format") != FORMAT:
                raise ValueError(
                    f"its format is {description.get('format')!r}, and this version reads "
                    f"{FORMAT!r}; upgrade hetbp-gym"
                )
            names = file.keys()
            return description, {name: file.get_tensor(name) for name in names}
    except (SafetensorError, TypeError) as error:
        raise ValueError(f"not a safetensors file, or a damaged one ({error})") from None
