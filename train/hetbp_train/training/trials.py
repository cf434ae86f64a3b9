"""The scenarios that training sees, and the loss of a model on one of them."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

import hetbp_gym as hb
from hetbp_agents.model import Model
from hetbp_gym import toolkit
from hetbp_gym.checks import Array
from hetbp_gym.measures import MEASURES
from hetbp_gym.toolkit import PHASES, SPECS, TRAINING_SEEDS, Simulation
from hetbp_train import user_files
from hetbp_train.own_functions import OwnFunction, OwnScenarios
from hetbp_train.training.config import CROWDED, Config
from hetbp_train.training.objectives import OWN, Family

FIRST_VALIDATION_SEED = 2 * TRAINING_SEEDS[1]
_FIRST_FINAL_SEED = 2 * FIRST_VALIDATION_SEED
_TEST_DEVICES = 100
_SCENARIOS_FOR_SCALES = 12

# Heavy traffic costs more to simulate and is less noisy, so it gets one trial in three.
_BOTH = ("delay", "delay", "goodput")
_SLOTS_PER_MWIS_TRIAL = 20


class Trial(NamedTuple):
    """One scenario, judged by one measure."""

    config: Config
    measure: str
    seed: int
    slots: int
    family: int = 0  # among `config.tasks`, if there are any
    step: int | None = None  # the step that a curriculum is told; None means the run's last

    @property
    def devices(self) -> int:
        """The number of devices that this trial asks of a random scenario or a task."""
        config = self.config
        return (config.tasks and config.tasks[self.family].devices) or config.devices

    def scenario(self) -> hb.Scenario:
        """Build the trial's scenario, from a task, the user's scenarios or the generator."""
        config = self.config
        if config.tasks:
            return self._of_family(config.tasks[self.family])
        if isinstance(config.scenarios, OwnScenarios):
            return config.scenarios.draw(
                self.seed, config.steps if self.step is None else self.step
            )
        if config.scenarios:
            given = scenario_file(config.scenarios[self.seed % len(config.scenarios)])
            return given.replace(seed=self.seed)
        settings = {**config.generator, "slots": self.slots}
        if self.measure != "goodput":
            return hb.random_scenario(config.devices, "mixed", self.seed, **settings)
        low, high = sorted(config.heavy_rates)
        settings["rate"] = np.random.default_rng(self.seed).uniform(low, high)
        return hb.random_scenario(config.devices, "streaming", self.seed, **settings)

    def value(self, result: hb.Result) -> float:
        """Return the trial's measure of `result`. A built-in one is kept positive, for its log."""
        if isinstance(self.config.objective, OwnFunction):
            return self.config.objective.number(result)
        value = getattr(result, self.measure)
        return 1.0 if math.isnan(value) else max(value, 1e-6)

    def _of_family(self, family: Family) -> hb.Scenario:
        size = {"num_devices": self.devices, "slots": self.slots}
        scenario = hb.TASKS[family.task].scenario(self.seed, **size | family.settings)
        load = np.exp(np.random.default_rng(self.seed).uniform(*np.log(sorted(family.load))))
        return scenario.replace(flows=[replace(f, rate=f.rate * load) for f in scenario.flows])


def scenario_file(path: str) -> hb.Scenario:
    """Load a scenario file, only once in each command."""
    return user_files.once(("scenario", path), lambda: hb.load_scenario(path))


def _measures(config: Config) -> Sequence[str]:
    """Return the measures that successive trials take in turn."""
    if not isinstance(config.objective, str):
        return [OWN] * (len(config.tasks) or 1)
    of_tasks = [each.measure or hb.TASKS[each.task].measure for each in config.tasks]
    return of_tasks or (_BOTH if config.objective == "both" else [config.objective])


def _trial(config: Config, turn: int, seed: int, slots: int) -> Trial:
    measures = _measures(config)
    turn %= len(measures)
    return Trial(config, measures[turn], seed, slots, turn if config.tasks else 0)


def training_trials(config: Config, count: int, rng: np.random.Generator) -> list[Trial]:
    """Draw `count` trials with new training seeds."""
    seeds = rng.integers(*TRAINING_SEEDS, count).tolist()
    first = int(rng.integers(len(_measures(config))))
    trials = [_trial(config, first + index, seed, config.slots) for index, seed in enumerate(seeds)]
    return [each._replace(step=getattr(config.scenarios, "step", None)) for each in trials]


def validation_trials(config: Config) -> list[Trial]:
    """Return the validation trials, whose seeds are the same in every run."""
    return [
        _trial(config, index, FIRST_VALIDATION_SEED + index, config.validation_slots)
        for index in range(config.validation_scenarios)
    ]


def scale_scenarios(config: Config, at_least: int = 0) -> list[hb.Scenario]:
    """Return the training scenarios on which the features' means and scales are measured."""
    count = max(_SCENARIOS_FOR_SCALES, at_least)
    trials = training_trials(config, count, np.random.default_rng(config.seed))
    return [trial._replace(step=None).scenario() for trial in trials]


