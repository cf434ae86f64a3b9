"""Noticing and undoing what a call has changed in a model, without importing torch."""

import copy
import sys
from collections import deque
from collections.abc import Callable, Iterator
from functools import cache, partial
from types import CellType, CodeType, FunctionType, MethodType
from typing import Any, NamedTuple

import numpy as np

_CONTAINERS = list, dict, deque
_ABSENT = object()
_CONSTANTS = {bool, int, float, str, type(None)}
_LIBRARIES = ("torch.", "torch_geometric.", "hetbp_gym.", "hetbp_agents.")


def is_module(value: Any) -> bool:
    """Return whether `value` is a torch module."""
    return hasattr(type(value), "named_buffers")


def parts_of(model: Any) -> list[Any]:
    """Return a model and all the torch submodules that it holds, with the outermost last."""
    if is_module(model) or hasattr(type(model), "modules"):
        return list(model.modules())[::-1]
    held = filter(is_module, getattr(model, "__dict__", {}).values())
    return [*(part for module in held for part in parts_of(module)), model]


def objects_of(model: Any) -> list[Any]:
    """Return the objects that a call may change, looking through partials and bound methods."""
    if type(model) is partial:
        members = model.func, *model.args, *model.keywords.values()
        return [each for member in members for each in objects_of(member)]
    return [model.__self__ if isinstance(model, MethodType) else model]


def _functions_of(model: Any) -> list[FunctionType]:
    """A function itself, or the user's own `__call__` and `forward` methods within a model."""
    if isinstance(model, FunctionType):
        return [model]
    kinds = dict.fromkeys(map(type, parts_of(model)))
    methods = (getattr(kind, name, None) for kind in kinds for name in ("__call__", "forward"))
    functions = (each for each in methods if isinstance(each, FunctionType))
    return [each for each in functions if not str(each.__module__).startswith(_LIBRARIES)]


def _names_in(code: CodeType) -> list[str]:
    inner = (each for each in code.co_consts if isinstance(each, CodeType))
    return [*code.co_names, *(name for each in inner for name in _names_in(each))]


class _Variable(NamedTuple):
    name: str
    get: Callable[[], Any]
    set: Callable[[Any], None]


def _variables_of(model: Any) -> Iterator[_Variable]:
    """The globals and the variables of a closure that a model's own code mentions."""
    for function in _functions_of(model):
        code, scope = function.__code__, function.__globals__
        for name in filter(scope.__contains__, _names_in(code)):
            yield _Variable(name, partial(scope.get, name), partial(scope.__setitem__, name))
        for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
            if cell != CellType():  # an empty cell is a variable without a value yet
                contents = cell, "cell_contents"
                yield _Variable(name, partial(getattr, *contents), partial(setattr, *contents))


def referred_to(model: Any) -> dict[str, Any]:
    """By name, the values of the globals and the closure's variables that a model mentions."""
    return {each.name: each.get() for each in _variables_of(model)}


def has_lazy_weights(part: Any) -> bool:
    """Whether `part` is a torch module whose own weights wait for its first call."""
    if not is_module(part):
        return False
    return any(map(is_lazy, (*part.parameters(recurse=False), *part.buffers(recurse=False))))


def is_lazy(tensor: Any) -> bool:
    """Return whether `tensor` is a lazy parameter or buffer that has no values yet."""
    return sys.modules["torch"].nn.parameter.is_lazy(tensor)


def _is_tensor(value: Any) -> bool:
    return hasattr(type(value), "detach")


def _is_value(value: Any) -> bool:
    return isinstance(value, np.ndarray | np.number | float | int) or _is_tensor(value)


def may_be_memory(value: Any) -> bool:
    """Return whether a changed value may be memory. A growing list or dict is usually a log."""
    return _is_value(value) or isinstance(value, tuple | deque)


def tensors_in(value: Any) -> list[Any]:
    """Return `value` if it is a tensor, or the tensors directly inside it, as a list."""
    if isinstance(value, (tuple, *_CONTAINERS)):
        members = value.values() if isinstance(value, dict) else value
        return [each for each in members if _is_tensor(each)]
    return [value] if _is_tensor(value) else []


@cache
def _of_every_module() -> set[str]:
    return set(vars(sys.modules["torch"].nn.Module()))


