"""Checking that runs come from the current code and data, by repeating some of them.

No digest can cover all that a policy may read, such as a constant, a data file or a closure, but
its results depend on all of it. So resuming a folder repeats some finished runs, and each worker
repeats one run of the main process. Digests only decide how many runs are repeated.
"""

import math
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

import hetbp_agents
import hetbp_gym as hb
from hetbp_train import folders
from hetbp_train.evaluation import delays
from hetbp_train.evaluation.runs import Outcome, Plan, Row, run_job
from hetbp_train.remote import DIFFERENT_CODE, Probe
from hetbp_train.specs import is_built_in
from hetbp_train.workers import one_torch_thread

_SAMPLE = 6  # runs to repeat for each policy, plus one from each group that these miss
_OBJECT = "object"
_NOT_RESULTS = ("revision", "goals", delays.KEY)  # the last changes only with the measures

Key = tuple[int, str]  # a case's index and a policy's label


def identity(spec: str | hb.Policy) -> str:
    """Describe a policy for the manifest: by its text, its built-in stages, or a placeholder."""
    if isinstance(spec, str):
        return spec
    if not _is_ours(spec):
        return _OBJECT
    return repr({name: getattr(each, "__dict__", each) for name, each in vars(spec).items()})


def _is_ours(spec: str | hb.Policy) -> bool:
    """Whether the policy is wholly built in, so that its `identity` determines its results."""
    if isinstance(spec, str):
        return is_built_in(spec)
    return all(
        isinstance(each, str | bool | hb.Rule | hb.Pooled | None) for each in vars(spec).values()
    )


def runs_users_code(plan: Plan) -> list[str]:
    """Return the labels of the policies whose rows depend on a user's code or files."""
    if plan.metrics or any(case.has_own_channel for case in plan.cases):
        return list(plan.specs)
    return [label for label, spec in plan.specs.items() if not _is_ours(spec)]


def _differences(before: Row, now: Row) -> list[str]:
    """Name the columns that both rows have with different values."""

    def differ(one: object, other: object) -> bool:
        if isinstance(one, int | float) and isinstance(other, int | float):
            return not math.isclose(one, other)
        return one != other

    shared = (name for name in now if name in before and name not in _NOT_RESULTS)
    return [name for name in shared if differ(before[name], now[name])]


def _unstable(repeats: list[Row]) -> set[str]:
    """Name the columns that vary between repeats of one run."""
    return {name for each in repeats[1:] for name in _differences(repeats[0], each)}


def _by_key(outcomes: Iterable[Outcome]) -> Iterator[tuple[Key, Row]]:
    for outcome in outcomes:
        if outcome.failure is not None:
            raise ValueError(outcome.failure)
        for row in outcome.rows:
            yield (row["case"], row["policy"]), row


def _subject(plan: Plan, label: str, column: str) -> str:
    if column in plan.metrics:
        return f"the metric {column} has changed"
    if _is_ours(plan.specs[label]):
        return f"the results of {label} have changed"
    return f"the code, data or weights of {label} have changed"


