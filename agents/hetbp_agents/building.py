"""Building a user's module from its class, and reading and loading its weights."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy
from torch_geometric.nn import Linear

import hetbp_gym as hb
from hetbp_agents.traits import radio_for
from hetbp_gym.checks import Array
from hetbp_gym.toolkit import deep_copy, refuse_cached_layers, seeded

# An instance, or a class or function that makes one from the number of features.
ModuleLike = nn.Module | Callable[[int], nn.Module]

_NAMES_OF_THE_INPUT_WIDTH = (
    *("num_features", "n_features", "in_features", "num_node_features", "features"),
    *("in_channels", "in_dim", "input_dim", "input_size", "num_inputs"),
)
_STORABLE = (bool, int, float, str, type(None))  # in a checkpoint's description


def name_of(module: ModuleLike) -> str:
    """Return the module's name as `file:Class`, for messages. Nothing is imported by this name."""
    kind: Any = module if hasattr(module, "__qualname__") else type(module)
    return f"{kind.__module__}:{kind.__qualname__}"


def build(
    module: ModuleLike, num_features: int, seed: int = 0, arguments: Mapping[str, Any] | None = None
) -> nn.Module:
    """Return an instance as it is, or a class's instance with its weights drawn from `seed`.

    The class's first parameter gets `num_features`, unless it is among `arguments`; see
    `arguments_for`.
    """
    arguments = arguments or {}
    if isinstance(module, nn.Module):
        if arguments:
            raise ValueError("arguments go to a module's class, and this is an instance")
        refuse_cached_layers(module)
        return module
    if not callable(module):
        raise ValueError(f"expected a torch.nn.Module or its class, not {module!r:.60}")
    signature, first = inspect.signature(module), _optional_first_parameter(module)
    try:
        if first and (first.name in arguments or type(first.default) not in _STORABLE):
            named = [name for name in _NAMES_OF_THE_INPUT_WIDTH if name in signature.parameters]
            call = signature.bind(**{**dict.fromkeys(named[:1], num_features), **arguments})
        else:
            call = signature.bind(num_features, **arguments)
    except TypeError:
        more = f", and the keywords {', '.join(arguments)}" if arguments else ""
        raise ValueError(f"{name_of(module)} must take one argument, num_features{more}") from None
    with seeded(seed):
        network = module(*call.args, **call.kwargs)
    if not isinstance(network, nn.Module):
        raise ValueError(f"{name_of(module)} gives {network!r:.60}, not a torch.nn.Module")
    refuse_cached_layers(network)
    return network.eval()


def _optional_first_parameter(module: ModuleLike) -> inspect.Parameter | None:
    """Return a class's first parameter if it has a default and is not named as the input width."""
    if isinstance(module, nn.Module) or not callable(module):
        return None
    first = next(iter(inspect.signature(module).parameters.values()), None)
    if first is None or first.kind != first.POSITIONAL_OR_KEYWORD or first.default is first.empty:
        return None
    return None if first.name in _NAMES_OF_THE_INPUT_WIDTH else first


def arguments_for(
    module: ModuleLike, view: hb.StageView, arguments: Mapping[str, Any] | None = None
) -> dict[str, Any]:
    """Return `arguments`, with the default of a first parameter that is not the input's width.

    A name such as `n` or `width` does not say which it is. So the module is built with the default
    and tried on the view's features: `heads=2` passes, and a wrong input width fails. A checkpoint
    stores the result, and therefore loads as it was trained.
    """
    arguments, first = dict(arguments or {}), _optional_first_parameter(module)
    if first is None or first.name in arguments or type(first.default) not in _STORABLE:
        return arguments
    with_default = arguments | {first.name: first.default}
    if type(first.default) is int and first.default in (-1, len(view.names)):  # -1 is PyG's "any"
        return arguments
    if type(first.default) not in (int, type(None)):
        return with_default
    graph = _example_graph(view)
    try:
        network = build(module, len(view.names), 0, with_default).cpu()
        with torch.no_grad(), seeded(0):
            network(graph.to_hetero() if view.hetero else graph.to_pyg())
    except Exception:  # whatever else is wrong with the module shows again when it is used
        return arguments
    return with_default


def _example_graph(view: hb.StageView) -> hb.StageGraph:
    """Return a graph with the view's structure, and with all its features set to 1.

    The real features are not computed, because a user's own may fail on this graph's scenario.
    """
    graphs = []

    def record(graph: hb.StageGraph) -> Array:
        graphs.append(graph)
        return np.zeros(len(graph.x))

    plain = hb.StageView(view.control, "raw", view.rivals, view.per_device, view.hetero)
    scenario = hb.random_scenario(20, "bursty", slots=30, radio=radio_for([view.control]))
    hb.simulate(scenario, hb.ModelStage(plain, record).policy())
    graph = max(graphs, key=lambda each: len(each.x))
    return replace(graph, x=np.ones((len(graph.x), len(view.names)), np.float32))


def devices_of(network: nn.Module) -> list[torch.device]:
    """Return the devices of a module's parameters and buffers, the first parameter's first."""
    tensors = chain(network.parameters(), network.buffers())
    return list(dict.fromkeys(each.device for each in tensors))


def build_on_cpu(
    module: ModuleLike, num_features: int, seed: int = 0, arguments: Mapping[str, Any] | None = None
) -> nn.Module:
    """As `build`, but on the CPU and in evaluation mode. An instance is copied first."""
    own = deep_copy(module) if isinstance(module, nn.Module) else module
    return build(own, num_features, seed, arguments).cpu().eval()


def weights_of(network: nn.Module) -> dict[str, Array]:
    """Return a copy of the module's state. A lazy layer that never ran has empty arrays."""
    return {
        name: np.zeros(0, np.float32) if is_lazy(value) else value.detach().cpu().numpy().copy()
        for name, value in network.state_dict(keep_vars=True).items()
    }


def load_weights(network: nn.Module, weights: Mapping[str, Array]) -> None:
    """Load arrays from `weights_of` into the module, or raise ValueError if their names differ."""
    tensors = {name: torch.tensor(array) for name, array in weights.items()}
    shape_lazy_layers(network, tensors)
    unused = {
        n: v for n, v in network.state_dict(keep_vars=True).items() if is_lazy(v) and n in tensors
    }
    fit = network.load_state_dict({n: v for n, v in tensors.items() if n not in unused}, False)
    if faults := [*(name for name in fit.missing_keys if name not in unused), *fit.unexpected_keys]:
        raise ValueError(f"the stored weights do not fit {name_of(network)}: {', '.join(faults)}")


def shape_lazy_layers(network: nn.Module, tensors: Mapping[str, Tensor]) -> None:
    """Give lazy weights the shapes of the stored ones. Not all lazy layers do so when they load."""
    for name, value in network.state_dict(keep_vars=True).items():
        if is_lazy(value) and name in tensors and tensors[name].shape != (0,):
            value.materialize(tensors[name].shape)
    for layer in network.modules():
        # PyG 2.6 leaves the weights out of a copy of a layer whose width is still unknown.
        if isinstance(layer, Linear) and not is_lazy(layer.weight):
            layer.in_channels = layer.weight.shape[1]
