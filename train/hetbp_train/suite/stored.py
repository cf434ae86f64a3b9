"""The results that ship with the suite. benchmarks/suite_results.py writes them."""

import json
import math
from pathlib import Path
from typing import Any

import pandas as pd

from hetbp_gym import TASKS
from hetbp_gym.storage import write_text

FORMAT = "hetbp-suite/1"
PATH = Path(__file__).with_name("suite-1.json")
BESIDE_THE_SCORE = ("fairness", "worst_tenth_delay", "worst_tenth_delivery_ratio", "dropped_ratio")
_STORED = (*dict.fromkeys(task.measure for task in TASKS.values()), *BESIDE_THE_SCORE)


def read_stored() -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the table of scenarios, with their hashes and bounds, and the table of stored runs.

    A measure that the file lacks is NaN.
    """
    stored = json.loads(PATH.read_text("utf-8"))
    scenarios = pd.DataFrame(stored["scenarios"])
    runs = [scenarios[["scenario", "seed"]].assign(**each) for each in stored["policies"]]
    columns = ["scenario", "seed", "policy", "knows", *_STORED]
    joined = pd.concat(runs, ignore_index=True).reindex(columns=columns)
    return scenarios, joined.astype(dict.fromkeys(_STORED, float))


def _listed(values: pd.Series, tasks: pd.Series, name: str) -> list[float | None]:
    """Round values for the file. An unscored task's measure is kept for that task alone."""
    only = [key for key, task in TASKS.items() if task.measure == name and not task.scored]
    values = values.where(tasks.isin(only)) if only else values
    return [None if math.isnan(value) else float(f"{value:.6g}") for value in values]


def write_stored(scenarios: pd.DataFrame, runs: pd.DataFrame) -> None:
    """Replace the stored results, with one line of JSON for each policy."""
    policies: list[dict[str, Any]] = []
    for label, own in runs.groupby("policy", sort=False):
        own = scenarios[["scenario", "seed"]].merge(own, how="left", validate="1:1")
        values = {name: _listed(own[name], own["scenario"], name) for name in _STORED}
        knows = max(own["knows"], key=("local", "flows", "global").index)
        policies.append({"policy": label, "knows": knows, **values})
    listed = ",\n".join(json.dumps(each, separators=(",", ":")) for each in policies)
    head = json.dumps(
        {"format": FORMAT, "scenarios": scenarios.replace(math.nan, None).to_dict("list")}
    )
    write_text(PATH, f'{head[:-1]},\n"policies": [\n{listed}\n]}}\n')
