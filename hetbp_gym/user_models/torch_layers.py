"""The modes and settings of the submodules of a user's model, without importing torch."""

import sys
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from functools import partial
from typing import Any

from hetbp_gym.user_models.draws import reseed, seeded
from hetbp_gym.user_models.snapshots import (
    has_lazy_weights,
    is_module,
    objects_of,
    parts_of,
    referred_to,
)


def layers_of(model: Any) -> list[Any]:
    """Return the torch modules within `model`, each before its own submodules."""
    return [part for part in reversed(parts_of(model)) if is_module(part)]


def in_evaluation_mode(layers: Sequence[Any], run: Callable[[], Any]) -> Any:
    """Call `run` with these modules in evaluation mode, and then restore each one's mode."""
    modes = [layer.training for layer in layers]
    if not any(modes):
        return run()
    try:
        for layer in layers:
            if layer.training:
                _set_mode(layer, False)
        return run()
    finally:
        for layer, mode in zip(layers, modes, strict=True):
            if layer.training != mode:
                _set_mode(layer, mode)


def _set_mode(layer: Any, training: bool) -> None:
    # Torch's own train() only sets this flag on each layer, and takes many times as long.
    if type(layer).train is sys.modules["torch"].nn.Module.train and "training" in vars(layer):
        vars(layer)["training"] = training
    else:
        layer.train(training)


def initialise_lazy_layers(layers: Sequence[Any], run: Callable[[], Any]) -> None:
    """Call `run`, so that the lazy ones among `layers` draw their weights from fixed seeds.

    Each has a seed of its own, since the draws before it, as of a dropout, depend on the input.
    """
    with ExitStack() as hooks, seeded(0):
        for seed, layer in enumerate(layers):
            if any(map(has_lazy_weights, layer.modules())):
                hook = partial(_reseed_before_forward, seed)
                hooks.enter_context(layer.register_forward_pre_hook(hook, prepend=True))
        run()


def _reseed_before_forward(seed: int, layer: Any, inputs: Any) -> None:
    reseed(seed)


def caches_its_graph(layer: Any) -> bool:
    """Return whether `layer` is a PyG convolution that keeps the first graph that it is given."""
    settings = getattr(layer, "__dict__", {})
    return is_module(layer) and settings.get("cached") is True and settings.get("normalize", True)


def refuse_cached_layers(model: Any) -> None:
    """Raise a ValueError if a model of a stage's graph has a layer with `cached=True`."""
    holders = [each for own in objects_of(model) for each in (own, *referred_to(own).values())]
    for layer in (layer for holder in holders for layer in layers_of(holder)):
        if caches_its_graph(layer):
            raise ValueError(
                f"the model's {type(layer).__name__} has cached=True, so it would reuse the first "
                "graph that it is given. A stage's graph changes from call to call; pass "
                "cached=False"
            )
