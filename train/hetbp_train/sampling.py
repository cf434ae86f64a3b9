"""Pausing an episode in some of its slots, to look at a stage's inputs there."""

from collections.abc import Iterator, Sequence

import numpy as np

import hetbp_gym as hb
from hetbp_gym.checks import Array
from hetbp_gym.toolkit import PHASES, SPECS, Simulation, preview_schedule, start


def paused(
    scenario: hb.Scenario,
    policy: hb.Policy | str,
    control: str,
    count: int,
    rng: np.random.Generator | None = None,
) -> Iterator[Simulation]:
    """Run an episode, and yield it paused just before the stage `control` in `count` slots.

    The episode is cut into `count` equal intervals, and pauses in the middle of each, or at a
    random slot of each if `rng` is given. A stage that decides once pauses only in the first slot.
    """
    simulation, spec = start(scenario, policy, quiet=True), SPECS[control]
    shares = (np.arange(count) + (0.5 if rng is None else rng.random(count))) / count
    slots = [0] if spec.per_episode else np.unique((shares * scenario.slots).astype(int)).tolist()
    for slot in slots:
        simulation.run_to(slot * PHASES + spec.phase)
        yield simulation


def before_scheduling(scenario: hb.Scenario, count: int = 20) -> Iterator[Simulation]:
    """A run of the reference, paused with its offers made in `count` evenly spaced slots."""
    return paused(scenario, "reference", "scheduler", count)


def scheduled_weights(simulation: Simulation, stages: Sequence[hb.ModelStage]) -> Array:
    """The weight that plain LGS schedules in the coming slot, and then that each stage would."""
    offers = simulation.state.offers
    offering = slice(offers.size[0])
    weights, totals = offers.weight[offering].copy(), []
    for stage in (None, *stages):
        if stage is not None:
            stage.adjust(simulation)
        preview_schedule(simulation.handle)
        totals.append(weights[offers.scheduled[offering]].sum())
        offers.weight[offering] = weights
    return np.array(totals)
