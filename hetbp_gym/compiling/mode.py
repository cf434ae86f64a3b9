"""Chooses which of the optimisations that depend on Numba's internals ("tricks") are used.

None is used on an untested version of Numba, or with `HETBP_PLAIN_NUMBA=1`. `HETBP_NUMBA_WITHOUT`
lists some to leave out, which benchmarks/tricks.py uses to time them. They are:

    borrowed    The state is passed as a table of pointers, without reference counting.
    unsigned    Array indices are unsigned, which removes the test for a negative index.
    helpers     Each helper is compiled once, and only for its compiled callers.
"""

import os

import numba

TESTED_VERSIONS = ("0.61", "0.68")
ALL_TRICKS = ("borrowed", "unsigned", "helpers")


def tricks_for(version: str, variables: dict[str, str]) -> frozenset[str]:
    """Return the optimisations to use with this Numba version and these environment variables."""
    tested = ".".join(version.split(".")[:2]) in TESTED_VERSIONS
    if not tested or variables.get("HETBP_PLAIN_NUMBA", "") not in ("", "0"):
        return frozenset()
    return frozenset(ALL_TRICKS) - set(variables.get("HETBP_NUMBA_WITHOUT", "").split(","))


TRICKS = tricks_for(numba.__version__, dict(os.environ))
IS_PLAIN = not TRICKS
