"""Times whole episodes on one core. These are sections of speed.py."""

import sys
import time
from functools import partial
from itertools import pairwise
from pathlib import Path

import numpy as np

import hetbp_agents
import hetbp_gym as hb
from hetbp_gym.policies.running import start
from hetbp_gym.sim.data.layout import PHASES, RADIATE, ROUTE, STEER
from hetbp_gym.sim.stages.slot import advance
from timing import Job, print_table, race, seconds, unit

LOADS = {"mixed": {}, "λ = 12": {"traffic": "streaming", "rate": 12.0}}
MODELS = {
    "the paper's": {},
    "`LinkBudget()`, with SINR and fading": {"radio": {}},
    "the same with packets of 800 bytes": {"radio": {"packet_bytes": 800}},
    "queues 20 slots late": {"control_cost": {"queue_delay": 20}},
    "a trace": {"trace": True},
}


def drawn(size: int, count: int, **settings: object) -> list[hb.Scenario]:
    return [hb.random_scenario(size, seed=seed, **settings) for seed in range(count)]


def simulating(scenarios: list[hb.Scenario], policy: hb.Policy | str = "reference") -> Job:
    return lambda: [hb.simulate(scenario, policy) for scenario in scenarios]


def sizes() -> None:
    rows = []
    for size, count, rounds in ((20, 10, 5), (100, 10, 7), (500, 1, 1), (2000, 1, 1)):
        row = {"Devices": f"{size:,}"}
        for load, settings in LOADS.items():
            times = race(
                {"unit": unit, "episodes": simulating(drawn(size, count, **settings))}, rounds
            )
            episode = times["episodes"] / count
            row[f"{load}, ms"] = f"{1e3 * episode:,.0f}"
            row[f"{load}, units"] = f"{episode / times['unit']:.2f}"
        rows.append(row)
    print_table("Episodes of 1000 slots", rows)


def options() -> None:
    rows = [{"Model": model} for model in MODELS]
    for load, traffic in LOADS.items():
        times = race(
            {m: simulating(drawn(100, 6, **traffic, **own)) for m, own in MODELS.items()}, 3
        )
        for row in rows:
            row[load] = f"{times[row['Model']] / times[rows[0]['Model']]:.2f}"
    print_table("Time over that of the paper's model", rows)


def rules() -> None:
    rows = [{"Policy": name} for name in ("joint", "downhill")]
    for task in ("mixed", "light", "heavy", "overload", "large"):
        scenarios = [hb.TASKS[task].scenario(seed) for seed in range(1 if task == "large" else 8)]
        names = ["reference", *(row["Policy"] for row in rows)]
        times = race({name: simulating(scenarios, name) for name in names}, 3)
        for row in rows:
            row[task] = f"{times[row['Policy']] / times['reference']:.2f}"
    print_table("An episode over the reference's", rows)


def against_oracle() -> None:
    sys.path.append(str(Path(__file__).parents[1] / "tests"))
    from oracle import play

    rows = []
    for size in (20, 100):
        for load, settings in LOADS.items():
            scenarios = drawn(size, 1, slots=40, **settings)
            slots = play(scenarios[0])
            next(slots)  # the oracle's set-up is not counted; the simulator's is
            plain, own = seconds(partial(list, slots)), race({"own": simulating(scenarios)})["own"]
            rows.append(
                {
                    "Devices": str(size),
                    "Traffic": load,
                    "Oracle, ms": f"{1e3 * plain:,.0f}",
                    "Oracle / simulator": f"{plain / own:,.0f}",
                }
            )
    print_table("The first 40 slots, against the plain oracle", rows)


def _phase_times(scenario: hb.Scenario) -> list[float]:
    """The seconds spent on set-up, on each phase of a slot that has work, and on the result."""
    begin = time.perf_counter()
    simulation = start(scenario, "reference")
    simulation.run_to(1)
    marks = [time.perf_counter()] * 2
    for position in range(2, simulation.end + 1):
        advance(simulation.handle, position)
        marks.append(time.perf_counter())
    phases = np.diff(marks).reshape(-1, PHASES)
    phases = phases.sum(axis=0) - phases[:, STEER].sum()  # less the cost of a call from Python
    return [marks[0] - begin, *np.delete(phases, [STEER, RADIATE]), seconds(simulation.result)]