@dataclass(frozen=True)
class Resumption:
    """The check of a folder's finished runs before it is resumed.

    Attributes:
        folder: The output folder.
        plan: The evaluation that is to resume there.
        finished: The stored rows, by case and policy.
        run: A function that runs jobs on the workers.
    """

    folder: Path
    plan: Plan
    finished: dict[Key, Row]
    run: Callable[..., Iterator[Outcome]]

    def check(self, identities: dict[str, str] | None, edited_files: list[str]) -> None:
        """Refuse the folder unless its runs can be repeated.

        Args:
            identities: The `identity` of each policy when the folder was last used. None for a
                folder of an earlier release.
            edited_files: The user's source files that have changed since.
        """
        users = runs_users_code(self.plan)
        for label, spec in self.plan.specs.items():
            keys = sorted(key for key in self.finished if key[1] == label)
            if identities is None:
                # An agent's last digits differ between processors, and its name identifies it.
                is_known = label == spec and spec in hetbp_agents.SHIPPED
                is_suspect = False
            else:
                is_known = identities.get(label) == identity(spec)
                is_suspect = not is_known or (label in users and bool(edited_files))
            if label in users or not is_known:
                sample = self._sample(keys)
                rest = sorted({*keys} - {*sample}) if is_suspect else []
                if self._repeats(sample, is_suspect, alone=True):
                    self._repeats(rest, is_suspect)

    def _sample(self, keys: list[Key]) -> list[Key]:
        """Choose evenly spaced runs, and one of each group, since an edit may affect only one."""
        groups = defaultdict(list)
        for key in keys:
            groups[self.plan.cases[key[0]].group].append(key)
        places = np.linspace(0, len(keys) - 1, min(_SAMPLE, len(keys))).astype(int)
        spread = {keys[place] for place in places}
        return sorted(spread | {own[-1] for own in groups.values() if spread.isdisjoint(own)})

    def _repeats(self, keys: list[Key], is_suspect: bool, alone: bool = False) -> bool:
        """Repeat these runs, and refuse the folder if one differs from its stored row.

        Return False, with a warning, if the policy is random and so cannot be checked.
        """
        unchecked: set[str] = set()  # metrics that never repeat, such as a time
        for key, row in self._again(keys, alone).items():
            stored = self.finished[key]
            if unchecked.issuperset(_differences(stored, row)):
                continue
            # A model's last digits depend on the size of its batch, so use the original batch now.
            repeats = [self._again([key])[key] for _ in range(3)]
            unstable = _unstable(repeats)
            if not unstable <= {*self.plan.metrics} and not is_suspect:
                self._warn_of_unchecked(
                    f"the runs of {key[1]}",
                    " Draw its random numbers from np.random, torch or random, which each episode "
                    "seeds.",
                )
                return False
            for metric in unstable & {*self.plan.metrics} - unchecked:
                self._warn_of_unchecked(f"the values of the metric {metric}")
                unchecked.add(metric)
            for again in repeats:
                for column in _differences(stored, again):
                    if column not in unchecked:
                        raise folders.taken(
                            self.folder,
                            f"{_subject(self.plan, key[1], column)}: on {self.plan.cases[key[0]]}, "
                            f"{column} was {stored[column]} and is now {again[column]}",
                        )
        return True

    def _warn_of_unchecked(self, subject: str, advice: str = "") -> None:
        warnings.warn(
            f"{subject} do not repeat, so it cannot be checked whether those in {self.folder} come "
            f"from the same code and data.{advice}",
            stacklevel=1,
        )

    def _again(self, keys: list[Key], alone: bool = False) -> dict[Key, Row]:
        plan = replace(self.plan, batched=frozenset()) if alone else self.plan
        rows = dict(_by_key(self.run(plan.jobs({*keys}), "Checking finished runs")))
        return {key: rows[key] for key in keys}


def workers_probe(plan: Plan) -> Probe | None:
    """Run the first case here, and return a function that checks a worker against those rows."""
    labels = runs_users_code(plan)
    jobs = replace(plan, batched=frozenset()).jobs({(0, label) for label in labels})
    if not jobs:
        return None
    with one_torch_thread():
        rows = run_job(jobs[0]).rows
    return partial(_repeat_on_worker, replace(plan, cases=plan.cases[:1]), rows)


def _repeat_on_worker(plan: Plan, expected: list[Row]) -> None:
    for row in expected:
        label = row["policy"]
        (job,) = plan.jobs({(0, label)})
        with one_torch_thread():
            ((_, first),) = _by_key([run_job(job)])
            if not _differences(row, first):
                continue
            again = [each for _, each in _by_key(run_job(job) for _ in range(2))]
        unstable = _unstable([first, *again])
        columns = [name for name in _differences(row, first) if name not in unstable]
        # If more than a metric varies between the worker's own repeats, the policy is random.
        if columns and unstable <= {*plan.metrics}:
            raise ValueError(
                f"a worker does not run the same code as this process: under {label} on "
                f"{plan.cases[0]}, {columns[0]} is {row[columns[0]]} here and {first[columns[0]]} "
                f"there. {DIFFERENT_CODE}"
            )
