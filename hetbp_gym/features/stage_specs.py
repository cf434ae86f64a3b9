"""A description of each stage that an action or a model can control."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from types import ModuleType
from typing import Any

from hetbp_gym.features import bias, joint, modality, power, routing, scheduler
from hetbp_gym.sim.data.layout import ARRIVE, RADIATE, ROUTE, SCHEDULE, STEER, SWITCH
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
        model_steers: The arrays of `Steering` that a `ModelStage` writes. It needs none where it
            changes lengths or weights in place.
        function_steers: Those that `run` writes. It needs none if it does the stage's work itself.
        is_relative: Whether only the differences between the nodes' outputs matter.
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
    _: KW_ONLY
    model_steers: tuple[str, ...] = ()
    function_steers: tuple[str, ...] = ()
    is_relative: bool = True
    zero_policy: str = "reference"
    per_episode: bool = False
    replaces: tuple[str, ...] = ()
    gate: int | None = None

    @property
    def follows_schedule(self) -> bool:
        """Whether the stage runs after the scheduler, so that it fits any way of routing."""
        return self.phase > SCHEDULE


_SHIFT, _CHOICE, _WEIGHT = ("preference",), ("commodity_scale",), ("link_scale",)
_JOINT, _POWER = (*_SHIFT, *_CHOICE, *_WEIGHT, "pair_scale"), ("power_scale",)
# fmt: off
SPECS = {
    "bias": StageSpec(ARRIVE, ARRIVE, bias, True, 3, (), user.run_bias,
                      is_relative=False, per_episode=True),
    "modality": StageSpec(SWITCH, SWITCH, modality, False, 1, _SHIFT, user.run_modality,
                          model_steers=_SHIFT),
    "routing": StageSpec(ROUTE, ROUTE, routing, False, 1, _CHOICE, user.run_routing,
                         model_steers=_CHOICE),
    "scheduler": StageSpec(SCHEDULE, STEER, scheduler, True, 2, _WEIGHT, user.run_scheduler,
                           gate=1),
    "joint": StageSpec(ROUTE, ROUTE, joint, False, 4, _JOINT, user.run_joint,
                       model_steers=_JOINT, function_steers=_JOINT, zero_policy="joint", gate=3,
                       replaces=("modality", "routing", "scheduler")),
    "power": StageSpec(RADIATE, RADIATE, power, True, 1, _POWER, user.run_power,
                       model_steers=_POWER, function_steers=_POWER, is_relative=False),
}
# fmt: on
STAGES = tuple(SPECS)[:4]  # the four stages of the reference policy
JOINED = SPECS["joint"].replaces


def steered_by(controls: tuple[str, ...]) -> tuple[str, ...]:
    """Return the names of the arrays of `Steering` that actions on these stages write."""
    return tuple(array for control in controls for array in SPECS[control].steers)
