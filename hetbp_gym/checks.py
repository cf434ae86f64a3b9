"""Checks of arguments. Each raises a ValueError that names the argument and the cause."""

import difflib
import inspect
import math
from collections.abc import Iterable
from itertools import islice
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

Array = NDArray[Any]


def whole(name: str, value: object, low: int = 0, high: float = math.inf) -> int:
    """Return `value` as an int within [low, high]."""
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise ValueError(f"{name} must be a whole number, not {value!r}")
    return int(_within(name, int(value), low, high))


def number(name: str, value: object, low: float = 0.0, high: float = math.inf) -> float:
    """Return `value` as a finite float within [low, high]."""
    if isinstance(value, bool) or not isinstance(value, Real) or not _is_finite(value):
        raise ValueError(f"{name} must be a finite number, not {value!r:.40}")
    return _within(name, float(value), low, high)


def _is_finite(value: Any) -> bool:
    try:
        return math.isfinite(value)
    except OverflowError:  # an integer too large for a float
        return False


def _within(name: str, value: float, low: float, high: float) -> float:
    if value < low:
        demand = "must not be negative" if low == 0 else f"must be at least {low:,}"
        raise ValueError(f"{name} {demand}, but is {value}")
    if value > high:
        raise ValueError(f"{name} must be at most {high:,}, but is {value}")
    return value


# Names that users may try, reduced to letters and digits, and the names to suggest for them.
_SYNONYMS = {
    **dict.fromkeys(("spbp", "baseline", "default", "paper", "multilayerspbp"), "reference"),
    **dict.fromkeys(("nodes", "numnodes", "nnodes", "size"), "num_devices devices"),
    **dict.fromkeys(("steps", "horizon", "maxsteps", "duration"), "slots"),
    **dict.fromkeys(("lambda", "arrivalrate"), "rate"),
    "bp": "backpressure",
    "shortestpath": "sp-only",
    "latency": "delay",
    "throughput": "goodput",
}


def suggestion(name: object, known: Iterable[str]) -> str:
    """Return a sentence that suggests the closest known names, or "" if none is close."""
    typed = _letters(str(name)[:100])

    def closeness(choice: str) -> float:
        own = _letters(choice)
        if choice in _SYNONYMS.get(typed, "").split():
            return 0.99
        ratio = difflib.SequenceMatcher(None, typed, own).ratio()
        swapped = sorted(typed) == sorted(own)
        within = min(len(typed), len(own)) > 2 and (typed in own or own in typed)
        return max(ratio, 0.9 * swapped, (0.7 + ratio / 10) * within)

    scores = {choice: closeness(choice) for choice in islice(known, 1000)}
    least = max(0.7, max(scores.values(), default=0) - 0.04)
    close = sorted((each for each in scores if scores[each] >= least), key=lambda c: -scores[c])
    return f" Did you mean {' or '.join(map(repr, close[:3]))}?" if close else ""


def _letters(name: str) -> str:
    return "".join(filter(str.isalnum, name.casefold()))


def unknown(kind: str, name: object, known: Iterable[str], also: Iterable[str] = ()) -> ValueError:
    """Return the error for a name that is not in `known`. It may suggest a name from `also` too."""
    choices = list(known)
    listed = ", ".join(choices[:48]) + (", ..." if len(choices) > 48 else "")
    hint = suggestion(name, [*choices, *also])
    return ValueError(f"unknown {kind} {name!r}. Known: {listed}.{hint}")


def one_of(kind: str, name: Any, known: Iterable[str]) -> str:
    """Return `name` if it is in `known`. `kind` says what it names, such as "modality"."""
    choices = list(known)
    if not isinstance(name, str) or name not in choices:
        raise unknown(kind, name, choices)
    return name


def of_type(name: str, value: object, *kinds: type | None) -> None:
    """Check that `value` is an instance of one of `kinds`, in which None allows the value None."""
    if not isinstance(value, tuple(kind or type(None) for kind in kinds)):
        expected = " or ".join(kind.__name__ if kind else "None" for kind in kinds)
        raise ValueError(f"{name} must be {expected}, not {value!r:.60}")


def names(name: str, values: Any) -> tuple[str, ...]:
    """Return `values` as a tuple of strings. A single string is refused."""
    if isinstance(values, str) or not isinstance(values, Iterable):
        raise ValueError(f"{name} must be a list of names, not {values!r:.60}")
    return tuple(map(str, values))


def distinct(kind: str, labels: Iterable[str]) -> None:
    """Check that no label appears twice. `kind` says what they name, such as "device"."""
    seen: set[str] = set()
    for name in labels:
        if name in seen:
            raise ValueError(f"{kind} {name!r} appears twice; each needs its own name")
        seen.add(name)


def numeric_array(name: str, value: object, shape: tuple[int, ...] | None = None) -> Array:
    """Return `value` as an array of real numbers, of the given shape if there is one."""
    try:
        array = np.asarray(value)
    except (ValueError, TypeError, RuntimeError) as error:
        raise ValueError(f"{name} must be an array of numbers: {error}") from None
    if array.dtype.kind not in "biuf":
        raise ValueError(f"{name} must be an array of numbers, not {value!r:.60}")
    if shape is not None and array.shape != shape:
        raise ValueError(f"{name} must have shape {shape}, not {array.shape}")
    return array


def finite_array(name: str, value: object, shape: tuple[int, ...] | None = None) -> Array:
    """Return `value` as `numeric_array` does, and refuse NaN and infinity."""
    array = numeric_array(name, value, shape)
    if not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite, but holds NaN or infinity")
    return array


def lengths(name: str, value: object, shape: tuple[int, ...]) -> Array:
    """Return `value` as an array of distances: not negative or NaN, and infinite for no route."""
    array = numeric_array(name, value, shape).astype(float)
    if not (array >= 0).all():
        raise ValueError(f"{name} must not be negative or NaN")
    return array


def whole_array(
    name: str, value: object, shape: tuple[int, ...] | None, low: int, high: int
) -> Array:
    """Return `value` as an int64 array with every entry within [low, high]."""
    array = finite_array(name, value, shape)
    if array.dtype.kind == "f" and (array != np.floor(array)).any():
        raise ValueError(f"{name} must hold whole numbers")
    if array.size:
        _within(f"each entry of {name}", array.min().item(), low, high)
        _within(f"each entry of {name}", array.max().item(), low, high)
    return array.astype(np.int64)


def frozen(value: object, dtype: DTypeLike) -> Array:
    """Return a read-only copy of `value` as a contiguous array."""
    array = np.array(value, dtype=dtype, order="C")
    array.flags.writeable = False
    return array


def takes_nothing(found: Any) -> bool:
    """Return whether `found` can be called with no arguments."""
    try:
        inspect.signature(found).bind()
    except (TypeError, ValueError):
        return False
    return True
