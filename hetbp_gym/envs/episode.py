"""One episode, cut into an agent's steps."""

from hetbp_gym.checks import Array
from hetbp_gym.envs.actions import bias_scale, steer
from hetbp_gym.envs.capacity import Capacity
from hetbp_gym.envs.task import Task
from hetbp_gym.policies.policy import Policy, plan_of
from hetbp_gym.scenario.scenario import Scenario
from hetbp_gym.sim.arrays import PHASES
from hetbp_gym.sim.simulation import Simulation

_NEVER = 2**62


class Episode:
    """It rests where the earliest controlled stage that is due is about to run."""

    def __init__(self, task: Task, scenario: Scenario) -> None:
        self.task = task
        self.controls_bias = "bias" in task.controls
        self.simulation = Simulation(scenario, task.plan)
        self.check_fits()
        self.twin = Simulation(scenario, plan_of(Policy())) if task.reward.needs_reference else None
        self._one_decision = self.stride >= scenario.slots
        self._run_to_decision(0)

    def check_fits(self) -> None:
        simulation = self.simulation
        self.task.capacity.check_holds(Capacity.used_by(simulation.scenario, simulation.graph))

    @property
    def stride(self) -> int:
        """The slots in the next step. The bias alone acts until its next refresh."""
        if self.task.slots_per_step or self.task.controls != ("bias",):
            return self.task.slots_per_step or 1
        simulation = self.simulation
        return simulation.scenario.bias_period or simulation.change_due // PHASES - simulation.slot

    @property
    def over(self) -> bool:
        return self.simulation.position == self.simulation.end

    @property
    def ending(self) -> tuple[bool, bool]:
        """(terminated, truncated). Running out of slots truncates, but if one action decides
        the whole episode there is no later decision whose value a learner should add."""
        if not self.over:
            return False, False
        return self._one_decision, not self._one_decision

    @property
    def bias_deadline(self) -> int:
        """The next slot in which the bias part of an action is used."""
        simulation = self.simulation
        used = self.controls_bias and simulation.bias_due < simulation.end
        return simulation.bias_due // PHASES if used else _NEVER

    @property
    def bias_due(self) -> bool:
        """Whether the bias part of the next action will be used."""
        return self.controls_bias and self.simulation.slot + self.stride > self.bias_deadline

    def step(self, action: Array) -> None:
        task, simulation = self.task, self.simulation
        steer(simulation.handle, action, task.offsets, simulation.graph.mean_rate)
        if self.bias_due:
            part = action[task.action_slices["bias"]]
            simulation.bias_scale = bias_scale(part[: simulation.graph.num_links])
        self._run_to_decision(min(simulation.slot + self.stride, simulation.scenario.slots))

    def _run_to_decision(self, slot: int) -> None:
        simulation, start = self.simulation, slot * PHASES
        if self.twin is not None:
            self.twin.run_to(start)
        if self.controls_bias:
            simulation.run_to(start)
            if simulation.bias_due == start:
                return
        simulation.run_to(min(start + self.task.decision_phase, simulation.end))
