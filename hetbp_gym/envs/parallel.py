"""The PettingZoo environment."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from gymnasium import spaces
from gymnasium.utils import seeding
from pettingzoo import ParallelEnv

from hetbp_gym import checks
from hetbp_gym.checks import Array
from hetbp_gym.envs.one_episode import OneEpisodeEnv
from hetbp_gym.envs.running.episode import Episode
from hetbp_gym.envs.running.setup import Setup, named_arguments
from hetbp_gym.envs.views.agent_layouts import CompactLayout, LocalLayout
from hetbp_gym.envs.views.rows import DeviceView
from hetbp_gym.features.catalogue import Choice
from hetbp_gym.features.per_device import OFFERS_SHOWN
from hetbp_gym.policies.policy import Policy
from hetbp_gym.rewards import LinkRewardLike, RewardLike
from hetbp_gym.scenario.scenario import Scenario
from hetbp_gym.storage import PathLike
from hetbp_gym.viewer.screen import RENDER_METADATA

ByAgent = dict[str, Any]


class HetMuNetParallelEnv(OneEpisodeEnv, ParallelEnv):
    """A PettingZoo parallel environment with one agent for each device.

    Make it with `parallel_env`. All agents have spaces of the same shape, and the zero action
    leaves the policy unchanged. An observation is a flat vector, which `unpack` splits into parts.

    Under `view="compact"`, the agents are `node_0`, `node_1` and so on, and control the scheduler
    or the power. Each sees the features of its device's offers of greatest weight. An entry `a` of
    its action multiplies one offer's weight by `exp(8 * a)`. With `actions="coefficients"`, the
    action is a linear rule on the features instead, which can be held for `slots_per_step` slots.
    The spaces are the same for every network, so use this view with training libraries.

    Under `view="padded"`, the agents are `device_0`, `device_1` and so on, and can control any
    stage. Each has its device's own rows of the observation and action of `HetMuNetEnv`: its
    outgoing links, its subnodes and its queues. The spaces grow with the network.

    `HetMuNetEnv` describes the arguments from `scenario` on in full.

    Args:
        local_reward: Whether each agent gets its own device's share of the reward. Otherwise
            every agent gets the whole reward.
        render_mode: None, "rgb_array" or "human".
        offers: The number of offers that a device sees under the per-device view. None means 8.
        scenario: One scenario, or the path of its file, in place of random scenarios.
        scenarios: A list of scenarios or paths, or a function from a seed to a scenario.
        reseed: Whether a given scenario gets new arrivals and fading at each reset.
        shuffle: Whether a reset picks from the list `scenarios` at random, or else takes the next.
        control: The controlled stage, or a list of stages.
        policy: The policy, or its name, whose stages the actions adjust.
        slots_per_step: The number of slots for which an action is held.
        reward: A reward's name, a dictionary of names and weights, or a function of a `Step`.
        link_rewards: Whether `info` has a reward for each link, or a function that computes it.
        terminate: Whether the last slot terminates an episode, instead of truncating it.
        view: "padded" or "compact".
        features: The features of each node, under the graph and compact views.
        rivals: The number of conflict neighbours of each node, under the graph view.
        interferers: The number of interferers of each node, under the graph view.
        hetero: Whether `to_pyg` gives the heterogeneous graph, under the graph view.
        actions: "continuous", "discrete" or "coefficients".
        training: Whether to map every seed to a scenario that no evaluation uses.
        structure: Whether the padded view includes the arrays of indices.
        headroom: A factor on the room for links and interfering pairs in padded arrays.
        constant_info: Whether `info` has the same keys at every step.
        **settings: Arguments of `random_scenario`, such as `num_devices`, `traffic` and `slots`.

    Attributes:
        action_slices: For each controlled stage, its slice of one agent's action.
    """

    metadata = {**RENDER_METADATA, "name": "hetmunet_v0", "is_parallelizable": True}  # noqa: RUF012

    def __init__(
        self,
        local_reward: bool = False,
        render_mode: str | None = None,
        offers: int | None = None,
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
        view = checks.one_of("view for agents", view, _PREFIXES)
        if view == "padded" and offers is not None:
            raise ValueError("offers= goes with view='compact'")
        shown = OFFERS_SHOWN if view == "compact" and offers is None else offers
        setup = Setup(shown, **named_arguments(locals()), **settings)
        super().__init__(render_mode, setup)
        self.local_reward = local_reward
        layout = (
            CompactLayout(setup.view) if isinstance(setup.view, DeviceView) else LocalLayout(setup)
        )
        self._layout, self._compact = layout, view == "compact"
        self._frames = self._batch.observer.new_frames()
        self.np_random, self._seeded = seeding.np_random()[0], False
        self.action_slices = layout.action_slices
        self.possible_agents = [f"{_PREFIXES[view]}_{i}" for i in range(setup.capacity.devices)]
        self.agents: list[str] = []
        self.observation_spaces = {a: layout.observation_space() for a in self.possible_agents}
        self.action_spaces = {
            agent: setup.view.action_space(setup.discrete, layout.action_size)
            for agent in self.possible_agents
        }
        self.state_space = layout.state_space(self._frames)

    def __setstate__(self, saved: dict[str, Any]) -> None:
        self.__dict__.update(saved)
        if not self._seeded:  # libraries make their copies by pickling, and these must differ
            self.np_random = seeding.np_random()[0]

    def observation_space(self, agent: str) -> spaces.Box:
        """Return an agent's observation space, a flat `Box`.

        Args:
            agent: The agent's name.
        """
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> Any:
        """Return an agent's action space, which is a flat `Box` unless the actions are discrete.

        Args:
            agent: The agent's name.
        """
        return self.action_spaces[agent]

    def reset(
        self, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[ByAgent, ByAgent]:
        """Start a new episode.

        Args:
            seed: The seed of the scenario. None draws a training seed, which no evaluation uses.
            options: Changes for this episode only, as for `HetMuNetEnv.reset`.

        Returns:
            The observations and the infos, each as a dictionary by agent.
        """
        seed = None if seed is None else checks.whole("seed", seed)
        scenario = self._setup.scenario_for(seed, self.np_random, options)
        self._batch.reset(0, Episode.start(self._setup, scenario), self._frames)
        if seed is not None:
            self.np_random, self._seeded = seeding.np_random(seed)[0], True
        # Libraries want the same agents in every episode, so a compact view keeps spare ones.
        self.agents = self.possible_agents[: None if self._compact else scenario.num_devices]
        return self._observations(), self._infos()

    def step(self, actions: ByAgent) -> tuple[ByAgent, ByAgent, ByAgent, ByAgent, ByAgent]:
        """Apply all the agents' actions, and simulate up to the next decision.

        Args:
            actions: A dictionary with an action for each name in `agents`.

        Returns:
            The observations, rewards, terminations, truncations and infos, each as a dictionary
            by agent. After the last step, `agents` is empty.

        Raises:
            ValueError: If an action is missing or invalid. The message names the agent.
        """
        batch, agents = self._batch, self.agents
        episode = batch.running(0)
        local = np.empty((len(agents), self._layout.action_size), np.float32)
        try:
            self._setup.store([actions[agent] for agent in agents], local)
        except (KeyError, IndexError, TypeError, ValueError):
            self._name_the_fault(actions)
            raise
        if len(actions) > len(agents):
            self._name_the_fault(actions)
        self._layout.join(local, batch.actions[0])
        batch.note_offers()
        batch.step(0, self._frames)

        if self.local_reward:
            shares = np.broadcast_to(batch.device_rewards(0), len(self.possible_agents))
            rewards = dict(zip(agents, shares.tolist(), strict=False))
        else:
            rewards = dict.fromkeys(agents, batch.team_reward(0))
        infos = self._infos()  # first, while the layout is still that of the actions' network
        observations = self._observations()
        if episode.over:
            self.agents = []
        terminated, truncated = (dict.fromkeys(agents, flag) for flag in episode.ending)
        return observations, rewards, terminated, truncated, infos

    def _name_the_fault(self, actions: object) -> None:
        """Raise an error that names the agent whose action is unknown, missing or invalid."""
        if not isinstance(actions, Mapping):
            raise ValueError("actions must be a dict with an action for each agent")
        for agent in actions:
            checks.one_of("agent", agent, self.possible_agents)
        for agent in self.agents:
            if agent not in actions:
                raise ValueError(f"there is no action for {agent}; zeros give the reference")
            try:
                self._setup.store(actions[agent], np.empty(self._layout.action_size, np.float32))
            except ValueError as error:
                named = str(error).replace("the action", f"the action of {agent}")
                raise ValueError(named) from None

    def _observations(self) -> ByAgent:
        self._layout.follow(self._batch.episode(0).simulation.graph)
        if self.render_mode == "human":
            self.render()
        return self._by_agent(self._layout.split(self._frames))

    def _by_agent(self, rows: Array) -> ByAgent:
        """Map each agent to its device's row. A spare agent, which has no device, gets zeros."""
        if (idle := len(self.agents) - len(rows)) > 0:
            rows = np.pad(rows, ((0, idle), (0, 0)))
        return dict(zip(self.agents, rows, strict=True))

    def _infos(self) -> ByAgent:
        info = self._batch.info(0)
        if (by_link := self._batch.link_rewards()) is None:
            return {agent: info.copy() for agent in self.agents}
        by_agent = self._by_agent(self._layout.divide(by_link[0]))
        return {agent: info | {"link_rewards": own} for agent, own in by_agent.items()}

    def unpack(self, observation: Array) -> dict[str, Array]:
        """Split a flat observation into its named parts.

        Args:
            observation: One agent's observation, or a stack of them with shape (..., width).

        Returns:
            Arrays that keep the leading axes. The compact view has `offers` (offers, features),
            `offer_mask`, `present` and `elapsed`. The padded view has `links`, `link_layer`,
            `link_mask`, `subnodes`, `episode` and, if queues are controlled, `queues`.
        """
        return self._layout.unpack(np.asarray(observation))

    def state(self) -> Array:
        """Return a flat vector that describes the whole network, for a centralised critic.

        Under the compact view, it has each feature's mean and standard deviation over all shown
        offers, `log(1 + shown offers / devices)`, and the share of slots that has passed. Under the
        padded view, it has the arrays `links`, `subnodes`, `queues` and `episode` of `HetMuNetEnv`.
        """
        return self._layout.state(self._frames, self._batch.episode(0).simulation)

    def action_of(self, teacher: Policy) -> ByAgent:
        """Return the actions that come closest to what a trained scheduler would do now.

        Args:
            teacher: A policy whose scheduler is a trained model.

        Returns:
            A continuous action for each agent.

        Raises:
            ValueError: Unless the view is "compact".
        """
        if not self._compact:
            raise ValueError("action_of() needs view='compact'")
        return self._by_agent(self._action_of(teacher))


_PREFIXES = {"padded": "device", "compact": "node"}
