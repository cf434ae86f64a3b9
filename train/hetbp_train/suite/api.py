"""`benchmark`, which ranks policies on the suite's tasks among the stored results."""

from collections.abc import Iterable, Mapping, Sequence, Sized
from dataclasses import dataclass, field
from functools import cached_property
from itertools import groupby
from pathlib import Path

import pandas as pd
from matplotlib import rc_context
from matplotlib.figure import Figure

import hetbp_agents
import hetbp_gym as hb
from hetbp_gym import checks
from hetbp_gym.checks import Array
from hetbp_gym.measures import MEASURES
from hetbp_gym.storage import PathLike, write_text
from hetbp_train import folders, user_files
from hetbp_train.evaluation import plots, stand_ins, tables, terminal
from hetbp_train.evaluation.api import run_cases
from hetbp_train.evaluation.cases import Case, as_list
from hetbp_train.evaluation.groups import CHECKPOINT, Lineup, Policies, lineup_of
from hetbp_train.evaluation.summary import REFERENCE
from hetbp_train.specs import resolve_policy
from hetbp_train.suite import stored
from hetbp_train.suite.cases import scenario_hash, suite_cases
from hetbp_train.suite.plots import plot_ranking
from hetbp_train.suite.ranking import BOUND, rank, suite_table, task_scores

FORMAT = "hetbp-benchmark/1"
_LEADERS = 3
_FAIRNESS = ("Jain", "Worst tenth", "Dropped")  # columns that are misleading if read apart
_CELLS = "Under each task's name is the change from the reference, in per cent."
_SCORE = (
    "Score: how many times better than the reference a policy is, as a geometric mean over the "
    "tasks. Higher is better."
)
_TASKS = (
    "Each task's column: the change from the reference in %, on the same scenarios. ↓ means that "
    "lower is better (delay, in slots), and ↑ that higher is better (goodput, in packets per "
    "slot). The reference's row has its own means instead, in brackets."
)
_LEGEND = (
    "±: the longer side of the 95 % confidence interval.",
    f"Knows: {terminal.KNOWS}",
    "Delay ÷ bound, Goodput ÷ bound: the policy's mean divided by a limit that no policy can pass "
    "within the scenarios' rules. Closer to 1 is better. The row (bound) shows that limit as a "
    "change from the reference.",
    "Jain, Worst tenth, Dropped: fairness in the tasks that are judged by goodput. Jain's index is "
    "1 if every flow has the same share of its packets delivered. Worst tenth is that share for "
    "the worst-served tenth of the flows. Refusing packets can raise both, so Dropped is the share "
    "of packets that were refused or dropped.",
    "Features: the set of inputs that a model reads. The models that read only the raw set are "
    "also ranked among themselves.",
)
# A terminal's legend also has these, since its reader may not have the manual at hand.
_FURTHER_NOTES = (
    "The sets of features are raw (what the reference itself reads), local (also summaries of the "
    "neighbourhood), flows (also the flows' endpoints and rates) and own (your own function or "
    "feature). raw #1 is the best model on the raw set. A blank means that a policy has no model.",
    "The rows NAME-tuned and tuned-per-task are stored results of baselines that were tuned for "
    "each task. You cannot run them by these names.",
    "The row backpressure is not the reference, but classical backpressure without a bias.",
)


