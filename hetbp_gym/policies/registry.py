"""Policies by name, and running one."""

from hetbp_gym import checks
from hetbp_gym.policies.policy import Policy, plan_of
from hetbp_gym.scenario.scenario import Scenario
from hetbp_gym.sim.result import Result
from hetbp_gym.sim.simulation import Simulation

_NAMED = {
    "reference": Policy(),
    "rate-weighted": Policy(routing="rate-weighted"),
}


def policy_names() -> tuple[str, ...]:
    """The names that `simulate` and the environments accept."""
    return tuple(_NAMED)


def get_policy(policy: Policy | str) -> Policy:
    """The `Policy` that a name stands for."""
    if isinstance(policy, Policy):
        return policy
    if callable(policy):
        raise ValueError("a function is one stage, not a policy; pass Policy(scheduler=function)")
    return _NAMED[checks.one_of("policy", policy, _NAMED)]


def start(scenario: Scenario, policy: Policy | str) -> Simulation:
    if not isinstance(scenario, Scenario):
        raise ValueError(f"expected a Scenario, not {scenario!r:.60}; load_scenario reads a file")
    return Simulation(scenario, plan_of(get_policy(policy)))


def simulate(scenario: Scenario, policy: Policy | str = "reference") -> Result:
    """Run a whole episode. A policy of built-in stages runs it in compiled code."""
    simulation = start(scenario, policy)
    simulation.run_to(simulation.end)
    return simulation.result()