def stages() -> None:
    names = ("Graph and bias", "Arrivals", "Stage V", "Routing", "LGS", "Transmission", "Result")
    rows = []
    hb.simulate(hb.random_scenario(2))
    for load, settings in LOADS.items():
        times = np.mean([_phase_times(scenario) for scenario in drawn(100, 10, **settings)], axis=0)
        shares = (f"{share:.0%}" for share in times / times.sum())
        rows.append({"Traffic": load, **dict(zip(names, shares, strict=True))})
    print_table("Shares of an episode at 100 devices", rows)


def agents() -> None:
    rows = []
    for load, settings, count in (
        ("mixed", {}, 8),
        ("λ = 5", {"traffic": "streaming", "rate": 5}, 2),
    ):
        scenarios = drawn(100, count, **settings)
        jobs = {
            name: simulating(scenarios, hetbp_agents.load(name)) for name in hetbp_agents.SHIPPED
        }
        times = race({"reference": simulating(scenarios), **jobs}, 3)
        rows.append(
            {"Traffic": load, **{name: f"{times[name] / times['reference']:.1f}" for name in jobs}}
        )
    print_table("An agent's episode over the reference's, at 100 devices", rows)


def sinr_tests() -> None:
    scenarios = [hb.TASKS["sinr"].scenario(seed) for seed in range(10)]
    names = ("sinr-pairwise", "sinr-greedy", "least-power", "joint", "joint-sinr")
    times = race({name: simulating(scenarios, name) for name in ("reference", *names)}, 3)
    ratios = {name: f"{times[name] / times['reference']:.1f}" for name in names}
    print_table("An episode over the reference's, on the task sinr", [ratios])


def _waiting_pairs(scenario: hb.Scenario) -> float:
    """The number of non-empty queues, summed over slots and estimated from every tenth."""
    simulation, total = start(scenario, "reference"), 0
    for slot in range(5, scenario.slots, 10):
        simulation.run_to(slot * PHASES + ROUTE)
        total += 10 * np.count_nonzero(simulation.state.queues.backlog)
    return total


def scaling() -> None:
    small, large = drawn(100, 10), drawn(1000, 1)
    short, long = (drawn(100, 2, traffic="streaming", slots=slots) for slots in (1000, 10_000))
    groups = {"small": small, "large": large, "short": short, "long": long}
    times = race({name: simulating(scenarios) for name, scenarios in groups.items()}, 3)
    per_pair = {
        name: times[name] / sum(map(_waiting_pairs, groups[name])) for name in ("small", "large")
    }
    ratios = {
        "Time per waiting pair, 1,000 over 100 devices": per_pair["large"] / per_pair["small"],
        "Time of 10,000 over 1,000 slots, stable load": times["long"] / times["short"],
    }
    print_table(
        "Scaling", [{"Measure": name, "Ratio": f"{ratio:.2f}"} for name, ratio in ratios.items()]
    )


def chains() -> None:
    """Time the computation of the bias on a chain, which is the worst case for Bellman-Ford."""
    names, jobs = [f"m{index}" for index in range(16)], {"unit": unit}
    for size in (500, 2000):
        ids = list(map(str, range(size)))
        links = [(a, b, name, 5) for a, b in pairwise(ids) for name in names]
        network = hb.Network.from_links(list(map(hb.Modality, names)), dict.fromkeys(ids), links)
        state = hb.SlotState(start(hb.Scenario(network, [hb.Flow("0", ids[-1], 1)]), "reference"))
        jobs[f"{size:,} devices"] = partial(state.distances, state.edge_weights)
    times = race(jobs, 3)
    one = times.pop("unit")
    print_table(
        "The bias of a chain with 16 modalities, in units",
        [{k: f"{t / one:.2f}" for k, t in times.items()}],
    )
