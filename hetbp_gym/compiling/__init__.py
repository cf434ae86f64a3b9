"""How functions are compiled. No other package touches Numba's machinery.

    entry       is called from Python, and is cached on disk
    kernel      is one step of the slot
    inline      is a helper within a kernel

The last two cannot be called from Python, and take no negative
indices. None checks bounds. A `Handle` is one pointer to all of an episode's arrays.

The modules named `tuned_*` rest on Numba's internals. They are an optimisation: see `mode`.
"""

from hetbp_gym.compiling.decorators import ENTRIES, entry, inline, kernel
from hetbp_gym.compiling.handle import Handle, new_handle, pool_of
from hetbp_gym.compiling.intrinsics import fetch_and_add, trailing_zeros
from hetbp_gym.compiling.mode import IS_PLAIN

__all__ = [
    "ENTRIES",
    "IS_PLAIN",
    "Handle",
    "entry",
    "fetch_and_add",
    "inline",
    "kernel",
    "new_handle",
    "pool_of",
    "trailing_zeros",
]