@dataclass(frozen=True, eq=False)
class Benchmark:
    """The results of `benchmark`: the suite's stored runs, together with those of your policies.

    Printing it gives the ranked table, and a notebook displays the same table. The manual's page
    "Benchmark results" explains its columns.

    Attributes:
        scenarios: A pandas table with one row for each test scenario. Its columns are `scenario`
            (the task's name), `seed`, `hash`, and `bound` (on the task's measure).
        runs: A pandas table with one row for each scenario and policy, stored or new.
        new: The labels of the policies that were run, and not read from the stored results.
        features: The set of features that each model reads, by the policy's label, as
            `Policy.features` gives it.
    """

    scenarios: pd.DataFrame
    runs: pd.DataFrame
    new: tuple[str, ...]
    features: Mapping[str, str] = field(default_factory=dict)

    @cached_property
    def summary(self) -> pd.DataFrame:
        """A pandas table with one row for each policy and task, with the best policy first.

        `mean` is the mean of the task's measure, `percent` is its change from the reference, and
        `factor` is how many times better than the reference that is. Each has a 95 % confidence
        interval, in the columns that end in `_low` and `_high`. Each policy also has a row whose
        `task` is `"overall"`, and whose `factor` is its score. `iqm` is the interquartile mean of
        a task's measure, and `improvement` is the probability of doing better than the reference on
        a scenario. The intervals of a seed group also cover its training seeds.
        """
        return rank(self.scenarios, self.runs)

    def against(self, baseline: str) -> pd.DataFrame:
        """Compare every policy with one that is not the reference.

        Args:
            baseline: The label of any policy in the ranking, stored or new.

        Returns:
            A table like `summary`, whose changes and factors are from `baseline`.
        """
        checks.one_of("policy", baseline, self.runs["policy"].unique())
        return rank(self.scenarios, self.runs, baseline)

    def scores(self) -> dict[str, Array]:
        """Return each policy's scores in the form that the library rliable reads.

        Returns:
            For each label, an array of shape (checkpoints, tasks), with the tasks in the order of
            `hetbp_gym.TASKS`. An entry is how many times better than the reference that checkpoint
            is on that task. A policy that is not a seed group has one row.
        """
        return task_scores(self.scenarios, self.runs)

    def _legend(self, further: Sequence[str] = ()) -> list[str]:
        """Return the table's title, and then notes on its columns and marks, and `further` ones."""
        names = self.scenarios["scenario"].unique()
        count = len(names)
        part = f", {count} of its {len(hb.TASKS)} tasks" if count < len(hb.TASKS) else ""
        unscored = [name for name in names if not hb.TASKS[name].scored]
        score, tasks = _SCORE, _TASKS
        if 0 < len(unscored) < count:
            score += f" It leaves out {' and '.join(unscored)}."
        if sum(task.scored for task in hb.TASKS.values()) > count - len(unscored):
            score += " This score covers only the tasks shown, so it is not the suite's score."
        for name in unscored:
            measure = MEASURES[hb.TASKS[name].measure].label.lower()
            tasks += f" The task {name} is judged by the {measure}."
        new = ["†: a policy that was run here. The others have stored results."] if self.new else []
        return [f"Benchmark suite {stored.FORMAT}{part}.", score, tasks, *_LEGEND, *further, *new]

    def _caption(self) -> str:
        return " ".join(self._legend())

    def _table(self) -> tables.Table:
        features = dict(zip(self._in_full(self.features), self.features.values(), strict=True))
        shown = stand_ins.shown(self.summary, self.runs)
        return suite_table(shown, self._in_full(self.new), features)

    def _in_full(self, labels: Iterable[str]) -> tuple[str, ...]:
        names = stand_ins.full_names(self.runs)
        return tuple(names.get(label, label) for label in labels)

    def plot(self, stem: PathLike | None = None, policies: Sequence[str] | None = None) -> Figure:
        """Plot the score and the change in each task, with their confidence intervals.

        Args:
            stem: A path without a suffix. If given, the figure is saved as `stem.png` and
                `stem.pdf`.
            policies: The labels of the policies to show. The default is the best eight and those
                that were run.

        Returns:
            The Matplotlib figure.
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
        """Return the ranked table as LaTeX, which needs the packages booktabs and graphicx."""
        return tables.latex({self._caption(): self._table()}, wide=True)

    def _repr_html_(self) -> str:
        return tables.as_html({self._caption(): self._table()})

    def _markdown(self) -> str:
        title, *notes = self._legend()
        listed = "".join(f"- {note}\n" for note in notes)
        return f"{tables.markdown_table(self._table(), aligned=True)}\n{title}\n\n{listed}"

    def _for_terminal(self, columns: int) -> str:
        """Show the columns that fit for every policy, and then the others for a few policies."""
        table = self._table()
        filled = (any(row[at] not in ("", "-") for row in table[1:]) for at in range(len(table[0])))
        shown = [place for place, has_values in enumerate(filled) if place and has_values]
        by_topic = groupby(shown, lambda at: _FAIRNESS if table[0][at] in _FAIRNESS else at)
        groups = [list(group) for _, group in by_topic]
        first, *others = terminal.parts(table, groups, columns)
        title, *notes = self._legend(_FURTHER_NOTES)
        sections = [terminal.paragraph(f"{title} {_CELLS}", columns), _drawn(first, columns)]
        if others:
            kept = [
                place
                for place, (name, *_) in enumerate(table)
                if place <= _LEADERS or name.endswith("†") or name in (REFERENCE, BOUND)
            ]
            also = ", the reference and those marked †" if self.new else " and the reference"
            introduction = (
                f"The remaining columns, for the three best policies{also}. "
                "The saved table.md has them for every policy."
            )
            sections.append(terminal.paragraph(introduction, columns))
            sections += [_drawn([part[row] for row in kept], columns) for part in others]
        return "\n".join([*sections, terminal.bullets(notes, columns)])

    def __str__(self) -> str:
        columns = terminal.width()
        return self._markdown() if columns is None else self._for_terminal(columns)


def _drawn(part: tables.Table, columns: int) -> str:
    """Format a part of the ranking, without the bound's row if that is empty there."""
    return terminal.drawn([row for row in part if row[0] != BOUND or any(row[1:])], columns)


