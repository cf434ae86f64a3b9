"""`benchmark`: policies on the frozen suite, among the stored results of all others."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import pandas as pd
from matplotlib import rc_context
from matplotlib.figure import Figure

import hetbp_agents
import hetbp_gym as hb
from hetbp_gym import checks
from hetbp_gym.measures import MEASURES
from hetbp_gym.storage import PathLike, write_text
from hetbp_train import folders, user_files
from hetbp_train.evaluation import plots, stand_ins, tables, terminal
from hetbp_train.evaluation.api import Policies, labelled, run_cases
from hetbp_train.evaluation.cases import Case, as_list
from hetbp_train.evaluation.summary import REFERENCE
from hetbp_train.specs import resolve_policy
from hetbp_train.suite import stored
from hetbp_train.suite.cases import scenario_hash, suite_cases
from hetbp_train.suite.plots import plot_ranking
from hetbp_train.suite.ranking import BOUND, rank, suite_table

FORMAT = "hetbp-benchmark/1"
_LEADERS = 3
_FURTHER_COLUMNS = (
    "The remaining columns, for the three best policies, the reference and those that were run "
    "here. The saved table.md has them for every policy."
)
_LEGEND = (
    "Change from the reference in %, of delay (↓) or goodput (↑), ± the longer side of a paired "
    "95 % interval. The reference's own means are in brackets. The score is the geometric mean of "
    "how many times better a policy does. Jain's index and the worst tenth are of the flows' "
    "delivery ratios, in the tasks of goodput. Refusals can improve them, so Dropped is the share "
    "of packets refused or dropped in those tasks. Knows is what a device must know, and Features "
    "what a model reads, with its rank among those on raw features. (bound) limits every "
    "policy that keeps the scenarios' rules."
)


@dataclass(frozen=True, eq=False)
class Benchmark:
    """The suite's runs, stored and new. It prints as the ranked table."""

    scenarios: pd.DataFrame  # each with its task (`scenario`), seed, hash and bound
    runs: pd.DataFrame  # one row for each scenario and policy, stored or new
    new: tuple[str, ...]  # the policies that were run
    features: Mapping[str, str] = field(default_factory=dict)  # `Policy.features`, by label

    @cached_property
    def summary(self) -> pd.DataFrame:
        """For each policy and task, and overall, against the reference with 95 % intervals."""
        return rank(self.scenarios, self.runs)

    def against(self, baseline: str) -> pd.DataFrame:
        """The summary with changes from another of the policies."""
        checks.one_of("policy", baseline, self.runs["policy"].unique())
        return rank(self.scenarios, self.runs, baseline)

    def _caption(self) -> str:
        count = self.scenarios["scenario"].nunique()
        part = f", {count} of its {len(hb.TASKS)} tasks" if count < len(hb.TASKS) else ""
        names = self.scenarios["scenario"].unique()
        unscored = [name for name in names if not hb.TASKS[name].scored]
        notes = [
            f" {name} is the {MEASURES[hb.TASKS[name].measure].label.lower()}." for name in unscored
        ]
        if sum(task.scored for task in hb.TASKS.values()) > count - len(unscored):
            notes.append(" The score is of the tasks shown, so it is not the suite's.")
        if 0 < len(unscored) < count:
            notes.append(f" The score leaves out {' and '.join(unscored)}.")
        if self.new:
            notes.append(" † was run here.")
        return f"{stored.FORMAT}{part}. {_LEGEND}{''.join(notes)}"

    def _table(self) -> tables.Table:
        features = dict(zip(self._in_full(self.features), self.features.values(), strict=True))
        shown = stand_ins.shown(self.summary, self.runs)
        return suite_table(shown, self._in_full(self.new), features)

    def _in_full(self, labels: Iterable[str]) -> tuple[str, ...]:
        names = stand_ins.full_names(self.runs)
        return tuple(names.get(label, label) for label in labels)

    def plot(self, stem: PathLike | None = None, policies: Sequence[str] | None = None) -> Figure:
        """Draw the score and each task, for `policies`; by default those run here and the best
        eight. With `stem`, also save `stem`.png and `stem`.pdf.
        """
        ranked = list(self.summary["policy"].unique())
        chosen = [*ranked[:8], *self.new] if policies is None else as_list("policies", policies)
        chosen = [checks.one_of("policy", name, ranked) for name in chosen]
        shown = stand_ins.shown(self.summary, self.runs)
        figure = plot_ranking(shown, self._in_full(chosen), self._in_full(self.new))
        if stem is not None:
            with rc_context(plots.STYLE):
                plots.save(figure, Path(stem))
        return figure

    def latex(self) -> str:
        """The table for a paper. It needs the packages booktabs and graphicx."""
        return tables.latex({self._caption(): self._table()}, wide=True)

    def _repr_html_(self) -> str:
        return tables.as_html({self._caption(): self._table()})

    def _markdown(self) -> str:
        return f"{tables.markdown_table(self._table(), aligned=True)}\n{self._caption()}\n"

    def _for_terminal(self, columns: int) -> str:
        """The columns that fit for every policy, and then the others for a few policies."""
        table = self._table()
        groups = [[place] for place in range(1, len(table[0]))]
        first, *others = terminal.parts(table, groups, columns)
        sections = [terminal.drawn(first, columns)]
        if others:
            kept = [
                place
                for place, (name, *_) in enumerate(table)
                if place <= _LEADERS or name.endswith("†") or name in (REFERENCE, BOUND)
            ]
            sections.append(terminal.paragraph(_FURTHER_COLUMNS, columns))
            sections += [terminal.drawn([part[row] for row in kept], columns) for part in others]
        return "\n".join([*sections, terminal.paragraph(self._caption(), columns)])

    def __str__(self) -> str:
        columns = terminal.width()
        return self._markdown() if columns is None else self._for_terminal(columns)


