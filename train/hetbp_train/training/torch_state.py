"""A torch module and its optimiser as plain arrays, so that checkpoints need no pickle."""

import torch
from torch import nn
from torch.optim import Optimizer

from hetbp_agents.building import load_weights, weights_of
from hetbp_gym.checks import Array


def as_arrays(module: nn.Module, optimiser: Optimizer) -> dict[str, Array]:
    """Return copies of the module's weights and the optimiser's moments, by name."""
    arrays = {f"module.{name}": array for name, array in weights_of(module).items()}
    for index, moments in optimiser.state_dict()["state"].items():
        for name, value in moments.items():
            arrays[f"optimiser.{index}.{name}"] = value.cpu().numpy().copy()
    return arrays


def load_arrays(module: nn.Module, optimiser: Optimizer, arrays: dict[str, Array]) -> None:
    """Load the result of `as_arrays` into the module and the optimiser, in place."""
    parameters, saved = {}, optimiser.state_dict()
    for key, array in arrays.items():
        owner, name = key.split(".", 1)
        if owner == "module":
            parameters[name] = array
        else:
            index, moment = name.split(".")
            saved["state"].setdefault(int(index), {})[moment] = torch.tensor(array)
    load_weights(module, parameters)
    optimiser.load_state_dict(saved)
