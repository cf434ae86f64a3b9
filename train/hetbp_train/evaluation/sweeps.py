"""Sweeps, which repeat an evaluation's cases for each value of some settings of the scenario."""

import dataclasses
import json
from collections.abc import Mapping
from itertools import product
from numbers import Real
from typing import Any

import numpy as np

import hetbp_gym as hb
from hetbp_gym import checks
from hetbp_train.evaluation.cases import (
    MOST_CASES,
    Case,
    Scenarios,
    as_list,
    given_cases,
    plain,
    random_cases,
)

Sweep = Mapping[str, Any]  # for each setting, a list of values, or a dictionary of them by label

# Random scenarios already take a list of these.
_OF_THE_PROTOCOL = {
    **dict.fromkeys(("devices", "num_devices"), "devices"),
    **dict.fromkeys(("rate", "rates"), "rates"),
    "traffic": "traffic",
}
_OF_THE_SAMPLE = ("seed", "topology_seed", "topologies", "flow_sets", "repeats", "network", "flows")
_SPEED = "dynamics.mobility.speed"


def swept_cases(
    scenarios: Scenarios | None, sweep: Sweep | None, protocol: dict[str, Any]
) -> tuple[list[Case], dict[str, Any]]:
    """Return an evaluation's cases, and the settings to record in the manifest.

    Every combination of the swept values gets the same seeds, and so the same networks and traffic
    unless the setting itself changes them.
    """
    if not isinstance(sweep, Mapping | None):
        raise ValueError(f"sweep must be like {{'buffer': [10, 100]}}, not {sweep!r:.60}")
    protocol, axes = dict(protocol), {}
    for name, values in (sweep or {}).items():
        checks.of_type("the name of a swept setting", name, str)
        keyword = _OF_THE_PROTOCOL.get(name, name) if scenarios is None else name
        if name in _OF_THE_SAMPLE:
            raise ValueError(f"{name} chooses the sample of scenarios, so it cannot be swept")
        if keyword in protocol:
            raise ValueError(f"{name} is both set and swept; leave out one of the two")
        if scenarios is None and name in _OF_THE_PROTOCOL:
            protocol[keyword] = values
            continue
        axes[name] = _by_label(name, values)
        if "." not in name and name != "speed":  # other settings may be valid only beside it
            protocol[name] = next(iter(axes[name].values()))
    cases, settings = (
        random_cases(**protocol) if scenarios is None else given_cases(scenarios, **protocol)
    )
    if not axes:
        return cases, settings
    count = len(cases) * int(np.prod([len(each) for each in axes.values()], dtype=float))
    checks.whole("the number of scenarios", count, 1, MOST_CASES)
    recorded = {name: [*own.items()] for name, own in axes.items()}
    return _at_each_point(cases, axes), settings | {"sweep": plain(recorded)}


def _by_label(name: str, values: Any) -> dict[Any, Any]:
    """Return the values by what the tables show for each: a number, None or a text."""
    if isinstance(values, Mapping) and values:
        return {str(label): value for label, value in values.items()}
    listed = as_list(f"the sweep of {name}", values)
    listed = [each.item() if isinstance(each, np.generic) else each for each in listed]
    checks.distinct(f"in the sweep of {name}, the value", map(label_of, listed))
    return {label_of(value): value for value in listed}


def label_of(value: Any) -> Any:
    """Return what the tables show for a swept value."""
    if isinstance(value, Real | str | None):
        return value.item() if isinstance(value, np.generic) else value
    if isinstance(value, list | tuple | dict):
        return json.dumps(value, default=repr)
    return getattr(value, "__name__", repr(value))


def _at_each_point(cases: list[Case], axes: dict[str, dict[Any, Any]]) -> list[Case]:
    swept = []
    for labels in product(*axes.values()):
        point, recipes = dict(zip(axes, labels, strict=True)), {}
        for case in cases:
            if id(case.recipe) not in recipes:  # many cases share one
                recipe = case.recipe
                for name, label in point.items():
                    recipe = _with_setting(recipe, name, axes[name][label])
                recipes[id(case.recipe)] = recipe
            swept.append(dataclasses.replace(case, recipe=recipes[id(case.recipe)], swept=point))
    return swept


def _with_setting(recipe: Any, name: str, value: Any) -> Any:
    """Return a copy of a scenario, or of the generator's keywords, with one setting changed."""
    if name != "speed":
        return _replaced(recipe, name.split("."), value)
    if _part(_part(recipe, "dynamics"), "mobility") is not None:
        return _with_setting(recipe, _SPEED, value)
    is_object = isinstance(_part(recipe, "dynamics"), hb.Dynamics)
    mobility = (
        hb.RandomWaypoint(value) if is_object else {"kind": "random-waypoint", "speed": value}
    )
    return _with_setting(recipe, "dynamics.mobility", mobility)


def _part(whole: Any, name: str) -> Any:
    return whole.get(name) if isinstance(whole, Mapping) else getattr(whole, name, None)


def _replaced(whole: Any, path: list[str], value: Any) -> Any:
    name, *rest = path
    change = {name: _replaced(_part(whole, name), rest, value) if rest else value}
    if isinstance(whole, hb.Scenario):
        return whole.replace(**change)
    if isinstance(whole, Mapping | None):
        return {**(whole or {}), **change}
    if not dataclasses.is_dataclass(whole) or isinstance(whole, type):
        raise ValueError(f"{name} cannot be swept within {whole!r:.60}; sweep that as a whole")
    known = [each.name for each in dataclasses.fields(whole)]
    checks.one_of(f"setting of {type(whole).__name__}", name, known)
    return dataclasses.replace(whole, **change)
