"""`load`: from a name or a checkpoint to a policy."""

import warnings
from functools import lru_cache
from pathlib import Path
from typing import Any

import hetbp_gym as hb
from hetbp_agents.checkpoint import RAW_AGENT, SHIPPED, is_bare, path_of, read_checkpoint
from hetbp_agents.model import Model
from hetbp_agents.parts import RULE, LinearRule, Stack, StoredModule, policy_of
from hetbp_agents.probes import changed_parts, probes_of
from hetbp_agents.raw_agent import RawStage
from hetbp_gym.extras import require_extra
from hetbp_gym.storage import PathLike
from hetbp_gym.toolkit import features_for, text


def load(
    agent: PathLike,
    module: Any = None,
    *,
    features: Any = None,
    device: Any = "cpu",
    control: str | None = None,
) -> hb.Policy:
    """A shipped agent by name (see `SHIPPED`), or the checkpoint at a path, as a `Policy`.

    A checkpoint holds no code. For one of your own model, pass its class as `module`, and any
    `Feature`s that its `FEATURES` does not list. `device` is where torch runs it. A run's
    `linear.safetensors` needs no class. You get a warning if the class or a feature gives other
    outputs than it did when the checkpoint was written.

    A module's own `state_dict`, saved by safetensors, loads too if `control` or the class's
    `CONTROL` names its stage. It plays as under `from_module`.
    """
    if agent in SHIPPED and module is None:
        return _shipped(agent)
    path, stage = path_of(agent), control or getattr(module, "CONTROL", None)
    if module is not None and stage is not None and is_bare(path):
        from hetbp_agents.user_modules import from_state_dict

        with text.naming(path):
            return from_state_dict(path, module, stage, features, device)
    saved = read_checkpoint(path)
    model = saved.model
    with text.naming(path):
        if control not in (None, getattr(model.architecture, "control", None)):
            raise ValueError("a checkpoint names its own stages, so leave out control")
        if isinstance(model, Model):
            if module is not None:
                raise ValueError("it holds one of the shipped networks, so leave out the module")
            return model.policy()
        parts = Stack.of(model).parts
        controls = [part.architecture.control for part in parts]
        given = features_for(controls, features or getattr(module, "FEATURES", None))
        runnable = tuple(
            _with_code(part, path, module, given[stage], bool(features), device)
            for part, stage in zip(parts, controls, strict=True)
        )
        policy = policy_of(part.stage() for part in runnable)
    if saved.probes and (changed := changed_parts(saved.probes, probes_of(Stack(runnable)))):
        warnings.warn(
            f"the code of the {' and the '.join(changed)} has changed since {path} was written: "
            "it gives other outputs for the same input, so the results will differ too",
            stacklevel=2,
        )
    if parts[0].architecture.linear and parts[0].architecture.module:
        warnings.warn(
            f"{path} plays its run's linear control, which the layers have not beaten. "
            f"They are in {path.with_name('layers.safetensors')}",
            stacklevel=2,
        )
    return policy


def _with_code(
    stored: StoredModule, path: Path, module: Any, given: Any, strict: bool, device: Any
) -> Any:
    """The stored stage with its module and features: a `ModuleModel` or a `LinearRule`."""
    shape = stored.architecture
    chosen = hb.StageView(shape.control, given).features if given else ()
    if strict and tuple(each.name for each in chosen) != shape.features:
        raise ValueError(f"it was trained with other features: {', '.join(shape.features)}")
    rule = LinearRule(shape, stored.weights, chosen)
    if shape.linear and not shape.module:
        return rule
    require_extra("learn", "A model of your own", "torch", "torch_geometric")
    from hetbp_agents.adapter import ModuleModel
    from hetbp_agents.networks import RivalNet
    from hetbp_agents.user_modules import name_of

    if module is None and shape.module != name_of(RivalNet):
        raise ValueError(
            f"it holds the weights of {shape.module!r}, and a checkpoint runs no code by itself. "
            f"Give the class too: load(path, module=...), or FILE:CLASS@{path} in a command"
        )
    layers = {name: array for name, array in stored.weights.items() if name != RULE}
    model = ModuleModel(shape, layers, module or RivalNet, chosen, device)
    if shape.linear:  # an earlier release stored a run's linear baseline under the module's name
        model.adapter()  # which must fit all the same
        return rule
    return model


@lru_cache
def _shipped(name: str) -> hb.Policy:
    model = read_checkpoint(path_of(name)).model
    return (RawStage(model) if name == RAW_AGENT else model).policy()
