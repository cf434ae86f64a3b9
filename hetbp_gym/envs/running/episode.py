"""One episode, divided into an agent's steps."""

from hetbp_gym.checks import Array
from hetbp_gym.envs.running.setup import Setup
from hetbp_gym.envs.views.capacity import Capacity
from hetbp_gym.policies.policy import Policy, plan_of
from hetbp_gym.scenario.scenario import Scenario
from hetbp_gym.sim.data.layout import PHASES
from hetbp_gym.sim.driver.forks import fork_of
from hetbp_gym.sim.driver.simulation import Simulation

_NEVER = 2**62


class Episode:
    """A simulation that pauses just before the earliest controlled stage that is due.

    `twin` is a second simulation, of the reference policy, if the reward needs one. A position is
    slot × `PHASES` + phase.
    """

    def __init__(self, setup: Setup, simulation: Simulation) -> None:
        self.setup, self.simulation = setup, simulation
        self.controls_bias = "bias" in setup.controls
        self.twin: Simulation | None = None
        self._one_decision = self.stride >= simulation.scenario.slots

    @classmethod
    def start(cls, setup: Setup, scenario: Scenario) -> "Episode":
        """Begin an episode of `scenario`, and run it up to its first decision."""
        episode = cls(setup, Simulation(scenario, setup.plan))
        episode.check_fits()
        if setup.reward.needs_reference:
            episode.twin = Simulation(scenario, plan_of(Policy()))
        episode._run_to_decision(0)
        return episode

    def fork(self, setup: Setup, seed: int | None) -> "Episode":
        """Return a copy with a future drawn from `seed`, which its reference simulation shares."""
        simulation, twin = self.simulation, self.twin
        episode = Episode(setup, fork_of(simulation, seed, setup.plan))
        episode._one_decision = self._one_decision
        if setup.reward.needs_reference:
            twin = twin or Simulation(simulation.scenario, plan_of(Policy()))
            # If this slot's packets have already arrived, the reference must keep them too.
            twin.run_to(min(simulation.position, simulation.slot * PHASES + 1))
            episode.twin = fork_of(twin, seed, twin.plan)
        return episode

    def check_fits(self) -> None:
        """Raise a `ValueError` if the present network is too large for the environment's spaces."""
        simulation, capacity = self.simulation, self.setup.capacity
        used = Capacity.used_by(simulation.graph, len(simulation.scenario.destinations))
        if self.setup.view.size_free:  # only the rewards' arrays have a fixed size, by device
            used = capacity._replace(devices=used.devices)
        capacity.check_holds(used)

    @property
    def stride(self) -> int:
        """The slots in the next step. A step of the bias alone lasts until its next refresh."""
        if self.setup.slots_per_step or self.setup.controls != ("bias",):
            return self.setup.slots_per_step or 1
        simulation = self.simulation
        return simulation.scenario.bias_period or simulation.change_due // PHASES - simulation.slot

    @property
    def over(self) -> bool:
        """Whether the last slot has been simulated."""
        return self.simulation.position == self.simulation.end

    @property
    def ending(self) -> tuple[bool, bool]:
        """Gymnasium's (terminated, truncated).

        Running out of slots truncates an episode, unless the user has asked for termination. If one
        action decides the whole episode, it is always terminated, since there is no later decision
        whose value a learner should add.
        """
        if not self.over:
            return False, False
        terminated = self._one_decision or self.setup.terminate
        return terminated, not terminated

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

    def decision_position(self, start: int) -> int:
        """Return the position at which to pause in the slot that begins at position `start`."""
        if self.controls_bias and self.simulation.bias_due == start:
            return start
        return min(start + self.setup.decision_phase, self.simulation.end)

    def act(self, action: Array) -> None:
        """Apply `action` to the stages that are about to run, without advancing the simulation."""
        self.setup.view.act(self.simulation, action, self.bias_due)

    def step(self, action: Array) -> None:
        """Apply `action` for `stride` slots, and pause at the next decision."""
        simulation = self.simulation
        first, last = simulation.slot, min(simulation.slot + self.stride, simulation.scenario.slots)
        if not self.setup.repeats_actions:
            self.act(action)
        else:
            # After a step that raised, this slot's decision may have passed.
            passed = simulation.position % PHASES > self.setup.decision_phase
            for slot in range(first + passed, last):
                if slot > first:
                    self._run_to_decision(slot)
                self.act(action)
        self._run_to_decision(last)

    def _run_to_decision(self, slot: int) -> None:
        simulation, start = self.simulation, slot * PHASES
        if self.twin is not None:
            self.twin.run_to(start)
        if self.controls_bias:
            simulation.run_to(start)
        simulation.run_to(self.decision_position(start))
