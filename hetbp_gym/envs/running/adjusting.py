"""Changing an environment's settings through `set_attr` and `set_wrapper_attr`."""

import warnings
from typing import Any

from hetbp_gym import checks
from hetbp_gym.envs.running.setup import ARGUMENTS, Setup
from hetbp_gym.envs.running.sources import SETTINGS


class Adjustable:
    """A mixin that applies an assigned setting of the scenarios from the next episode on.

    Assigning any other argument of the environment gives a warning, since it has no effect.
    """

    _setup: Setup

    def __setattr__(self, name: str, value: Any) -> None:
        if name in SETTINGS:
            self._setup.source = self._setup.source.changed({name: value})
        elif name in ARGUMENTS:
            warnings.warn(f"setting {name} has no effect; make a new environment", stacklevel=2)
        object.__setattr__(self, name, value)

    def _knows(self, name: str) -> bool:
        return name in SETTINGS or name in ARGUMENTS or hasattr(self, name)

    def set_wrapper_attr(self, name: str, value: Any, *, force: bool = True) -> bool:
        """Set an attribute. A setting of the scenarios applies from the next episode on.

        Args:
            name: The attribute, such as "rate".
            value: Its new value.
            force: Whether to create the attribute if the environment does not know it.

        Returns:
            Whether the attribute was set.
        """
        known = self._knows(name)
        if not known and (hint := checks.suggestion(name, SETTINGS)):
            warnings.warn(f"{name!r} is not a setting of this environment.{hint}", stacklevel=2)
        if known or force:
            setattr(self, name, value)
        return known or force

    def set_attr(self, name: str, value: Any) -> None:
        """Change a setting of the scenarios, from the next episode on.

        Args:
            name: The setting, such as "rate". A name that has no effect gives a warning.
            value: Its new value.
        """
        if not self._knows(name):
            warnings.warn(
                f"{checks.unknown('setting', name, SETTINGS)} It has no effect", stacklevel=2
            )
        setattr(self, name, value)
