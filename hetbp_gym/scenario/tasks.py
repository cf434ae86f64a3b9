"""The tasks of the benchmark suite. A change to any of them needs a new version of the suite."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from types import MappingProxyType
from typing import Any

from hetbp_gym.measures import EXPOSURE_PRICE
from hetbp_gym.scenario.generator import random_scenario
from hetbp_gym.scenario.scenario import Scenario


@dataclass(frozen=True)
class BenchmarkTask:
    """One task of the benchmark suite: a family of random scenarios and the measure that judges it.

    `hetbp_gym.TASKS` holds all the tasks by name.

    Attributes:
        env_id: The id of the task's Gymnasium environment, for `gym.make`.
        measure: The attribute of a `Result` that judges a policy, such as `"delay"`.
        settings: The keywords of `random_scenario` that define the scenarios.
        scenarios: The number of test scenarios. They have the seeds from 0 to `scenarios - 1`.
        scored: Whether the task counts in the suite's score.
        reward: The `reward` argument of the task's environment, or None for the default reward.

    Example:
        >>> task = hb.TASKS["heavy"]
        >>> task.env_id, task.measure
        ('HetMuNet-Heavy-v0', 'goodput')
        >>> task.scenario(seed=0).num_devices
        100
    """

    env_id: str
    measure: str
    settings: dict[str, Any]
    scenarios: int = 20
    scored: bool = True
    reward: Any = None

    def scenario(self, seed: int, **changes: Any) -> Scenario:
        """Generate one of the task's scenarios.

        Args:
            seed: The scenario's seed. Those below `scenarios` give the test scenarios, so do not
                train or tune on them.
            **changes: Keywords of `random_scenario` that add to or replace the task's settings,
                such as `slots=200`.

        Returns:
            The `Scenario`.
        """
        return random_scenario(seed=seed, **{**self.settings, **changes})


def _task(title: str, measure: str, scenarios: int = 20, **settings: Any) -> BenchmarkTask:
    return BenchmarkTask(
        f"HetMuNet-{title}-v0", measure, {"num_devices": 100, **settings}, scenarios
    )


TASKS: Mapping[str, BenchmarkTask] = MappingProxyType(
    {
        "mixed": _task("Mixed", "delay"),
        "light": _task("Light", "delay", traffic="streaming"),
        "heavy": _task("Heavy", "goodput", traffic="streaming", rate=5.0),
        "overload": _task("Overload", "goodput", traffic="streaming", rate=12.0),
        "interference": _task("Interference", "delay", interference_radii=(0.69, 0.85, 1.02)),
        "mesh": _task(
            "Mesh",
            "delay",
            topology="mesh",
            fading="mean-keeping",
            streaming_rates=(0.02, 0.1),
            bursty_rates=(0.66, 3.3),
        ),
        "mobile": _task(
            "Mobile",
            "delay",
            bias_period=50,
            dynamics={
                "mobility": {"kind": "random-waypoint", "speed": 0.002},
                "link_failures": {"mean_up": 500, "mean_down": 50},
                "device_failures": {"mean_up": 2000, "mean_down": 50},
                "period": 25,
            },
        ),
        "sinr": _task("Sinr", "delay", radio={}),
        "stale": _task("Stale", "delay", control_cost={"queue_delay": 20}),
        "large": _task("Large", "delay", 6, num_devices=500),
        "deadline": replace(
            _task(
                "Deadline",
                "weighted_on_time_ratio",
                deadline={"streaming": [15, 30], "bursty": [30, 60]},
                priority=[1, 1, 4],
            ),
            scored=False,
            reward="on_time",
        ),
        "energy": replace(
            _task("Energy", "delay_and_energy", energies=(20, 40, 80)),
            scored=False,
            reward={"backlog": 1, "energy": 1},
        ),
        "covert": replace(
            _task(
                "Covert",
                "delay_and_exposure",
                radio={},
                wardens=[{"position": [340.0, 340.0]}, {"position": [680.0, 680.0]}],
            ),
            scored=False,
            reward={"backlog": 1, "exposure": EXPOSURE_PRICE},
        ),
    }
)
