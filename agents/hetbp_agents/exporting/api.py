"""`export`, which writes a trained policy as an ONNX file."""

import os
from pathlib import Path
from typing import TYPE_CHECKING

import hetbp_gym as hb
from hetbp_agents.exporting.running import OnnxModel, is_exported
from hetbp_agents.loading import load
from hetbp_agents.parts import LinearStage, Stack, StoredModule, policy_of
from hetbp_agents.probes import probes_of
from hetbp_agents.raw_agent import RawStage
from hetbp_agents.stages import LearnedStage
from hetbp_gym import checks
from hetbp_gym.extras import require_extra
from hetbp_gym.storage import PathLike, replacing
from hetbp_gym.toolkit import SPECS

if TYPE_CHECKING:
    from hetbp_agents.building import ModuleLike

OLDEST_TORCH = "2.9"  # from which the exporter that is built on torch.export is the default


def export(model: hb.Policy | PathLike, out: PathLike, module: "ModuleLike | None" = None) -> Path:
    """Write a trained model, with its wrapper, as one ONNX file that runs without PyTorch.

    The file takes graphs of any size, and `load` runs it as a policy. Its metadata lists the
    features and holds test vectors. Nothing is written unless the translation gives the original's
    outputs to within 1e-4, on networks of 6 to 60 devices, on batches, on a graph without edges
    and on a single node. This needs the extras `learn` and `onnx`, and PyTorch 2.9 or later.

    Args:
        model: A policy from `load` or `from_module`, or the path of a checkpoint or of a training
            run. Each of its learned stages must be a PyTorch module or a linear baseline, and its
            other stages must be the reference's. A module on a GPU is copied to the CPU.
        out: The file to write, whose name ends in `.onnx`. An existing file is replaced.
        module: If `model` is a path, the class of your model, as for `load`.

    Returns:
        The path of the file.

    Raises:
        ValueError: If the model cannot be exported, for example because it has memory, draws
            random numbers, or gives other outputs in ONNX. The message names the layer.
        ImportError: If a library is missing, or PyTorch is too old.

    Warns:
        UserWarning: If the original fails on a degenerate graph, where the two then cannot be
            compared, or if all its outputs are zero.
    """
    out = Path(out)
    if not is_exported(out):
        raise ValueError(f"the name of the file to write must end in .onnx, unlike {out}")
    if out.is_dir():
        raise ValueError(f"{out} is a folder; give the name of a file to write")
    checks.of_type("model", model, hb.Policy, str, os.PathLike)
    if isinstance(model, hb.Policy) and module is not None:
        raise ValueError("a policy already holds its module, so leave out module")
    stages = _learned_stages(model if isinstance(model, hb.Policy) else load(model, module))
    _require_libraries()
    from hetbp_agents.exporting.files import file_content, read_content
    from hetbp_agents.exporting.stages import export_stage

    graphs, descriptions, parts = [], [], []
    for stage in stages:
        try:
            graph, description = export_stage(stage, f"{stage.control}_" if stages[1:] else "")
        except ValueError as error:
            refusal = ValueError(f"cannot export the {stage.control} model: {error}")
            # The traceback of the first cause holds the line of the user's code.
            raise refusal.with_traceback((error.__cause__ or error).__traceback__) from error
        graphs.append(graph)
        descriptions.append(description)
        parts.append(StoredModule(description.adaptation(), {}, features=stage.view.features))
    stack: Stack[StoredModule] = Stack(tuple(parts))  # whose only code is the user's features
    content = file_content(graphs, descriptions, probes_of(stack))
    read_content(content)  # so that no file is written that `load` would refuse
    with replacing(out) as draft:
        draft.write_bytes(content)
    return out


def _learned_stages(policy: hb.Policy) -> list[hb.ModelStage]:
    """Return the policy's models, or raise ValueError if a file of them would not be the policy."""
    stages = [each for name in SPECS if isinstance(each := getattr(policy, name), hb.ModelStage)]
    for stage in stages:
        if isinstance(stage, LearnedStage | RawStage):
            raise ValueError(
                "the shipped agents, and their retrained versions, cannot be exported, since some "
                "of their rules lie outside their networks. They already run without PyTorch"
            )
        if isinstance(stage.model, OnnxModel):
            raise ValueError("this model has already been exported")
        if type(stage) not in (hb.ModelStage, LinearStage):
            raise ValueError(f"a {type(stage).__name__} has code that an ONNX file cannot hold")
    if not stages:
        raise ValueError(
            "this policy has no model to export. Give a model that hetbp train has trained, or a "
            "policy from hetbp_agents.from_module"
        )
    alone = vars(policy_of(stages))
    if others := [name for name, choice in vars(policy).items() if choice != alone[name]]:
        raise ValueError(
            f"an ONNX file holds only models, and would lose this policy's {' and '.join(others)}. "
            "Export the models alone, and combine the loaded stages with the rest in a Policy"
        )
    return stages


def _require_libraries() -> None:
    require_extra("learn", "Exporting a model", "torch", "torch_geometric")
    require_extra("onnx", "Exporting a model", "onnx", "onnxruntime", "onnxscript")
    import torch

    if torch.__version__ < OLDEST_TORCH:  # PyTorch compares its version by number, not as text
        raise ImportError(
            f"Exporting a model needs PyTorch {OLDEST_TORCH} or later, and this is "
            f"{torch.__version__}. A checkpoint from an older version loads in a newer one"
        )
