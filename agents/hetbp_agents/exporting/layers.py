"""Following a call through a module's layers, so that an error can name the layer at fault."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor, nn


def describe(module: nn.Module, layer: Any) -> str:
    """Return the words by which a message names `module` itself, or one of its layers."""
    name = next((name for name, each in module.named_modules() if each is layer), "")
    if not name:
        return f"{type(module).__name__}.forward"
    return f"the layer {name!r} ({type(layer).__name__})"


@contextmanager
def watching(module: nn.Module, note: Callable[[str, list[Tensor]], None]) -> Iterator[list[str]]:
    """Call `note(layer, tensors)` each time that a layer calls another one, and when it returns.

    `layer` describes the one that was running, and `tensors` are the dense tensors that it passes
    on. The list that is yielded holds the running layers, so after an error its last entry is the
    one that failed.
    """
    running: list[str] = []

    def enter(layer: nn.Module, inputs: Any) -> None:
        if running:
            note(running[-1], _tensors_in(inputs))
        running.append(describe(module, layer))

    def leave(layer: nn.Module, inputs: Any, output: Any) -> None:
        note(running[-1], _tensors_in(output))
        running.pop()

    with ExitStack() as hooks:
        for layer in module.modules():
            hooks.enter_context(layer.register_forward_pre_hook(enter))
            hooks.enter_context(layer.register_forward_hook(leave))
        yield running


def _tensors_in(value: Any) -> list[Tensor]:
    if isinstance(value, tuple | list | dict):
        members = value.values() if isinstance(value, dict) else value
        return [tensor for member in members for tensor in _tensors_in(member)]
    return [value] if isinstance(value, Tensor) and value.layout == torch.strided else []
