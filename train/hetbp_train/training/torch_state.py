"""A torch module and its optimiser as plain arrays, so that checkpoints need no pickle."""

import torch
from torch import nn
from torch.optim import Optimizer

from hetbp_gym.checks import Array


def as_arrays(module: nn.Module, optimiser: Optimizer) -> dict[str, Array]:
    tensors = {f"module.{name}": value for name, value in module.state_dict().items()}
    for index, moments in optimiser.state_dict()["state"].items():
        tensors |= {f"optimiser.{index}.{name}": value for name, value in moments.items()}
    return {name: value.cpu().numpy().copy() for name, value in tensors.items()}


def load_arrays(module: nn.Module, optimiser: Optimizer, arrays: dict[str, Array]) -> None:
    parameters, saved = {}, optimiser.state_dict()
    for key, array in arrays.items():
        owner, name = key.split(".", 1)
        if owner == "module":
            parameters[name] = torch.tensor(array)
        else:
            index, moment = name.split(".")
            saved["state"].setdefault(int(index), {})[moment] = torch.tensor(array)
    module.load_state_dict(parameters)
    optimiser.load_state_dict(saved)
