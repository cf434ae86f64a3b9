"""`reproduce`: the experiments of the paper's section IV."""

from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib import rc_context
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from hetbp_gym.storage import PathLike, write_text
from hetbp_train import folders
from hetbp_train.evaluation import plots
from hetbp_train.evaluation.api import evaluate
from hetbp_train.evaluation.cases import plain, random_cases
from hetbp_train.evaluation.tables import markdown_table
from hetbp_train.paper.statements import Statement, on_goodput, on_mixed_traffic

FORMAT = "hetbp-reproduction/1"

POLICIES = (
    "reference",
    "siloed",
    "sp-only",
    "mcf-prob",
    "aggregation",
    "unimodal-5GHz",
    "unimodal-2.4GHz",
    "unimodal-UHF",
)
FULL: dict[str, Any] = {
    "devices": list(range(20, 101, 10)),
    "rates": [0.3, 1, 2, 3, 4, 5, 6, 8, 10, 12],
    "topologies": 10,
    "flow_sets": 10,
}
QUICK: dict[str, Any] = {
    "devices": [20, 60, 100],
    "rates": [0.3, 1, 2, 3, 4, 5, 8, 12],
    "topologies": 8,
    "flow_sets": 1,
}

# The paper gives neither the ranges nor the interference radii.
VARIANTS: dict[str, dict[str, Any]] = {
    "defaults": {},
    "equal ranges (1, 1, 1)": {"ranges": (1.0, 1.0, 1.0)},
    "long ranges (1, 1.5, 2)": {"ranges": (1.0, 1.5, 2.0)},
    "small radii (0.1, 0.2, 0.3)": {"interference_radii": (0.1, 0.2, 0.3)},
    "large radii (0.5, 1, 1.5)": {"interference_radii": (0.5, 1.0, 1.5)},
}


def reproduce(
    out: PathLike,
    *,
    quick: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    **settings: Any,
) -> list[Statement]:
    """Run the paper's experiments, draw its figures, and test its statements on the results.

    The full version has 15,200 episodes and takes several minutes. The manual's page "Reproduce the
    paper" shows its results.

    Args:
        out: A folder for the runs, the figures and the table `statements.md`. If it holds an
            unfinished reproduction with the same settings, that is resumed.
        quick: Whether to run a small version, with 8 topologies, one flow set on each, and fewer
            sizes and rates.
        workers: The number of processes. The default is one for each core.
        scheduler: The address of a Dask scheduler, such as `"tcp://host:8786"`. If given, the
            episodes run on that cluster.
        **settings: Further keywords for `evaluate`, such as `ranges` or `topologies`.

    Returns:
        A named tuple for each of the paper's statements. Its fields are `claim` (the statement),
        `test` (the condition that was checked), `figure` (the measured values, as text) and `holds`
        (whether the condition is met).

    Raises:
        ValueError: If `settings` has `devices`, `rates` or `traffic`, which the paper's experiments
            fix, or if `out` holds other work.
    """
    for name in settings.keys() & {"devices", "rates", "traffic"}:
        raise ValueError(f"the paper's protocol fixes {name}; hetbp evaluate takes any")
    folder, protocol = Path(out), {**(QUICK if quick else FULL), **settings}
    random_cases(**protocol)[0][0].build()  # a wrong setting must not claim the folder
    with folders.claimed(folder, FORMAT, plain(protocol)):
        sizes, rates = protocol.pop("devices"), protocol.pop("rates")
        protocol.update(workers=workers, scheduler=scheduler)
        mixed = evaluate(POLICIES, folder / "mixed", devices=sizes, **protocol)
        loaded = evaluate(
            POLICIES, folder / "goodput", devices=100, traffic="streaming", rates=rates, **protocol
        )
        _draw_figures(mixed.summary, loaded.summary, folder)
        statements = [*on_goodput(loaded.summary), *on_mixed_traffic(mixed.summary)]
        write_text(folder / "statements.md", statement_table(statements))
    return statements


def statement_table(statements: list[Statement]) -> str:
    """Format the statements and their verdicts as a Markdown table."""
    rows = [[each.claim, each.test, each.figure, each.verdict] for each in statements]
    return markdown_table([["The paper", "Test", "Our figure", "Verdict"], *rows])


def sensitivity(out: PathLike, **options: Any) -> str:
    """Run the quick protocol for each variant; return how each statement moves, as Markdown."""
    judged = {
        name: reproduce(
            Path(out) / name.split(" (")[0].replace(" ", "-"), quick=True, **options, **changes
        )
        for name, changes in VARIANTS.items()
    }
    sections = []
    for statements in zip(*judged.values(), strict=True):
        rows = [
            [name, each.figure, each.verdict] for name, each in zip(judged, statements, strict=True)
        ]
        table = markdown_table([["Variant", "Our figure", "Verdict"], *rows])
        sections.append(f"### {statements[0].claim}\n\n{table}")
    write_text(Path(out) / "sensitivity.md", "\n".join(sections))
    return "\n".join(sections)


def _draw_figures(mixed: pd.DataFrame, loaded: pd.DataFrame, folder: Path) -> None:
    with rc_context(plots.STYLE):
        figure = Figure((7.5, 4.8), layout="constrained")
        plots.draw_curves(figure.subplots(), loaded, "goodput", "rate")
        plots.add_legend(figure, POLICIES)
        plots.save(figure, folder / "goodput")

        figure = Figure((14, 3.8), layout="constrained")
        metrics = [
            f"{kind}_{name}"
            for kind in ("streaming", "bursty")
            for name in ("delivery_ratio", "delay")
        ]
        for axes, metric, letter in zip(figure.subplots(1, 4), metrics, "abcd", strict=True):
            plots.draw_curves(axes, mixed, metric, "devices")
            axes.set_title(f"({letter})", loc="left")
            if metric.endswith("delay"):
                axes.set_yscale("log")
                axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
                axes.yaxis.set_major_formatter("{x:g}")
                axes.yaxis.set_minor_formatter("")
        plots.add_legend(figure, POLICIES, len(POLICIES))
        plots.save(figure, folder / "mixed")
