"""A description of each stage that an action or a model can control."""

from collections.abc import Callable
from dataclasses import dataclass
from types import ModuleType
from typing import Any

from hetbp_gym.features import bias, joint, modality, routing, scheduler
from hetbp_gym.sim.data.layout import ARRIVE, ROUTE, SCHEDULE, STEER, SWITCH, Steering
from hetbp_gym.sim.driver import user_stages as user
from hetbp_gym.sim.driver.simulation import Simulation


@dataclass(frozen=True)
class StageSpec:
    """When a stage runs, how its nodes are found, and where its adjustments are written.

    Attributes:
        phase: The phase of a slot in which the stage runs.
        observed: The phase before which an environment takes its observation.
        rows: The module that builds the stage's nodes, with the functions `inputs`, `rows_of` and
            `steer`. That of the bias has `describe` instead.
        on_links: Whether the nodes are links. Otherwise they are queues, or pairs of a link and a
            commodity.
        outputs: The most outputs that a node may have. `ModelStage` says what each does.
        steers: The names of the arrays of `Steering` that an action writes.
        run: Runs a user's function in place of the stage.
        zero_policy: The named policy that a model gives if all its outputs are zero.
        per_episode: Whether the stage decides at the start of an episode, and not in each slot.
        replaces: The stages that it stands for, and so cannot be controlled along with.
        gate: The output that silences a node when it is -1 or less, if there is one.
    """

    phase: int
    observed: int
    rows: ModuleType
    on_links: bool
    outputs: int
    steers: tuple[str, ...]
    run: Callable[[user.Stage, Simulation], Any]
    zero_policy: str = "reference"
    per_episode: bool = False
    replaces: tuple[str, ...] = ()
    gate: int | None = None


SPECS = {
    "bias": StageSpec(ARRIVE, ARRIVE, bias, True, 3, (), user.run_bias, per_episode=True),
    "modality": StageSpec(SWITCH, SWITCH, modality, False, 1, ("preference",), user.run_modality),
    "routing": StageSpec(ROUTE, ROUTE, routing, False, 1, ("commodity_scale",), user.run_routing),
    "scheduler": StageSpec(
        SCHEDULE, STEER, scheduler, True, 2, ("link_scale",), user.run_scheduler, gate=1
    ),
    "joint": StageSpec(
        ROUTE,
        ROUTE,
        joint,
        False,
        4,
        Steering._fields,
        user.run_joint,
        zero_policy="joint",
        replaces=("modality", "routing", "scheduler"),
        gate=3,
    ),
}
STAGES = tuple(SPECS)[:4]  # the four stages of the reference policy
JOINED = SPECS["joint"].replaces


def steered_by(controls: tuple[str, ...]) -> tuple[str, ...]:
    """Return the names of the arrays of `Steering` that actions on these stages write."""
    return tuple(array for control in controls for array in SPECS[control].steers)
