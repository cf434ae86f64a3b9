"""Calling a user's models so that an episode does not depend on the episodes before it.

A model with memory gets its own copy in each episode, and random draws follow the scenario's seed.
"""

import warnings
from collections.abc import Callable, Sequence
from functools import partial
from types import MethodType, SimpleNamespace
from typing import Any

import numpy as np

from hetbp_gym.user_models.copies import Memo, clear_memory, copied, reset_hooks, using_copies
from hetbp_gym.user_models.draws import EpisodeDraws, same_state, seeded, state_of
from hetbp_gym.user_models.snapshots import (
    SavedState,
    attributes_of,
    changes,
    has_lazy_weights,
    may_be_memory,
    objects_of,
    parts_of,
    referred_to,
    restore,
    snapshot,
    tensors_in,
)
from hetbp_gym.user_models.torch_layers import (
    caches_its_graph,
    in_evaluation_mode,
    initialise_lazy_layers,
    layers_of,
)

_WATCHED_CALLS = 8  # several, since the first may change nothing while the network is empty


class NoResetWarning(UserWarning):
    """A stage or model keeps state between calls in a way that episodes cannot reset.

    One episode could then affect the next. Give the object a method `reset()` that clears its
    memory and creates any random generator that it uses.
    """


class _Entry:
    """An object that a call may change, and the copy of it, if any, that one episode uses."""

    def __init__(self, original: Any, own: Any, has_reset: bool) -> None:
        self.original = original
        self.use(own)
        home = str(getattr(original, "__module__", ""))
        is_built_in = home.startswith(("hetbp_gym.", "hetbp_agents.")) and not self.layers
        self.may_draw = (callable(original) or hasattr(original, "predict")) and not is_built_in
        self.is_new = self.may_draw  # it has not been called yet
        self.watched_calls = 0 if has_reset else _WATCHED_CALLS
        # By name: its own random generators, and the episode's copies of objects that it reaches
        # through a closure or a global. Each comes with its state at the start.
        self.generators: dict[str, tuple[Any, Any]] = {}
        self.out_of_reach: dict[str, tuple[Any, Any]] = {}

    def use(self, own: Any) -> None:
        """Use `own` in place of the original from now on."""
        self.own, self.layers = own, layers_of(own)


class Memories:
    """One episode's copies of the models that remember, and its random draws.

    Args:
        quiet: Whether to omit the warning about a torch module with memory and no `reset()`.
        seed: The scenario's seed.
        models: All callables of the policy. They are copied together, before the first is called.
    """

    def __init__(self, quiet: bool = False, seed: int = 0, models: Sequence[Any] = ()) -> None:
        self.quiet, self.draws = quiet, EpisodeDraws(seed)
        self._unregistered = tuple(models)
        self._entries: list[_Entry] = []

    def own(self, model: Any) -> Any:
        """Return the episode's copy of a model that has memory, or else the model itself."""
        if isinstance(model, MethodType):
            return MethodType(model.__func__, self.own(model.__self__))
        if type(model) is partial:
            keywords = {name: self.own(value) for name, value in model.keywords.items()}
            return partial(self.own(model.func), *map(self.own, model.args), **keywords)
        return self._entry(model).own

    def _find(self, model: Any) -> _Entry | None:
        for entry in self._entries:
            if entry.original is model or entry.own is model:
                return entry
        return None

    def _entry(self, model: Any) -> _Entry:
        while (entry := self._find(model)) is None:
            self.register([model])
        return entry

    def register(self, models: Sequence[Any]) -> None:
        """Copy and reset the models that have a `reset()`. What several share is copied once."""
        objects = (each for model in (*self._unregistered, *models) for each in objects_of(model))
        new = {id(each): each for each in objects if self._find(each) is None}
        self._unregistered = ()
        memo: Memo = {}
        copies = {key: copied(each, memo) for key, each in new.items() if reset_hooks(each)}
        for key, each in new.items():
            own = copies[key] if key in copies else using_copies(each, memo) if copies else each
            self._entries.append(entry := _Entry(each, own, key in copies))
            for name, value in referred_to(each).items() if copies and key not in copies else ():
                if (twin := memo.get(id(value), value)) is not value:
                    holder = SimpleNamespace(value=twin)
                    entry.out_of_reach[name] = holder, _snapshot_within(holder)
        for own in copies.values():
            with self.draws:
                clear_memory(own)

    def shared(self) -> list[Any]:
        """Return the user's original models, which a copy of the episode must not copy."""
        return [self._unregistered, *(entry.original for entry in self._entries)]

    def remembers(self, model: Any) -> bool:
        """Return whether this episode has its own copy of the model."""
        return any(entry.own is not entry.original for entry in map(self._entry, objects_of(model)))

    def call(self, model: Any, run: Callable[[Any], Any], evaluating: bool = False) -> Any:
        """Return `run(own)`, where `own` stands for `model` in this episode.

        With `evaluating`, the model's torch modules are in evaluation mode during the call.
        """
        entry = self._find(model)
        if entry and entry.may_draw and not (entry.watched_calls or entry.is_new or entry.layers):
            with self.draws:  # a shortcut for what a plain function needs in most slots
                return run(entry.own)
        entries = list(map(self._entry, objects_of(model)))
        play = partial(self._play, model, run, entries if evaluating else [])
        if not any(each.may_draw for each in entries):
            return play()
        with self.draws:
            return self._watch(entries, play)

    def _play(self, model: Any, run: Callable[[Any], Any], evaluating: list[_Entry]) -> Any:
        play = partial(run, self.own(model))
        for entry in evaluating:
            if entry.layers:
                play = partial(in_evaluation_mode, entry.layers, play)
        return play()

    def _watch(self, entries: list[_Entry], play: Callable[[], Any]) -> Any:
        """Call `play`, and in a model's first calls look for memory that no `reset()` clears."""
        watched = [entry for entry in entries if entry.watched_calls or entry.is_new]
        if not watched:
            return play()
        for entry in watched:
            if entry.is_new:
                _prepare(entry, play)
        before = [(entry, snapshot(entry.own)) for entry in watched if entry.watched_calls]
        result, again = play(), False
        for entry, earlier in before:
            _warn_of_shared_state(entry)
            changed = changes(earlier, snapshot(entry.own))
            entry.watched_calls = 0 if changed else entry.watched_calls - 1
            if not entry.layers:
                _warn([key for key in changed if may_be_memory(getattr(*key))], "episodes share it")
            elif changed:
                _warn_of_new_layers(entry)
                expected = result
                if self.draws.has_drawn():  # then only calls with equal draws can be compared
                    expected = _replayed(entry, _as_it_was(entry.own, earlier, changed), play)
                if _depends_on(entry, changed, play, expected):
                    restore(earlier, changed)
                    consequence = "each episode starts from a copy of it as it is"
                    _warn([] if self.quiet else changed, consequence)
                    entry.use(copied(entry.own, {}))
                    again = True
        return play() if again else result


