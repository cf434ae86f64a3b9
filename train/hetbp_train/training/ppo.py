"""PPO from Stable-Baselines3, with `GnnPolicy` on the native vector environment."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from stable_baselines3 import PPO
from stable_baselines3.common.logger import Logger

import hetbp_gym as hb
from hetbp_agents.architecture import AGENT_STAGES
from hetbp_agents.sb3 import GnnPolicy
from hetbp_gym.checks import Array
from hetbp_gym.toolkit import TRAINING_SEEDS
from hetbp_train.training import torch_state
from hetbp_train.training.config import Config, is_own
from hetbp_train.training.trials import training_trials

_ENVIRONMENTS = 8
_MINIBATCHES = 4
_TOPOLOGIES = 600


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


class Ppo:
    """The `Trainer` of the method `ppo`."""

    def __init__(self, config: Config, start: Any) -> None:
        self.config = config
        own = is_own(config.agent)
        control = config.control if own else AGENT_STAGES[config.agent][0]
        assert control is not None
        count = min(_TOPOLOGIES, config.steps * config.batch)
        trials = training_trials(config, count, np.random.default_rng(config.seed))
        ratios = _LogRatios(
            config.objective != "goodput", config.goodput_weight * (config.objective != "delay")
        )
        if own:  # a step is `batch` whole episodes, as under evolution strategies
            view = {"view": "graph", "features": start.features, "rivals": config.rivals}
            network = {"module": start.module}
            environments, rollout = config.batch, 1 if control == "bias" else config.slots
        else:
            view, network = {}, {"hidden": config.hidden, "rounds": config.rounds}
            environments, rollout = _ENVIRONMENTS, max(config.batch // _ENVIRONMENTS, 1)
        self.env = hb.sb3_vec_env(
            environments,
            scenarios=[trial.scenario() for trial in trials],
            reseed=True,
            control=control,
            reward=hb.rewards.Reward(ratios, needs_reference=True),
            **view,
        )
        self.ppo = PPO(
            GnnPolicy,
            self.env,
            learning_rate=config.learning_rate,
            n_steps=rollout,
            batch_size=max(rollout * environments // (_MINIBATCHES if own else 2), 2),
            n_epochs=1 if own else 3,
            gamma=0.95,
            policy_kwargs={"spread": config.noise, **network},
            seed=config.seed,
            device=start.device if own else "cpu",
        )
        self.ppo.set_logger(Logger(None, []))
        self.started = False

    def step(self, index: int) -> dict[str, float]:
        """Collect one rollout, update the policy on it, and return figures for the log."""
        if not self.started:
            seed = int(np.random.default_rng([self.config.seed, index]).integers(2**31))
            self.ppo.set_random_seed(seed)
            self.env.seed(TRAINING_SEEDS[0] + seed)
        self.ppo.learn(1, log_interval=10**9, reset_num_timesteps=not self.started)
        self.started = True
        logged = self.ppo.logger.name_to_value
        return {
            "reward": float(self.ppo.rollout_buffer.rewards.mean()),
            **{name: float(logged[f"train/{name}"]) for name in ("approx_kl", "value_loss", "std")},
        }

    def model(self) -> Any:
        """Return the policy's network as a model that a checkpoint can store."""
        assert isinstance(self.ppo.policy, GnnPolicy)
        return self.ppo.policy.to_model()

    def state(self) -> dict[str, Array]:
        """Return the policy's parameters and the optimiser's moments as arrays."""
        return torch_state.as_arrays(self.ppo.policy, self.ppo.policy.optimizer)

    def restore(self, state: dict[str, Array]) -> None:
        """Load the policy and the optimiser from the arrays of `state`."""
        torch_state.load_arrays(self.ppo.policy, self.ppo.policy.optimizer, state)
