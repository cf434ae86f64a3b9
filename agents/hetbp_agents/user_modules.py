"""A user's torch module as a stage."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy

import hetbp_gym as hb
from hetbp_agents.building import (
    ModuleLike,
    arguments_for,
    build,
    devices_of,
    name_of,
    shape_lazy_layers,
)
from hetbp_gym import checks
from hetbp_gym.checks import Array
from hetbp_gym.toolkit import check_output_shape, deep_copy, in_evaluation_mode, layers_of

Device = str | torch.device


class _DefaultDevice(str):
    """Tells a device that was left out from the same device given explicitly."""


_CPU = _DefaultDevice("cpu")


def from_module(
    module: ModuleLike,
    control: str = "scheduler",
    *,
    features: Any = None,
    rivals: int = 6,
    per_device: int | None = None,
    knows: str = "local",
    device: Device = _CPU,
    interferers: int = 0,
) -> hb.Policy:
    """The policy whose `control` stage is steered by `module`, as it is.

    The module gets a PyG `Batch` with `x` and `edge_index`, and returns a value for each row; see
    `ModelStage` for the effect. `features` are by default the class's `FEATURES`, or else the local
    ones. The other arguments are those of `StageView` and `ModelStage`. A module with
    `HETERO = True` gets a `HeteroData`. One with memory clears it in a method `reset()`.

    A class gets the number of features as its first argument, unless that parameter has a default
    with which the module runs, as in `heads=2`. Its weights, and those of any lazy layer, are
    always drawn from the same seed.

    An instance is never moved. If `device` is left out, it runs where it is, and otherwise a copy
    of it runs on `device` if it is not there already.
    """
    chosen = features or declared_features(module)
    view = hb.StageView(control, chosen, rivals, per_device, is_hetero(module), interferers)
    network = build(module, len(view.names), 0, arguments_for(module, view))
    if network is module:
        present = devices_of(network)
        device = present[0] if device is _CPU and present else device
        network = network if set(present) <= {usable(device)} else deep_copy(network)
    return hb.ModelStage(view, TorchModel(network, device, view.hetero), knows).policy()


def from_state_dict(
    path: Path, module: ModuleLike, control: str, features: Any, device: Device
) -> hb.Policy:
    from safetensors.torch import load_file, load_model

    view = hb.StageView(control, features or declared_features(module))
    network = deep_copy(build(module, len(view.names), 0, arguments_for(module, view)))
    shape_lazy_layers(network, load_file(path))
    if lacking := [
        name for name, value in network.state_dict(keep_vars=True).items() if is_lazy(value)
    ]:
        raise ValueError(f"it does not fit {name_of(module)}: it lacks {', '.join(lacking):.300}")
    try:
        load_model(network, str(path))
    except RuntimeError as error:
        cause = " ".join(str(error).split())
        raise ValueError(f"it does not fit {name_of(module)}: {cause:.300}") from None
    return from_module(network, control, features=view.features, device=device)


def declared_features(module: Any) -> Any:
    return getattr(module, "FEATURES", None)


def is_hetero(module: Any) -> bool:
    return bool(getattr(module, "HETERO", False))


def usable(device: Device) -> torch.device:
    try:
        return torch.empty(0, device=device).device
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        cause = str(error).splitlines()[0]
        raise ValueError(f"torch cannot use the device {device!r}: {cause:.200}") from None


def checked_output(control: str, output: Any, rows: int) -> Tensor:
    """As (rows, columns)."""
    checks.of_type(f"the {control} model's output", output, Tensor)
    check_output_shape(control, tuple(output.shape), rows)
    return output if output.ndim == 2 else output.reshape(rows, 1)


class TorchModel:
    """Calls a module on a `StageGraph`, in evaluation mode and without gradients."""

    def __init__(self, network: nn.Module, device: Device = "cpu", hetero: bool = False) -> None:
        self.device, self.hetero = usable(device), hetero
        self.network = network.to(self.device)

    def modules(self) -> Iterator[nn.Module]:
        """Where an episode looks for memory, and for `reset` hooks."""
        return self.network.modules()

    def __call__(self, graph: hb.StageGraph) -> Array:
        data = graph.to_hetero() if self.hetero else graph.to_pyg(lazy=True)
        data = data if self.device.type == "cpu" else data.to(self.device)
        layers = layers_of(self.network) if self.network.training else ()
        with torch.no_grad():
            output = in_evaluation_mode(layers, lambda: self.network(data))
        checks.of_type("the model's output", output, Tensor)
        return output.detach().float().cpu().numpy()
