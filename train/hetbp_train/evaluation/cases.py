"""The scenarios of an evaluation, and their seeds."""

import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import product
from pathlib import Path
from typing import Any

import hetbp_gym as hb
from hetbp_gym import checks
from hetbp_gym.storage import PathLike
from hetbp_gym.toolkit import TRAFFIC_KINDS, Settings, as_scenario, limits, to_dict
from hetbp_train.folders import FUNCTION
from hetbp_train.own_functions import OwnScenarios, own_scenarios
from hetbp_train.user_code import digest_of_bytes

# Together these keep every test seed below 2^40, where the seeds of training begin.
_MOST_SEED, _MOST_TOPOLOGIES, _MOST_FLOW_SETS = 99_999, 10_000, 1000
MOST_CASES = 1_000_000

GROUP_COLUMNS = ["scenario", "devices", "traffic", "rate"]
LABELS = [*GROUP_COLUMNS, "cluster", "topology_seed", "seed"]
RANDOM = "random"

Scenarios = (
    Sequence[hb.Scenario | PathLike]
    | Mapping[str, hb.Scenario | PathLike]
    | Callable[[int], hb.Scenario]
)


@dataclass(frozen=True)
class Case:
    """One scenario of an evaluation, on which every policy runs.

    Attributes:
        scenario: "random", or the name of a given scenario or a task.
        devices: The number of devices.
        traffic: The kind of traffic, or "given".
        rate: The arrival rate of every flow in packets per slot, if it is fixed.
        cluster: Cases with the same value are statistically dependent, as on one topology.
        topology_seed: The seed of a random network, if it differs from `seed`.
        seed: The scenario's seed.
        recipe: The given scenario, or further keywords for `random_scenario`.
        swept: The value of each swept setting, as the tables show it. `recipe` has the settings.
    """

    scenario: str
    devices: int
    traffic: str
    rate: float | None
    cluster: int
    topology_seed: int | None
    seed: int
    recipe: hb.Scenario | dict[str, Any] = field(repr=False)
    swept: Mapping[str, Any] = field(default_factory=dict)

    def labels(self) -> dict[str, Any]:
        """Return the columns that identify this case in the table of runs."""
        return {**{name: getattr(self, name) for name in LABELS}, **self.swept}

    @property
    def group(self) -> tuple[Any, ...]:
        """What the cases that are summarised together have in common."""
        return *(getattr(self, name) for name in GROUP_COLUMNS), *self.swept.values()

    @property
    def has_own_channel(self) -> bool:
        """Whether a function of the user's gives its rates, or decides what gets through."""
        settings = self.recipe if isinstance(self.recipe, dict) else vars(self.recipe)
        return any(settings.get(name) is not None for name in ("channel", "reception"))

    def build(self) -> hb.Scenario:
        """Generate the scenario, or give the given one this case's seed."""
        if isinstance(self.recipe, hb.Scenario):
            return self.recipe.replace(seed=self.seed)
        return hb.random_scenario(**self._keywords())

    def _keywords(self) -> dict[str, Any]:
        assert isinstance(self.recipe, dict)
        return {
            "num_devices": self.devices,
            "traffic": self.traffic,
            "rate": self.rate,
            "seed": self.seed,
            "topology_seed": self.topology_seed,
            **self.recipe,
        }

    def __str__(self) -> str:
        if isinstance(self.recipe, hb.Scenario):
            swept = "".join(f", {name}={value}" for name, value in self.swept.items())
            return f"{self.scenario} with seed {self.seed}{swept}"
        return f"random_scenario({', '.join(f'{k}={v!r}' for k, v in self._keywords().items())})"


def as_list(name: str, value: Any) -> list[Any]:
    """Return one value or several as a list, which must not be empty. `name` is for the error."""
    values = [value] if isinstance(value, str) or not hasattr(value, "__iter__") else list(value)
    if not values:
        raise ValueError(f"{name} must hold at least one value")
    return values


