"""SOAP: Adam along the principal axes of each parameter matrix's gradients.

Source: Vyas and others, "SOAP: Improving and Stabilizing Shampoo using Adam", 2024.

Features and messages are strongly correlated, and on such inputs this fits a small network in far
fewer updates than Adam. Its state is plain arrays, so that workers' states can be averaged and
stored.
"""

import torch
from torch import Tensor

from hetbp_gym.checks import Array

_MOMENTUM, _MEMORY = 0.9, 0.98
_UPDATES_ON_THE_SAME_AXES = 24
_WIDEST_ROTATED = 256
_USUAL_INPUTS = 48  # a matrix with more inputs gets a lower learning rate


class Soap:
    """The optimiser, for named parameters. An empty `state` starts afresh."""

    def __init__(self, parameters: dict[str, Tensor], state: dict[str, Array]) -> None:
        self.parameters, self.updates = parameters, 0
        self.moments = {name: torch.tensor(array) for name, array in state.items()}
        self.axes: dict[str, Tensor] = {}

    def state(self) -> dict[str, Array]:
        """Return the running moments as arrays, by name."""
        return {name: moment.cpu().numpy() for name, moment in self.moments.items()}

    @torch.no_grad()
    def step(self, rate: float) -> None:
        """Update each parameter in place from its gradient, at the learning rate `rate`."""
        if self.updates % _UPDATES_ON_THE_SAME_AXES == 0:
            self.axes.clear()
        self.updates += 1
        for name, parameter in self.parameters.items():
            if parameter.grad is not None and parameter.numel():
                slope = parameter.grad.to_dense().reshape(len(torch.atleast_1d(parameter)), -1)
                own_rate = rate * min(_USUAL_INPUTS / slope.shape[1], 1.0) ** 0.5
                parameter.sub_(self._direction(name, slope).view_as(parameter), alpha=own_rate)

    def _direction(self, name: str, slope: Tensor) -> Tensor:
        left, right = self._axes(f"{name}.left", slope), self._axes(f"{name}.right", slope.T)
        mean = self._average(f"{name}.mean", slope, _MOMENTUM)
        rotated = _turned(slope, left, right)
        square = self._average(f"{name}.square", rotated.square(), _MEMORY)
        scaled = (_turned(mean, left, right) / (square.sqrt() + 1e-8)).clamp(-1, 1)
        return _turned(scaled, *(None if each is None else each.T for each in (left, right)))

    def _axes(self, key: str, slope: Tensor) -> Tensor | None:
        if not 1 < len(slope) <= _WIDEST_ROTATED:
            return None
        products = self._average(key, slope @ slope.T, _MEMORY)
        if key not in self.axes:
            self.axes[key] = torch.linalg.eigh(products.cpu().double())[1].to(products)
        return self.axes[key]

    def _average(self, key: str, value: Tensor, memory: float) -> Tensor:
        before = self.moments.get(key, value).to(value)
        self.moments[key] = before.lerp(value, 1 - memory)
        return self.moments[key]


def _turned(matrix: Tensor, left: Tensor | None, right: Tensor | None) -> Tensor:
    matrix = matrix if left is None else left.T @ matrix
    return matrix if right is None else matrix @ right
