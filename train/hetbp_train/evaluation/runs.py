"""Running the policies on a case, and the journal that keeps each finished run."""

import json
import warnings
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import hetbp_gym as hb
from hetbp_train.evaluation.cases import Case
from hetbp_train.specs import resolve_policy
from hetbp_train.user_code import describe

Row = dict[str, Any]

_CLASS_MEASURES = ("delivery_ratio", "delay", "delay_p95")


@dataclass(frozen=True)
class Job:
    index: int
    case: Case
    policies: dict[str, str | hb.Policy]
    signalling: bool


@dataclass
class Outcome:
    rows: list[Row] = field(default_factory=list)
    failure: str | None = None


def run_job(job: Job) -> Outcome:
    outcome = Outcome()
    scenario = job.case.build()
    for name, spec in job.policies.items():
        try:
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                result = hb.simulate(scenario, resolve_policy(spec), signalling=job.signalling)
        except Exception as error:
            cause = describe(error)
            outcome.failure = outcome.failure or f"policy {name!r} failed on {job.case}: {cause}"
            continue
        counts = {
            column: sum(issubclass(each.category, category) for each in caught)
            for column, category in (
                ("no_route", hb.NoRouteWarning),
                ("unproven_slots", hb.NotOptimalWarning),
            )
        }
        labels = {"case": job.index, **job.case.labels(), "policy": name}
        outcome.rows.append({**labels, **_measures(result), **counts})
    return outcome


def _measures(result: hb.Result) -> Row:
    fields = result.to_dict()
    row = {name: value for name, value in fields.items() if isinstance(value, int | float | None)}
    row.pop("signalling", None)
    for kind in ("streaming", "bursty"):
        row.update({f"{kind}_{name}": fields[kind][name] for name in _CLASS_MEASURES})
    row.update({f"load_{name}": load for name, load in result.modality_load.items()})
    return {**row, **(fields["signalling"] or {})}


class Journal:
    """One line of JSON for each finished run, appended as it finishes."""

    def __init__(self, folder: Path) -> None:
        self.path = folder / "runs.jsonl"

    def _whole_lines(self) -> bytes:
        data = self.path.read_bytes() if self.path.exists() else b""
        return data[: data.rfind(b"\n") + 1]

    def read(self) -> list[Row]:
        """The finished runs. A last line that a kill cut short does not count."""
        rows = []
        for number, line in enumerate(self._whole_lines().splitlines(), 1):
            try:
                row = json.loads(line) if line.strip() else None
                if row is not None and not {"case", "policy", "goodput"} <= row.keys():
                    raise ValueError
            except (ValueError, AttributeError, RecursionError):
                raise ValueError(
                    f"{self.path}: line {number} is damaged; delete that line to run it again"
                ) from None
            rows += [row] if row else []
        return rows

    def drop_cut_line(self) -> None:
        size = len(self._whole_lines())
        with self.path.open("ab") as file:
            file.truncate(size)

    def append(self, rows: list[Row]) -> None:
        with self.path.open("a", encoding="utf-8", newline="\n") as file:
            file.write("".join(json.dumps(row) + "\n" for row in rows))
