"""Loading a shipped agent, a checkpoint, a plain state dict or an exported file as a policy."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

import hetbp_gym as hb
from hetbp_agents.checkpoint import RAW_AGENT, SHIPPED, is_bare, path_of, read_checkpoint
from hetbp_agents.exporting.running import is_exported
from hetbp_agents.parts import RULE, LinearRule, Stack, StoredModule
from hetbp_agents.probes import Probe, changed_parts, probes_of
from hetbp_agents.raw_agent import RawStage
from hetbp_agents.shipped_model import ShippedModel
from hetbp_gym.extras import require_extra
from hetbp_gym.storage import PathLike
from hetbp_gym.toolkit import features_for, text

if TYPE_CHECKING:
    from hetbp_agents.building import ModuleLike


def load(
    agent: PathLike,
    module: "ModuleLike | None" = None,
    *,
    features: Any = None,
    device: Any = "cpu",
    control: str | None = None,
) -> hb.Policy:
    """Return a shipped agent, or a model that is stored in a file, as a policy.

    A checkpoint contains weights but no code. To load one of your own model, pass the model's class
    as `module`. The shipped agents, their retrained versions and a run's `linear.safetensors` need
    no class.

    The file may also be a module's plain `state_dict`, saved with safetensors, if `control` or the
    class attribute `CONTROL` names its stage. The module then runs as under `from_module`, without
    the wrapper that `hetbp train` adds.

    A file from `export`, whose name ends in `.onnx`, needs no class and no PyTorch. It runs on the
    CPU through ONNX Runtime, once it has passed the test vectors that it holds.

    Args:
        agent: A name from `SHIPPED`, the path of a safetensors file or of an exported file, or the
            folder of a training run, which stands for its `best.safetensors`.
        module: The class of your own model, an instance of it, or a function that builds one from
            the number of features. An instance is copied and not changed.
        features: The features that your model was trained with, in the form that `StageView` takes.
            A checkpoint stores their names, so it needs this only for a `Feature` of your own
            that the class attribute `FEATURES` does not list. For a plain state dict, the default
            is `FEATURES`, or else the set "local".
        device: The PyTorch device on which your module runs, such as "cuda". The shipped agents and
            linear baselines always run on the CPU.
        control: The controlled stage of a plain state dict: "bias", "modality", "routing",
            "scheduler", "joint" or "power". Leave it out for a checkpoint, which names its own
            stages.

    Returns:
        A `Policy` for `simulate` or `evaluate`. Its learned stages, such as `policy.scheduler`, are
        `ModelStage` objects that you can also use in other policies.

    Raises:
        ValueError: If the name is unknown, if the file is damaged or is a pickle, or if the file
            needs a class that is missing or does not fit its weights.

    Warns:
        UserWarning: If the class, or a feature of your own, gives other outputs than it did when
            the checkpoint was written.

    Example:
        >>> import hetbp_agents
        >>> agent = hetbp_agents.load("gcn-lgs")
        >>> agent.knows
        'local'
        >>> scenario = hb.random_scenario(60, seed=1)
        >>> hb.simulate(scenario, agent).delay < hb.simulate(scenario).delay
        True
    """
    if agent in SHIPPED and module is None:
        given = {"features": features, "control": control, "device": str(device) != "cpu"}
        if unused := [name for name, value in given.items() if value]:
            warnings.warn(f"a shipped agent does not use {' or '.join(unused)}", stacklevel=2)
        return _shipped(agent)
    path, stage = path_of(agent), control or getattr(module, "CONTROL", None)
    if is_exported(path):
        return _exported(path, module, features, device, control)
    if module is not None and stage is not None and is_bare(path):
        from hetbp_agents.user_modules import from_state_dict

        with text.naming(path):
            return from_state_dict(path, module, stage, features, device)
    saved = read_checkpoint(path)
    model = saved.model
    with text.naming(path):
        if control not in (None, getattr(model.architecture, "control", None)):
            raise ValueError("a checkpoint names its own stages, so leave out control")
        if isinstance(model, ShippedModel):
            if module is not None:
                raise ValueError("it holds one of the shipped networks, so leave out the module")
            return model.policy()
        parts = model.parts
        controls = [part.architecture.control for part in parts]
        chosen = features_for(controls, features or getattr(module, "FEATURES", None))
        runnable = tuple(
            _with_code(part, path, module, chosen[stage], bool(features), device)
            for part, stage in zip(parts, controls, strict=True)
        )
        joined = Stack(runnable)
        policy = joined.policy()
    _warn_of_changed_code(path, saved.probes, joined, stacklevel=3)
    if parts[0].architecture.linear and parts[0].architecture.module:
        warnings.warn(
            f"{path} holds its run's linear baseline, which the module did not beat. "
            f"The module is in {path.with_name('layers.safetensors')}",
            stacklevel=2,
        )
    return policy


def _exported(
    path: Path, module: "ModuleLike | None", features: Any, device: Any, control: str | None
) -> hb.Policy:
    """Return the policy of an ONNX file. `module` can supply only the user's own features."""
    require_extra("onnx", "An exported model", "onnx", "onnxruntime")
    from hetbp_agents.exporting.files import read_content

    with text.naming(path):
        if control is not None or str(device) != "cpu":
            raise ValueError(
                "an exported model names its own stages and runs on the CPU, so leave out control "
                "and device"
            )
        parts, probes = read_content(text.read_bytes(path))
        if module is not None and not any(part.own_features for part in parts):
            raise ValueError("an exported model needs no class, so leave out the module")
        controls = [part.architecture.control for part in parts]
        chosen = features_for(controls, features or getattr(module, "FEATURES", None))
        joined = Stack(
            tuple(
                replace(part, features=_features_of(part, chosen[stage], bool(features)))
                for part, stage in zip(parts, controls, strict=True)
            )
        )
        policy = joined.policy()
    _warn_of_changed_code(path, probes, joined, stacklevel=4)
    return policy


def _warn_of_changed_code(
    path: Path, probes: Mapping[str, Probe], model: Stack, stacklevel: int
) -> None:
    if probes and (changed := changed_parts(probes, probes_of(model))):
        warnings.warn(
            f"the code of the {' and the '.join(changed)} has changed since {path} was written: "
            "it gives other outputs for the same input, so the results will differ too",
            stacklevel=stacklevel,
        )


def _features_of(stored: StoredModule, given: Any, strict: bool) -> tuple[hb.Feature, ...]:
    """Return the features in `given`. If `strict`, they must be those of the stage's training."""
    shape = stored.architecture
    chosen = hb.StageView(shape.control, given).features if given else ()
    if strict and tuple(each.name for each in chosen) != shape.features:
        raise ValueError(f"it was trained with other features: {', '.join(shape.features)}")
    return chosen


def _with_code(
    stored: StoredModule,
    path: Path,
    module: "ModuleLike | None",
    given: Any,
    strict: bool,
    device: Any,
) -> StoredModule:
    """Join a stored stage with the user's code, as a `ModuleModel` or a `LinearRule`.

    If `strict`, the features in `given` must be exactly those that the stage was trained with.
    """
    shape, chosen = stored.architecture, _features_of(stored, given, strict)
    rule = LinearRule(shape, stored.weights, features=chosen)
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
    model = ModuleModel(shape, layers, module or RivalNet, device, features=chosen)
    if shape.linear:  # an earlier release stored a run's linear baseline under the module's name
        model.adapter()  # which must fit all the same
        return rule
    return model


@lru_cache
def _shipped(name: str) -> hb.Policy:
    model = read_checkpoint(path_of(name)).model
    return (RawStage(model.parts[0]) if name == RAW_AGENT else model).policy()
