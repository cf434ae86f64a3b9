"""Typed lists, in which compiled code keeps something for each episode of a batch.

Their own methods would be compiled again in every process, so Python uses these functions instead.
"""

from typing import Any

from numba.typed import List

from hetbp_gym.compiling.decorators import entry


@entry
def repeated(item: Any, count: int) -> Any:
    """Return a typed list that holds `item` this many times."""
    items = List()
    for _ in range(count):
        items.append(item)
    return items


@entry
def put(items: Any, index: int, item: Any) -> None:
    """Replace an item of a typed list."""
    items[index] = item


@entry
def item_of(items: Any, index: int) -> Any:
    """Return an item of a typed list."""
    return items[index]
