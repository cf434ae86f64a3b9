"""The evaluation cases of training, validation and the final comparison, and running on them."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

import hetbp_gym as hb
from hetbp_agents.model import Model
from hetbp_gym.toolkit import TRAINING_SEEDS
from hetbp_train import user_files
from hetbp_train.own_functions import OwnScenarios
from hetbp_train.training.config import Config, ModuleConfig
from hetbp_train.training.objectives import Family, Groups
from hetbp_train.training.presets import PRESETS

FIRST_VALIDATION_SEED = 2 * TRAINING_SEEDS[1]
_FIRST_FINAL_SEED = 2 * FIRST_VALIDATION_SEED
_TEST_DEVICES = 100
_SCENARIOS_FOR_SCALES = 12


class Case(NamedTuple):
    """One scenario, judged by one measure."""

    config: Config
    measure: str
    seed: int
    slots: int
    family: int = 0  # among `config.tasks`, if there are any
    step: int | None = None  # the step that a curriculum is told; None means the run's last

    @property
    def devices(self) -> int:
        """The number of devices that this case asks of a random scenario or a task."""
        config = self.config
        return (config.tasks and config.tasks[self.family].devices) or config.devices

    @property
    def weight(self) -> float:
        """The weight of its measure in the loss, over the share of the cases with that measure."""
        loss = self.config.loss
        share = 1.0 if self.config.tasks else loss.measures.count(self.measure) / len(loss.measures)
        return loss.weight(self.measure) / share

    def scenario(self) -> hb.Scenario:
        """Build the case's scenario, from a task, the user's scenarios or the generator."""
        config = self.config
        if config.tasks:
            return self._of_family(config.tasks[self.family])
        if isinstance(config.scenarios, OwnScenarios):
            step = config.steps if self.step is None else self.step
            return config.scenarios.draw(self.seed, step)
        if config.scenarios:
            given = scenario_file(config.scenarios[self.seed % len(config.scenarios)])
            return given.replace(seed=self.seed)
        settings = {**config.generator, "slots": self.slots}
        if self.measure != "goodput":
            return hb.random_scenario(config.devices, "mixed", self.seed, **settings)
        low, high = sorted(config.heavy_rates)
        settings["rate"] = np.random.default_rng(self.seed).uniform(low, high)
        return hb.random_scenario(config.devices, "streaming", self.seed, **settings)

    def _of_family(self, family: Family) -> hb.Scenario:
        size = {"num_devices": self.devices, "slots": self.slots}
        scenario = hb.TASKS[family.task].scenario(self.seed, **size | family.settings)
        rng = np.random.default_rng(self.seed)
        load = np.exp(rng.uniform(*np.log(sorted(family.load))))
        return scenario.replace(flows=[replace(f, rate=f.rate * load) for f in scenario.flows])


def scenario_file(path: str) -> hb.Scenario:
    """Load a scenario file, only once in each command."""
    return user_files.once(("scenario", path), lambda: hb.load_scenario(path))


def _case(config: Config, turn: int, seed: int, slots: int) -> Case:
    measures = config.loss.measures
    turn %= len(measures)
    return Case(config, measures[turn], seed, slots, turn if config.tasks else 0)


def training_cases(config: Config, count: int, rng: np.random.Generator) -> list[Case]:
    """Draw `count` cases with new training seeds."""
    seeds = rng.integers(*TRAINING_SEEDS, count).tolist()
    first = int(rng.integers(len(config.loss.measures)))
    cases = [_case(config, first + index, seed, config.slots) for index, seed in enumerate(seeds)]
    return [each._replace(step=getattr(config.scenarios, "step", None)) for each in cases]


def validation_cases(config: Config, spare: int = 0) -> list[Case]:
    """Return the validation cases, and `spare` more. Their seeds are the same in every run."""
    indices = range(config.validation_scenarios + spare)
    config = config.model_copy(update={"devices": config.validation_devices or config.devices})
    return [_case(config, n, FIRST_VALIDATION_SEED + n, config.validation_slots) for n in indices]


def scale_scenarios(config: Config, at_least: int = 0) -> list[hb.Scenario]:
    """Return the training scenarios on which the features' means and scales are measured."""
    count = max(_SCENARIOS_FOR_SCALES, at_least)
    cases = training_cases(config, count, np.random.default_rng(config.seed))
    return [case._replace(step=None).scenario() for case in cases]


def final_cases(config: ModuleConfig) -> list[Case]:
    """Return the cases of the final comparison, whose seeds are the same in every run."""
    tasks = []
    for family in config.tasks:
        devices = config.final_devices or hb.TASKS[family.task].settings["num_devices"]
        tasks.append(family.model_copy(update={"devices": devices}))
    changes = {"devices": config.final_devices or _TEST_DEVICES, "tasks": tasks}
    if any(config.generator == each.get("generator") for each in PRESETS["defaults"]):
        changes["generator"] = {}  # the paper's traffic, in place of the presets' stronger bursts
    final = config.model_copy(update=changes)
    count = config.final_scenarios or math.ceil(1.5 * config.validation_scenarios)
    return [_case(final, n, _FIRST_FINAL_SEED + n, config.final_slots) for n in range(count)]


def by_family(cases: Sequence[Case]) -> Groups:
    """Return, for each measure, a list of the cases' indices for each family of tasks."""
    places: dict[str, dict[int, list[int]]] = {}
    for place, case in enumerate(cases):
        places.setdefault(case.measure, {}).setdefault(case.family, []).append(place)
    return {measure: list(families.values()) for measure, families in places.items()}


def size_of(cases: Sequence[Case]) -> int:
    """Return a number to which the time of running the cases is roughly proportional."""
    return sum(case.devices * case.slots for case in cases)


def measure_cases(cases: Sequence[Case], model: Model | None) -> list[float]:
    """Return one model's measure on each case, or the reference's if `model` is None."""
    scenarios = [case.scenario() for case in cases]
    policy = model.policy() if model else hb.Policy()
    return cases[0].config.loss.measure(policy, scenarios, [case.measure for case in cases])


def in_groups(items: Any, size: int) -> list[Any]:
    """Cut a sequence into consecutive slices of at most `size` items."""
    return [items[first : first + size] for first in range(0, len(items), size)]