def random_cases(
    devices: Any = 30,
    traffic: Any = "mixed",
    rates: Any = None,
    topologies: int = 10,
    flow_sets: int = 10,
    seed: int = 0,
    **settings: Any,
) -> tuple[list[Case], dict[str, Any]]:
    """Return the cases of random scenarios, and the settings to record in the manifest."""
    for name, better in {"rate": "rates", "num_devices": "devices", "repeats": "flow_sets"}.items():
        if name in settings:
            raise ValueError(f"an evaluation on random scenarios takes {better}, not {name}")
    sizes = {checks.whole("devices", n, 2, limits.MAX_DEVICES) for n in as_list("devices", devices)}
    kinds = {checks.one_of("traffic", kind, TRAFFIC_KINDS) for kind in as_list("traffic", traffic)}
    loads: list[Any] = [None]
    if rates is not None:
        loads = sorted(
            {checks.number("a rate", r, 0, limits.MAX_RATE) for r in as_list("rates", rates)}
        )
    topologies = checks.whole("topologies", topologies, 1, _MOST_TOPOLOGIES)
    flow_sets = checks.whole("flow_sets", flow_sets, 1, _MOST_FLOW_SETS)
    seed = checks.whole("seed", seed, 0, _MOST_SEED)
    count = len(sizes) * len(kinds) * len(loads) * topologies * flow_sets
    checks.whole("the number of scenarios", count, 1, MOST_CASES)
    own = "devices traffic rates topologies flow_sets seed scenarios signalling workers scheduler"
    own += " metrics sweep"
    Settings.from_keywords(settings, own.split()).flow_count_range(min(sizes))

    cases = []
    # Loads vary fastest, so that `mcf-prob` can reuse its solution from one to the next.
    for size, kind, topology, flow_set, rate in product(
        sorted(sizes), sorted(kinds), range(topologies), range(flow_sets), loads
    ):
        topology_seed = seed * _MOST_TOPOLOGIES + topology
        case_seed = topology_seed * _MOST_FLOW_SETS + flow_set
        cases.append(Case(RANDOM, size, kind, rate, topology, topology_seed, case_seed, settings))
    description = {
        "devices": sorted(sizes),
        "traffic": sorted(kinds),
        "rates": loads,
        "topologies": topologies,
        "flow_sets": flow_sets,
        "seed": seed,
    }
    return cases, {**description, **plain(settings)}


def given_cases(
    scenarios: Scenarios, repeats: int = 10, **changes: Any
) -> tuple[list[Case], dict[str, Any]]:
    """Return the cases of the user's scenarios, and the settings to record in the manifest.

    Each scenario is used `repeats` times, with its own seed and the following ones.
    """
    repeats = checks.whole("repeats", repeats, 1, MOST_CASES)
    if function := own_scenarios(scenarios):
        return _drawn_cases(function, repeats, changes)
    if isinstance(scenarios, Mapping):
        named = list(scenarios.items())
    else:
        named = [
            (f"scenario-{index}" if isinstance(each, hb.Scenario) else Path(each).stem, each)
            for index, each in enumerate(as_list("scenarios", scenarios))
        ]
    checks.distinct("scenario", (name for name, _ in named))
    cases, digests = [], {}
    for name, entry in named:
        scenario = as_scenario(entry).replace(**changes)
        digests[name] = _digest(scenario)
        labels = name, scenario.num_devices, "given", None
        cases += [Case(*labels, i, None, scenario.seed + i, scenario) for i in range(repeats)]
    return cases, {"scenarios": digests, "repeats": repeats}


def _digest(scenario: hb.Scenario) -> str:
    return digest_of_bytes(json.dumps(to_dict(scenario)).encode())


def distinct_digests(function: OwnScenarios, drawn: list[hb.Scenario]) -> list[str]:
    """Return a digest of each scenario that `function` gave, and refuse any duplicate."""
    digests = [*map(_digest, drawn)]
    if len(set(digests)) < len(digests):
        raise ValueError(
            f"{function.name} gives one scenario for several seeds, so intervals would mean nothing"
        )
    return digests


def _drawn_cases(
    function: OwnScenarios, repeats: int, changes: dict[str, Any]
) -> tuple[list[Case], dict[str, Any]]:
    """Return the cases that a user's function gives for the seeds from 0, and their settings."""
    drawn = [function.draw(seed).replace(**changes) for seed in range(repeats)]
    digest = digest_of_bytes(repr(distinct_digests(function, drawn)).encode())
    name = function.name.strip("<>")
    cases = [
        Case(name, each.num_devices, "given", None, index, None, each.seed, each)
        for index, each in enumerate(drawn)
    ]
    return cases, {"scenarios": {name: digest}, "repeats": repeats}


def plain(settings: dict[str, Any]) -> dict[str, Any]:
    """Convert `settings` to JSON values. An object becomes its repr, a function a placeholder."""
    return json.loads(json.dumps(settings, default=_described))


def _described(value: Any) -> str:
    return FUNCTION if callable(value) else repr(value)
