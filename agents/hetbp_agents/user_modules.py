"""Running a user's PyTorch module as a stage, without the wrapper of `hetbp train`."""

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
    """Marks the default device, so that it can be told from an explicit "cpu"."""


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
    interferers: int | None = None,
) -> hb.Policy:
    """Return a policy in which a PyTorch module adjusts one stage of the reference.

    The module is used as it is: its inputs are not standardised, and its outputs act on the stage
    directly. It receives the observation graph as a PyG `Batch`, whose `x` has the shape (nodes,
    features) and whose `edge_index` has the shape (2, edges). It must return a tensor of shape
    (nodes,) or (nodes, outputs). An output of zero leaves the stage as it is, and `ModelStage`
    describes the effect of other values. The module runs in evaluation mode, without gradients.

    A module with the class attribute `HETERO = True` receives a `HeteroData` instead. A module that
    keeps a memory from slot to slot should clear it in a method `reset()`.

    Args:
        module: A `torch.nn.Module`, or a class or function that builds one. A class receives the
            number of features as its first argument, unless that parameter has a default with
            which the module runs, as in `heads=2`. The initial weights of a class, and those of
            any lazy layer, are always drawn from the same seed.
        control: The controlled stage: "bias", "modality", "routing", "scheduler", "joint" or
            "power".
        features: The columns of `x`: the name of a set, or a list of names and `Feature` objects.
            The default is the class attribute `FEATURES`, or else the set "local".
        rivals: The greatest number of conflict neighbours that send messages to one node. Those
            with the greatest weight are chosen.
        per_device: For the scheduler, use the per-device view with this many offers for each
            device. `None` shows all offers.
        knows: The information that the module itself needs, beyond that in its features: "local",
            "flows" or "global". Pass "global" if it pools over the whole network.
        device: The PyTorch device on which the module runs. By default, a class is built on the CPU
            and an instance runs where it is. An instance is never moved: if it is on another
            device than the one you name, a copy of it runs there.
        interferers: Under a link budget, the greatest number of interferers that also send messages
            to one node. This applies to the scheduler and to joint control. The default is the
            class attribute `INTERFERERS`, or else 0.

    Returns:
        A `Policy` whose stage `control` is a `ModelStage` that calls the module.

    Raises:
        ValueError: If the module cannot be built from the number of features, or if PyTorch cannot
            use the device.

    Example:
        A module that returns zeros gives the reference's result.

        >>> import torch
        >>> import hetbp_agents
        >>> class Zero(torch.nn.Module):
        ...     def forward(self, data):
        ...         return torch.zeros(len(data.x))
        >>> policy = hetbp_agents.from_module(Zero(), control="scheduler", features="raw")
        >>> scenario = hb.random_scenario(20, seed=0, slots=50)
        >>> hb.simulate(scenario, policy).delay == hb.simulate(scenario).delay
        True
    """
    chosen = features or declared_features(module)
    interferers = (declared_interferers(module) or 0) if interferers is None else interferers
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
    """Load a plain safetensors state dict into a copy of the module, and return its policy."""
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


def declared_features(module: ModuleLike) -> Any:
    """Return the module's attribute `FEATURES`, or None if it has none."""
    return getattr(module, "FEATURES", None)


def declared_interferers(module: ModuleLike) -> int | None:
    """Return the module's attribute `INTERFERERS`, or None if it has none."""
    return getattr(module, "INTERFERERS", None)


def is_hetero(module: ModuleLike) -> bool:
    """Return whether the module asks for the heterogeneous graph, by `HETERO = True`."""
    return bool(getattr(module, "HETERO", False))


def usable(device: Device) -> torch.device:
    """Return the device with its index resolved, or raise ValueError if torch cannot use it."""
    try:
        return torch.empty(0, device=device).device
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        cause = str(error).splitlines()[0]
        raise ValueError(f"torch cannot use the device {device!r}: {cause:.200}") from None


def checked_output(control: str, output: Any, rows: int) -> Tensor:
    """Check the type and shape of a module's output, and return it as (nodes, columns)."""
    checks.of_type(f"the {control} model's output", output, Tensor)
    check_output_shape(control, tuple(output.shape), rows)
    return output if output.ndim == 2 else output.reshape(rows, 1)


class TorchModel:
    """Calls a module on a `StageGraph`, in evaluation mode and without gradients."""

    def __init__(self, network: nn.Module, device: Device = "cpu", hetero: bool = False) -> None:
        self.device, self.hetero = usable(device), hetero
        self.network = network.to(self.device)

    def modules(self) -> Iterator[nn.Module]:
        """Return the submodules, in which an episode looks for memory and for `reset` methods."""
        return self.network.modules()

    def __call__(self, graph: hb.StageGraph) -> Array:
        """Return the module's output for the graph, as a float32 NumPy array."""
        data = graph.to_hetero() if self.hetero else graph.to_pyg(lazy=True)
        data = data if self.device.type == "cpu" else data.to(self.device)
        layers = layers_of(self.network) if self.network.training else ()
        with torch.no_grad():
            output = in_evaluation_mode(layers, lambda: self.network(data))
        checks.of_type("the model's output", output, Tensor)
        return output.detach().float().cpu().numpy()
