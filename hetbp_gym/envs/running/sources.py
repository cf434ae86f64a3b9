"""The three sources of an environment's scenarios: the generator, a list, and a user's function.

Each has `draw` for the scenario of a seed, `capacities` for the room that its scenarios need, and
`changed` for a copy with other settings.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from numbers import Integral
from typing import Any

from hetbp_gym import checks
from hetbp_gym.envs.views.capacity import Capacity
from hetbp_gym.scenario import limits, seeds
from hetbp_gym.scenario.generator import TRAFFIC_KINDS, Settings, random_scenario
from hetbp_gym.scenario.scenario import Scenario
from hetbp_gym.scenario.seeds import Stream
from hetbp_gym.sim.driver.plan import Plan
from hetbp_gym.storage import PathLike

_SEEDS = ("topology_seed", "flow_seed")
SETTINGS = ("num_devices", "traffic", *_SEEDS, *Settings.__dataclass_fields__)
_SAMPLE, _BEYOND_THE_SAMPLE = 16, 2.0


class RandomScenarios:
    """Scenarios from `random_scenario`, with a choice of sizes and kinds of traffic."""

    def __init__(
        self,
        num_devices: int | Sequence[int] = 30,
        traffic: str | Sequence[str] = "mixed",
        **settings: Any,
    ) -> None:
        self.sizes = sizes_of(num_devices)
        kinds = traffic if isinstance(traffic, list | tuple) and traffic else [traffic]
        self.kinds = [checks.one_of("traffic", kind, TRAFFIC_KINDS) for kind in kinds]
        self.settings = settings
        self.checked = Settings.from_keywords(
            {name: value for name, value in settings.items() if name not in _SEEDS}
        )
        self.checked.flow_count_range(min(self.sizes))

    def changed(self, changes: dict[str, Any]) -> "RandomScenarios":
        """Return a copy with some settings of the generator replaced."""
        given = {"num_devices": self.sizes, "traffic": self.kinds, **self.settings}
        return RandomScenarios(**given | changes)

    def capacities(self, plan: Plan) -> Iterator[Capacity]:
        """Yield the room that random networks of these sizes need."""
        sizes = self.sizes if self.checked.is_papers else [max(self.sizes)]
        return (Capacity.for_generator(size, self.checked) for size in sizes)

    def draw(self, seed: int) -> Scenario:
        """Return the scenario of `seed`, which also chooses its size and its kind of traffic."""
        rng = seeds.generator(seed, Stream.EPISODE)
        size = self.sizes[rng.integers(len(self.sizes))]
        kind = self.kinds[rng.integers(len(self.kinds))]
        return random_scenario(size, kind, seed, **self.settings)


def sizes_of(num_devices: Any) -> list[int]:
    """Expand a size, a `(low, high)` tuple or a list into a checked list of sizes."""

    def checked(size: object) -> int:
        return checks.whole("num_devices", size, 2, limits.MAX_DEVICES)

    if isinstance(num_devices, tuple) and len(num_devices) == 2:
        low, high = map(checked, num_devices)
        return list(range(low, checks.whole("the high end of num_devices", high, low) + 1))
    if isinstance(num_devices, Integral | str) or not hasattr(num_devices, "__len__"):
        return [checked(num_devices)]
    if len(num_devices) == 0:
        raise ValueError("num_devices must hold at least one size")
    return [checked(size) for size in num_devices]


class GivenScenarios:
    """A list of scenarios. Seed s picks entry s modulo its length."""

    def __init__(
        self, scenarios: Sequence[Scenario | PathLike], reseed: bool, **changes: Any
    ) -> None:
        if isinstance(scenarios, str | Scenario) or len(scenarios) == 0:
            raise ValueError(
                "scenarios must be a list of one or more, or a function of a seed; for one, use "
                "scenario="
            )
        self.scenarios = [as_scenario(scenario).replace(**changes) for scenario in scenarios]
        self.reseed = reseed

    def changed(self, changes: dict[str, Any]) -> "GivenScenarios":
        """Return a copy with some fields replaced in every scenario."""
        return GivenScenarios(self.scenarios, self.reseed, **changes)

    def capacities(self, plan: Plan) -> Iterator[Capacity]:
        """Yield the room that each scenario needs under the policy's `plan`."""
        return (Capacity.for_scenario(each, plan.graph(each.network)) for each in self.scenarios)

    def draw(self, seed: int, turn: int | None = None) -> Scenario:
        """Return the entry that `turn` picks, or else `seed`, and apply `reseed` to it."""
        scenario = self.scenarios[(seed if turn is None else turn) % len(self.scenarios)]
        return scenario.replace(seed=seed) if self.reseed else scenario


