"""Making an episode's copies of a user's models, and clearing their memory."""

import copy
import inspect
import sys
from collections.abc import Callable
from typing import Any

from hetbp_gym.checks import takes_nothing
from hetbp_gym.user_models.snapshots import attributes_of, is_lazy, is_module, parts_of, tensors_in

Memo = dict[int, Any]  # as for `copy.deepcopy`: each object's copy, by the object's id

_DEEPEST, _LONGEST = 12, 1000  # limits of the search for shared objects


def reset_hooks(model: Any) -> list[Callable[[], Any]]:
    """Return the `reset()` methods of a model and of its torch submodules."""
    hooks = (getattr(part, "reset", None) for part in parts_of(model))
    return [hook for hook in hooks if callable(hook) and takes_nothing(hook)]


def clear_memory(model: Any) -> None:
    """Call the model's `reset()` methods, and undo any change that they make to its weights."""
    modules = filter(is_module, parts_of(model))
    weights = [each for module in modules for each in module.parameters(recurse=False)]
    kept = [(each, each.data.clone()) for each in weights if not is_lazy(each)]
    for hook in reset_hooks(model):
        hook()
    for weight, values in kept:
        weight.data.copy_(values)


def deep_copy(model: Any, memo: Memo | None = None) -> Any:
    """Return a deep copy, even of lazy buffers and tensors with a gradient, unlike `deepcopy`."""
    memo = {} if memo is None else memo
    for tensor in (each for _, value in attributes_of(model) for each in tensors_in(value)):
        if is_lazy(tensor):
            if not tensor.requires_grad:
                blank = type(tensor)(False, device=tensor.device, dtype=tensor.dtype)
                memo.setdefault(id(tensor), blank)
        elif tensor.grad_fn is not None:
            memo.setdefault(id(tensor), tensor.detach().clone())
    if not any(map(is_module, parts_of(model))):
        return copy.deepcopy(model, memo)
    # PyG 2.6 draws weights while it copies a layer, which would count as the model's own draws.
    with sys.modules["torch"].random.fork_rng(devices=[]):
        return copy.deepcopy(model, memo)


def copied(model: Any, memo: Memo) -> Any:
    """Return a deep copy. Models that are copied with one `memo` still share what they shared."""
    if inspect.isfunction(model):
        raise ValueError(
            f"the function {model.__name__} has a reset, but cannot be copied for each episode; "
            "make it a class with __call__ and reset"
        )
    try:
        return deep_copy(model, memo)
    except (TypeError, RuntimeError) as error:
        raise ValueError(
            f"each episode needs its own copy of {type(model).__name__}, which has memory, "
            f"but copy.deepcopy fails: {error}"
        ) from None


def using_copies(value: Any, memo: Memo, depth: int = _DEEPEST) -> Any:
    """Return `value`, or a shallow copy of it that holds the copies in `memo`.

    `value` itself is returned if it holds nothing that `memo` has copied. The shallow copy shares
    everything else with the original.
    """
    if id(value) in memo:
        return memo[id(value)]
    members = _members_of(value) if depth else {}
    if not members:
        return value
    memo[id(value)] = value  # ends cycles
    replaced = {key: using_copies(each, memo, depth - 1) for key, each in members.items()}
    replaced = {key: each for key, each in replaced.items() if each is not members[key]}
    if not replaced:
        return value
    if type(value) in (list, tuple):
        own = type(value)((members | replaced).values())
    else:
        own = copy.copy(value)
        (own if isinstance(own, dict) else vars(own)).update(replaced)
    memo[id(value)] = own
    return own


def _members_of(value: Any) -> dict[Any, Any]:
    if type(value) in (list, tuple):
        return dict(enumerate(value)) if len(value) <= _LONGEST else {}
    if isinstance(value, dict):
        return value if len(value) <= _LONGEST else {}
    is_code = inspect.isroutine(value) or inspect.isclass(value) or inspect.ismodule(value)
    if is_code or type(value).__module__.startswith("hetbp_gym."):
        return {}
    return getattr(value, "__dict__", {})
