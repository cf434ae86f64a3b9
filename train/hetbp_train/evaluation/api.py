"""`evaluate`, which runs every policy on the same scenarios and saves each run as it finishes."""

import sys
import warnings
from collections.abc import Callable, Generator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from functools import cache, cached_property
from itertools import product
from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

import hetbp_gym as hb
from hetbp_agents.raw_agent import RawStage
from hetbp_agents.stages import LearnedStage
from hetbp_gym import checks
from hetbp_gym.measures import MEASURES, dropped_ratio
from hetbp_gym.storage import PathLike, write_text
from hetbp_gym.toolkit import batched_stages, play, start
from hetbp_train import folders, user_files
from hetbp_train.evaluation import plots, repeating, stand_ins, tables, terminal
from hetbp_train.evaluation.cases import Case, Scenarios, as_list, given_cases, random_cases
from hetbp_train.evaluation.metrics import Metrics, measures_with, own_metrics
from hetbp_train.evaluation.runs import Job, Journal, Outcome, Plan, Row, is_outdated, run_job
from hetbp_train.evaluation.summary import REFERENCE, summarise
from hetbp_train.own_functions import OwnFunction
from hetbp_train.progress import track
from hetbp_train.specs import is_built_in, loaded_policy, resolve_policy
from hetbp_train.user_code import edited_sources
from hetbp_train.workers import as_finished, is_remote, worker_count

FORMAT = "hetbp-evaluation/1"

Policies = Sequence[str] | Mapping[str, str | hb.Policy] | str
# Runs jobs under a progress bar with the given title, and yields each outcome as it finishes.
Runner = Callable[[list[Job], str], Generator[Outcome, None, None]]


@dataclass(frozen=True, eq=False)
class Evaluation:
    """The results of `evaluate`: every run, and their means with confidence intervals.

    Printing it gives a table for each group of scenarios, and a notebook displays the same tables.
    The manual's page "Measures and output files" defines all the columns.

    Attributes:
        runs: A pandas table with one row for each scenario and policy. Its columns are the
            scenario's settings and seeds, the policy's label, and the measures of the episode.
        metrics: The labels of your own metrics, which are further columns of `runs`.
    """

    runs: pd.DataFrame
    metrics: tuple[str, ...] = ()

    @cached_property
    def summary(self) -> pd.DataFrame:
        """A pandas table with one row for each group of scenarios, policy and measure.

        The column `metric` names the measure, and `mean` is its mean. `difference` is the mean
        paired difference from the reference, in the measure's unit, and `percent` is that in per
        cent of the reference's mean. Each of the three has a 95 % confidence interval, in the
        columns that end in `_low` and `_high`.
        """
        return summarise(self.runs, measures=measures_with(self.metrics))

    def against(self, baseline: str) -> pd.DataFrame:
        """Compare every policy with one that is not the reference.

        Args:
            baseline: The label of one of the evaluated policies.

        Returns:
            A table like `summary`, whose differences and percentages are from `baseline`.
        """
        checks.one_of("policy", baseline, self.runs["policy"].unique())
        return summarise(self.runs, baseline, measures_with(self.metrics))

    def plot(self, stem: PathLike | None = None, metrics: Sequence[str] | None = None) -> Figure:
        """Plot the means with their confidence intervals.

        The plots are curves if the arrival rate or the number of devices varies, and otherwise
        bars.

        Args:
            stem: A path without a suffix. If given, the figure is saved as `stem.png` and
                `stem.pdf`. After twelve rows of plots, it continues in `stem-2.png` and so on.
            metrics: The names of the measures or metrics to plot. The default is goodput, delivery
                ratio, delay, the weighted on-time ratio if there is one, and your own metrics.

        Returns:
            The Matplotlib figure, or the first one if several were saved.
        """
        known = {each.name: each for each in measures_with(self.metrics)}
        present = self.summary["metric"].unique()
        usual = ("goodput", "delivery_ratio", "delay", "weighted_on_time_ratio", *self.metrics)
        names = (
            [n for n in usual if n in present] if metrics is None else as_list("metrics", metrics)
        )
        chosen = [known[checks.one_of("metric", name, present)] for name in names]
        return plots.plot_summary(self._shown(), None if stem is None else Path(stem), chosen)

    def _shown(self) -> pd.DataFrame:
        return stand_ins.shown(self.summary, self.runs)

    def _tables(self) -> dict[str, tables.Table]:
        return tables.summary_tables(self._shown(), measures_with(self.metrics))

    def __str__(self) -> str:
        columns, found = terminal.width(), self._tables()
        if columns is None:
            return tables.markdown(found)
        return terminal.summary(found, self.runs, columns)

    def _repr_html_(self) -> str:
        return tables.as_html(self._tables())


