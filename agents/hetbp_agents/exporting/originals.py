"""A stage's model in PyTorch, in the two forms that an export needs, or the reason it has none."""

from collections.abc import Sequence
from operator import methodcaller
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

import hetbp_gym as hb
from hetbp_agents.adapter import Adapter, bounded
from hetbp_agents.building import name_of
from hetbp_agents.exporting.inputs import arrays_of, axes_of
from hetbp_agents.exporting.layers import describe, watching
from hetbp_agents.exporting.samples import copy_of
from hetbp_agents.parts import LinearStage
from hetbp_agents.user_modules import TorchModel, checked_output
from hetbp_gym.checks import Array
from hetbp_gym.toolkit import (
    Memories,
    check_output_shape,
    deep_copy,
    pyg_data,
    reset_hooks,
    seeded,
)

_NO_MEMORY = "An exported model must be a function of one slot's graph"


class _Linear(nn.Module):
    """The model of a `LinearStage`."""

    def __init__(self, rule: Array) -> None:
        super().__init__()
        self.rule = nn.Parameter(torch.tensor(rule))

    def forward(self, data: Any) -> Tensor:
        return bounded(data.x @ self.rule[:, :-1].T + self.rule[:, -1])


class Original(nn.Module):
    """A copy of a stage's model, on the CPU and in evaluation mode.

    `outputs` runs it as an episode does. `forward` runs it on plain tensors, for the exporter.

    Attributes:
        axes: The arrays that `forward` takes, in order, with their axes.
        module_name: The name of the user's module, or "" for a linear model.
    """

    def __init__(self, stage: hb.ModelStage) -> None:
        super().__init__()
        self.view, self.axes = stage.view, axes_of(stage.view)
        self.model: Any = stage.model
        if isinstance(stage, LinearStage):
            self.network: nn.Module = _Linear(stage.rule)
            self.module_name = ""
        elif isinstance(self.model, TorchModel):
            self.model = TorchModel(deep_copy(self.model.network), "cpu", self.model.hetero)
            self.network = self.model.network
            self.module_name = name_of(self.module)
        else:
            raise ValueError(
                "its model is a Python function. Only a PyTorch module, from hetbp_agents.load or "
                "from_module, and a linear baseline can be exported"
            )
        for layer in self.module.modules():
            if isinstance(layer, torch.jit.ScriptModule):
                raise ValueError(
                    f"{describe(self.module, layer)} is compiled by torch.jit, which would fix the "
                    "size of the graph. Use the plain layer"
                )
        self.eval()

    @property
    def module(self) -> nn.Module:
        """The user's module, without the wrapper."""
        return self.network.network if isinstance(self.network, Adapter) else self.network

    def outputs(self, graph: hb.StageGraph) -> Array:
        """Return what the stage's model gives for a graph, of shape (nodes, outputs)."""
        outputs = self.model(copy_of(graph))
        check_output_shape(self.view.control, outputs.shape, len(graph.x))
        if not np.isfinite(outputs).all():
            raise ValueError("its output holds NaN or infinity")
        return outputs.reshape(len(graph.x), -1).astype(np.float32)

    def tensors(self, graph: hb.StageGraph) -> tuple[Tensor, ...]:
        """Return the arguments of `forward` for a graph."""
        return tuple(map(torch.tensor, arrays_of(graph, self.axes).values()))

    def forward(self, *tensors: Tensor) -> Tensor:
        """Return the outputs, (nodes, outputs), for the arrays that `axes` lists."""
        data = pyg_data().batch_of({})
        for name, tensor in zip(self.axes, tensors, strict=True):
            data[name] = tensor.clone()  # a module may change its input in place
        if isinstance(self.network, Adapter):
            # This is `Adapter.forward` without its warning, which would branch on the values.
            return bounded(self.network.basis(data, seed=None) @ self.network.head.T)
        is_hetero = isinstance(self.model, TorchModel) and self.model.hetero
        output = self.network(pyg_data().as_hetero(data) if is_hetero else data)
        return checked_output(self.view.control, output, tensors[0].shape[0]).float()

    def check_is_a_function(self, graphs: Sequence[hb.StageGraph]) -> None:
        """Raise ValueError if the outputs depend on earlier calls, or on random numbers.

        This also gives any lazy layers the weights that they would get in an episode.
        """
        for hook in reset_hooks(self.module)[:1]:
            layer = describe(self.module, getattr(hook, "__self__", self.module))
            raise ValueError(
                f"{layer} has a reset(), so it keeps a memory from slot to slot. {_NO_MEMORY}"
            )
        memories = Memories(quiet=True)
        for graph in graphs:
            memories.call(self.model, methodcaller("__call__", copy_of(graph)))
            if memories.remembers(self.model):
                layer = describe(self.module, self.module)
                raise ValueError(f"{layer} keeps a memory from call to call. {_NO_MEMORY}")
        first, second = (self.passed_on(graphs[0], seed) for seed in (0, 1))
        for (layer, one), (_, other) in zip(first, second, strict=False):
            if one.shape != other.shape or not np.allclose(one, other, 1e-5, 1e-5, equal_nan=True):
                raise ValueError(
                    f"{layer} draws random numbers even in evaluation mode, and an exported model "
                    "could not repeat them"
                )

    def passed_on(self, graph: hb.StageGraph, seed: int = 0) -> list[tuple[str, Array]]:
        """Return each tensor that passes between the layers, with the layer that computed it."""
        found: list[tuple[str, Array]] = []

        def note(layer: str, tensors: list[Tensor]) -> None:
            found.extend((layer, tensor.numpy(force=True).copy()) for tensor in tensors)

        with torch.no_grad(), seeded(seed), watching(self.module, note):
            self(*self.tensors(graph))
        return found
