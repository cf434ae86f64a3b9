"""`evaluate`: the same scenarios for every policy, saved as they finish."""

import sys
import warnings
from collections.abc import Mapping, Sequence
from contextlib import closing, nullcontext
from dataclasses import dataclass, replace
from functools import cache, cached_property
from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

import hetbp_agents
import hetbp_gym as hb
from hetbp_agents.raw_agent import RawStage
from hetbp_agents.stages import LearnedStage
from hetbp_gym import checks
from hetbp_gym.measures import MEASURES, dropped_ratio
from hetbp_gym.storage import PathLike, write_text
from hetbp_gym.toolkit import batched_stages, play, start
from hetbp_train import folders
from hetbp_train.evaluation import plots, stand_ins, tables
from hetbp_train.evaluation.cases import Case, Scenarios, as_list, given_cases, random_cases
from hetbp_train.evaluation.fingerprint import fingerprint
from hetbp_train.evaluation.metrics import Metrics, measures_with, own_metrics
from hetbp_train.evaluation.runs import Job, Journal, Row, is_outdated, plan_jobs, run_job
from hetbp_train.evaluation.summary import REFERENCE, summarise
from hetbp_train.own_functions import OwnFunction
from hetbp_train.progress import track
from hetbp_train.specs import resolve_policy
from hetbp_train.workers import as_finished, worker_count

FORMAT = "hetbp-evaluation/1"

Policies = Sequence[str] | Mapping[str, str | hb.Policy] | str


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
        return tables.markdown(self._tables())

    def _repr_html_(self) -> str:
        return tables.as_html(self._tables())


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
    digests = [[label, fingerprint(policy)] for label, policy in resolved.items()]
    settings = {**settings, "policies": digests, "signalling": signalling}
    if metrics:
        settings["metrics"] = {label: each.digest for label, each in metrics.items()}
    processes = worker_count(workers)
    _check_runnable(specs, resolved, cases)
    if metrics:  # so that a faulty one leaves no folder behind
        result = play(start(cases[0].build(), REFERENCE, quiet=True))
        for each in metrics.values():
            each.number(result, may_be_nan=True)

    folder = None if out is None else Path(out)
    seeds = sorted({(case.topology_seed or 0, case.seed) for case in cases})
    notes = {
        "seeds": {"topology": sorted({a for a, _ in seeds}), "scenario": [b for _, b in seeds]}
    }
    with nullcontext() if folder is None else folders.claimed(folder, form, settings, **notes):
        journal = None if folder is None else Journal(folder)
        rows = [] if journal is None else journal.read()
        done = {
            (row["case"], row["policy"])
            for row in rows
            if not is_outdated(row, resolved[row["policy"]])
        }
        batched = {label for label, policy in resolved.items() if batched_stages(policy)}
        jobs = plan_jobs(cases, specs, set() if signalling else batched, done, signalling)
        jobs = [replace(job, metrics=metrics or {}) for job in jobs]
        rows += _run(jobs, journal, processes, scheduler, _heaviest_import(resolved))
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


def _check_runnable(
    specs: dict[str, str | hb.Policy], resolved: dict[str, hb.Policy], cases: list[Case]
) -> None:
    """Find what can be found before any work starts. This also compiles, once for all workers."""
    firsts = {case.scenario: case for case in reversed(cases)}
    for scenario in (case.build() for case in firsts.values()):
        for policy in resolved.values():
            start(scenario, policy)
    for label, spec in specs.items():
        if isinstance(spec, str) and ":" not in spec:  # a user's code first runs on a real case
            hb.simulate(hb.random_scenario(2, slots=1), replace(resolved[label], layers=None))


def _heaviest_import(policies: dict[str, hb.Policy]) -> str:
    """A user's model may need whichever of these libraries this process has loaded."""
    stages = (stage for policy in policies.values() for stage in vars(policy).values())
    if all(
        isinstance(stage, str | bool | hb.Rule | hb.Pooled | LearnedStage | RawStage | None)
        for stage in stages
    ):
        return "hetbp_gym"
    return next(name for name in ("torch_geometric", "torch", "hetbp_gym") if name in sys.modules)


def _run(
    jobs: list[Job], journal: Journal | None, workers: int, scheduler: str | None, preload: str
) -> list[Row]:
    rows: list[Row] = []
    if not jobs:
        return rows
    if journal is not None:
        journal.drop_cut_line()
    with closing(as_finished(run_job, jobs, workers, scheduler, preload)) as outcomes:
        for outcome in track(outcomes, "Scenarios", len(jobs)):
            rows += outcome.rows
            if journal is not None:
                journal.append(outcome.rows)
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
    known = name in (*hb.policy_names(), *hetbp_agents.SHIPPED)
    return resolve_policy(name).knows if known else "global"


def _write_reports(evaluation: Evaluation, folder: Path) -> None:
    tables.write_csv(folder / "runs.csv", evaluation.runs)
    tables.write_csv(folder / "summary.csv", evaluation.summary)
    write_text(folder / "summary.md", str(evaluation))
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
            warnings.warn(message, category, stacklevel=4)
