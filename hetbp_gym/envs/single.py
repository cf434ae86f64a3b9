"""The Gymnasium environment."""

from collections.abc import Callable, Sequence
from typing import Any

import gymnasium as gym
import numpy as np

from hetbp_gym import checks
from hetbp_gym.checks import Array
from hetbp_gym.envs.one_episode import OneEpisodeEnv
from hetbp_gym.envs.running.episode import Episode
from hetbp_gym.envs.running.setup import Setup, named_arguments
from hetbp_gym.envs.running.sources import PortableSpec
from hetbp_gym.features.catalogue import Choice
from hetbp_gym.policies.policy import Policy
from hetbp_gym.rewards import LinkRewardLike, RewardLike
from hetbp_gym.scenario.scenario import Scenario
from hetbp_gym.storage import PathLike
from hetbp_gym.viewer.screen import RENDER_METADATA

Observation = Any  # a dict of arrays; one array under view="compact"


class HetMuNetEnv(PortableSpec, OneEpisodeEnv, gym.Env[Observation, Array]):
    """A wireless multihop network in which an agent adjusts the decisions of backpressure routing.

    Make it with `gym.make("HetMuNet-v0", ...)`. The manual's page "Observations, actions and
    rewards" explains the environment, and its page "Environments" gives the formula of every
    column.

    **Actions.** An action is a flat `Box(-1, 1)`, and zero leaves the policy unchanged. Under the
    padded view, an entry `a` has this effect on the controlled stage:

    - "scheduler" (an entry for each link): the link's weight is multiplied by `(1 + a) / (1 - a)`,
      so -1 silences it.
    - "routing" (for each subnode and commodity): the commodity's pressure is multiplied by
      `(1 + a) / (1 - a)` when the subnode's links choose what to carry.
    - "modality" (for each subnode and commodity): the stage sees the biased backlog lowered by
      `a / (1 - abs(a))` times the mean link rate, so a positive `a` attracts packets.
    - "bias" (for each link): the link's length is multiplied by `16 ** a` at the next refresh.
    - "joint": the action has a modality part, a routing part and a scheduler part, and zero is
      the policy `joint`.
    - "power" (for each link, under a link budget): the link sends at `exp(8 * min(a, 0))` times
      full power.

    Under the graph view, an action has an entry for each node of the observation graph. Under the
    compact view, it has the coefficients of a linear rule on the nodes' features.

    **Observations.** An observation shows the network just before the controlled stage decides.
    Under the padded view, it is a dictionary of arrays of fixed shapes:

    - `links` (links, 10) and `link_mask`, with the columns `LINK_FEATURES`.
    - `subnodes` (subnodes, 6) and `subnode_mask`, with the columns `SUBNODE_FEATURES`.
    - `queues` (subnodes × commodities, 4) and `commodity_mask`, with the columns
      `QUEUE_FEATURES`. They are present only for "modality", "routing" and "joint".
    - `episode` (2,): the share of the slots that has passed, and 1 if a bias refresh is due.
    - `link_ends` (links, 2), `nearby` (pairs, 2) and `subnode_device` (subnodes,): each link's
      subnodes, the pairs of subnodes that interfere, and each subnode's device.

    Under the graph view, it has the node features `x`, their `row_mask`, the conflict neighbours
    `rivals`, and `elapsed`. Under the compact view, it is one vector with each feature's mean and
    standard deviation over the nodes, a measure of their number, and the share of slots passed.

    **Rewards.** The default reward is minus the number of waiting packets, divided by the
    episode's expected packets. The return is then about minus a packet's mean waiting time. With
    `reward="delay"`, the return is exactly minus the episode's delay.

    **Start and end.** `reset(seed=s)` starts the scenario `random_scenario(..., seed=s)`. An
    episode is truncated after its last slot, unless it has only one step or `terminate` is set. The
    last `info` holds its `delay`, `goodput` and `delivery_ratio`.

    Args:
        render_mode: None, "rgb_array" or "human".
        scenario: One scenario, or the path of its file, in place of random scenarios.
        scenarios: A list of scenarios or paths, of which seed `s` picks entry `s` modulo the
            length. Or a function from a seed to a scenario.
        reseed: Whether a given scenario gets new arrivals and fading at each reset.
        shuffle: Whether a reset picks from the list `scenarios` at random. With False, resets take
            the entries in turn, and a reset with any seed starts again from the first.
        control: The controlled stage: "bias", "modality", "routing", "scheduler" or "power", or a
            list of them. Or "joint", alone or in a list with "bias" or "power".
        policy: The policy, or its name, whose stages the actions adjust.
        slots_per_step: The number of slots for which an action is held. None means one slot, or,
            if only the bias is controlled, until its next refresh.
        reward: The name of a reward in `hetbp_gym.rewards`, a dictionary of names and weights, a
            `Reward`, or a function of a `Step`.
        link_rewards: Whether `info["link_rewards"]` gives a reward for each entry of the action,
            by `rewards.link_progress`. It may also be a function of a `LinkStep`. Only the
            scheduler and the power can then be controlled, one slot at a time.
        terminate: Whether the last slot terminates an episode, instead of truncating it. A learner
            then adds no value beyond the end, which suits a measure of the whole episode.
        view: The layout of observations and actions: "padded", "graph" or "compact". The last
            two take a single controlled stage.
        features: The features of each node under the graph and compact views, as a `StageView`
            takes them. None means the set "local".
        rivals: The number of conflict neighbours from which each node receives edges, under the
            graph view. None means 6.
        interferers: The number of interferers from which each node also receives edges, under the
            graph view and SINR. The observation then has the key `interferers`.
        hetero: Whether `to_pyg` gives the heterogeneous graph, under the graph view.
        actions: "continuous" or "discrete". The compact view also takes "coefficients", which
            here means the same as "continuous".
        training: Whether to map every seed to a training scenario, which no evaluation uses.
        structure: Whether the padded view includes `link_ends`, `nearby` and `subnode_device`.
        headroom: A factor from 1 to 100 on the room for links and interfering pairs in padded
            arrays. A network that does not fit raises an error.
        constant_info: Whether `info` has the episode's measures at every step, as 0 until the
            end. None means only within Minari's `DataCollector`.
        **settings: Arguments of `random_scenario`, such as `slots`, `rate` and `bias_period`.
            Here `num_devices` (30) may also be a list of sizes or a `(low, high)` tuple, and
            `traffic` ("mixed") may be a list; each episode then draws one. Beside a given
            scenario, a setting replaces that field of the scenario.

    Attributes:
        action_slices: For each controlled stage, the slice of the action that belongs to it.

    Example:
        The zero action gives the result of the reference policy.

        >>> import gymnasium as gym
        >>> import numpy as np
        >>> env = gym.make("HetMuNet-v0", num_devices=20, slots=200)
        >>> observation, info = env.reset(seed=0)
        >>> observation["links"].shape, env.action_space.shape
        ((990, 10), (990,))
        >>> for _ in range(200):
        ...     observation, reward, terminated, truncated, info = env.step(np.zeros(990))
        >>> truncated, info["delay"] == hb.simulate(env.unwrapped.scenario).delay
        (True, True)
    """

    metadata = RENDER_METADATA

    def __init__(
        self,
        render_mode: str | None = None,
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
        setup = Setup(**named_arguments(locals()), **settings)
        super().__init__(render_mode, setup)
        self.observation_space: Any = setup.observation_space
        self.action_space = setup.action_space
        self.action_slices = setup.view.action_slices

    @property
    def np_random(self) -> np.random.Generator:
        """The generator that draws the scenario of a reset without a seed."""
        return self._played[1] if self._played else super().np_random

    @np_random.setter
    def np_random(self, value: np.random.Generator) -> None:
        self._np_random, self._np_random_seed = value, -1

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observation, dict[str, Any]]:
        """Start a new episode.

        Args:
            seed: The seed of the scenario. None draws a training seed, which no evaluation uses.
            options: Changes for this episode only: settings of the scenario such as
                `{"rate": 8}`, or a whole scenario as `{"scenario": scenario}`.

        Returns:
            The first observation, and an `info` dictionary with the `slot`.

        Raises:
            ValueError: If the scenario does not fit the environment's spaces.
        """
        seed = None if seed is None else checks.whole("seed", seed)
        scenario = self._setup.scenario_for(seed, self.np_random, options)
        episode = Episode.start(self._setup, scenario)
        super().reset(seed=seed)
        frames = self._batch.observer.new_frames()
        self._batch.reset(0, episode, frames)
        if self.render_mode == "human":
            self.render()
        return self._batch.observer.assemble(frames, 0), self._info()

    def step(self, action: Array) -> tuple[Observation, float, bool, bool, dict[str, Any]]:
        """Apply an action, and simulate up to the next decision.

        Args:
            action: An element of `action_space`. Finite values outside [-1, 1] are clipped, and
                entries for padding are ignored.

        Returns:
            The observation, the reward, `terminated`, `truncated` and `info`. `info` has the
            `slot`, and after the last step also `delay`, `goodput` and `delivery_ratio`.

        Raises:
            ValueError: If the action has the wrong shape, or holds NaN or infinity. The episode
                is then unchanged.
            gymnasium.error.ResetNeeded: If no episode is running.
        """
        batch = self._batch
        episode = batch.running(0)
        self._setup.store(action, batch.actions[0])
        frames = batch.observer.new_frames()
        batch.note_offers()
        batch.step(0, frames)
        if self.render_mode == "human":
            self.render()
        observation = batch.observer.assemble(frames, 0)
        return observation, batch.team_reward(0), *episode.ending, self._info()

    def _info(self) -> dict[str, Any]:
        info, by_link = self._batch.info(0), self._batch.link_rewards()
        return info if by_link is None else info | {"link_rewards": by_link[0]}

    def action_of(self, teacher: Policy) -> Array:
        """Return the action that comes closest to what a trained agent would do now.

        Use it as a label for imitation learning.

        Args:
            teacher: A policy with a trained model for each controlled stage, such as a shipped
                agent.

        Returns:
            A continuous action, even if the environment takes discrete ones.
        """
        return self._action_of(teacher)
