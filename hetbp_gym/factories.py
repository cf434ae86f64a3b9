"""Functions that make the PettingZoo and Stable-Baselines3 environments, importing them on use."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

from hetbp_gym.envs.running.setup import named_arguments
from hetbp_gym.extras import require_extra
from hetbp_gym.features.catalogue import Choice
from hetbp_gym.policies.policy import Policy
from hetbp_gym.rewards import LinkRewardLike, RewardLike
from hetbp_gym.scenario.scenario import Scenario
from hetbp_gym.storage import PathLike

if TYPE_CHECKING:
    from hetbp_gym.envs.parallel import HetMuNetParallelEnv
    from hetbp_gym.envs.sb3 import HetMuNetVecEnv


def parallel_env(
    *,
    local_reward: bool = False,
    render_mode: str | None = None,
    offers: int | None = None,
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
) -> "HetMuNetParallelEnv":
    """Make a PettingZoo environment with one agent for each device.

    `HetMuNetParallelEnv` describes its observations and actions, and `HetMuNetEnv` describes the
    arguments from `scenario` on in full.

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

    Example:
        >>> env = hb.parallel_env(view="compact", num_devices=10)
        >>> observations, infos = env.reset(seed=0)
        >>> env.agents[:2], env.unpack(observations["node_0"])["offers"].shape
        (['node_0', 'node_1'], (8, 23))
    """
    from hetbp_gym.envs.parallel import HetMuNetParallelEnv

    return HetMuNetParallelEnv(
        local_reward, render_mode, offers, **named_arguments(locals()), **settings
    )


def sb3_vec_env(
    num_envs: int = 1,
    *,
    render_mode: str | None = None,
    threads: int | None = None,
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
) -> "HetMuNetVecEnv":
    """Make a batch of environments as a Stable-Baselines3 `VecEnv`.

    `HetMuNetEnv` describes the arguments from `scenario` on in full.

    Args:
        num_envs: The number of environments.
        render_mode: None, "rgb_array" or "human".
        threads: The number of threads that share a step. None means one for each core, but no
            more than `OMP_NUM_THREADS`.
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
        view: The layout of observations and actions: "padded", "graph" or "compact".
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

    Raises:
        ImportError: If Stable-Baselines3 is missing. The extra "learn" installs it.

    Example:
        >>> env = hb.sb3_vec_env(4, view="compact", num_devices=10, training=True)
        >>> env.reset().shape
        (4, 48)
    """
    require_extra("learn", "sb3_vec_env", "stable_baselines3")
    from hetbp_gym.envs.sb3 import HetMuNetVecEnv

    return HetMuNetVecEnv(
        num_envs, render_mode=render_mode, threads=threads, **named_arguments(locals()), **settings
    )