class _Place(tuple):
    """An object and the name of one of its attributes. Objects are compared by identity."""

    def __hash__(self) -> int:
        return hash((id(self[0]), self[1]))

    def __eq__(self, other: Any) -> bool:
        return self[0] is other[0] and self[1] == other[1]


def _attributes(part: Any) -> dict[str, Any]:
    values = getattr(part, "__dict__", {})
    if not is_module(part):
        return dict(values)
    own = {name: values[name] for name in sorted(values.keys() - _of_every_module())}
    return own | dict(part.named_buffers(recurse=False))


def attributes_of(model: Any) -> list[tuple[str, Any]]:
    """Return the name and value of each attribute of a model and its submodules, except weights."""
    return [pair for part in parts_of(model) for pair in _attributes(part).items()]


def snapshot(model: Any) -> dict[Any, Any]:
    """Return a copy of each attribute of a model and its submodules, for `changes` to compare."""
    return {
        _Place((part, name)): _contents(value)
        for part in parts_of(model)
        for name, value in _attributes(part).items()
    }


def _contents(value: Any) -> Any:
    """A copy, deep enough to show a change in place."""
    if type(value) in _CONSTANTS:
        return value
    if _is_tensor(value):
        return value if is_lazy(value) or value.requires_grad else value.clone()
    if type(value) in (tuple, list) and len(value) < 100:
        return type(value)(_contents(each) if _is_tensor(each) else each for each in value)
    return copy.copy(value) if isinstance(value, (np.ndarray, *_CONTAINERS)) else value


def _same(one: Any, other: Any) -> bool:
    if one is other or type(one) is not type(other):
        return one is other
    if _is_tensor(one):
        return one.shape == other.shape and bool(((one == other) | one.isnan()).all())
    if isinstance(one, (tuple, *_CONTAINERS)):
        pairs = zip(*(x.values() if isinstance(x, dict) else x for x in (one, other)), strict=False)
        return len(one) == len(other) and all(
            a is b or (_is_tensor(a) and _same(a, b)) for a, b in pairs
        )
    return _is_value(one) and np.asarray(one).tobytes() == np.asarray(other).tobytes()


def changes(before: dict[Any, Any], after: dict[Any, Any]) -> list[Any]:
    """Return the (object, name) of each attribute that is new or different in `after`."""
    return [key for key in after if key not in before or not _same(before[key], after[key])]


def restore(before: dict[Any, Any], changed: list[Any]) -> None:
    """Give the `changed` attributes their values from the snapshot `before`."""
    for place in changed:
        part, name = place
        if place in before:
            setattr(part, name, before[place])
        elif name in vars(part):
            delattr(part, name)
        else:  # a buffer that was None
            setattr(part, name, None)


class SavedState:
    """A model's state before an extra call, saved so that the call can be undone.

    It covers the attributes of the model and its submodules, the variables that its code mentions,
    and the lists, dicts and tensors in either. A lazy module keeps its new weights.
    """

    def __init__(self, model: Any) -> None:
        self._attributes: list[tuple[Any, dict[str, Any]]] = []
        variables = (variable for each in objects_of(model) for variable in _variables_of(each))
        self._variables = [(each, each.get()) for each in variables]
        held = [*objects_of(model), *(value for _, value in self._variables)]
        for each in objects_of(model):
            for part in parts_of(each):
                if not has_lazy_weights(part):
                    self._attributes.append((part, _attributes(part)))
                    held += self._attributes[-1][1].values()
        held = [each for each in held if type(each) not in _CONSTANTS]
        self._containers = [(each, copy.copy(each)) for each in held if type(each) in _CONTAINERS]
        tensors = (tensor for each in held for tensor in tensors_in(each))
        self._tensors = [(each, _contents(each)) for each in tensors]

    def restore(self) -> None:
        """Put everything back in place, so that other references to it stay valid."""
        for variable, value in self._variables:
            variable.set(value)
        for tensor, saved in self._tensors:
            if not _same(saved, tensor) and tensor.shape == saved.shape:
                tensor.detach().copy_(saved)
        for container, saved in self._containers:
            if not _same(saved, container):
                container.clear()
                (container.update if isinstance(container, dict) else container.extend)(saved)
        for part, saved in self._attributes:
            now = _attributes(part)
            changed = [n for n in now | saved if now.get(n, _ABSENT) is not saved.get(n, _ABSENT)]
            if changed:
                before = {_Place((part, name)): value for name, value in saved.items()}
                restore(before, [_Place((part, name)) for name in changed])
