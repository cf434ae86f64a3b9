"""Running an ONNX graph as a stage, through ONNX Runtime. Nothing in this file needs PyTorch."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import hetbp_gym as hb
from hetbp_agents.exporting.inputs import arrays_of
from hetbp_agents.parts import StoredModule
from hetbp_gym.checks import Array
from hetbp_gym.storage import PathLike

_ONLY_FATAL_ERRORS = 4  # other errors are raised, so logging them would show them twice


def is_exported(path: PathLike) -> bool:
    """Return whether the path has the suffix of an exported file."""
    return os.fspath(path).lower().endswith(".onnx")


@lru_cache(maxsize=16)
def _session(content: bytes) -> Any:
    # ONNX Runtime otherwise reports its use to its maker. It reads this when it is imported.
    os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.log_severity_level = _ONLY_FATAL_ERRORS
    options.intra_op_num_threads = 1  # the graphs are small, and each worker has one core
    return onnxruntime.InferenceSession(content, options, providers=["CPUExecutionProvider"])


class OnnxModel:
    """Calls an ONNX graph on a `StageGraph`.

    It holds only bytes and names, so that it can be copied and sent to another process.

    Args:
        content: The serialised ONNX model of one stage.
        inputs: For each array of the `StageGraph` that the model reads, the name of its input.
    """

    def __init__(self, content: bytes, inputs: Mapping[str, str]) -> None:
        self.content, self.inputs = content, dict(inputs)

    def feed(self, graph: hb.StageGraph) -> dict[str, Array]:
        """Return the graph's arrays by the names of the model's inputs."""
        return {self.inputs[name]: array for name, array in arrays_of(graph, self.inputs).items()}

    def run(self, feed: Mapping[str, Array]) -> list[Array]:
        """Return all outputs for these inputs. Raise ValueError if ONNX Runtime fails."""
        try:
            return _session(self.content).run(None, dict(feed))
        except (ImportError, MemoryError):
            raise
        except Exception as error:  # ONNX Runtime's errors have no other common base
            raise ValueError(f"ONNX Runtime reports: {' '.join(str(error).split())}") from None

    def __call__(self, graph: hb.StageGraph) -> Array:
        """Return the model's outputs for the graph, as float32 of shape (nodes, outputs)."""
        return self.run(self.feed(graph))[0]


@dataclass(frozen=True, eq=False)
class ExportedModule(StoredModule):
    """One stage of an exported file. Its weights are inside `model`."""

    model: OnnxModel
    knows: str
    own_features: tuple[str, ...]  # the names of those whose functions the user must supply

    def stage(self) -> hb.ModelStage:
        """Return the model as a stage."""
        return hb.ModelStage(self.view(), self.model, self.knows)
