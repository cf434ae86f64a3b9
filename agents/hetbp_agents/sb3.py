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
from hetbp_agents.model import Model
from hetbp_agents.networks import RivalNet
from hetbp_gym import Policy, StageView, checks
from hetbp_gym.storage import PathLike


class GnnPolicy(MultiInputActorCriticPolicy):
    """An actor-critic policy for Stable-Baselines3 whose actor is a GNN.

    All nodes of the observation graph share the actor's parameters, so a policy that was trained on
    small networks runs on large ones, and its parameters load into a model that was made for
    another size. The actor starts at the zero action, which is the reference. Its exploration noise
    is shared by all nodes and stays fixed for an episode, because independent noise on hundreds of
    links averages out. The critic is a small network on the mean of the features.

    With `view="graph"`, the actor is `module` inside the wrapper that `hetbp train` uses, and it
    can control any one stage. With the padded view, the actor is the shipped agents' network, and
    it can control the scheduler or the bias.

    Pass this class to an algorithm such as `PPO`, which supplies the first three arguments. Give
    the others in `policy_kwargs`.

    Args:
        observation_space: The environment's observation space. Do not normalise the observations:
            `VecNormalize` needs `norm_obs=False`.
        action_space: The environment's action space, which must be continuous.
        lr_schedule: The learning rate, as a function of the remaining share of training. With the
            graph view, the module learns at 0.03 times this rate.
        control: The controlled stage. It is read from the action space, so you need it only if an
            environment wrapper has replaced that space. The default is then "scheduler".
        hidden: With the padded view, the number of hidden channels. 0 gives a linear actor.
        rounds: With the padded view, the number of rounds of message passing.
        spread: The standard deviation of the exploration noise. With the graph view it is fixed,
            and with the padded view it is the initial value of a learned parameter.
        module: With the graph view, your model, as a class or an instance. It cannot have memory or
            use the heterogeneous graph. The default is a small GraphSAGE network.
        **options: Further arguments of Stable-Baselines3's `MultiInputActorCriticPolicy`, such as
            `optimizer_kwargs`.

    Raises:
        ValueError: If the environment's view, stage or actions do not suit this policy.

    Example:
        >>> from stable_baselines3 import PPO
        >>> from hetbp_agents import GnnPolicy
        >>> env = hb.sb3_vec_env(2, num_devices=10, slots=10, training=True)
        >>> model = PPO(GnnPolicy, env, n_steps=10, batch_size=20, n_epochs=1).learn(20)
        >>> policy = model.policy.to_policy()
        >>> result = hb.simulate(hb.random_scenario(50, slots=20), policy)
    """

    actor: PaddedActor | GraphActor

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
        # The action space names the stage and view, unless an environment wrapper has replaced it.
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
        if isinstance(self.actor, PaddedActor):
            self.optimizer = self.optimizer_class(self.parameters(), **options)
            return
        own = {id(each): each for each in self.actor.adapter.network.parameters()}
        others = [each for each in self.parameters() if id(each) not in own]
        groups = [{"params": others}, {"params": list(own.values())}]
        self.optimizer = self.optimizer_class(groups, **options)
        self.optimizer.register_step_pre_hook(_slow_the_module)

    def get_distribution(self, obs: Any) -> Any:
        """Return the distribution of actions for a batch of observations.

        Args:
            obs: A dictionary of tensors, whose first dimension is the batch.

        Returns:
            An object with the methods `get_actions`, `log_prob` and `entropy`.
        """
        return self.actor.distribution(obs, self.log_std.exp())

    def predict_values(self, obs: Any) -> Tensor:
        """Return the critic's value of each observation, with the shape (batch, 1).

        Args:
            obs: A dictionary of tensors, whose first dimension is the batch.
        """
        return self.critic(self.actor.summary(obs))

    def forward(self, obs: Any, deterministic: bool = False) -> tuple[Tensor, Tensor, Tensor]:
        """Choose the actions for one step of a rollout.

        Each environment keeps its exploration noise until its next episode starts.

        Args:
            obs: A dictionary of tensors, with one entry of the first dimension for each
                environment.
            deterministic: Whether to return the mean action, without noise.

        Returns:
            The actions (batch, action size), the values (batch, 1), and the log-probabilities of
            the actions (batch,).
        """
        distribution = self.get_distribution(obs)
        noise = self.noise.at(self.actor.elapsed(obs), distribution.directions)
        actions = distribution.get_actions(deterministic, None if deterministic else noise)
        return actions, self.predict_values(obs), distribution.log_prob(actions)

    def evaluate_actions(self, obs: Any, actions: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Evaluate stored actions under the current parameters, for an update of the policy.

        Args:
            obs: A dictionary of tensors, whose first dimension is the batch.
            actions: The actions that were taken, with the shape (batch, action size).

        Returns:
            The values (batch, 1), the log-probabilities of the actions (batch,), and the entropies
            (batch,).
        """
        distribution = self.get_distribution(obs)
        return self.predict_values(obs), distribution.log_prob(actions), distribution.entropy()

    def to_model(self) -> Model:
        """Return a copy of the actor's weights with its architecture, as a checkpoint stores them.

        The result's type is internal. Most programs need `to_policy` or `export` instead.
        """
        return self.actor.to_model()

    def to_policy(self) -> Policy:
        """Return a `Policy` that takes the mean action, for `simulate` and `evaluate`.

        It runs on a network of any size. It has a copy of the current weights, so further training
        does not change it.
        """
        return self.to_model().policy()

    def export(self, path: PathLike) -> None:
        """Save the actor as a checkpoint that `hetbp_agents.load` reads.

        The critic and the exploration noise are not saved, so use the algorithm's own `save` if you
        want to resume training.

        Args:
            path: The file to write, such as "ppo.safetensors". An existing file is replaced.
        """
        write_checkpoint(path, Checkpoint(self.to_model(), {"method": "ppo"}, {}))


def _slow_the_module(optimizer: Any, *step_arguments: Any) -> None:
    """Lower the module's learning rate before each step, since SB3 sets one rate for all groups.

    A small change in the module's hidden layers moves all the inputs of the head.
    """
    head, module = optimizer.param_groups
    module["lr"] = MODULE_RATE * head["lr"]


def _check_spaces(
    observation_space: Any,
    action_space: Any,
    controls: tuple[str, ...],
    rows: bool,
    module: ModuleLike | None,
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
            "GnnPolicy needs structure=True and one controlled stage, scheduler or bias; "
            "with view='graph' it can control any one stage"
        )
    if action_space.shape != boxes["link_mask"].shape:
        raise ValueError("GnnPolicy needs an action with one entry for each link")
