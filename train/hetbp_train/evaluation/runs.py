"""Running policies on cases, and the journal file that keeps each finished run."""

import json
import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import hetbp_gym as hb
from hetbp_gym.measures import MEASURES, Measure, goals_of
from hetbp_gym.storage import naming_failures
from hetbp_gym.toolkit import play, run_side_by_side, start
from hetbp_train.evaluation import delays, stand_ins
from hetbp_train.evaluation.cases import Case
from hetbp_train.own_functions import OwnFunction
from hetbp_train.specs import loaded_policy
from hetbp_train.user_code import describe

Row = dict[str, Any]

# Each stored run has a revision, so that resuming can replace the runs of a corrected policy. In
# runs without one, "no-switching" let packets change layer. Revision 3 corrected the routing rules
# in `_MENDED`.
_REVISION, _MENDED_REVISION = 2, 3
_MENDED = ("ant-bp", "umw", "wcett")
_SIDE_BY_SIDE = 8  # the number of episodes in a model's batch


@dataclass(frozen=True)
class Job:
    """The work that a worker gets at once: these policies, by label, on these cases."""

    cases: dict[int, Case]  # by index; there are several only if a model runs them in a batch
    policies: dict[str, str | hb.Policy]
    signalling: bool
    metrics: dict[str, OwnFunction] = field(default_factory=dict)


@dataclass
class Outcome:
    """The rows of a job's finished runs, and a message about its first failure, if any."""

    rows: list[Row] = field(default_factory=list)
    failure: str | None = None


@dataclass(frozen=True)
class Plan:
    """All the work of an evaluation, which is every policy on every case."""

    cases: list[Case]
    specs: dict[str, str | hb.Policy]
    batched: frozenset[str]  # the labels of the models that run several cases in a batch
    signalling: bool
    metrics: dict[str, OwnFunction]

    def jobs(self, wanted: set[tuple[int, str]]) -> list[Job]:
        """Return the jobs that cover `wanted`, a set of pairs of a case's index and a label.

        A batch is fixed by the cases' indices, and runs whole even if only a part is wanted. So its
        results depend neither on the number of workers nor on an interruption.
        """
        jobs, job = [], partial(Job, signalling=self.signalling, metrics=self.metrics)
        for first in range(0, len(self.cases), _SIDE_BY_SIDE):
            group = dict(enumerate(self.cases[first : first + _SIDE_BY_SIDE], first))
            for label in sorted(self.batched):
                if any((index, label) in wanted for index in group):
                    jobs.append(job(group, {label: self.specs[label]}))
            for index, case in group.items():
                policies = {
                    label: spec
                    for label, spec in self.specs.items()
                    if label not in self.batched and (index, label) in wanted
                }
                if policies:
                    jobs.append(job({index: case}, policies))
        return jobs


def run_job(job: Job) -> Outcome:
    """Run a job's episodes. A failing policy or metric is reported in the outcome, not raised."""
    outcome = Outcome()
    scenarios = [case.build() for case in job.cases.values()]
    for name, spec in job.policies.items():
        try:
            with loaded_policy(spec) as policy:
                if job.signalling:
                    simulations = [start(scenario, policy, quiet=True) for scenario in scenarios]
                else:
                    simulations = list(run_side_by_side(scenarios, policy, quiet=True))
                results = [play(simulation, job.signalling) for simulation in simulations]
        except Exception as error:
            first = next(iter(job.cases.values()))
            place = f"{first} or one after it" if len(scenarios) > 1 else first
            failure = f"policy {name!r} failed on {place}: {describe(error)}"
            outcome.failure = outcome.failure or failure
            continue
        for index, simulation, result in zip(job.cases, simulations, results, strict=True):
            labels = {"case": index, **job.cases[index].labels(), "policy": name}
            counts = {
                "no_route": simulation.warned[hb.NoRouteWarning],
                "unproven_slots": simulation.warned[hb.NotOptimalWarning],
                "goals": goals_of(result),
                "revision": _MENDED_REVISION if _is_mended(policy) else _REVISION,
            }
            try:
                own = {label: _metric(each, result) for label, each in job.metrics.items()}
            except ValueError as error:
                outcome.failure = (
                    outcome.failure or f"under {name!r} on {job.cases[index]}, {error}"
                )
                continue
            row = {**labels, "knows": policy.knows, **measures_of(result), **own, **counts}
            outcome.rows.append(
                row | stand_ins.columns_of(policy) | {delays.KEY: delays.binned(result)}
            )
    return outcome


def _metric(function: OwnFunction, result: hb.Result) -> float | None:
    value = function.number(result, may_be_nan=True)
    return None if math.isnan(value) else value


def measures_of(result: hb.Result, measures: Iterable[Measure] = MEASURES.values()) -> Row:
    """Return an episode's measures as the columns of one run, with None for NaN."""
    fields = result.to_dict()
    row = {name: value for name, value in fields.items() if isinstance(value, int | float | None)}
    row.pop("signalling", None)
    for each in measures:
        if each.compute and each.name not in row and (value := each.compute(result)) is not None:
            row[each.name] = None if math.isnan(value) else np.asarray(value).item()
    row.update({f"load_{name}": load for name, load in result.modality_load.items()})
    return {**row, **(fields["signalling"] or {})}


def _is_mended(policy: hb.Policy) -> bool:
    routing = policy.routing
    return (routing.name if isinstance(routing, hb.Rule) else routing) in _MENDED


def is_outdated(row: Row, policy: hb.Policy) -> bool:
    """Whether `policy` has been corrected since this run was stored, so that it must run again."""
    if _is_mended(policy):
        return row.get("revision") != _MENDED_REVISION
    return policy.modality == "no-switching" and "revision" not in row


class Journal:
    """The file runs.jsonl, which gets one line of JSON for each run as it finishes."""

    def __init__(self, folder: Path) -> None:
        self.path = folder / "runs.jsonl"

    def _whole_lines(self) -> bytes:
        data = self.path.read_bytes() if self.path.exists() else b""
        return data[: data.rfind(b"\n") + 1]

    def read(self) -> list[Row]:
        """Return the finished runs.

        An incomplete last line, as a killed process leaves, is ignored. So are the old runs of a
        corrected policy, once it has a new one.
        """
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
        new = {row["policy"] for row in rows if row.get("revision") == _MENDED_REVISION}
        return [r for r in rows if r["policy"] not in new or r.get("revision") == _MENDED_REVISION]

    def drop_cut_line(self) -> None:
        """Remove an incomplete last line, so that new rows start on a line of their own."""
        size = len(self._whole_lines())
        with self.path.open("ab") as file:
            file.truncate(size)

    def append(self, rows: list[Row]) -> None:
        """Add these runs to the end of the file."""
        with (
            naming_failures(self.path),
            self.path.open("a", encoding="utf-8", newline="\n") as file,
        ):
            file.write("".join(json.dumps(row) + "\n" for row in rows))