@user_files.command()
def benchmark(
    policies: Policies = (),
    out: PathLike | None = None,
    *,
    tasks: Sequence[str] | str | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
) -> Benchmark:
    """Run policies on the benchmark suite, and rank them among the stored results.

    The package stores the results of the built-in policies and the shipped agents, so only the
    policies that you give are run.

    Args:
        policies: The policies to run, in any form that `evaluate` takes. Without any, the result
            has only the stored results. A policy with the label of a stored one replaces it.
        out: A folder for the runs and tables. If it holds an unfinished benchmark with the same
            settings, that is resumed. With None, nothing is saved.
        tasks: The name of one task of `hetbp_gym.TASKS`, or a list of names. The default is all of
            them. The score covers only the chosen tasks.
        workers: The number of processes. The default is one for each core.
        scheduler: The address of a Dask scheduler, such as `"tcp://host:8786"`. If given, the
            episodes run on that cluster.

    Returns:
        A `Benchmark`, which prints as the ranked table.

    Raises:
        ValueError: If a task is unknown, a policy cannot be loaded or fails, `out` holds other
            work, or the scenarios generated here differ from those of the stored results.

    Example:
        >>> from hetbp_train import benchmark
        >>> mine = hb.Policy(sharing=True)
        >>> ranking = benchmark({"mine": mine}, tasks="mesh", workers=1)
        >>> summary = ranking.summary.set_index(["policy", "task"])
        >>> print(f"{summary.loc[('mine', 'mesh'), 'percent']:+.0f} % delay")
        -18 % delay
    """
    wanted = _usual_tasks(out) if tasks is None else as_list("tasks", tasks)
    chosen = {checks.one_of("task", name, hb.TASKS) for name in wanted}
    scenarios, runs = (each[each["scenario"].isin(chosen)] for each in stored.read_stored())
    is_empty = isinstance(policies, Sized) and len(policies) == 0
    specs, groups = Lineup({}) if is_empty else lineup_of(policies)
    names = [name for name in hb.TASKS if name in chosen]
    cases = suite_cases(names)
    if specs:
        _check_hashes(cases, scenarios)
    settings = {"suite": stored.FORMAT, "tasks": names}
    new = run_cases(
        specs, cases, settings, out, FORMAT, workers=workers, scheduler=scheduler, groups=groups
    )
    labels = tuple(new["policy"].unique()) if specs else ()
    if specs:
        others = runs[~runs["policy"].isin(labels)].assign(**({CHECKPOINT: 0} if groups else {}))
        columns = [*others.columns, *({stand_ins.COLUMN} & {*new.columns})]
        runs = pd.concat([others, new.reindex(columns=columns)], ignore_index=True)
    models: dict[str, str | hb.Policy] = {name: name for name in hetbp_agents.SHIPPED}
    models |= {label: specs[groups.get(label, [label])[0]] for label in labels}
    features = {label: resolve_policy(spec).features for label, spec in models.items()}
    result = Benchmark(scenarios, runs, labels, features)
    if out is not None:
        tables.write_csv(Path(out, "runs.csv"), result.runs)
        tables.write_csv(Path(out, "summary.csv"), result.summary)
        write_text(Path(out, "table.md"), result._markdown())
        write_text(Path(out, "table.tex"), result.latex())
    return result


def _usual_tasks(out: PathLike | None) -> list[str]:
    """Return all the tasks, unless `out` was begun with only the scored ones.

    The suite first had only those, and such a folder must still resume.
    """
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
                "results, so they cannot be compared. This version of NumPy may draw other random "
                "numbers; use one with which this package's tests pass"
            )
