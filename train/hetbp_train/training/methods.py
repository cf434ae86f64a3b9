"""The training methods that the setting `method` can name."""

from typing import NamedTuple

from hetbp_agents.architecture import AGENT_STAGES
from hetbp_gym.toolkit import SPECS


class Method(NamedTuple):
    """What a training method can train, and where its code is.

    The code is named as `module:object`, so that a run imports only its own method's libraries.

    Attributes:
        for_agents: Builds the `Trainer` of a shipped agent from its run.
        for_modules: Builds the `Trainer` of a user's module from its run and its
            `LinearBaseline`. The recipe trains that baseline and makes the final comparison.
        agents: The shipped agents that it trains, if it has `for_agents`.
        options: The keys of `Config.options` that it supports. A run with any other is refused.
        objective: An objective that goes with this method, and with no other.
        reads_noise: Whether the setting `noise` has an effect.
        gives_edge_attr: Whether a user's module receives `edge_attr`, and not None.
        gives_interferers: Whether a module gets edges from interferers by default, even if it does
            not read the `edge_attr` that tells them from conflict neighbours.
        trains_whole_module: Whether it always trains all of a user's module, which then gets every
            output and edge that its stage offers.
        stages: The stages that it can train in a user's module.
        measure: The only measure that it can improve, if there is just one.
        summary: What it does, for the first line of a run of a user's module.
    """

    for_agents: str | None = None
    for_modules: str | None = None
    agents: tuple[str, ...] = tuple(AGENT_STAGES)
    options: tuple[str, ...] = ()
    objective: str | None = None
    reads_noise: bool = True
    gives_edge_attr: bool = True
    gives_interferers: bool = False
    trains_whole_module: bool = False
    stages: tuple[str, ...] = tuple(SPECS)
    measure: str | None = None
    summary: str = "a method of your own"


METHODS = {
    "es": Method(
        summary="evolution strategies, after any distillation from a teacher",
        for_agents="hetbp_train.training.algorithms.evolution:NetworkSearch",
        for_modules="hetbp_train.training.recipe:DistilThenSearch",
        options=(
            *("tasks", "start", "a curriculum", "this objective", "control of several stages"),
            *("teacher", "self_taught", "arguments", "interferers", "the per-device view"),
        ),
    ),
    "policy-gradient": Method(
        summary="reinforcement learning of all the weights, from a reward for each link",
        for_modules="hetbp_train.training.algorithms.policy_gradient:PolicyGradient",
        options=(
            *("tasks", "start", "a curriculum", "control of several stages"),
            *("arguments", "interferers"),
        ),
        gives_interferers=True,
        reads_noise=False,
        trains_whole_module=True,
        stages=("scheduler", "power"),
        measure="delay",
    ),
    "ppo": Method(
        summary="proximal policy optimisation, from one reward for the whole network",
        for_agents="hetbp_train.training.algorithms.ppo:for_agent",
        for_modules="hetbp_train.training.algorithms.ppo:for_module",
        agents=("gcn-lgs", "gnn-bias"),
        gives_edge_attr=False,
    ),
    "duty-cycle": Method(
        for_agents="hetbp_train.training.algorithms.duty_cycle:DutyCycle",
        agents=("gnn-bias",),
        reads_noise=False,
    ),
    "imitation": Method(
        for_agents="hetbp_train.training.algorithms.mwis_imitation:MwisImitation",
        agents=("gcn-lgs",),
        objective="mwis",
        reads_noise=False,
    ),
}