@user_files.command()
def evaluate(
    policies: Policies,
    out: PathLike | None = None,
    *,
    scenarios: Scenarios | None = None,
    signalling: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    metrics: Metrics | None = None,
    **protocol: Any,
) -> Evaluation:
    """Run policies and the reference on the same scenarios, and compare them.

    By default the scenarios are random. There are then `topologies` × `flow_sets` of them for each
    combination of `devices`, `traffic` and `rates`.

    Args:
        policies: One policy, a list of them, or a dictionary from labels to policies. A policy is
            the name of a built-in policy or a shipped agent, the path of a checkpoint,
            `"FILE:NAME"` for a `Policy` in a file, or `"FILE:CLASS@CHECKPOINT"` for your own
            trained model. In a dictionary, it can also be a `Policy`.
        out: A folder for the runs, tables and plots. If it holds an unfinished evaluation with the
            same settings, that is resumed. With None, nothing is saved.
        scenarios: Scenarios to use instead of random ones. Give a list of `Scenario` objects or
            scenario files, or a dictionary of them by name. Each runs `repeats` times, with its own
            seed and the following ones. Or give a function from a seed to a `Scenario`, which is
            called with the seeds from 0 to `repeats - 1`.
        signalling: Whether to also count the messages that the devices would exchange.
        workers: The number of processes. The default is one for each core. The results do not
            depend on it.
        scheduler: The address of a Dask scheduler, such as `"tcp://host:8786"`. If given, the
            episodes run on that cluster.
        metrics: Your own metrics, as a dictionary by label or as a list. Each is a function from a
            `Result` to a number, or `"FILE:FUNCTION"`, and adds a column to the results.
        **protocol: Settings of the scenarios. For random ones, `devices` (default 30), `traffic`
            (`"mixed"`) and `rates` (packets per slot of every flow) each take a value or a list.
            `topologies` (10) is the number of networks, `flow_sets` (10) is the number of random
            sets of flows on each, and `seed` (0) chooses the sample. Any other keyword, such as
            `slots`, goes to `random_scenario`. With `scenarios`, the keywords are `repeats` (10)
            and those of `Scenario.replace`.

    Returns:
        An `Evaluation` with every run and their summary.

    Raises:
        ValueError: If a policy or a metric cannot be loaded or fails, or if `out` holds work with
            other settings or from other code. Runs that have been saved are kept.

    Example:
        >>> from hetbp_train import evaluate
        >>> result = evaluate("joint", devices=20, topologies=4, flow_sets=1, slots=100, workers=1)
        >>> len(result.runs)  # four scenarios, under the reference and under joint
        8
        >>> delay = result.summary.query("metric == 'delay'").set_index("policy")
        >>> print(delay.loc["joint", "percent"] < 0)
        True
    """
    specs = {REFERENCE: REFERENCE, **labelled(policies)}
    cases, settings = (
        random_cases(**protocol) if scenarios is None else given_cases(scenarios, **protocol)
    )
    own = own_metrics(metrics)
    runs = run_cases(specs, cases, settings, out, FORMAT, signalling, workers, scheduler, own)
    evaluation = Evaluation(runs, tuple(own))
    if out is not None:
        _write_reports(evaluation, Path(out))
    return evaluation


