"""The PettingZoo environment."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from gymnasium import spaces
from gymnasium.utils import seeding
from pettingzoo import ParallelEnv

from hetbp_gym import checks
from hetbp_gym.checks import Array
from hetbp_gym.envs.actions import store_action
from hetbp_gym.envs.episode import Episode
from hetbp_gym.envs.face import OneEpisodeFace
from hetbp_gym.envs.local import LocalLayout
from hetbp_gym.envs.observations import Frames
from hetbp_gym.viewer.screen import RENDER_METADATA

ByAgent = dict[str, Any]


class HetMuNetParallelEnv(OneEpisodeFace, ParallelEnv):
    """`HetMuNetEnv` with one agent for each device.

    | agents      | `device_0`, `device_1`, ...; all have spaces of the same shape          |
    | observation | flat Box: the device's own rows of the global features; see `unpack`    |
    | action      | flat Box: its outgoing links and its queues; see `action_slices`        |
    | reward      | the team's; with `local_reward=True`, the device's own share of it      |
    | state       | flat Box: the global features of links, subnodes, queues and episode    |

    The other arguments are those of `HetMuNetEnv`.
    """

    metadata = {**RENDER_METADATA, "name": "hetmunet_v0", "is_parallelizable": True}  # noqa: RUF012

    def __init__(
        self, local_reward: bool = False, render_mode: str | None = None, **arguments: Any
    ) -> None:
        super().__init__(render_mode, arguments)
        self.local_reward = local_reward
        task = self._task
        self._layout = layout = LocalLayout(task)
        self._frames: Frames = self._batch.observer.new_frames()
        self.np_random = seeding.np_random()[0]
        self.action_slices = layout.action_slices
        self.possible_agents = [f"device_{index}" for index in range(task.capacity.devices)]
        self.agents: list[str] = []
        self.observation_spaces = {a: _box(layout.observation_size) for a in self.possible_agents}
        self.action_spaces = {agent: _box(layout.action_size) for agent in self.possible_agents}
        self.state_space = _box(sum(part.size for part in self._frames))

    def observation_space(self, agent: str) -> spaces.Box:
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> spaces.Box:
        return self.action_spaces[agent]

    def reset(
        self, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[ByAgent, ByAgent]:
        seed = None if seed is None else checks.whole("seed", seed)
        scenario = self._task.scenario_for(seed, self.np_random, options)
        self._batch.reset(0, Episode(self._task, scenario), self._frames)
        if seed is not None:
            self.np_random = seeding.np_random(seed)[0]
        self.agents = self.possible_agents[: scenario.num_devices]
        return self._observations(), self._infos()

    def step(self, actions: ByAgent) -> tuple[ByAgent, ByAgent, ByAgent, ByAgent, ByAgent]:
        batch, agents = self._batch, self.agents
        episode = batch.running(0)
        local = np.empty((len(agents), self._layout.action_size), np.float32)
        try:
            store_action([actions[agent] for agent in agents], local)
        except (KeyError, IndexError, TypeError, ValueError):
            self._name_the_fault(actions)
            raise
        if len(actions) > len(agents):
            self._name_the_fault(actions)
        self._layout.join(local, batch.actions[0])
        batch.step(0, self._frames)

        if self.local_reward:
            shares = np.broadcast_to(batch.device_rewards(0), len(self.possible_agents))
            rewards = dict(zip(agents, shares.tolist(), strict=False))
        else:
            rewards = dict.fromkeys(agents, batch.team_reward(0))
        observations, infos = self._observations(), self._infos()
        if episode.over:
            self.agents = []
        terminated, truncated = (dict.fromkeys(agents, flag) for flag in episode.ending)
        return observations, rewards, terminated, truncated, infos

    def _name_the_fault(self, actions: object) -> None:
        if not isinstance(actions, Mapping):
            raise ValueError("actions must be a dict with an action for each agent")
        for agent in actions:
            checks.one_of("agent", agent, self.possible_agents)
        for agent in self.agents:
            if agent not in actions:
                raise ValueError(f"there is no action for {agent}; zeros give the reference")
            checks.finite_array(
                f"the action of {agent}", actions[agent], (self._layout.action_size,)
            )

    def _observations(self) -> ByAgent:
        self._layout.follow(self._batch.episode(0).simulation.graph)
        if self.render_mode == "human":
            self.render()
        return dict(zip(self.agents, self._layout.split(self._frames), strict=True))

    def _infos(self) -> ByAgent:
        info = self._batch.info(0)
        return {agent: info.copy() for agent in self.agents}

    def unpack(self, observation: Array) -> dict[str, Array]:
        """The named parts of an agent's observation, or of a stack of them."""
        return self._layout.unpack(np.asarray(observation))

    def state(self) -> Array:
        self._batch.episode(0)
        return np.concatenate([part.reshape(-1) for part in self._frames])


def _box(size: int) -> spaces.Box:
    return spaces.Box(-1.0, 1.0, (size,), np.float32)
