"""What a run trains: one of the shipped networks, or a user's module."""

from pathlib import Path
from typing import Any

from torch import nn

import hetbp_gym as hb
from hetbp_agents.adapter import OUTPUTS, ModuleModel, adapt, reads_edge_attr
from hetbp_agents.architecture import INPUTS, Adaptation
from hetbp_agents.checkpoint import path_of, read_checkpoint
from hetbp_agents.model import Model
from hetbp_agents.parts import Stack
from hetbp_agents.user_modules import declared_features, is_hetero, usable
from hetbp_gym.toolkit import INTERFERERS, features_for
from hetbp_train.training.config import Config
from hetbp_train.training.teachers import named_teacher
from hetbp_train.training.trials import scale_scenarios


def untrained(
    config: Config, module: Any, features: Any, device: Any, last: Path | None = None
) -> Model | Stack:
    """Return the model that a run starts from. Without `config.start`, its output is zero."""
    if module is None:
        if features or device != "cpu":
            raise ValueError(f"features and device are for a model of your own, not {config.agent}")
        model = Model.untrained(config.architecture(), config.seed)
        if not config.start:
            return model
        earlier = read_checkpoint(path_of(config.start)).model
        if not isinstance(earlier, Model):
            raise ValueError(
                f"start must be one of the shipped networks, and {config.start} is not"
            )
        return model.starting_from(earlier)
    if isinstance(module, nn.Module) and len(config.controls) > 1:
        raise ValueError("each stage gets a module of its own, so give the class, not an instance")
    earlier = Stack.of(read_checkpoint(last).model).parts if last and last.exists() else ()
    shapes = {getattr(part.architecture, "control", None): part.architecture for part in earlier}
    # A run that has begun with the feature `energy` keeps it.
    begun = any("energy" in getattr(shape, "features", ()) for shape in shapes.values())
    chosen = _features(config, module, features, "energy" if begun else "relative_energy")
    return Stack(
        tuple(
            _part(config, module, control, chosen[control], device, shapes.get(control))
            for control in config.controls
        )
    )


def _part(
    config: Config,
    module: Any,
    control: str,
    features: Any,
    device: Any,
    earlier: Adaptation | None,
) -> ModuleModel:
    """Wrap the module for one stage. A resumed run keeps the `earlier` choice of edge features."""
    # An environment's action has no place for the output that can silence a link.
    whole = config.method != "ppo" and config.per_device is None
    outputs = 2 if control == "scheduler" and whole and config.self_taught else OUTPUTS[control]
    edges = config.method != "ppo" and getattr(earlier, "edges", True)
    parts = control, features, config.rivals, config.per_device, is_hetero(module)
    view, scenarios = hb.StageView(*parts), scale_scenarios(config)
    if config.interferers is None:
        wanted = whole and config.self_taught and control in ("scheduler", "joint")
        if wanted and reads_edge_attr(module, view, scenarios[:2], config.arguments):
            view = hb.StageView(*parts, INTERFERERS)
    elif control != "bias" or len(config.controls) == 1:
        view = hb.StageView(*parts, config.interferers)
    adapter = adapt(module, view, scenarios, config.seed, edges, config.arguments, outputs)
    weights = ModuleModel.weights_of(adapter)
    return ModuleModel(adapter.shape, weights, module, view.features, usable(device))


def _called_for(config: Config, energy: str) -> list[str]:
    """Return the features of deadlines and energy that the training scenarios call for.

    They depend on the scenarios and not on the objective, so that runs with different objectives
    have the same features and can be compared.
    """
    scenarios = scale_scenarios(config)
    urgent = any(each.has_deadlines or each.has_priorities for each in scenarios)
    costly = any(m.energy != 1 for each in scenarios for m in each.network.modalities)
    wanted = {"urgency": urgent, energy: costly and config.self_taught}
    return [name for name in wanted if wanted[name]]


def _features(config: Config, module: Any, features: Any, energy: str) -> dict[str, Any]:
    """Return the features of each controlled stage.

    The first of these that exists is used: the run's setting, the class's `FEATURES`, the named
    teacher's features, and the default. The default is the set `local` and what the scenarios call
    for, or for the bias the features of `gnn-bias`.
    """
    declared = declared_features(module)
    own = [each for each in (*(features or ()), *(declared or ())) if isinstance(each, hb.Feature)]
    by_name = {each.name: each for each in reversed(own)}
    given = [by_name.get(name, name) for name in config.features] or declared
    local = ["local", *_called_for(config, energy)]
    usual: dict[str, Any] = dict.fromkeys(config.controls, local) | {"bias": INPUTS["bias"]}
    if config.teacher:
        usual = {control: stage.view.features for control, stage in named_teacher(config).items()}
    chosen = features_for(config.controls, given)
    return {control: chosen[control] or usual.get(control) for control in config.controls}
