"""The one place that checks and interprets the arguments of all the environments."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from hetbp_gym import checks
from hetbp_gym.checks import Array
from hetbp_gym.envs.running import callers
from hetbp_gym.envs.running.sources import SETTINGS, GivenScenarios, as_scenario, source_of
from hetbp_gym.envs.task import Purpose
from hetbp_gym.envs.views.base import View
from hetbp_gym.envs.views.capacity import Capacity
from hetbp_gym.envs.views.graph import GraphView
from hetbp_gym.envs.views.padded import PaddedView
from hetbp_gym.envs.views.rows import DeviceView, SummaryView
from hetbp_gym.features.catalogue import Choice
from hetbp_gym.features.stage_specs import JOINED, SPECS, steered_by
from hetbp_gym.features.stage_view import StageView
from hetbp_gym.policies.policy import Policy, check_controllable, plan_of
from hetbp_gym.policies.registry import get_policy
from hetbp_gym.rewards import LinkRewardLike, RewardLike, as_reward, link_progress
from hetbp_gym.scenario import limits
from hetbp_gym.scenario.scenario import Scenario
from hetbp_gym.scenario.seeds import TRAINING_SEEDS
from hetbp_gym.sim.data import layout
from hetbp_gym.storage import PathLike

_ACTIONS = ("continuous", "discrete", "coefficients")


class SeedWarning(UserWarning):
    """Stable-Baselines3 is about to train on a scenario that an evaluation may use.

    An algorithm such as `PPO(seed=0)` passes its seed to the environment's first reset, and small
    seeds are test seeds. Make the environment with `training=True` to avoid this.
    """


class _FrameskipError(ValueError, TypeError):
    """The error for the argument `frameskip`, which TorchRL passes to every environment.

    TorchRL retries without it, and repeats actions by itself, only after a `TypeError` that has
    Python's own wording for an unexpected keyword.
    """


class Setup:
    """An environment's checked arguments, with the view, spaces and scenarios that they imply.

    `HetMuNetEnv` documents the keyword arguments. `per_device` is the number of offers that each
    agent sees under the multi-agent compact view, and otherwise None.
    """

    def __init__(
        self,
        per_device: int | None = None,
        /,
        *,
        scenario: Scenario | PathLike | None = None,
        scenarios: Sequence[Scenario | PathLike] | Callable[[int], Scenario] | None = None,
        reseed: bool = False,
        shuffle: bool = True,
        control: str | Sequence[str] = "scheduler",
        policy: Policy | str = "reference",
        slots_per_step: int | None = None,
        reward: RewardLike = "backlog",
        link_rewards: LinkRewardLike = False,
        terminate: bool = False,
        view: str = "padded",
        features: Choice = None,
        rivals: int | None = None,
        interferers: int = 0,
        hetero: bool = False,
        actions: str = "continuous",
        training: bool = False,
        structure: bool = True,
        headroom: float = 1.0,
        constant_info: bool | None = None,
        **settings: Any,
    ) -> None:
        known = (*SETTINGS, *ARGUMENTS, "render_mode", "scenario")
        if "frameskip" in settings:
            raise _FrameskipError(
                f"{checks.unknown('setting', 'frameskip', known)} The environment got an "
                "unexpected keyword argument 'frameskip'; to hold an action, use slots_per_step"
            )
        if scenario is None and scenarios is None:
            for name in settings.keys() - {*SETTINGS, "devices"}:
                raise checks.unknown("setting", name, known)
        checks.of_type("constant_info", constant_info, bool, None)
        checks.of_type("terminate", terminate, bool)
        checks.of_type("hetero", hetero, bool)
        self.constant_info, self.terminate = constant_info, terminate
        self.controls = _controls(control)
        chosen = get_policy(policy)
        if "joint" in self.controls and isinstance(chosen.joint, str):
            chosen = replace(chosen, joint="greedy")
        self.policy = chosen
        check_controllable(chosen, self.controls)
        plan = plan_of(chosen)
        self.plan = replace(plan, steering=(*plan.steering, *steered_by(self.controls)))
        self.reward, self.training = as_reward(reward), training
        if slots_per_step is not None:
            slots_per_step = checks.whole("slots_per_step", slots_per_step, 1, limits.MAX_SLOTS)
        self.slots_per_step = slots_per_step

        if scenario is not None and scenarios is not None:
            raise ValueError("give scenario= or scenarios=, not both")
        given = scenarios if scenario is None else [scenario]
        self.source = source_of(given, reseed, settings)
        checks.of_type("shuffle", shuffle, bool)
        if not (shuffle or isinstance(self.source, GivenScenarios)):
            raise ValueError("shuffle=False runs a list in order, so give one as scenarios=")
        # Under shuffle=False, each environment's next entry of the list.
        self._turns: tuple[int, ...] | None = None if shuffle else (0,)
        headroom = checks.number("headroom", headroom, 1, 100)
        self.capacity = Capacity.covering(self.source.capacities(self.plan), headroom)

        in_slot = [SPECS[name].observed for name in self.controls if name != "bias"]
        self.decision_phase = min(in_slot, default=layout.ARRIVE)
        self.discrete = checks.one_of("kind of actions", actions, _ACTIONS) == "discrete"
        self.coefficients = actions == "coefficients"
        graph = {"rivals": rivals, "interferers": interferers or None, "hetero": hetero or None}
        graph = {name: value for name, value in graph.items() if value is not None}
        self.view = self._view(view, structure, features, graph, per_device)
        self.link_reward = self._link_reward(link_rewards)
        self.plan = replace(self.plan, keeps_outcomes=self.link_reward is not None)
        self.repeats_actions = self.view.acts_in_each_slot and self.controls != ("bias",)
        self.observation_space: Any = self.view.observation_space
        self.action_space: Any = self.view.action_space(self.discrete)
        # Stable-Baselines3 gives `GnnPolicy` only the spaces, so record the stage on one of them.
        vars(self.action_space)["hetbp"] = Purpose(self.controls, self.view.stage)

    def _view(
        self,
        name: str,
        structure: bool,
        features: Choice,
        graph: dict[str, Any],
        offers: int | None,
    ) -> View:
        checks.one_of("view", name, ("padded", "graph", "compact"))
        if self.coefficients and name != "compact":
            raise ValueError("actions='coefficients' goes with view='compact'")
        if graph and name != "graph":
            raise ValueError(f"{next(iter(graph))}= goes with view='graph'")
        if name == "padded":
            if features is not None:
                raise ValueError("features= goes with view='graph' or view='compact'")
            return PaddedView(self.controls, self.capacity, structure)
        if len(self.controls) > 1:
            raise ValueError(
                f"view={name!r} takes one controlled stage; set the others with policy="
            )
        if self.plan.routes is not None and self.controls != ("power",):
            raise ValueError(
                f"view={name!r} needs pressures, but this policy forwards by a routing table"
            )
        if self.plan.is_joint and self.controls[0] in JOINED:
            raise ValueError(
                f"this policy uses joint control, so view={name!r} works only under control='joint'"
            )
        stage = StageView(self.controls[0], features, per_device=offers, **graph)
        if stage.per_commodity:
            raise ValueError(
                "an environment's action has one weight for each link, so its bias takes no "
                "feature of a commodity. Use a ModelStage, or hetbp train with the method es"
            )
        if name == "compact" and offers is None:
            return SummaryView(stage)
        if (self.slots_per_step or 1) > 1 and self.controls != ("bias",) and not self.coefficients:
            raise ValueError(
                "the nodes of this view change in each slot, so an action for them cannot be held. "
                "For slots_per_step, use view='compact' with actions='coefficients'"
            )
        if offers is None:
            return GraphView(stage, self.capacity)
        return DeviceView(stage, self.coefficients)

    def _link_reward(self, given: LinkRewardLike) -> Callable[..., Any] | None:
        if given is False:
            return None
        if given is not True and not callable(given):
            raise ValueError(f"link_rewards must be True, False or a function, not {given!r:.60}")
        if not {*self.controls} <= {"scheduler", "power"}:
            raise ValueError(
                "link_rewards rewards offers, so control must be the scheduler or power"
            )
        if self.coefficients or isinstance(self.view, SummaryView):
            raise ValueError("link_rewards needs an action with an entry for each link or offer")
        if (self.slots_per_step or 1) > 1:
            raise ValueError("link_rewards rewards one slot's offers, so leave out slots_per_step")
        return link_progress if given is True else given

    def store(self, action: object, buffer: Array) -> None:
        """Check an action, and write it to `buffer` as a continuous float32 action."""
        self.view.store(action, self.discrete, buffer)

    def share_turns(self, num_envs: int) -> None:
        """Under `shuffle=False`, deal the list out among the environments of a vector."""
        if self._turns is None or not isinstance(self.source, GivenScenarios):
            return
        self._turns = tuple(range(num_envs))
        if (count := len(self.source.scenarios)) % num_envs:
            warnings.warn(
                f"{num_envs} environments cannot share {count} scenarios evenly, so successive "
                "evaluations may not see the same ones. Let num_envs divide their number",
                stacklevel=4,
            )

    def scenario_for(
        self,
        seed: int | None,
        rng: np.random.Generator,
        options: dict[str, Any] | None,
        env: int = 0,
    ) -> Scenario:
        """Return the scenario of a reset. Without a seed, `rng` draws a training seed.

        `env` is the environment's index in a vector.
        """
        options, known = options or {}, ("scenario", *SETTINGS)
        # PettingZoo's API test passes the key "options".
        for name in options.keys() - {*known, "reset_mask", "options"}:
            warnings.warn(f"{checks.unknown('option', name, known)} It has no effect", stacklevel=3)
        changes = {name: value for name, value in options.items() if name in SETTINGS}
        if options.get("scenario") is not None:
            scenario = as_scenario(options["scenario"])
            scenario = scenario.replace(**changes) if changes else scenario
        else:
            drawn = int(rng.integers(*TRAINING_SEEDS)) if seed is None else self._own_seed(seed)
            source = self.source.changed(changes) if changes else self.source
            if self._turns is not None and isinstance(source, GivenScenarios):
                turns = list(self._turns)
                turn = turns[env] if seed is None else env
                scenario, turns[env] = source.draw(drawn, turn), turn + len(turns)
                self._turns = tuple(turns)  # replaced whole, since a fork shares the old one
            else:
                scenario = source.draw(drawn)
        return self.prepared(scenario)

    def has_constant_info(self) -> bool:
        """Whether `info` has every key at every step; by default, only if a library needs that."""
        if self.constant_info is not None:
            return self.constant_info
        return isinstance(self.view, DeviceView) or callers.is_minari_recording()

    def _own_seed(self, seed: int) -> int:
        """Map a user's seed to a training seed, or warn if a learner is given a test seed."""
        first, end = TRAINING_SEEDS
        if self.training:
            return first + seed % (end - first)
        # Warn only inside `learn`, since any other reset may well be part of an evaluation.
        draws_scenarios = not isinstance(self.source, GivenScenarios)
        if seed < first and draws_scenarios and callers.is_sb3_learning():
            warnings.warn(
                f"seed {seed} is a test seed, so this run trains on a scenario that an evaluation "
                "may use. Make the environment with training=True",
                SeedWarning,
                stacklevel=4,
            )
        return seed

    def prepared(self, scenario: Scenario) -> Scenario:
        """Return `scenario`, with a bias refresh at each step if the bias actions need one."""
        never_refreshed = scenario.bias_period is None and scenario.dynamics is None
        if self.controls == ("bias",) and self.slots_per_step and never_refreshed:
            # Refresh at every step, so that each action takes effect. The reference is unchanged.
            return scenario.replace(bias_period=self.slots_per_step)
        return scenario


# The keyword arguments of `Setup`, except `scenario`, which is a property of the environments.
ARGUMENTS = tuple(Setup.__init__.__kwdefaults__ or ())[1:]


def named_arguments(variables: Mapping[str, Any]) -> dict[str, Any]:
    """Pick the keyword arguments of `Setup` from the `locals()` of a function that repeats them.

    Each environment spells out these arguments, so that `help()` and editors show them.
    """
    return {name: variables[name] for name in ("scenario", *ARGUMENTS)}


def _controls(control: str | Sequence[str]) -> tuple[str, ...]:
    names = control if isinstance(control, list | tuple | set) and control else [control]
    chosen = {checks.one_of("control", name, SPECS) for name in names}
    if "joint" in chosen and chosen.intersection(JOINED):
        raise ValueError(
            "control='joint' stands for modality, routing and scheduler; leave them out"
        )
    return tuple(stage for stage in SPECS if stage in chosen)
