"""Starting a user's module from a checkpoint, which the setting `start` names."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

import hetbp_agents
from hetbp_agents.adapter import ModuleModel, sample_graphs
from hetbp_agents.building import ModuleLike, load_weights, weights_of
from hetbp_agents.checkpoint import is_bare, path_of, read_checkpoint
from hetbp_agents.parts import Stack
from hetbp_agents.user_modules import Device, declared_interferers
from hetbp_train import seed_folders
from hetbp_train.training.cases import scale_scenarios
from hetbp_train.training.config import Config, ModuleConfig
from hetbp_train.training.migrate import EarlierChoices
from hetbp_train.training.starting_model import given_features, outputs_for, wrapped_module

# What the weights depend on. The other settings, such as the tasks, are those of any new run.
_INHERITED = ("control", "features", "rivals", "interferers", "per_device", "arguments")


def _path_of(config: Config) -> Path:
    """Return the checkpoint to start from. In a folder of seeds, it is that of the same seed."""
    start = str(config.start)
    if (paths := seed_folders.in_each_seed(start)) is None:
        return path_of(start)
    own = seed_folders.run_of("", config.seed).name
    for path in paths:
        if own in path.parts[-2:]:
            return path_of(path)
    raise ValueError(
        f"{start} has no run with the seed {config.seed}; name one, such as {paths[0]}"
    )


def inherited(config: Config, module: ModuleLike) -> dict[str, Any]:
    """Return the settings that the run takes from its checkpoint, unless they are given."""
    if is_bare(path := _path_of(config)):  # then they are as `hetbp_agents.load` assumes
        own: dict[str, Any] = {"interferers": declared_interferers(module) or 0}
        own |= {} if hasattr(module, "FEATURES") else {"features": ["local"]}
        return own | ({"control": module.CONTROL} if hasattr(module, "CONTROL") else {})
    saved = read_checkpoint(path)
    if not saved.model.parts or any(part.architecture.linear for part in saved.model.parts):
        raise ValueError(
            f"{config.start} does not hold a module of your own, so it cannot be fine-tuned. Your "
            "module can imitate it, with --teacher"
        )
    stored = saved.notes.get("config", {})
    return {name: stored[name] for name in _INHERITED if stored.get(name) not in (None, [], {})}


def trained_module(
    config: ModuleConfig, module: ModuleLike, features: Any, device: Device, earlier: EarlierChoices
) -> Stack[ModuleModel]:
    """Return the wrapped module of each stage with the checkpoint's weights and outputs."""
    path = _path_of(config)
    if is_bare(path):
        parts = _from_state_dict(config, path, module, features, device)
    else:
        parts = _from_checkpoint(config, path, module, features, device)
    scenarios = scale_scenarios(config)
    return Stack(tuple(_ready(config, part, scenarios) for part in parts))


def _from_checkpoint(
    config: ModuleConfig, path: Path, module: ModuleLike, features: Any, device: Device
) -> list[ModuleModel]:
    saved = read_checkpoint(path)
    stored, now = saved.notes.get("config", {}), config.stored()
    for name in _INHERITED:
        if (now.get(name) or None) != (stored.get(name) or None):
            raise ValueError(
                f"fine-tuning keeps the setting {name} of {config.start}, so leave it out"
            )
    # Loading checks that the class fits the weights, and warns if its code has changed.
    policy = hetbp_agents.load(path, module, features=given_features(config, module, features))
    return [
        ModuleModel(
            part.architecture,
            part.weights,
            module,
            device,
            features=getattr(policy, part.architecture.control).view.features,
        )
        for part in saved.model.parts
    ]


def _from_state_dict(
    config: ModuleConfig, path: Path, module: ModuleLike, features: Any, device: Device
) -> list[ModuleModel]:
    """Wrap a plain state dict so that the wrapper passes its inputs and outputs on unchanged."""
    if config.controls[1:] or config.arguments:
        raise ValueError("a plain state dict is for one stage, and a class without arguments")
    (part,) = wrapped_module(config, module, features, device).parts
    policy = hetbp_agents.load(path, module, features=part.view().features, control=config.control)
    trained, adapter = getattr(policy, config.control).model.network, part.adapter()
    load_weights(adapter.network, weights_of(trained))
    adapter.mean.zero_()
    adapter.scale.fill_(1)

    stage = getattr(policy, config.control)
    graph = sample_graphs(stage.view, scale_scenarios(config)[:2])[0]
    columns = stage.model(graph).reshape(len(graph.x), -1).shape[1]
    if columns > len(adapter.head):
        raise ValueError(f"{path} gives {columns} outputs, and this run trains {len(adapter.head)}")
    readout, first = torch.zeros_like(adapter.readout), len(adapter.mean)
    readout[first : first + columns, :columns] = torch.eye(columns)
    adapter.read_out_by(readout)
    return [part.with_weights(ModuleModel.weights_of(adapter))]


def _ready(config: ModuleConfig, part: ModuleModel, scenarios: list[Any]) -> ModuleModel:
    """Return the same function, with the outputs and directions that this run's method needs."""
    shape, wanted = part.architecture, outputs_for(config, part.architecture.control)
    if (more := (wanted or 0) - shape.outputs) > 0:  # an output of 0 changes nothing
        head = np.pad(part.weights["head"], [(0, more), (0, 0)])
        wider = shape.model_copy(update={"outputs": wanted})
        part = replace(part, architecture=wider, weights={**part.weights, "head": head})
    adapter = part.adapter()
    adapter.renew_directions(part.samples(scenarios))
    return part.with_weights(ModuleModel.weights_of(adapter))
