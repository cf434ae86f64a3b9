"""Recognising, from the call stack, the two libraries whose resets need special care.

Gymnasium's interface does not tell an environment who calls it. Each answer here only selects a
default, and an argument of the environment makes it unnecessary.
"""

import traceback


def is_sb3_learning() -> bool:
    """Whether Stable-Baselines3 is training, so that a test seed deserves a `SeedWarning`.

    With `training=True`, the question does not arise.
    """
    return _is_called_by("learn", "stable_baselines3", "sb3_contrib")


def is_minari_recording() -> bool:
    """Whether Minari is recording a data set, which needs the same keys in every `info`.

    The argument `constant_info` overrides the answer.
    """
    return _is_called_by("reset", "minari")


def _is_called_by(function: str, *packages: str) -> bool:
    """Whether the call stack holds a function of this name from one of `packages`."""
    return any(
        frame.f_code.co_name == function
        and frame.f_globals.get("__name__", "").startswith(packages)
        for frame, _ in traceback.walk_stack(None)
    )
