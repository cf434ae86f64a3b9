"""`hetbp evaluate`, `hetbp benchmark` and `hetbp reproduce`."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Exit, Option, echo

from hetbp_gym import TASKS
from hetbp_train.cli import options
from hetbp_train.cli.options import Several, out_folder
from hetbp_train.folders import FolderTakenError

_LABELS = (
    "Write LABEL=POLICY to name a row. Checkpoints with the same label, or in the folder of hetbp "
    "train --seeds, are one row, whose intervals cover the training seeds."
)


@contextmanager
def resumable(out: Path) -> Iterator[None]:
    """Turn Ctrl-C into a message that the work in `out` can be resumed, and exit."""
    try:
        yield
    except KeyboardInterrupt:
        echo(f"\nStopped. The work so far is in {out}; the same command resumes it.", err=True)
        raise Exit(130) from None


def _in_a_folder(out: Path | None, name: str, work: Callable[[Path], Any]) -> tuple[Any, Path]:
    """Call `work` with the output folder, and return its result and that folder.

    Without `out`, take the first folder under results/ that is free or holds the same work.
    """
    number = 1
    while True:
        folder = out or Path("results", f"{name}-{number}" if number > 1 else name)
        try:
            with resumable(folder):
                return work(folder), folder
        except FolderTakenError:
            if out is not None:
                raise
        number += 1


def evaluate(
    policies: Annotated[
        Several,
        Argument(
            help=f"The policies to compare with the reference. Each is {options.POLICY_FORMS}. "
            f"{_LABELS}"
        ),
    ] = None,
    policy: Annotated[
        Several,
        Option(
            "--policy",
            "--policies",
            "-p",
            metavar="POLICIES",
            help="Name the policies in an option instead of as arguments, separated by commas.",
        ),
    ] = None,
    out: Annotated[Path | None, out_folder("results/evaluation, numbered if that is taken")] = None,
    devices: Annotated[
        Several,
        Option(
            "--devices",
            "-n",
            metavar="SIZES",
            help="The number of devices in a random network, or several numbers, such as 20,60."
            "  [default: 30]",
        ),
    ] = None,
    traffic: Annotated[
        Several,
        Option(
            metavar="KINDS",
            help="The kind of random flows: streaming (steady), bursty (one short, heavy burst) or "
            "mixed (some of each). Separate several kinds by commas.  [default: mixed]",
        ),
    ] = None,
    rates: Annotated[
        Several,
        Option(
            "--rates",
            "--rate",
            metavar="RATES",
            help="The arrival rate of every flow in packets per slot, or several rates to test, "
            "such as 1,5. Without it, each flow gets a random rate.",
        ),
    ] = None,
    topologies: Annotated[
        int | None,
        Option(metavar="N", help="The number of random networks of each size.  [default: 10]"),
    ] = None,
    flow_sets: Annotated[
        int | None,
        Option(
            metavar="N", help="The number of random sets of flows on each network.  [default: 10]"
        ),
    ] = None,
    seed: Annotated[
        int | None,
        Option(
            metavar="N", help="The seed that chooses the sample of random scenarios.  [default: 0]"
        ),
    ] = None,
    scenario: Annotated[
        list[Path] | None,
        Option(
            metavar="FILE",
            help="Use this scenario file instead of random scenarios. Repeat the option for "
            "several files. Or give FILE:FUNCTION for a function from a seed to a Scenario.",
        ),
    ] = None,
    repeats: Annotated[
        int | None,
        Option(
            metavar="N",
            help="The number of episodes for each --scenario, each with another seed."
            "  [default: 10]",
        ),
    ] = None,
    slots: options.Slots = None,
    radio: options.Radio = None,
    settings: options.Settings = None,
    sweep: Annotated[
        Several,
        Option(
            metavar="NAME=VALUES",
            help="Repeat the comparison for each value of a setting, such as buffer=10,100, "
            "speed=0,0.002 or control_cost.queue_delay=0,5. Repeat the option to try every "
            "combination of several settings.",
        ),
    ] = None,
    signalling: options.Signalling = False,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
    metric: Annotated[
        Several,
        Option(
            metavar="[LABEL=]FILE:FUNCTION",
            help="Add a column for a metric of your own, which is a function from an episode's "
            "Result to a number. You can repeat this option.",
        ),
    ] = None,
) -> None:
    """Compare policies with the reference on the same scenarios.

    It prints each policy's means and its changes from the reference, with 95 % confidence
    intervals, and saves the runs, tables and plots. If it is interrupted, the same command resumes.
    """
    from hetbp_train.evaluation import api

    protocol = options.parse_settings(
        settings,
        devices=options.parse_list("--devices", devices, int) or None,
        traffic=options.parse_list("--traffic", traffic) or None,
        rates=options.parse_list("--rates", rates, float) or None,
        topologies=topologies,
        flow_sets=flow_sets,
        seed=seed,
        repeats=repeats,
        slots=slots,
        radio=options.parse_radio(radio),
    )
    specs = [*(policies or []), *options.parse_list("--policy", policy)] or ["reference"]
    running: dict[str, Any] = {"signalling": signalling, "workers": workers, "scheduler": scheduler}
    running["metrics"] = options.parse_list("--metric", metric)
    running["sweep"] = options.parse_choices(sweep, "--sweep")
    work = partial(api.evaluate, specs, scenarios=scenario or None, **running, **protocol)
    evaluation, folder = _in_a_folder(out, "evaluation", work)
    print(f"{evaluation}\nRuns, tables and plots are in {folder}")
    if reason := evaluation._lacks_delays():
        echo(f"Note: {reason}.", err=True)


def benchmark(
    policies: Annotated[
        Several,
        Argument(
            help=f"The policies to run and rank. Each is {options.POLICY_FORMS}. {_LABELS} "
            "Without any policy, only the stored results are shown."
        ),
    ] = None,
    out: Annotated[Path | None, out_folder("results/benchmark, numbered if that is taken")] = None,
    tasks: Annotated[
        Several,
        Option(
            metavar="TASKS",
            help=f"Use only these tasks, separated by commas. The tasks are {', '.join(TASKS)}.",
        ),
    ] = None,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
) -> None:
    """Rank policies on the benchmark suite.

    Your policies run on the suite's fixed tasks, and are ranked among the stored results of the
    built-in policies and the shipped agents. If it is interrupted, the same command resumes.
    """
    from hetbp_train.suite import api

    # In `--tasks mesh sinr`, the second task arrives among the policies.
    more = [name for name in policies or () if tasks and name.split(",")[0] in TASKS]
    chosen = options.parse_list("--tasks", [*(tasks or ()), *more]) or None
    specs = [name for name in policies or () if name not in more]
    work = partial(api.benchmark, specs, tasks=chosen, workers=workers, scheduler=scheduler)
    result, folder = _in_a_folder(out, "benchmark", work)
    print(f"{result}\nRuns and tables are in {folder}")


def reproduce(
    out: Annotated[Path | None, out_folder("results/reproduce")] = None,
    quick: Annotated[
        bool,
        Option(
            "--quick", help="Run a small version with fewer scenarios, which takes about a minute."
        ),
    ] = False,
    sensitivity: Annotated[
        bool,
        Option(
            "--sensitivity",
            help="Run the small version under five choices of the radios' ranges and interference "
            "radii, which the paper does not give.",
        ),
    ] = False,
    settings: options.Settings = None,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
) -> None:
    """Run the paper's experiments and test its statements.

    It saves the paper's figures, and prints whether each of its statements holds. This takes
    several minutes. If it is interrupted, the same command resumes.
    """
    from hetbp_train.paper import protocol

    suffix = "-sensitivity" if sensitivity else "-quick" if quick else ""
    out = out or Path(f"results/reproduce{suffix}")
    chosen = {"workers": workers, "scheduler": scheduler, **options.parse_settings(settings)}
    with resumable(out):
        if sensitivity:
            print(protocol.sensitivity(out, **chosen))
        else:
            print(protocol.statement_table(protocol.reproduce(out, quick=quick, **chosen)))
    print(f"Runs, tables and figures are in {out}")