@user_files.command()
def run_cases(
    specs: dict[str, str | hb.Policy],
    cases: list[Case],
    settings: dict[str, Any],
    out: PathLike | None = None,
    form: str = FORMAT,
    signalling: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    metrics: dict[str, OwnFunction] | None = None,
) -> pd.DataFrame:
    """Run every policy on every case, and return a table with a row for each run.

    `specs` holds the policies by label. `settings` describes the cases in the manifest of `out`,
    and `form` is that folder's format. The other arguments are those of `evaluate`.
    """
    resolved = {label: resolve_policy(spec) for label, spec in specs.items()}
    processes = worker_count(workers)
    _check_runnable(specs, cases)
    if metrics:  # try each one first, so that a faulty metric leaves no folder behind
        result = play(start(cases[0].build(), REFERENCE, quiet=True))
        for each in metrics.values():
            each.number(result, may_be_nan=True)
    batched = (label for label in specs if batched_stages(resolved[label]) and not signalling)
    plan = Plan(cases, specs, frozenset(batched), signalling, metrics or {})
    run = _runner(plan, processes, scheduler, _heaviest_import(resolved))
    if out is None:
        rows = _run_missing(plan, run, set(), None)
    else:
        rows = _run_in_folder(Path(out), form, settings, plan, resolved, run)
    if not rows:
        return pd.DataFrame()
    runs = _collect(rows, list(specs))
    _repeat_warnings(runs)
    return runs


def load_evaluation(folder: PathLike) -> Evaluation:
    """Read back the runs that `evaluate` or `hetbp evaluate` has saved.

    It runs no episodes and none of your code.

    Args:
        folder: The evaluation's output folder. If it was interrupted, only the finished runs are
            read.

    Returns:
        An `Evaluation`, whose summary is computed from those runs.

    Raises:
        ValueError: If the folder is not an evaluation's, or holds no finished runs.
    """
    settings = folders.read_manifest(Path(folder), FORMAT)["settings"]
    rows = Journal(Path(folder)).read()
    if not rows:
        raise ValueError(f"{folder} holds no finished runs")
    runs = _collect(rows, [label for label, _ in settings["policies"]])
    return Evaluation(runs, tuple(settings.get("metrics", ())))


def labelled(policies: Policies) -> dict[str, str | hb.Policy]:
    """Return the policies by label. A policy in a list is labelled by the text that names it."""
    if isinstance(policies, Mapping):
        specs = {str(label): spec for label, spec in policies.items()}
    else:
        listed = as_list("policies", policies)
        if any(isinstance(spec, hb.Policy) for spec in listed):
            raise ValueError("a Policy needs a label: pass policies as {'label': policy}")
        specs = {str(spec): str(spec) for spec in listed}
    if specs.get(REFERENCE, REFERENCE) not in (REFERENCE, hb.Policy()):
        raise ValueError(f"the label {REFERENCE!r} is kept for the paper's policy")
    return specs


def _check_runnable(specs: dict[str, str | hb.Policy], cases: list[Case]) -> None:
    """Start each policy on one scenario of each name, so that errors show before any work.

    This also compiles the kernels once, so that the workers find them in the cache.
    """
    firsts = {case.scenario: case for case in reversed(cases)}
    scenarios = [case.build() for case in firsts.values()] if specs else []
    for spec in specs.values():
        with loaded_policy(spec) as policy:
            for scenario in scenarios:
                start(scenario, policy)
            # A user's code is left out, since it may not expect this tiny scenario.
            if isinstance(spec, str) and ":" not in spec:
                radio = hb.LinkBudget() if isinstance(policy.power, hb.ModelStage) else None
                tiny = hb.random_scenario(2, slots=1, radio=radio)
                hb.simulate(tiny, replace(policy, layers=None))


def _heaviest_import(policies: dict[str, hb.Policy]) -> str:
    """Name the module that workers should import at their start.

    A user's stage may need PyTorch or PyG, if this process has imported them.
    """
    stages = (stage for policy in policies.values() for stage in vars(policy).values())
    if all(
        isinstance(stage, str | bool | hb.Rule | hb.Pooled | LearnedStage | RawStage | None)
        for stage in stages
    ):
        return "hetbp_gym"
    return next(name for name in ("torch_geometric", "torch", "hetbp_gym") if name in sys.modules)


def _runner(plan: Plan, workers: int, scheduler: str | None, preload: str) -> Runner:
    @cache
    def probe() -> Any:
        return repeating.workers_probe(plan) if is_remote(workers, scheduler) else None

    def run(jobs: list[Job], title: str) -> Generator[Outcome, None, None]:
        if jobs:
            with closing(as_finished(run_job, jobs, workers, scheduler, preload, probe())) as ends:
                yield from track(ends, title, len(jobs))

    return run


