"""`hetbp train`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from hetbp_gym.checks import one_of
from hetbp_gym.toolkit import OFFERS_SHOWN
from hetbp_train.cli import options
from hetbp_train.cli.evaluate import resumable
from hetbp_train.cli.options import Several


def train(
    agent: Annotated[str, Argument(help="A shipped agent's name, or FILE:CLASS for your module.")],
    control: Annotated[
        str | None, Option(help="Its stages: bias, modality, routing, scheduler (default), joint.")
    ] = None,
    features: Annotated[
        Several, Option(help="Its features, by name or by set: raw, local or flows.")
    ] = None,
    teacher: Annotated[
        str | None, Option(help="An agent to imitate, in place of a linear rule.")
    ] = None,
    view: Annotated[
        str, Option(help="graph; or compact, where it sees one device's best offers alone.")
    ] = "graph",
    device: Annotated[
        str,
        Option("--torch-device", "--device", help="Where PyTorch runs your model, such as cuda."),
    ] = "cpu",
    config: Annotated[Path | None, Option(help="A TOML file; flags override it.")] = None,
    out: Annotated[Path | None, Option("--out", "-o", help="[default: runs/AGENT]")] = None,
    method: Annotated[
        str | None, Option(help="es, ppo, duty-cycle or imitation.  [default: es]")
    ] = None,
    objective: Annotated[
        str | None, Option(help="delay, goodput, both, mwis, or FILE:FUNCTION of a result.")
    ] = None,
    seed: Annotated[int | None, Option(help="[default: 0]")] = None,
    steps: Annotated[int | None, Option(help="Updates; the learning rate falls over them.")] = None,
    devices: Annotated[int | None, Option("--devices", "-n", help="[default: 60]")] = None,
    scenario: Annotated[
        list[Path] | None, Option(help="A file, or FILE:FUNCTION of a seed.")
    ] = None,
    tasks: Annotated[
        Several, Option(help="Tasks of the suite to draw from, such as mixed,sinr.")
    ] = None,
    settings: Annotated[
        Several, Option("--set", metavar="NAME=VALUE", help="Any key of the TOML file.")
    ] = None,
    minutes: Annotated[
        float | None, Option(help="Pause by then, if one step and its validation fit.")
    ] = None,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
    arguments: Annotated[
        list[str] | None, Option("--arg", metavar="NAME=VALUE", help="A keyword for your module.")
    ] = None,
) -> None:
    """Train an agent. The same command resumes an unfinished run."""
    from hetbp_train.training import loop
    from hetbp_train.training.config import is_own

    compact = one_of("view", view, ("graph", "compact")) == "compact"
    chosen = options.parse_settings(
        settings,
        control=control,
        features=options.parse_list("--features", features) or None,
        teacher=teacher,
        arguments=options.parse_settings(arguments) or None,
        tasks=options.parse_list("--tasks", tasks) or None,
        per_device=OFFERS_SHOWN if compact else None,
        method=method,
        objective=objective,
        seed=seed,
        steps=steps,
        devices=devices,
        scenarios=[str(path) for path in scenario] if scenario else None,
    )
    out = out or Path("runs", agent.rpartition(":")[2])
    with resumable(out):
        best = loop.train(
            agent,
            out,
            config,
            minutes=minutes,
            workers=workers,
            device=device,
            scheduler=scheduler,
            **chosen,
        )
    policy = f"{agent}@{best}" if is_own(agent) else best
    metric = f" --metric {objective}" if objective and ":" in objective else ""
    print(f"The best checkpoint is {best}\nCompare it: hetbp evaluate {policy}{metric}")
