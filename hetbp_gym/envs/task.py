"""An environment's arguments, checked once and shared by all its faces."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from gymnasium import spaces

from hetbp_gym import checks
from hetbp_gym.envs.actions import STEERED, action_slices, offsets_of
from hetbp_gym.envs.capacity import Capacity
from hetbp_gym.envs.observations import observation_space
from hetbp_gym.envs.sources import GivenScenarios, RandomScenarios, as_scenario
from hetbp_gym.policies.policy import STAGES, Policy, check_controllable, plan_of
from hetbp_gym.policies.registry import get_policy
from hetbp_gym.rewards import RewardLike, as_reward
from hetbp_gym.scenario import limits
from hetbp_gym.scenario.scenario import Scenario
from hetbp_gym.scenario.seeds import TRAINING_SEEDS
from hetbp_gym.sim import arrays
from hetbp_gym.storage import PathLike

# The phase before which each control observes and acts.
_DECISION_PHASE = {
    "bias": arrays.ARRIVE,
    "modality": arrays.SWITCH,
    "routing": arrays.ROUTE,
    "scheduler": arrays.STEER,
}


class Task:
    """`HetMuNetEnv` documents the arguments."""

    def __init__(
        self,
        *,
        scenario: Scenario | PathLike | None = None,
        scenarios: Sequence[Scenario | PathLike] | None = None,
        reseed: bool = False,
        control: str | Sequence[str] = "scheduler",
        policy: Policy | str = "reference",
        slots_per_step: int | None = None,
        reward: RewardLike = "backlog",
        structure: bool = True,
        headroom: float = 1.0,
        **settings: Any,
    ) -> None:
        self.controls = _controls(control)
        chosen = get_policy(policy)
        check_controllable(chosen, self.controls)
        plan = plan_of(chosen)
        steered = (STEERED[name] for name in self.controls if name in STEERED)
        self.plan = replace(plan, steering=(*plan.steering, *steered))
        self.reward = as_reward(reward)
        if slots_per_step is not None:
            slots_per_step = checks.whole("slots_per_step", slots_per_step, 1, limits.MAX_SLOTS)
        self.slots_per_step = slots_per_step

        if scenario is not None and scenarios is not None:
            raise ValueError("give scenario= or scenarios=, not both")
        given = scenarios if scenario is None else [scenario]
        self.source: RandomScenarios | GivenScenarios = (
            RandomScenarios(**settings)
            if given is None
            else GivenScenarios(given, reseed, **settings)
        )
        self.capacity = capacity = Capacity.covering(
            self.source.capacities(self.plan), checks.number("headroom", headroom, 1, 100)
        )

        in_slot = [_DECISION_PHASE[name] for name in self.controls if name != "bias"]
        self.decision_phase = min(in_slot, default=arrays.ARRIVE)
        queues = capacity.subnodes * capacity.commodities
        self.action_slices = action_slices(self.controls, capacity.links, queues)
        self.offsets = offsets_of(self.action_slices, capacity)
        self.action_size = self.action_slices[self.controls[-1]].stop
        self.action_space = spaces.Box(-1.0, 1.0, (self.action_size,), np.float32)
        sees_queues = not {"modality", "routing"}.isdisjoint(self.controls)
        self.observation_space = observation_space(capacity, sees_queues, structure)

    def scenario_for(
        self, seed: int | None, rng: np.random.Generator, options: dict[str, Any] | None
    ) -> Scenario:
        """The scenario of a reset. Without a seed, `rng` gives one far from any typed by hand."""
        if options and options.get("scenario") is not None:
            scenario = as_scenario(options["scenario"])
        else:
            scenario = self.source.draw(
                int(rng.integers(*TRAINING_SEEDS)) if seed is None else seed
            )
        never_refreshed = scenario.bias_period is None and scenario.dynamics is None
        if self.controls == ("bias",) and self.slots_per_step and never_refreshed:
            # Each action then counts, and the reference's result is the same.
            return scenario.replace(bias_period=self.slots_per_step)
        return scenario


def _controls(control: str | Sequence[str]) -> tuple[str, ...]:
    names = control if isinstance(control, list | tuple | set) and control else [control]
    chosen = {checks.one_of("control", name, STAGES) for name in names}
    return tuple(stage for stage in STAGES if stage in chosen)