def _run_in_folder(
    folder: Path,
    form: str,
    description: dict[str, Any],
    plan: Plan,
    resolved: dict[str, hb.Policy],
    run: Runner,
) -> list[Row]:
    """Check the runs that `folder` holds, and add those that it lacks."""
    identities = {label: repeating.identity(spec) for label, spec in plan.specs.items()}
    settings = {**description, "policies": [*identities.items()], "signalling": plan.signalling}
    if plan.metrics:
        settings["metrics"] = dict.fromkeys(plan.metrics, folders.FUNCTION)
    pairs = sorted({(case.topology_seed or 0, case.seed) for case in plan.cases})
    seeds = {"topology": sorted({a for a, _ in pairs}), "scenario": [b for _, b in pairs]}
    with user_files.command() as command:
        sources = command.source_digests() if repeating.runs_users_code(plan) else {}
    with folders.claimed(folder, form, settings, seeds=seeds, sources=sources):
        journal, manifest = Journal(folder), folders.read_manifest(folder, form)
        rows = journal.read()
        finished = {
            (row["case"], row["policy"]): row
            for row in rows
            if not is_outdated(row, resolved[row["policy"]])
        }
        stored = dict(manifest["settings"]["policies"]) if "sources" in manifest else None
        edited = edited_sources(manifest.get("sources", {}), sources)
        repeating.Resumption(folder, plan, finished, run).check(stored, edited)
        if stored is not None:
            sources = manifest["sources"] | sources
            folders.update_manifest(folder, form, settings=settings, sources=sources)
        return rows + _run_missing(plan, run, {*finished}, journal)


def _run_missing(
    plan: Plan, run: Runner, finished: set[tuple[int, str]], journal: Journal | None
) -> list[Row]:
    missing = {*product(range(len(plan.cases)), plan.specs)} - finished
    rows: list[Row] = []
    if journal is not None and missing:
        journal.drop_cut_line()
    with closing(run(plan.jobs(missing), "Scenarios")) as outcomes:
        for outcome in outcomes:
            new = [row for row in outcome.rows if (row["case"], row["policy"]) in missing]
            rows += new
            if journal is not None:
                journal.append(new)
            if outcome.failure is not None:
                kept = "" if journal is None else f". Finished runs are kept in {journal.path}"
                raise ValueError(outcome.failure + kept)
    return rows


def _collect(rows: list[Row], labels: list[str]) -> pd.DataFrame:
    latest = {(row["case"], labels.index(row["policy"])): row for row in rows}
    ordered = [_completed(latest[key]) for key in sorted(latest)]
    goals = {goal for row in ordered for goal in row.get("goals", ())}
    idle = [name for name, measure in MEASURES.items() if not measure.is_shown(goals)]
    runs = pd.DataFrame(ordered).drop(columns=["revision", "goals", *idle], errors="ignore")
    return runs.astype({"rate": float})


def _completed(row: Row) -> Row:
    """Return the row with the columns that earlier versions did not store, where they follow."""
    if "knows" not in row:
        row = row | {"knows": _label(row["policy"])}
    if "dropped_ratio" not in row and "dropped" in row:
        row = row | {"dropped_ratio": dropped_ratio(row["dropped"], row["injected"])}
    if "energy_per_packet" not in row and row.get("injected") and "energy" in row:
        each = row["energy"] / row["injected"]
        row = row | {"energy_per_packet": each, "delay_and_energy": row["delay"] + each}
    return row


@cache
def _label(name: str) -> str:
    """Return the `knows` label of a policy whose run was stored without one."""
    return resolve_policy(name).knows if is_built_in(name) else "global"


def _write_reports(evaluation: Evaluation, folder: Path) -> None:
    tables.write_csv(folder / "runs.csv", evaluation.runs)
    tables.write_csv(folder / "summary.csv", evaluation.summary)
    write_text(folder / "summary.md", tables.markdown(evaluation._tables()))
    write_text(folder / "summary.tex", tables.latex(evaluation._tables()))
    evaluation.plot(folder / "summary")


def _repeat_warnings(runs: pd.DataFrame) -> None:
    for column, what, category in (
        ("no_route", "a flow had no route", hb.NoRouteWarning),
        ("unproven_slots", "the exact scheduler ran out of time or failed", hb.NotOptimalWarning),
    ):
        affected = runs[runs[column] > 0]
        if len(affected):
            names = ", ".join(affected["policy"].unique())
            message = f"{what} in {len(affected)} runs of {names}; see the column {column}"
            warnings.warn(message, category, stacklevel=6)