@user_files.command()
def benchmark(
    policies: Policies = (),
    out: PathLike | None = None,
    *,
    tasks: Sequence[str] | str | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
) -> Benchmark:
    """Run `policies` on the suite, or on some of its `tasks`. Without any, nothing is run.

    The other arguments are those of `evaluate`. A stored policy that is run takes its own place.
    """
    wanted = _usual_tasks(out) if tasks is None else as_list("tasks", tasks)
    chosen = {checks.one_of("task", name, hb.TASKS) for name in wanted}
    scenarios, runs = (each[each["scenario"].isin(chosen)] for each in stored.read_stored())
    specs = labelled(policies) if isinstance(policies, hb.Policy) or len(policies) else {}
    names = [name for name in hb.TASKS if name in chosen]
    cases = suite_cases(names)
    if specs:
        _check_hashes(cases, scenarios)
    settings = {"suite": stored.FORMAT, "tasks": names}
    new = run_cases(specs, cases, settings, out, FORMAT, workers=workers, scheduler=scheduler)
    if specs:
        others = runs[~runs["policy"].isin(specs)]
        columns = [*runs.columns, *({stand_ins.COLUMN} & {*new.columns})]
        runs = pd.concat([others, new.reindex(columns=columns)], ignore_index=True)
    models = {**{name: name for name in hetbp_agents.SHIPPED}, **specs}
    features = {label: resolve_policy(spec).features for label, spec in models.items()}
    result = Benchmark(scenarios, runs, tuple(specs), features)
    if out is not None:
        tables.write_csv(Path(out, "runs.csv"), result.runs)
        tables.write_csv(Path(out, "summary.csv"), result.summary)
        write_text(Path(out, "table.md"), result._markdown())
        write_text(Path(out, "table.tex"), result.latex())
    return result


def _usual_tasks(out: PathLike | None) -> list[str]:
    """All; but a folder of the scored ones alone, as the suite first was, goes on with those."""
    scored = [name for name, task in hb.TASKS.items() if task.scored]
    begun = out is not None and Path(out, folders.MANIFEST).exists()
    if begun and folders.read_manifest(Path(str(out)), FORMAT)["settings"].get("tasks") == scored:
        return scored
    return list(hb.TASKS)


def _check_hashes(cases: list[Case], scenarios: pd.DataFrame) -> None:
    for case, expected in zip(cases, scenarios["hash"], strict=True):
        if scenario_hash(case.build()) != expected:
            raise ValueError(
                f"scenario {case.seed} of the task {case.scenario} is not that of the stored "
                "results, so they cannot be compared. This NumPy may draw other random numbers; "
                "use a version that the suite has passed on"
            )
