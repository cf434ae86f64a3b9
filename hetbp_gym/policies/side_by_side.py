"""Running a batch of episodes in step, so that one call of a model serves all of them."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from hetbp_gym import checks
from hetbp_gym.features.stage_specs import SPECS
from hetbp_gym.policies.mixing import ProbeSchedule
from hetbp_gym.policies.model_stage import ModelStage
from hetbp_gym.policies.policy import Policy, controllers_of, plan_of
from hetbp_gym.policies.registry import get_policy
from hetbp_gym.scenario.scenario import Scenario
from hetbp_gym.sim.data.layout import PHASES
from hetbp_gym.sim.driver.result import Result
from hetbp_gym.sim.driver.simulation import Simulation
from hetbp_gym.user_models.copies import reset_hooks


def batched_stages(policy: Policy) -> dict[int, ModelStage]:
    """Return, by phase, the policy's stages that can take several episodes in one call."""
    if controllers_of(policy):
        return {}
    stages = ((spec.phase, getattr(policy, name)) for name, spec in SPECS.items() if name != "bias")
    models = {phase: stage for phase, stage in stages if isinstance(stage, ModelStage)}
    return {p: each for p, each in models.items() if each.batched and not reset_hooks(each)}


def run_side_by_side(
    scenarios: Sequence[Scenario], policy: Policy, quiet: bool = False
) -> Iterator[Simulation]:
    """Run the episodes, and yield each finished simulation in the order of `scenarios`.

    Without a stage that can be batched, they run one after another, which takes less memory. If a
    stage turns out to be unfit for batches, all episodes are restarted without batching it. Each
    episode therefore has the result that it has alone, however late the problem shows.
    """
    stages, plan = batched_stages(policy), plan_of(policy)
    while stages and len(scenarios) > 1:
        hooks = {phase: hook for phase, hook in plan.hooks.items() if phase not in stages}
        together = [Simulation(each, replace(plan, hooks=hooks), quiet) for each in scenarios]
        unfit = _run_together(together, stages)
        if not unfit:
            yield from together
            return
        stages = {phase: stage for phase, stage in stages.items() if phase not in unfit}
    for scenario in scenarios:
        simulation = Simulation(scenario, plan, quiet)
        with simulation.memories.draws.held():
            simulation.run_to(simulation.end)
        yield simulation


def _run_together(simulations: list[Simulation], stages: dict[int, ModelStage]) -> set[int]:
    """Finish the episodes, or stop early and return the phases whose stages cannot be batched."""
    probes = {phase: ProbeSchedule() for phase in stages}
    # The batch has one stream of random numbers, so any draw from it ties the episodes together.
    draws = simulations[0].memories.draws
    for simulation in simulations:
        simulation.memories.draws = draws
    with draws.held():
        for slot in range(max(each.scenario.slots for each in simulations)):
            for phase, stage in stages.items():
                if not _steer_together(simulations, slot * PHASES + phase, stage, probes[phase]):
                    return {phase}
            if slot.bit_count() == 1 and draws.has_drawn():
                return set(stages)
        for simulation in simulations:
            simulation.run_to(simulation.end)
    return set(stages) if draws.has_drawn() else set()


def _steer_together(
    simulations: list[Simulation], position: int, stage: ModelStage, probes: ProbeSchedule
) -> bool:
    """Run all episodes to `position` and apply the stage. Return False if it cannot be batched."""
    sights = []
    for simulation in simulations:  # one that has ended stays in the batch, without nodes
        simulation.run_to(min(position, simulation.end))
        sights.append(stage.view.look(simulation))  # now, while its arrays are in the cache
    outputs = stage._decide_together(simulations, sights, probes)
    if outputs is None:
        return False
    for simulation, sight, own in zip(simulations, sights, outputs, strict=True):
        stage.view.steer(simulation, sight, own)
    return True


def simulate_many(
    scenarios: Sequence[Scenario], policy: Policy | str = "reference"
) -> list[Result]:
    """Run one episode of each scenario, and return the same results as `simulate` would.

    This is faster than a loop if the policy has a `ModelStage`, because the model receives the
    observation graphs of all episodes as one graph. A few extra calls check that the model's output
    for an episode does not depend on the others. If it does, or if the model has memory or draws
    random numbers, the episodes run one at a time.

    Args:
        scenarios: A list or tuple of scenarios. They may differ in size and length.
        policy: A `Policy`, or one of `policy_names()`.

    Returns:
        The results, in the order of `scenarios`.

    Example:
        >>> scenarios = [hb.random_scenario(20, slots=50, seed=seed) for seed in range(3)]
        >>> hb.simulate_many(scenarios) == [hb.simulate(each) for each in scenarios]
        True
    """
    checks.of_type("scenarios", scenarios, list, tuple)
    for scenario in scenarios:
        checks.of_type("each scenario", scenario, Scenario)
    return [each.result() for each in run_side_by_side(scenarios, get_policy(policy))]
