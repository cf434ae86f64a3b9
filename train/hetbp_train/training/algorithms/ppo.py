"""Proximal policy optimisation (PPO), by Stable-Baselines3, with `GnnPolicy` as the policy.

Source: Schulman, Wolski, Dhariwal, Radford and Klimov, "Proximal Policy Optimization Algorithms",
2017.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from stable_baselines3 import PPO
from stable_baselines3.common.logger import Logger

import hetbp_gym as hb
from hetbp_agents.model import Model
from hetbp_agents.sb3 import GnnPolicy
from hetbp_agents.user_modules import Device
from hetbp_gym.toolkit import SPECS, TRAINING_SEEDS
from hetbp_train.training.algorithms.torch_trainer import TorchTrainer
from hetbp_train.training.baseline import LinearBaseline
from hetbp_train.training.cases import training_cases
from hetbp_train.training.run import ModuleRun, Run, ShippedRun

_ENVIRONMENTS = 8  # for a shipped agent
_TOPOLOGIES = 600
_DISCOUNT = 0.95


class Rollout(NamedTuple):
    """The size of one training step: the `steps` in each environment, and the updates on them."""

    environments: int
    steps: int
    epochs: int
    minibatches: int


def for_agent(run: ShippedRun) -> "Ppo":
    """Train a shipped network on the padded view. A step is `batch` steps of the environment."""
    config, (control,) = run.config, run.start.architecture.stages
    rollout = Rollout(_ENVIRONMENTS, max(config.batch // _ENVIRONMENTS, 1), epochs=3, minibatches=2)
    network = {"hidden": config.hidden, "rounds": config.rounds}
    return Ppo(run, rollout, {"control": control}, network, "cpu")


def for_module(run: ModuleRun, baseline: LinearBaseline) -> "Ppo":
    """Train a user's module on the graph view. A step is `batch` whole episodes."""
    config, (start,) = run.config, run.start.parts
    steps = 1 if SPECS[config.control].per_episode else config.slots
    rollout = Rollout(config.batch, steps, epochs=1, minibatches=4)
    view = {"view": "graph", "features": start.features, "rivals": config.rivals}
    view["control"] = config.control
    return Ppo(run, rollout, view, {"module": start.module}, start.device)


class Ppo(TorchTrainer):
    """The method `ppo`. `view` has keywords for the environment, and `actor` for the policy."""

    network: GnnPolicy

    def __init__(
        self,
        run: Run,
        rollout: Rollout,
        view: dict[str, Any],
        actor: dict[str, Any],
        device: Device,
    ) -> None:
        super().__init__(run)
        config = run.config
        count = min(_TOPOLOGIES, config.steps * config.batch)
        cases = training_cases(config, count, np.random.default_rng(config.seed))
        ratios = _LogRatios(
            config.objective != "goodput", config.goodput_weight * (config.objective != "delay")
        )
        self.env = hb.sb3_vec_env(
            rollout.environments,
            scenarios=[case.scenario() for case in cases],
            reseed=True,
            reward=hb.rewards.Reward(ratios, needs_reference=True),
            **view,
        )
        self.ppo = PPO(
            GnnPolicy,
            self.env,
            learning_rate=config.learning_rate,
            n_steps=rollout.steps,
            batch_size=max(rollout.steps * rollout.environments // rollout.minibatches, 2),
            n_epochs=rollout.epochs,
            gamma=_DISCOUNT,
            policy_kwargs={"spread": config.noise, **actor},
            seed=config.seed,
            device=device,
        )
        self.ppo.set_logger(Logger(None, []))
        assert isinstance(self.ppo.policy, GnnPolicy)
        self.network, self.optimiser = self.ppo.policy, self.ppo.policy.optimizer
        self.started = False

    def step(self, index: int) -> dict[str, float]:
        """Collect one rollout, update the policy on it, and return figures for the log."""
        if not self.started:
            rng = np.random.default_rng([self.run.config.seed, index])
            seed = int(rng.integers(2**31))
            self.ppo.set_random_seed(seed)
            self.env.seed(TRAINING_SEEDS[0] + seed)
        self.ppo.learn(1, log_interval=10**9, reset_num_timesteps=not self.started)
        self.started = True
        logged = self.ppo.logger.name_to_value
        return {
            "reward": float(self.ppo.rollout_buffer.rewards.mean()),
            **{name: float(logged[f"train/{name}"]) for name in ("approx_kl", "value_loss", "std")},
        }

    def model(self) -> Model:
        """Return the policy's actor as a model that a checkpoint can store."""
        return self.network.to_model()


@dataclass(frozen=True)
class _LogRatios:
    """The reward: log ratios of backlog and deliveries to the reference's in the same step.

    Ratios give scenarios of different loads the same importance.
    """

    backlog_weight: float
    goodput_weight: float

    def __call__(self, step: hb.rewards.Step) -> Any:
        assert step.reference is not None
        waiting = np.log((1 + step.backlog) / (1 + step.reference.backlog))
        delivered = np.log((1 + step.delivered) / (1 + step.reference.delivered))
        return self.goodput_weight * delivered - self.backlog_weight * waiting
