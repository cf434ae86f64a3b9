"""The command `hetbp plot`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from hetbp_train.cli import options
from hetbp_train.cli.options import Several, out_folder


def plot(
    folders: Annotated[
        list[str],
        Argument(
            metavar="FOLDERS",
            help="The folder of one evaluation, and the folders of any training runs. Give a run "
            "as LABEL=FOLDER to name its learning curve.",
        ),
    ],
    out: Annotated[Path | None, out_folder("figures")] = None,
    metric: Annotated[
        Several,
        Option(
            "--metric",
            "--metrics",
            metavar="NAMES",
            help="The measures to show, separated by commas, such as delay,goodput.  "
            "[default: delay]",
        ),
    ] = None,
    baseline: Annotated[
        str, Option(metavar="LABEL", help="The policy with which the others are compared.")
    ] = "reference",
    policies: Annotated[
        Several,
        Option(
            "--policies",
            "--policy",
            "-p",
            metavar="LABELS",
            help="Show only these policies, separated by commas.",
        ),
    ] = None,
    where: Annotated[
        Several,
        Option(
            metavar="NAME=VALUE",
            help="Show only the runs with this value of a setting, such as devices=100. Repeat "
            "the option to fix further settings.",
        ),
    ] = None,
    seconds: Annotated[
        bool, Option("--seconds", help="Draw the learning curves against time, and not steps.")
    ] = False,
) -> None:
    """Draw a paper's figures and table from stored results.

    An evaluation gives the measure against the swept setting, the paired changes, the delay CDF and
    a LaTeX table. Training runs give learning curves. Each fits one column of an IEEE paper, and
    nothing is simulated.
    """
    from hetbp_train.figures.folder import Choices, write_figures

    choices = Choices(
        metrics=tuple(options.parse_list("--metric", metric)) or Choices.metrics,
        baseline=baseline,
        policies=policies or None,
        where=options.parse_choices(where, "--where"),
    )
    along = "seconds" if seconds else "step"
    for line in write_figures(folders, out or Path("figures"), choices, along):
        print(line)
