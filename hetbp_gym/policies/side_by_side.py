"""Several episodes in step, so that a model is called once a slot for all."""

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
from hetbp_gym.sim.driver.copies import reset_hooks
from hetbp_gym.sim.driver.result import Result
from hetbp_gym.sim.driver.simulation import Simulation


def batched_stages(policy: Policy) -> dict[int, ModelStage]:
    """By phase, the stages that gain from one call for several episodes."""
    if controllers_of(policy):
        return {}
    stages = ((spec.phase, getattr(policy, name)) for name, spec in SPECS.items() if name != "bias")
    models = {phase: stage for phase, stage in stages if isinstance(stage, ModelStage)}
    return {p: each for p, each in models.items() if each.batched and not reset_hooks(each)}


def run_side_by_side(
    scenarios: Sequence[Scenario], policy: Policy, quiet: bool = False
) -> Iterator[Simulation]:
    """Each finished episode. Without a batched stage they run in turn, which takes less memory.

    If a stage turns out to be unfit for batches, the episodes start again without batching it. So
    they have the results that they have alone, however late that shows.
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
    sights = []
    for simulation in simulations:  # one that has ended stays, without rows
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
    """`simulate` for each scenario. A `ModelStage` gets all episodes as one graph in each slot.

    A few extra calls check that the model gives an episode the same output alone. If it does not,
    or if it has memory or draws random numbers, it gets one episode at a time.
    """
    checks.of_type("scenarios", scenarios, list, tuple)
    for scenario in scenarios:
        checks.of_type("each scenario", scenario, Scenario)
    return [each.result() for each in run_side_by_side(scenarios, get_policy(policy))]