def final_trials(config: Config) -> list[Trial]:
    """Return the trials of the final comparison, whose seeds are the same in every run."""
    sizes = [config.final_devices or hb.TASKS[f.task].settings["num_devices"] for f in config.tasks]
    changes = {
        "devices": config.final_devices or _TEST_DEVICES,
        "tasks": [
            f.model_copy(update={"devices": n}) for f, n in zip(config.tasks, sizes, strict=True)
        ],
        "generator": {} if config.generator in CROWDED else config.generator,
    }
    final, first = config.model_copy(update=changes), _FIRST_FINAL_SEED
    count = config.final_scenarios or math.ceil(1.5 * config.validation_scenarios)
    return [_trial(final, index, first + index, config.final_slots) for index in range(count)]


def loss_weight(config: Config, measure: str) -> float:
    """The loss is the sum over measures of this times the measure's logarithm."""
    if measure == OWN:  # which counts as it is, since it may be 0 or negative
        return 1.0
    if measure == "mwis":  # the weight of schedules, which no result holds
        return -1.0
    return -MEASURES[measure].better * (config.goodput_weight if measure == "goodput" else 1.0)


def trial_weight(config: Config, measure: str) -> float:
    """The loss's weight, over the share of trials that have this measure."""
    measures = _measures(config)
    share = 1.0 if config.tasks else measures.count(measure) / len(measures)
    return loss_weight(config, measure) / share


def measure_models(trial: Trial, models: Sequence[Any]) -> list[float]:
    """The trial's measure for each model."""
    scenario = trial.scenario()
    if trial.measure == "mwis":
        return _weight_ratios(scenario, models)
    return [measure_policy(model.policy(), [scenario], [trial])[0] for model in models]


def measure_trials(trials: Sequence[Trial], model: Any) -> list[float]:
    """One model's measure on each trial; the reference's if `model` is None."""
    if trials[0].measure == "mwis":
        return [measure_models(trial, [model])[0] if model else 1.0 for trial in trials]
    scenarios = [each.scenario() for each in trials]
    return measure_policy(model.policy() if model else hb.Policy(), scenarios, trials)


def measure_policy(
    policy: hb.Policy, scenarios: Sequence[hb.Scenario], trials: Sequence[Trial]
) -> list[float]:
    """Run `policy` on the scenarios in a batch, and return the matching trial's value of each."""
    results = (each.result() for each in toolkit.run_side_by_side(scenarios, policy, quiet=True))
    return [*map(Trial.value, trials, results)]


def in_groups(items: Any, size: int) -> list[Any]:
    """Cut a sequence into consecutive slices of at most `size` items."""
    return [items[first : first + size] for first in range(0, len(items), size)]


def paused(
    scenario: hb.Scenario,
    policy: hb.Policy,
    control: str,
    count: int,
    rng: np.random.Generator | None = None,
) -> Iterator[Simulation]:
    """Run an episode, and yield it paused just before the stage `control` in `count` slots.

    The episode is cut into `count` equal intervals, and pauses in the middle of each, or at a
    random slot of each if `rng` is given. For the bias, it pauses only in the first slot.
    """
    simulation = toolkit.start(scenario, policy, quiet=True)
    shares = (np.arange(count) + (0.5 if rng is None else rng.random(count))) / count
    slots = [0] if control == "bias" else np.unique((shares * scenario.slots).astype(int)).tolist()
    for slot in slots:
        simulation.run_to(slot * PHASES + SPECS[control].phase)
        yield simulation


def before_scheduling(
    scenario: hb.Scenario, count: int = _SLOTS_PER_MWIS_TRIAL
) -> Iterator[Simulation]:
    """A run of the reference, paused with its offers made in `count` evenly spaced slots."""
    return paused(scenario, hb.Policy(), "scheduler", count)


def _weight_ratios(scenario: hb.Scenario, models: Sequence[Model]) -> list[float]:
    """The mean weight of each model's schedule over that of LGS, on slots of the reference."""
    stages = [model.stage("scheduler") for model in models]
    ratios = []
    for simulation in before_scheduling(scenario):
        totals = scheduled_weights(simulation, stages)
        if totals[0] > 0:
            ratios.append(totals[1:] / totals[0])
    return np.mean(ratios or [np.ones(len(models))], axis=0).clip(1e-6).tolist()


def scheduled_weights(simulation: Simulation, stages: Sequence[hb.ModelStage]) -> Array:
    """The weight that plain LGS schedules in the coming slot, and then that each stage would."""
    offers = simulation.state.offers
    offering = slice(offers.size[0])
    weights, totals = offers.weight[offering].copy(), []
    for stage in (None, *stages):
        if stage is not None:
            stage.adjust(simulation)
        toolkit.preview_schedule(simulation.handle)
        totals.append(weights[offers.scheduled[offering]].sum())
        offers.weight[offering] = weights
    return np.array(totals)
