"""Probes, which detect that a user's code has changed since a checkpoint was written.

A checkpoint holds weights and no code. A probe records what the user's module and features returned
on a small, fixed input. Running them on that input again shows whether they are still the code that
the weights were trained with.
"""

import hashlib
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, TypedDict

import numpy as np

import hetbp_gym as hb
from hetbp_agents.model import Model
from hetbp_agents.parts import StoredModule, view_of
from hetbp_agents.traits import radio_for
from hetbp_gym.checks import Array
from hetbp_gym.toolkit import PHASES, SPECS, start


class _Entry(TypedDict):
    layout: str  # a digest of the input graph; outputs on different graphs are not compared
    outputs: list[float]


Probe = dict[str, _Entry]  # for "module", and for each of the user's features

MODULE = "module"
_DEVICES, _SLOT = 12, 8
_KEPT_OUTPUTS = 64
_TOLERANCE = 1e-4  # of the largest output; the last digits differ between processors


def probes_of(model: Model) -> dict[str, Probe]:
    """Compute a probe for each stage of `model` that runs a user's module or features."""
    probes = {part.architecture.control: _probe(part) for part in model.parts}
    return {control: probe for control, probe in probes.items() if probe}


def validated_probes(stored: Any) -> dict[str, Probe]:
    """Return the probes from a checkpoint's metadata, or raise ValueError if they are malformed."""
    try:
        return {
            control: {
                name: _Entry(layout=each["layout"], outputs=[*map(float, each["outputs"])])
                for name, each in probe.items()
            }
            for control, probe in stored.items()
        }
    except (AttributeError, KeyError, TypeError, ValueError):
        raise ValueError("the checkpoint is damaged: its probes cannot be read") from None


def changed_parts(stored: Mapping[str, Probe], now: Mapping[str, Probe]) -> list[str]:
    """Return the names, such as "module" or "feature age", whose outputs have changed."""
    changed = []
    for control, probe in stored.items():
        for name, before in probe.items():
            after = now.get(control, {}).get(name)
            if after is None or (after["layout"] == before["layout"] and _differ(before, after)):
                changed.append(name)
    return list(dict.fromkeys(changed))


def _differ(before: _Entry, after: _Entry) -> bool:
    one, other = np.array(before["outputs"]), np.array(after["outputs"])
    tolerance = _TOLERANCE * np.abs(one).max(initial=0)
    return one.shape != other.shape or not np.allclose(one, other, 0, tolerance)


def _probe(part: StoredModule) -> Probe:
    probe: Probe = {}
    own = [feature for feature in part.features if feature.function]
    for feature in own:
        # Code that is made for one kind of network may fail on this one, and then has no probe.
        with suppress(Exception):
            graph = _graph(part, hb.StageView(part.architecture.control, [feature]))
            probe[f"feature {feature.name}"] = _entry(graph, graph.x)
    with suppress(Exception):
        blank = [hb.Feature(each.name, _zeros, each.knows) for each in own]
        graph = _graph(part, view_of(part.architecture, blank))
        first, again = part.probe_module(graph), part.probe_module(graph)
        if first is not None and again is not None and np.array_equal(first, again, equal_nan=True):
            probe[MODULE] = _entry(graph, first)
    return probe


def _zeros(state: hb.SlotState, rows: Any) -> Array:
    return np.zeros(len(rows.weight))


def _graph(part: StoredModule, view: hb.StageView) -> hb.StageGraph:
    spec = SPECS[part.architecture.control]
    radio = radio_for([part.architecture.control])
    scenario = hb.random_scenario(_DEVICES, "bursty", seed=0, slots=_SLOT + 1, radio=radio)
    simulation = start(scenario, spec.zero_policy, quiet=True)
    simulation.run_to((0 if spec.per_episode else _SLOT) * PHASES + spec.phase)
    return view.graph([simulation], [view.look(simulation)])


def _entry(graph: hb.StageGraph, outputs: Array) -> _Entry:
    """Reduce the outputs to at most 64 randomly weighted sums, which any change will alter."""
    values = np.nan_to_num(np.ravel(outputs).astype(float), posinf=0, neginf=0)
    values = values * np.random.RandomState(0).uniform(0.5, 1.5, len(values))
    sums = np.bincount(np.arange(len(values)) % _KEPT_OUTPUTS, values)
    layout = repr([graph.ends.tolist(), graph.commodity.tolist(), graph.edge_index.tolist()])
    digest = hashlib.sha256(layout.encode()).hexdigest()[:16]
    return {"layout": digest, "outputs": [float(f"{each:.7g}") for each in sums]}
