"""Seeding the global random generators while a user's code runs, and restoring them afterwards.

They are those of Python, of NumPy and, if it is imported, of torch on the CPU and on CUDA.
"""

import os
import random
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from hetbp_gym.scenario import seeds

_TRIAL_BLOCKS = 8  # swapping states is slow, so it stops if this many blocks have drawn nothing


class _Generator(NamedTuple):
    get_state: Callable[[], Any]
    set_state: Callable[[Any], Any]
    seed: Callable[[int], Any]


def _global_generators() -> dict[str, _Generator]:
    found = {
        "python": _Generator(random.getstate, random.setstate, random.seed),
        "numpy": _Generator(
            partial(np.random.get_state, legacy=False),
            np.random.set_state,
            lambda seed: np.random.seed(seed % 2**32),
        ),
    }
    if torch := sys.modules.get("torch"):
        on_cuda = torch.cuda.default_generators if torch.cuda.is_initialized() else ()
        for index, each in enumerate((torch.default_generator, *on_cuda)):
            found[f"torch {index}"] = _Generator(each.get_state, each.set_state, each.manual_seed)
    return found


def state_of(value: Any) -> Any:
    """Return the state of a random generator, or None if `value` is not one."""
    if isinstance(value, np.random.Generator):
        return value.bit_generator.state
    if isinstance(value, np.random.RandomState):
        return value.get_state(legacy=False)
    if type(value) is random.Random:
        return value.getstate()
    torch = sys.modules.get("torch")
    return value.get_state() if torch and type(value) is torch.Generator else None


def same_state(one: Any, other: Any) -> bool:
    """Return whether two states of a random generator are equal."""
    if isinstance(one, dict):
        return all(same_state(one[key], other[key]) for key in one)
    return bool((one == other).all()) if hasattr(one, "all") else one == other


def reseed(seed: int) -> None:
    """Seed all global generators. Use it within `seeded`, which restores them."""
    for generator in _global_generators().values():
        generator.seed(seed)


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Run a block with all global generators at `seed`, and then restore their states."""
    saved = [(each, each.get_state()) for each in _global_generators().values()]
    try:
        reseed(seed)
        yield
    finally:
        for generator, state in saved:
            generator.set_state(state)


class _Ownership:
    """Which thread has put an episode's states into the global generators."""

    def __init__(self) -> None:
        self.release()

    def release(self) -> None:
        self.thread: int | None = None
        self.is_shared = False  # another thread has asked meanwhile
        self.lock = threading.Lock()

    def acquire(self) -> bool:
        """Try to become the owner, without waiting, since a wait could last a whole episode."""
        if self.lock.acquire(blocking=False):
            self.thread = threading.get_ident()
            return True
        self.is_shared |= self.thread != threading.get_ident()
        return False


_OWNERSHIP = _Ownership()
if hasattr(os, "register_at_fork"):  # the owning thread does not exist in a forked process
    os.register_at_fork(after_in_child=_OWNERSHIP.release)


class EpisodeDraws:
    """One episode's states of the global generators, which start from the scenario's seed.

    Within `with draws:`, the global generators have these states. An episode that runs inside such
    a block, such as a planner's rollout, continues the outer episode's draws, so that repeated
    rollouts differ.
    """

    def __init__(self, seed: int) -> None:
        self.seed = seed
        self._states: dict[str, Any] = {}  # of the generators that the episode has drawn from
        self._trials = _TRIAL_BLOCKS
        self._depth = 0
        self._callers: dict[str, Any] = {}  # the states to restore
        self._starts: dict[str, Any] = {}  # the states at the start of the open block

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_depth": 0, "_callers": {}, "_starts": {}}

    def __enter__(self) -> None:
        if not self._starts and (self._trials or self._states):
            self._swap_in()
        self._depth += 1

    def __exit__(self, *error: object) -> None:
        self._depth -= 1
        if self._starts and not self._depth:
            self._swap_out()

    @contextmanager
    def held(self) -> Iterator[None]:
        """Keep the states in place across all inner `with` blocks, until this block ends.

        This saves swapping them for each call, and also covers a first draw late in the episode.
        """
        self._depth += 1
        self._trials += 1
        try:
            yield
        finally:
            self.__exit__()

    def has_drawn(self) -> bool:
        """Return whether the episode has drawn from any of the generators."""
        return bool(self._states or self._advanced())

    def _advanced(self) -> dict[str, Any]:
        generators = _global_generators()
        now = {name: generators[name].get_state() for name in self._starts}
        return {name: now[name] for name in now if not same_state(now[name], self._starts[name])}

    def _swap_in(self) -> None:
        if not _OWNERSHIP.acquire():
            return
        generators = {
            name: each
            for name, each in _global_generators().items()
            if self._trials or name in self._states
        }
        self._callers = {name: each.get_state() for name, each in generators.items()}
        seed = int(seeds.key(self.seed, seeds.Stream.POLICY))
        for name, generator in generators.items():
            if name in self._states:
                generator.set_state(self._states[name])
            else:
                generator.seed(seed)
        self._starts = {name: each.get_state() for name, each in generators.items()}

    def _swap_out(self) -> None:
        advanced, callers, generators = self._advanced(), self._callers, _global_generators()
        self._starts, self._callers, self._trials = {}, {}, max(self._trials - 1, 0)
        for name, state in callers.items():
            generators[name].set_state(state)
        self._states |= advanced
        shared = _OWNERSHIP.is_shared
        _OWNERSHIP.release()
        if advanced and shared:
            warnings.warn(
                "A stage drew from a global random generator while another thread ran an episode, "
                "so the result may not repeat. Run such episodes in separate processes",
                stacklevel=2,
            )
