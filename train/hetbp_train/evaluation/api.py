"""`evaluate`, which runs every policy on the same scenarios and saves each run as it finishes."""

import sys
import warnings
from collections.abc import Callable, Generator
from contextlib import closing
from dataclasses import replace
from functools import cache
from itertools import product
from pathlib import Path
from typing import Any

import pandas as pd

import hetbp_gym as hb
from hetbp_agents.raw_agent import RawStage
from hetbp_agents.stages import LearnedStage
from hetbp_agents.traits import radio_for
from hetbp_gym.storage import PathLike
from hetbp_gym.toolkit import SPECS, batched_stages, play, start
from hetbp_train import folders, user_files
from hetbp_train.evaluation import delays, repeating
from hetbp_train.evaluation.cases import Case, Scenarios
from hetbp_train.evaluation.groups import CHECKPOINT, NO_GROUPS, Groups, Policies, lineup_of
from hetbp_train.evaluation.metrics import Metrics, own_metrics
from hetbp_train.evaluation.results import FORMAT, Evaluation, collect, evaluation_of, write_reports
from hetbp_train.evaluation.runs import Job, Journal, Outcome, Plan, Row, is_outdated, run_job
from hetbp_train.evaluation.summary import REFERENCE
from hetbp_train.evaluation.sweeps import Sweep, swept_cases
from hetbp_train.own_functions import OwnFunction
from hetbp_train.progress import track
from hetbp_train.specs import loaded_policy, resolve_policy
from hetbp_train.user_code import edited_sources
from hetbp_train.workers import as_finished, is_remote, worker_count

# Runs jobs under a progress bar with the given title, and yields each outcome as it finishes.
Runner = Callable[[list[Job], str], Generator[Outcome, None, None]]


@user_files.command()
def evaluate(
    policies: Policies,
    out: PathLike | None = None,
    *,
    scenarios: Scenarios | None = None,
    sweep: Sweep | None = None,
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
            trained model. In a dictionary, it can also be a `Policy`, or a list of the checkpoints
            of several training seeds. Such a *seed group* is one row of the results, whose
            intervals cover the seeds too. The folder of `hetbp train --seeds` stands for one.
        out: A folder for the runs, tables and plots. If it holds an unfinished evaluation with the
            same settings, that is resumed. With None, nothing is saved.
        scenarios: Scenarios to use instead of random ones. Give a list of `Scenario` objects or
            scenario files, or a dictionary of them by name. Each runs `repeats` times, with its own
            seed and the following ones. Or give a function from a seed to a `Scenario`, which is
            called with the seeds from 0 to `repeats - 1`.
        sweep: Settings of the scenarios, each with the values to try, as in
            `{"buffer": [10, 100]}`. Every combination runs with the same seeds, and each setting
            becomes a column of the results. A dotted name reaches into a setting, as in
            `"control_cost.queue_delay"`, and `"speed"` is the devices' speed. In place of a list,
            a dictionary gives each value a label.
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
    specs, groups = lineup_of(policies)
    specs = {REFERENCE: REFERENCE, **specs}
    cases, settings = swept_cases(scenarios, sweep, protocol)
    own = own_metrics(metrics)
    for label in own.keys() & {*cases[0].swept, delays.KEY, *([CHECKPOINT] if groups else [])}:
        raise ValueError(f"a metric cannot be called {label!r} here, since that is another column")
    runs = run_cases(
        specs, cases, settings, out, FORMAT, signalling, workers, scheduler, own, groups
    )
    evaluation = evaluation_of(runs, own)
    if out is not None:
        write_reports(evaluation, Path(out))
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
    groups: Groups = NO_GROUPS,
) -> pd.DataFrame:
    """Run every policy on every case, and return a table with a row for each run.

    `specs` and `groups` are those of a `Lineup`. `settings` describes the cases in the manifest of
    `out`, and `form` is that folder's format. The other arguments are those of `evaluate`.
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
        settings = settings | ({"groups": groups} if groups else {})
        rows = _run_in_folder(Path(out), form, settings, plan, resolved, run)
    if not rows:
        return pd.DataFrame()
    runs = collect(rows, list(specs), groups)
    _repeat_warnings(runs)
    return runs


def _check_runnable(specs: dict[str, str | hb.Policy], cases: list[Case]) -> None:
    """Start each policy on one scenario of each name and swept value, so that errors show early.

    This also compiles the kernels once, so that the workers find them in the cache.
    """
    firsts = {(case.scenario, *case.swept.values()): case for case in reversed(cases)}
    scenarios = [case.build() for case in firsts.values()] if specs else []
    for spec in specs.values():
        with loaded_policy(spec) as policy:
            for scenario in scenarios:
                start(scenario, policy)
            # A user's code is left out, since it may not expect this tiny scenario.
            if isinstance(spec, str) and ":" not in spec:
                learned = (s for s in SPECS if isinstance(getattr(policy, s), hb.ModelStage))
                tiny = hb.random_scenario(2, slots=1, radio=radio_for(learned))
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
    with folders.claimed(
        folder, form, settings, cases=len(plan.cases), seeds=seeds, sources=sources
    ):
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
    with closing(run(plan.jobs(missing), "Batches of scenarios")) as outcomes:
        for outcome in outcomes:
            new = [row for row in outcome.rows if (row["case"], row["policy"]) in missing]
            rows += new
            if journal is not None:
                journal.append(new)
            if outcome.failure is not None:
                kept = "" if journal is None else f". Finished runs are kept in {journal.path}"
                raise ValueError(outcome.failure + kept)
    return rows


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
