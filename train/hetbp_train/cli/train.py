"""`hetbp train`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from hetbp_train.cli import options
from hetbp_train.cli.evaluate import resumable


def train(
    agent: Annotated[str, Argument(help="gcn-lgs, gnn-bias, gnn-full or formula.")],
    config: Annotated[Path | None, Option(help="A TOML file; flags override it.")] = None,
    out: Annotated[Path | None, Option("--out", "-o", help="[default: runs/AGENT]")] = None,
    method: Annotated[
        str | None, Option(help="es, ppo, duty-cycle or imitation.  [default: es]")
    ] = None,
    objective: Annotated[
        str | None, Option(help="delay, goodput, both or mwis.  [default: both]")
    ] = None,
    seed: Annotated[int | None, Option(help="[default: 0]")] = None,
    steps: Annotated[int | None, Option(help="Updates; the learning rate falls over them.")] = None,
    devices: Annotated[int | None, Option("--devices", "-n", help="[default: 60]")] = None,
    scenario: Annotated[list[Path] | None, Option(help="A file, in place of random ones.")] = None,
    settings: Annotated[
        list[str] | None, Option("--set", metavar="NAME=VALUE", help="Any key of the TOML file.")
    ] = None,
    minutes: Annotated[float | None, Option(help="Pause after this long.")] = None,
    workers: options.Workers = None,
) -> None:
    """Train an agent from scratch. The same command resumes an unfinished run."""
    from hetbp_train.training import loop

    chosen = options.parse_settings(
        settings,
        method=method,
        objective=objective,
        seed=seed,
        steps=steps,
        devices=devices,
        scenarios=[str(path) for path in scenario] if scenario else None,
    )
    out = out or Path("runs", agent)
    with resumable(out):
        best = loop.train(agent, out, config, minutes=minutes, workers=workers, **chosen)
    print(f"The best checkpoint is {best}\nCompare it: hetbp evaluate {best}")
