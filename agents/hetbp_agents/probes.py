"""Probes, which detect that a user's code has changed since a checkpoint was written.

A checkpoint holds weights and no code. A probe records what the user's module and features returned
on a small, fixed input. Running them on that input again shows whether they are still the code that
the weights were trained with.
"""

import hashlib
import warnings
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, TypedDict

import numpy as np

import hetbp_gym as hb
from hetbp_agents.parts import LinearRule, Stack, StoredModule, view_of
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


def probes_of(model: Any) -> dict[str, Probe]:
    """Compute a probe for each stage of `model` that runs a user's module or features."""
    parts = (part for part in Stack.of(model).parts if hasattr(part, "features"))
    probes = {part.architecture.control: _probe(part) for part in parts}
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


def _probe(part: Any) -> Probe:
    probe: Probe = {}
    own = [feature for feature in part.features if feature.function]
    for feature in own:
        # Code that is made for one kind of network may fail on this one, and then has no probe.
        with suppress(Exception):
            graph = _graph(part, hb.StageView(part.architecture.control, [feature]))
            probe[f"feature {feature.name}"] = _entry(graph, graph.x)
    if not isinstance(part, LinearRule):
        with suppress(Exception):
            blank = [hb.Feature(each.name, _zeros, each.knows) for each in own]
            graph = _graph(part, view_of(part.architecture, blank))
            first, again = (_module_outputs(part, graph) for _ in range(2))
            if np.array_equal(first, again, equal_nan=True):
                probe[MODULE] = _entry(graph, first)
    return probe


def _zeros(state: hb.SlotState, rows: Any) -> Array:
    return np.zeros(len(rows.weight))


def _graph(part: StoredModule, view: hb.StageView) -> hb.StageGraph:
    control = part.architecture.control
    policy = hb.Policy(joint="greedy") if control == "joint" else hb.Policy()
    scenario = hb.random_scenario(_DEVICES, "bursty", seed=0, slots=_SLOT + 1)
    simulation = start(scenario, policy, quiet=True)
    simulation.run_to((0 if control == "bias" else _SLOT) * PHASES + SPECS[control].phase)
    return view.graph([simulation], [view.look(simulation)])


def _module_outputs(part: Any, graph: hb.StageGraph) -> Array:
    """Return the module's output and last hidden layer on fixed random features.

    The module runs in evaluation mode and then in training mode, so that a change to its dropout or
    batch normalisation is detected too.
    """
    import torch

    adapter, outputs = part.adapter(), []
    with torch.no_grad(), warnings.catch_warnings(action="ignore"):
        for is_training in (False, True):
            data = graph.to_pyg()
            noise = np.random.RandomState(0).normal(0, 2, graph.x.shape)  # stable across versions
            data.x = adapter.mean + torch.tensor(noise, dtype=torch.float32) / adapter.scale
            adapter.network.train(is_training)
            outputs.append(adapter.activations(data)[1].numpy())
    return np.vstack(outputs)


def _entry(graph: hb.StageGraph, outputs: Array) -> _Entry:
    """Reduce the outputs to at most 64 randomly weighted sums, which any change will alter."""
    values = np.nan_to_num(np.ravel(outputs).astype(float), posinf=0, neginf=0)
    values = values * np.random.RandomState(0).uniform(0.5, 1.5, len(values))
    sums = np.bincount(np.arange(len(values)) % _KEPT_OUTPUTS, values)
    layout = repr([graph.ends.tolist(), graph.commodity.tolist(), graph.edge_index.tolist()])
    digest = hashlib.sha256(layout.encode()).hexdigest()[:16]
    return {"layout": digest, "outputs": [float(f"{each:.7g}") for each in sums]}
