"""`simulate`, which runs one episode of a scenario under a policy."""

from collections.abc import Callable, Iterable
from dataclasses import replace

from hetbp_gym.policies.policy import Policy, plan_of
from hetbp_gym.policies.registry import get_policy
from hetbp_gym.scenario.scenario import Scenario
from hetbp_gym.sim.data.layout import PHASES, TRANSMIT
from hetbp_gym.sim.driver.result import Result
from hetbp_gym.sim.driver.signalling import SignallingMeter
from hetbp_gym.sim.driver.simulation import Simulation


def start(scenario: Scenario, policy: Policy | str, quiet: bool = False) -> Simulation:
    """Return an episode that is ready to run its first slot. With `quiet`, it gives no warnings."""
    if not isinstance(scenario, Scenario):
        raise ValueError(f"expected a Scenario, not {scenario!r:.60}; load_scenario reads a file")
    return Simulation(scenario, plan_of(get_policy(policy)), quiet)


def simulate(
    scenario: Scenario,
    policy: Policy | str = "reference",
    *,
    signalling: bool = False,
    trace: bool = False,
    progress: Callable[[range], Iterable[int]] | None = None,
) -> Result:
    """Run one episode of a scenario under a policy, and return its measures.

    A policy whose stages are all built in runs in compiled code. The first call after installation
    takes longer, because that code is compiled then.

    Args:
        scenario: The network, flows and seed, as from `random_scenario` or `load_scenario`.
        policy: A `Policy`, or one of `policy_names()`.
        signalling: Whether to count the messages that a distributed implementation would send, in
            `Result.signalling`. This is slower.
        trace: Whether to record every hop of every packet, for `Result.trace_table`. The
            scenario's own setting `trace` has the same effect.
        progress: A function, such as `tqdm`, that wraps the range of slots to show progress.

    Returns:
        The episode's delay, goodput and other measures.

    Example:
        >>> scenario = hb.random_scenario(num_devices=20, slots=200, seed=0)
        >>> print(f"{hb.simulate(scenario).delay:.1f}")
        8.4
        >>> print(f"{hb.simulate(scenario, 'joint').delay:.1f}")
        4.1
    """
    if trace and isinstance(scenario, Scenario):
        scenario = scenario.replace(trace=True)
    return play(start(scenario, policy), signalling, progress)


def play(
    simulation: Simulation,
    signalling: bool = False,
    progress: Callable[[range], Iterable[int]] | None = None,
) -> Result:
    """Run a new episode to its end and return its result. The options are those of `simulate`."""
    meter = SignallingMeter(simulation) if signalling else None
    with simulation.memories.draws.held():
        if meter is not None or progress is not None:
            for slot in (progress or iter)(range(simulation.scenario.slots)):
                simulation.run_to(slot * PHASES + TRANSMIT)
                if meter is not None:
                    meter.count_slot()
        simulation.run_to(simulation.end)
    return replace(simulation.result(), signalling=meter.means() if meter else None)
