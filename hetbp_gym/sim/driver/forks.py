"""Forks: copies of an episode that have the same past and present, and a resampled future."""

import copy
import warnings

import numpy as np

from hetbp_gym import checks
from hetbp_gym.scenario import seeds
from hetbp_gym.scenario.dynamics import RecordedMovement
from hetbp_gym.scenario.scenario import Scenario
from hetbp_gym.scenario.seeds import Stream
from hetbp_gym.sim.channel.redrawn import Future, redrawn
from hetbp_gym.sim.data.layout import State
from hetbp_gym.sim.driver.allocation import flow_keys
from hetbp_gym.sim.driver.plan import Plan
from hetbp_gym.sim.driver.simulation import Simulation
from hetbp_gym.sim.stages.slot import reveal_rates
from hetbp_gym.user_models.draws import EpisodeDraws

_DRAWN = ("drawn_in", "rate", "virtual_rate", "remainder")  # all that changes in a `Channel`


class KnownFutureWarning(UserWarning):
    """A fork sees part of the true future, because the scenario gives that part in advance.

    Recorded arrivals, rates and movement, scheduled outages and channel functions cannot be
    resampled.
    """


def fork_of(simulation: Simulation, seed: int | None, plan: Plan) -> Simulation:
    """Return a copy of the episode that continues under `plan`, which must have no controller.

    Its random events are resampled from `seed`. If `seed` is None, it keeps the true future.
    """
    scenario, state, future = simulation.scenario, simulation.state, simulation.future
    if seed is not None:
        _warn_of_known_future(scenario)
        seed = seeds.branch(future.seed if future else scenario.seed, checks.whole("seed", seed))
        state = _redrawn(simulation, seed)
        future = Future(seed, simulation.graph, state.channel)
    constant = [each for name, each in state.channel._asdict().items() if name not in _DRAWN]
    constant += [scenario, scenario.network, scenario.dynamics, simulation.graph, state.links]
    constant += [plan, future, state.traffic.recorded, *simulation.memories.shared()]
    own = simulation.__getstate__() | {"state": state, "plan": plan, "future": future}
    own |= {"_controller": None, "controller_due": simulation.end + 1, "asking": None}
    shallow = {n: copy.copy(own.pop(n)) for n in ("until_change", "until_refresh", "_routed")}
    twin = object.__new__(Simulation)
    twin.__setstate__(copy.deepcopy(own, {id(each): each for each in constant}) | shallow)
    if seed is not None:
        twin.memories.draws = EpisodeDraws(seed)
    if seed is not None and twin.timeline is not None:
        twin.timeline.redraw(seed)
    return twin


def _redrawn(simulation: Simulation, seed: int) -> State:
    """Return the state with new keys for its random streams. This slot's rates are kept."""
    scenario, state, handle = simulation.scenario, simulation.state, simulation.handle
    reveal_rates(handle)
    stream = np.array([seeds.key(seed, Stream.FORWARDING), 0], np.uint64)
    return state._replace(
        channel=redrawn(state.channel, handle, scenario, simulation.graph, simulation.slot, seed),
        traffic=state.traffic._replace(**flow_keys(seed, len(scenario.flows))),
        routes=state.routes._replace(stream=stream),
        control=state.control._replace(contention_key=seeds.key(seed, Stream.CONTENTION)),
    )


def _warn_of_known_future(scenario: Scenario) -> None:
    dynamics = scenario.dynamics
    given = {
        "recorded arrivals": any(flow.arrivals is not None for flow in scenario.flows),
        "recorded rates": scenario.recorded_rates,
        "channel function's rates": scenario.channel is not None,
        "recorded movement": dynamics and isinstance(dynamics.mobility, RecordedMovement),
        "outages": dynamics and dynamics.outages,
    }
    if known := [name for name, present in given.items() if present]:
        warnings.warn(
            f"a fork keeps the scenario's {' and '.join(known)}, so it sees that part of the true "
            "future",
            KnownFutureWarning,
            stacklevel=4,
        )
