"""A GNN policy for Stable-Baselines3 whose parameters do not depend on the network's size."""

import math
from typing import Any

import torch
from gymnasium import spaces
from stable_baselines3.common.policies import MultiInputActorCriticPolicy
from torch import Tensor, nn

from hetbp_agents.actors import COLUMNS, GraphActor, PaddedActor
from hetbp_agents.adapter import MODULE_RATE
from hetbp_agents.building import ModuleLike
from hetbp_agents.checkpoint import Checkpoint, write_checkpoint
from hetbp_agents.exploration import EpisodeNoise
from hetbp_agents.networks import RivalNet
from hetbp_gym import Policy, StageView, checks
from hetbp_gym.storage import PathLike


class GnnPolicy(MultiInputActorCriticPolicy):
    """One head serves every row, it starts at the zero action, and its noise lasts an episode.

    Under `view="graph"` it trains `module`, as `hetbp train` takes it, for any one stage. Under
    the padded view it trains the shipped agents' network, of `hidden` channels and `rounds`, for
    the scheduler or the bias. The stage is read from the environment.

    `to_policy()` runs the result on a network of any size, and its parameters load into a model
    made for another size.
    """

    actor: Any

    def __init__(
        self,
        observation_space: spaces.Dict,
        action_space: spaces.Space,
        lr_schedule: Any,
        control: str | None = None,
        hidden: int = 8,
        rounds: int = 1,
        spread: float = 0.1,
        module: ModuleLike | None = None,
        **options: Any,
    ) -> None:
        # An environment's action space says what it is for, unless a wrapper has replaced it.
        self.view: StageView | None
        controls, self.view = getattr(action_space, "hetbp", ((control or "scheduler",), None))
        if control not in (None, *controls):
            raise ValueError(f"control={control!r}, but the environment's is {controls[0]!r}")
        _check_spaces(observation_space, action_space, controls, self.view is not None, module)
        self.control = controls[0]
        self.settings: dict[str, Any] = {
            "control": self.control,
            "hidden": hidden,
            "rounds": rounds,
            "spread": checks.number("spread", spread, 1e-6),
            "module": module,
        }
        self.noise = EpisodeNoise()
        super().__init__(observation_space, action_space, lr_schedule, **options)

    def _get_constructor_parameters(self) -> dict[str, Any]:
        return {**super()._get_constructor_parameters(), **self.settings}

    def _build(self, lr_schedule: Any) -> None:
        control, hidden, rounds, spread, module = self.settings.values()
        self.actor = (
            PaddedActor(control, hidden, rounds)
            if self.view is None
            else GraphActor(module or RivalNet, self.view, spread)
        )
        self.log_std = nn.Parameter(torch.full((2,), math.log(spread)))
        summary = self.actor.summary_size(self.observation_space)
        self.critic = nn.Sequential(nn.Linear(summary, 32), nn.Tanh(), nn.Linear(32, 1))
        options = {"lr": lr_schedule(1), **self.optimizer_kwargs}
        if self.view is None:
            self.optimizer = self.optimizer_class(self.parameters(), **options)
            return
        own = {id(each): each for each in self.actor.adapter.network.parameters()}
        others = [each for each in self.parameters() if id(each) not in own]
        groups = [{"params": others}, {"params": list(own.values())}]
        self.optimizer = self.optimizer_class(groups, **options)
        self.optimizer.register_step_pre_hook(_slow_the_module)

    def get_distribution(self, obs: Any) -> Any:
        return self.actor.distribution(obs, self.log_std.exp())

    def predict_values(self, obs: Any) -> Tensor:
        return self.critic(self.actor.summary(obs))

    def forward(self, obs: Any, deterministic: bool = False) -> tuple[Tensor, Tensor, Tensor]:
        distribution = self.get_distribution(obs)
        noise = self.noise.at(self.actor.elapsed(obs), distribution.directions)
        actions = distribution.get_actions(deterministic, None if deterministic else noise)
        return actions, self.predict_values(obs), distribution.log_prob(actions)

    def evaluate_actions(self, obs: Any, actions: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        distribution = self.get_distribution(obs)
        return self.predict_values(obs), distribution.log_prob(actions), distribution.entropy()

    def to_model(self) -> Any:
        return self.actor.to_model()

    def to_policy(self) -> Policy:
        """The mean action as a `Policy`, for `simulate` and `evaluate`."""
        return self.to_model().policy()

    def export(self, path: PathLike) -> None:
        """Save the mean action as a checkpoint that `hetbp_agents.load` reads."""
        write_checkpoint(path, Checkpoint(self.to_model(), {"method": "ppo"}, {}))


def _slow_the_module(optimizer: Any, *step_arguments: Any) -> None:
    """A small change of its layers moves all the head's inputs. SB3 sets one rate for all."""
    head, module = optimizer.param_groups
    module["lr"] = MODULE_RATE * head["lr"]


def _check_spaces(
    observation_space: Any, action_space: Any, controls: tuple[str, ...], rows: bool, module: Any
) -> None:
    boxes = getattr(observation_space, "spaces", {})
    if not isinstance(action_space, spaces.Box):
        raise ValueError("GnnPolicy needs continuous actions")
    if rows and "row_mask" in boxes:
        return
    if module is not None or not {"link_mask"} <= set(boxes):
        raise ValueError(
            "make the environment with view='graph' for GnnPolicy, and keep its spaces as they are"
        )
    if "nearby" not in boxes or len(controls) > 1 or controls[0] not in COLUMNS:
        raise ValueError(
            "GnnPolicy needs structure=True and one control, scheduler or bias; "
            "with view='graph' it takes any one control"
        )
    if action_space.shape != boxes["link_mask"].shape:
        raise ValueError("GnnPolicy needs an action with one entry for each link")
