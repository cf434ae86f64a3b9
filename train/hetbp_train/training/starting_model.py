"""What a run trains: one of the shipped networks, or a user's module inside the wrapper."""

import warnings
from typing import Any

from torch import nn

import hetbp_gym as hb
from hetbp_agents.adapter import ModuleModel
from hetbp_agents.adapting import adapt, reads_edge_attr
from hetbp_agents.architecture import INPUTS
from hetbp_agents.building import ModuleLike
from hetbp_agents.checkpoint import path_of, read_checkpoint
from hetbp_agents.parts import Stack
from hetbp_agents.shipped_model import ShippedModel
from hetbp_agents.user_modules import (
    Device,
    declared_features,
    declared_interferers,
    is_hetero,
    usable,
)
from hetbp_gym.toolkit import INTERFERERS, SPECS, features_for
from hetbp_train.training.cases import scale_scenarios
from hetbp_train.training.config import ModuleConfig, ShippedConfig
from hetbp_train.training.methods import METHODS
from hetbp_train.training.migrate import EarlierChoices
from hetbp_train.training.presets import TUNING
from hetbp_train.training.teachers import stages_of

_NEW_RUN = EarlierChoices()


def shipped_network(config: ShippedConfig, device: Device = "cpu") -> ShippedModel:
    """Return a shipped agent's network. Without `config.start`, its output is zero."""
    if device != "cpu":
        raise ValueError(f"device is for a model of your own, not {config.agent}")
    model = ShippedModel.untrained(config.architecture(), config.seed)
    if not config.start:
        return model
    earlier = read_checkpoint(path_of(config.start)).model
    if not isinstance(earlier, ShippedModel):
        raise ValueError(f"start must be one of the shipped networks, and {config.start} is not")
    return model.starting_from(earlier)


def wrapped_module(
    config: ModuleConfig,
    module: ModuleLike,
    features: Any = None,
    device: Device = "cpu",
    earlier: EarlierChoices = _NEW_RUN,
) -> Stack[ModuleModel]:
    """Wrap the module for each controlled stage. `features` has any `Feature` objects given."""
    if (declared := getattr(module, "CONTROL", None)) not in (None, *config.controls):
        warnings.warn(
            f"this run trains the stage {config.control}, although the class has "
            f"CONTROL = {declared!r}. To train that one, give --control {declared}",
            stacklevel=4,
        )
    if isinstance(module, nn.Module) and len(config.controls) > 1:
        raise ValueError("each stage gets a module of its own, so give the class, not an instance")
    scenarios, parts = scale_scenarios(config), []
    given = features_for(config.controls, given_features(config, module, features))
    is_full, interferers = config.has_full_view, config.interferers
    if interferers is None and "interferers" in METHODS[config.method].options:
        interferers = declared_interferers(module)
    for control in config.controls:
        chosen = given[control] or _usual_features(config, control, scenarios, earlier)
        layout = control, chosen, config.rivals, config.per_device, is_hetero(module)
        view = hb.StageView(*layout)
        if interferers is None:
            wanted = is_full and TUNING[control].interferers
            if wanted and (
                METHODS[config.method].gives_interferers
                or reads_edge_attr(module, view, scenarios[:2], config.arguments)
            ):
                view = hb.StageView(*layout, INTERFERERS)
        elif (
            not (SPECS[control].per_episode or SPECS[control].follows_schedule)
            or len(config.controls) == 1
        ):
            view = hb.StageView(*layout, interferers)
        outputs = outputs_for(config, control)
        edges = METHODS[config.method].gives_edge_attr and control not in earlier.without_edge_attr
        adapter = adapt(module, view, scenarios, config.seed, edges, config.arguments, outputs)
        stored = adapter.shape, ModuleModel.weights_of(adapter)
        parts.append(ModuleModel(*stored, module, usable(device), features=view.features))
    return Stack(tuple(parts))


def outputs_for(config: ModuleConfig, control: str) -> int | None:
    """Return the number of outputs that this run trains, if it is not the wrapper's usual one."""
    return TUNING[control].taught_outputs if config.has_full_view else None


def given_features(config: ModuleConfig, module: ModuleLike, features: Any) -> Any:
    """Return the run's setting with the user's own `Feature` objects, or else `FEATURES`."""
    declared = declared_features(module)
    listed = *(features or ()), *(declared or ())
    by_name = {each.name: each for each in reversed(listed) if isinstance(each, hb.Feature)}
    return [by_name.get(name, name) for name in config.features] or declared


def _usual_features(
    config: ModuleConfig, control: str, scenarios: list[hb.Scenario], earlier: EarlierChoices
) -> Any:
    """Return the named teacher's features, or else the stage's default.

    That is usually the set `local` and what the scenarios call for. It does not depend on the
    objective, so that runs with different objectives have the same features and can be compared.
    """
    if config.teacher:
        return stages_of(config.teacher, config.controls)[control].view.features
    if TUNING[control].shipped_features:
        return INPUTS[control]
    is_costly = any(m.energy != 1 for each in scenarios for m in each.network.modalities)
    wanted = {
        "local": True,
        "urgency": any(each.has_deadlines or each.has_priorities for each in scenarios),
        "warden_exposure": any(each.wardens for each in scenarios),
        "relative_energy": is_costly and config.self_taught,
    }
    return [earlier.features.get(name, name) for name in wanted if wanted[name]]
