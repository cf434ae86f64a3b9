"""One pointer to all of an episode's arrays, so that calls need not pass each of them.

Numba passes a tuple by copying all of its fields, which are some 700 numbers for a `State`, and it
counts a reference to each array. That would dominate both the compilation and short calls. So in
compiled code, `handle.state` and the tuples within it are pointers, and an array is read from them
only where it is used.
"""

from collections.abc import Iterable
from typing import Any

from numba import typeof, types
from numba.experimental import structref

from hetbp_gym.compiling.decorators import Linked, entry
from hetbp_gym.compiling.mode import TRICKS


@structref.register
class HandleType(types.StructRef):
    """The Numba type of a `Handle`."""

    pass


class Handle(structref.StructRefProxy):
    """A reference to an episode's `state` and `pool`, which can be read in compiled code only.

    A kernel must not return any part of `state`, because only the handle keeps those arrays alive.
    """

    state: Any
    pool: Any


structref.define_proxy(Handle, HandleType, ["owned", "pool", "state"])

if "borrowed" in TRICKS:
    from hetbp_gym.compiling.tuned_handle import as_words, borrow

    def new_handle(state: Any, pool: Any) -> Any:
        """Return a handle that keeps `state` alive and reads it through a table of pointers."""
        return _new_handle(*as_words(state), pool)

    @entry
    def _new_handle(words: Any, kind: Any, pool: Any) -> Any:
        return Handle(words, pool, borrow(words, kind))

else:
    from hetbp_gym.compiling.plain_handle import as_struct

    @entry
    def new_handle(state: Any, pool: Any) -> Any:
        """Return a handle that keeps `state` alive and reads it through nested structs."""
        return Handle(state, pool, as_struct(state))


@entry
def pool_of(handle: Handle) -> Any:
    """Return the handle's `pool` to Python, which cannot read the field itself."""
    return handle.pool


def addresses_of(kernels: Iterable[Linked], handle: Handle) -> list[int]:
    """Return the kernels' addresses for this handle's types. They hold in this process only."""
    fields = typeof(handle).field_dict
    return [each.address({name: fields[name] for name in ("state", "pool")}) for each in kernels]
