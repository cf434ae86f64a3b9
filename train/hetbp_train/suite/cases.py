"""The suite's scenarios, and their hashes."""

import hashlib
from collections.abc import Iterable
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np

import hetbp_gym as hb
from hetbp_train.evaluation.cases import Case

# The fields that the hashes in suite-1.json read, or that `_fits_first_hash` checks one by one.
_OF_THE_FIRST_HASH = {
    hb.Scenario: "network flows slots seed fading fading_std bias_period dynamics control_cost",
    hb.Network: "modalities device_ids positions link_source link_target link_modality link_rate "
    "radio",
    hb.Modality: "name range interference_radius energy",
    hb.Flow: "source target rate start stop deadline priority",
}
# The names and ranges of the suite's modalities, in the paper's networks and in meshes.
_SUITE_MODALITIES = (
    [("5GHz", 1.0), ("2.4GHz", 1.25), ("UHF", 1.5)],
    [("5GHz", None), ("2.4GHz", None)],
)


def suite_cases(tasks: Iterable[str], first_seed: int = 0, most: int | None = None) -> list[Case]:
    """Return the cases of these tasks, by default their test scenarios.

    `first_seed` chooses other scenarios, and `most` limits their number in each task.
    """
    cases = []
    for name in tasks:
        task = hb.TASKS[name]
        recipe = dict(task.settings)
        labels = recipe.pop("num_devices"), recipe.pop("traffic", "mixed"), recipe.pop("rate", None)
        cases += [
            Case(name, *labels, index, None, first_seed + index, recipe)
            for index in range(min(task.scenarios, most or task.scenarios))
        ]
    return cases


def scenario_hash(scenario: hb.Scenario) -> str:
    """Return a hash that changes with every field of the scenario and of its parts.

    The first hash, which the suite stores, reads only some fields. It is kept for the scenarios
    that those fields determine. The last bits of real numbers never count, since they differ
    between processors.
    """
    text = _first_text(scenario) if _fits_first_hash(scenario) else _whole_text(scenario)
    return hashlib.sha256(text).hexdigest()[:12]


def _whole_text(scenario: hb.Scenario) -> bytes:
    """Serialise every field. A channel function is represented by the rates that it gives."""
    plain = scenario.replace(channel=None, reception=None)
    return repr(_plain((plain, scenario.recordings, scenario.reception is None))).encode()


def _plain(value: Any) -> Any:
    if is_dataclass(value):
        # Defaults are left out, so that a new field does not change the hashes of older scenarios.
        own = {each.name: _plain(getattr(value, each.name)) for each in fields(value)}
        usual = {each.name: _plain(each.default) for each in fields(value)}
        return type(value).__name__, {name: own[name] for name in own if own[name] != usual[name]}
    if isinstance(value, np.ndarray) and value.dtype.kind in "iu":
        return hashlib.sha256(value.astype("<i8").tobytes()).hexdigest()
    if isinstance(value, np.ndarray | tuple | list):
        return [_plain(item) for item in value]
    return f"{value:.10g}" if isinstance(value, float) else repr(value)


def _fits_first_hash(scenario: hb.Scenario) -> bool:
    """Whether every field that the first hash leaves out is as in the suite's scenarios."""
    network, radio = scenario.network, scenario.radio
    modalities = [(each.name, each.range) for each in network.modalities]
    usual = [[(b.name, radio.reach_m(b)) for b in radio.bands]] if radio else _SUITE_MODALITIES
    parts: tuple[Any, ...] = scenario, network, *network.modalities, *scenario.flows
    return (
        modalities in usual
        and (radio is None or radio.errors == hb.LinkBudget.errors)
        and network.positions is not None
        and network.device_ids == tuple(map(str, range(network.num_devices)))
        and all(flow.stop is None or flow.stop < scenario.slots for flow in scenario.flows)
        and all(
            _plain(getattr(part, each.name)) == _plain(each.default)
            for part in parts
            for each in fields(part)
            if each.name not in _OF_THE_FIRST_HASH[type(part)].split()
        )
    )


def _first_text(scenario: hb.Scenario) -> bytes:
    network = scenario.network
    flows = [(flow.rate, flow.start, flow.end(scenario.slots)) for flow in scenario.flows]
    arrays: tuple[Any, ...] = (
        *(network.positions, network.link_source, network.link_target, network.link_modality),
        *(network.link_rate, scenario.flow_source, scenario.flow_target, flows),
        [each.interference_radius for each in network.modalities],
    )
    numbers = b"".join(np.round(np.multiply(each, 1e6)).astype("<i8").tobytes() for each in arrays)
    rest = scenario.slots, scenario.seed, scenario.fading, scenario.fading_std, scenario.bias_period
    extensions: tuple[Any, ...] = scenario.dynamics, scenario.control_cost, scenario.radio
    energies = [each.energy for each in network.modalities]
    if scenario.has_deadlines or scenario.has_priorities or {*energies} != {1}:
        goals = [(flow.deadline, flow.priority) for flow in scenario.flows]
        extensions += goals, scenario.drop_late, energies
    # The first hash is older than the link budget's field `errors`.
    return numbers + repr(rest + extensions).replace(", errors='transmission'", "").encode()
