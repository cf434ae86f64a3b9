"""Equality for frozen dataclasses that hold arrays."""

from typing import Any, ClassVar

import numpy as np


class Record:
    """A base for frozen dataclasses that are equal when all their fields are, arrays included.

    NaN equals NaN here, since it stands for a missing value.
    """

    __dataclass_fields__: ClassVar[dict[str, Any]]

    def __eq__(self, other: Any) -> bool:
        return type(self) is type(other) and all(
            _same(getattr(self, name), getattr(other, name))
            for name, field in self.__dataclass_fields__.items()
            if field.compare
        )

    def __hash__(self) -> int:
        values = (getattr(self, name) for name in self.__dataclass_fields__)
        return hash(tuple(value for value in values if isinstance(value, str | int)))

    def _set(self, **values: object) -> None:
        """Store normalised values from `__post_init__`."""
        for name, value in values.items():
            object.__setattr__(self, name, value)


def _same(left: Any, right: Any) -> bool:
    if left is None or right is None:
        return left is right
    if isinstance(left, np.ndarray | float):
        return np.array_equal(left, right, equal_nan=True)
    return bool(left == right)