def _prepare(entry: _Entry, play: Callable[[], Any]) -> None:
    """Before a model's first call, initialise its lazy modules and note its random generators."""
    entry.is_new = False
    if any(map(has_lazy_weights, entry.layers)):
        saved = SavedState(entry.own)
        # The weights outlast the episode, so they must not follow its seed.
        initialise_lazy_layers(entry.layers, play)
        saved.restore()
    if entry.watched_calls:
        for name, value in (*attributes_of(entry.own), *referred_to(entry.own).items()):
            if (state := state_of(value)) is not None:
                entry.generators[name] = value, state


def _depends_on(entry: _Entry, changed: list[Any], play: Callable[[], Any], result: Any) -> bool:
    """Return whether the output depends on the changed attributes, which may be only a log."""
    probe = copied(entry.own, {})
    twins = dict(zip(map(id, parts_of(entry.own)), parts_of(probe), strict=True))
    for part, name in changed:
        for tensor in tensors_in(getattr(twins[id(part)], name)):
            if tensor.is_floating_point():
                tensor.detach().add_(1)
    try:
        outputs = (_replayed(entry, probe, play) for _ in range(2))
        return not all(np.array_equal(each, result, equal_nan=True) for each in outputs)
    except (RuntimeError, ValueError, IndexError, TypeError):
        return True


def _as_it_was(model: Any, earlier: dict[Any, Any], changed: list[Any]) -> Any:
    """Return a copy of the model as it was at the snapshot `earlier`."""
    saved = SavedState(model)
    restore(earlier, changed)
    twin = copied(model, {})
    saved.restore()
    return twin


def _replayed(entry: _Entry, stand_in: Any, play: Callable[[], Any]) -> Any:
    """Repeat the call with `stand_in` in place of the model, and with fixed random draws."""
    own = entry.own
    entry.use(stand_in)
    try:
        with seeded(0):
            return play()
    finally:
        entry.use(own)


def _snapshot_within(holder: SimpleNamespace) -> dict[Any, Any]:
    return snapshot(holder) | snapshot(holder.value)


def _warn_of_shared_state(entry: _Entry) -> None:
    model = getattr(entry.original, "__name__", type(entry.original).__name__)
    for name, (generator, state) in list(entry.generators.items()):
        if not same_state(state, state_of(generator)):
            del entry.generators[name]
            warnings.warn(
                f"{model} draws from the random generator {name!r}, which all episodes share, so a "
                "result depends on the episodes before it. Create the generator in a reset() "
                "method, or use the global generator of NumPy or torch, which each episode seeds",
                NoResetWarning,
                stacklevel=2,
            )
    for name, (holder, earlier) in list(entry.out_of_reach.items()):
        if changes(earlier, _snapshot_within(holder)):
            del entry.out_of_reach[name]
            warnings.warn(
                f"{model} reads {name!r} from a closure or a global, but a stage with a reset() "
                "changes the episode's own copy of it. To share that copy, make both stages "
                "objects that hold it as an attribute",
                NoResetWarning,
                stacklevel=2,
            )


def _warn_of_new_layers(entry: _Entry) -> None:
    if len(layers_of(entry.own)) > len(entry.layers):
        warnings.warn(
            "The model creates a submodule when it is called, so its weights depend on the first "
            "episode that it runs. Create it in __init__, as a lazy module if need be",
            stacklevel=2,
        )


def _warn(changed: list[Any], consequence: str) -> None:
    for part, name in changed[:1]:
        advice = "Give it a reset() that clears its memory"
        if caches_its_graph(part):
            advice = "It has cached=True, which is right only if its graph never changes"
        warnings.warn(
            f"{type(part).__name__} changes its {name!r} when it is called and has no reset(), so "
            f"{consequence}. {advice}",
            NoResetWarning,
            stacklevel=2,
        )