class DrawnScenarios:
    """Scenarios from a user's function of a seed. `most_devices` reserves room for later sizes."""

    def __init__(
        self,
        function: Callable[[int], Scenario],
        reseed: bool,
        most_devices: int = 0,
        /,
        **changes: Any,
    ) -> None:
        self.function, self.reseed, self.changes = function, reseed, changes
        self.most_devices = most_devices

    def changed(self, changes: dict[str, Any]) -> "DrawnScenarios":
        """Return a copy that replaces further fields in each scenario that it draws."""
        Scenario.check_settable(changes)
        changes = self.changes | changes
        return DrawnScenarios(self.function, self.reseed, self.most_devices, **changes)

    def capacities(self, plan: Plan) -> Iterator[Capacity]:
        """Yield the room that a sample of the scenarios needs, doubled if their sizes vary."""
        sample = (self.draw(seeds.TRAINING_SEEDS[0] + index) for index in range(_SAMPLE))
        used = {Capacity.for_scenario(each, plan.graph(each.network)) for each in sample}
        most = Capacity.covering(used)
        devices = max(most.devices, self.most_devices)
        if len(used) > 1 or devices > most.devices:
            growth = _BEYOND_THE_SAMPLE * devices / most.devices
            most = Capacity.covering([most], growth)._replace(
                devices=devices,
                commodities=min(math.ceil(growth * most.commodities), devices),
                degree=math.ceil(_BEYOND_THE_SAMPLE * most.degree),
            )
        yield most

    def draw(self, seed: int) -> Scenario:
        """Call the user's function, and apply `changes` and `reseed` to its scenario."""
        scenario = self.function(seed)
        checks.of_type("what scenarios= returns", scenario, Scenario)
        changes = self.changes | ({"seed": seed} if self.reseed else {})
        return scenario.replace(**changes) if changes else scenario


Source = RandomScenarios | GivenScenarios | DrawnScenarios


def source_of(given: Any, reseed: bool, settings: dict[str, Any]) -> Source:
    """Choose the source for `given`, which is None, a list of scenarios or a function."""
    if given is None:
        return RandomScenarios(**settings)
    if not callable(given):
        return GivenScenarios(given, reseed, **settings)
    changes = dict(settings)
    most = max(sizes_of(changes.pop("num_devices"))) if "num_devices" in changes else 0
    return DrawnScenarios(given, reseed, most).changed(changes)


def as_scenario(scenario: Scenario | PathLike) -> Scenario:
    """Return a scenario as it is, or load it from a path."""
    if isinstance(scenario, Scenario):
        return scenario
    if isinstance(scenario, str) or hasattr(scenario, "__fspath__"):
        from hetbp_gym.scenario.loading import load_scenario

        return load_scenario(scenario)
    raise ValueError(f"expected a Scenario or the path of a scenario file, not {scenario!r:.60}")


class PortableSpec:
    """A mixin that keeps the meaning of `env.spec` when it is stored as JSON.

    JSON would turn a `(low, high)` tuple into a list of two sizes, so the spec lists every size.
    """

    _spec: Any = None

    @property
    def spec(self) -> Any:
        """Gymnasium's record of how the environment was made, with a range of sizes as a list."""
        return self._spec

    @spec.setter
    def spec(self, spec: Any) -> None:
        if spec is not None and isinstance(sizes := spec.kwargs.get("num_devices"), tuple | range):
            spec.kwargs = {**spec.kwargs, "num_devices": sizes_of(sizes)}
        self._spec = spec
