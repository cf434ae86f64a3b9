"""Compilation with Numba. No other package uses Numba's compiler or its cache directly.

A compiled function is called a kernel. There are four decorators for them:

    entry       A kernel that Python calls. It is cached on disk.
    linked      A kernel that other kernels call by its address. It is cached on disk by itself, so
                an episode compiles only those that it runs, and no caller compiles them again.
    kernel      A helper that is compiled into the entries and linked kernels that call it.
    inline      A small helper, which is always inlined.

Only an entry can be called from Python, and only an entry may use negative array indices. No kernel
checks bounds. Kernels receive an episode's arrays through a `Handle`, which is one pointer to all
of them.

The modules named `tuned_*` depend on Numba's internals. They are only an optimisation, and `mode`
decides whether they are used.
"""

# ruff: noqa: F401
from hetbp_gym.compiling.decorators import ENTRIES, Linked, entry, inline, kernel, linked
from hetbp_gym.compiling.handle import Handle, addresses_of, new_handle, pool_of
from hetbp_gym.compiling.intrinsics import call, fetch_and_add, trailing_zeros
from hetbp_gym.compiling.lists import item_of, put, repeated
from hetbp_gym.compiling.mode import IS_PLAIN
