"""`evaluate`: the same scenarios for every policy, saved as they finish."""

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
from hetbp_train.evaluation import plots, replay, stand_ins, tables, terminal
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
    runs: pd.DataFrame  # one row for each scenario and policy
    metrics: tuple[str, ...] = ()  # the user's own columns

    @cached_property
    def summary(self) -> pd.DataFrame:
        """Means, and paired differences from the reference, with 95 % intervals."""
        return summarise(self.runs, measures=measures_with(self.metrics))

    def against(self, baseline: str) -> pd.DataFrame:
        """The summary with differences from another of the policies."""
        checks.one_of("policy", baseline, self.runs["policy"].unique())
        return summarise(self.runs, baseline, measures_with(self.metrics))

    def plot(self, stem: PathLike | None = None, metrics: Sequence[str] | None = None) -> Figure:
        """Draw `metrics`: by default goodput, delivery ratio, delay, and your own.

        With `stem`, also save `stem`.png and `stem`.pdf. Past twelve groups of scenarios there are
        further files, and the figure returned is the first.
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
        return tables.markdown(found) if columns is None else terminal.summary(found, columns)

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
    """Run `policies` and the reference on the same scenarios.

    - `policies`: names, checkpoints, "module:object" or "module:Class@checkpoint"; or {label: such
      a text or a Policy}.
    - `out`: a folder for runs, tables and plots; an unfinished one is resumed.
    - `scenarios`: Scenarios or files, as a list or by name; each runs `repeats` times (10). Or a
      function of a seed, which is called with so many seeds from 0.
    - `metrics`: {label: a function of a Result, or "module:function"}, for further columns.
    - `workers`: processes; by default one for each core.
    - `scheduler`: the address of a Dask scheduler, in place of local workers.

    Without `scenarios`, they are random: `topologies` (10) × `flow_sets` (10) from `seed` (0) for
    each of `devices` (30), `traffic` ("mixed") and `rates`, which may be lists. Any other keyword
    goes to `random_scenario`.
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
    """Every policy on every case. `settings` describes the cases to the folder's manifest."""
    resolved = {label: resolve_policy(spec) for label, spec in specs.items()}
    processes = worker_count(workers)
    _check_runnable(specs, cases)
    if metrics:  # so that a faulty one leaves no folder behind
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
    """The runs that `evaluate` has finished in `folder`."""
    settings = folders.read_manifest(Path(folder), FORMAT)["settings"]
    rows = Journal(Path(folder)).read()
    if not rows:
        raise ValueError(f"{folder} holds no finished runs")
    runs = _collect(rows, [label for label, _ in settings["policies"]])
    return Evaluation(runs, tuple(settings.get("metrics", ())))


def labelled(policies: Policies) -> dict[str, str | hb.Policy]:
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
    """Find what can be found before any work starts. This also compiles, once for all workers."""
    firsts = {case.scenario: case for case in reversed(cases)}
    scenarios = [case.build() for case in firsts.values()] if specs else []
    for spec in specs.values():
        with loaded_policy(spec) as policy:
            for scenario in scenarios:
                start(scenario, policy)
            if isinstance(spec, str) and ":" not in spec:  # a user's code first runs on a real case
                hb.simulate(hb.random_scenario(2, slots=1), replace(policy, layers=None))


def _heaviest_import(policies: dict[str, hb.Policy]) -> str:
    """A user's model may need whichever of these libraries this process has loaded."""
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
        return replay.workers_probe(plan) if is_remote(workers, scheduler) else None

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
    identities = {label: replay.identity(spec) for label, spec in plan.specs.items()}
    settings = {**description, "policies": [*identities.items()], "signalling": plan.signalling}
    if plan.metrics:
        settings["metrics"] = dict.fromkeys(plan.metrics, folders.FUNCTION)
    pairs = sorted({(case.topology_seed or 0, case.seed) for case in plan.cases})
    seeds = {"topology": sorted({a for a, _ in pairs}), "scenario": [b for _, b in pairs]}
    with user_files.command() as command:
        sources = command.source_digests() if replay.runs_users_code(plan) else {}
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
        replay.Resumption(folder, plan, finished, run).check(stored, edited)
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
    """With the columns that earlier versions did not store."""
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
    """For a run that was stored without its label."""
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
