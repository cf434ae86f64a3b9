"""The command `hetbp train`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from hetbp_gym.checks import one_of
from hetbp_gym.toolkit import OFFERS_SHOWN
from hetbp_train.cli import options
from hetbp_train.cli.evaluate import resumable
from hetbp_train.cli.options import Several


def train(
    agent: Annotated[
        str,
        Argument(help="A shipped agent, such as gcn-lgs, or your own model as FILE:CLASS."),
    ],
    control: Annotated[
        str | None,
        Option(
            help="The stages that your model controls, separated by commas: bias, modality, "
            "routing, scheduler or joint.  [default: scheduler]"
        ),
    ] = None,
    features: Annotated[
        Several,
        Option(
            help="Your model's features, as names or as the sets raw, local and flows. Without "
            "this, it gets its class's FEATURES, or else the named teacher's, or else the local "
            "ones (for the bias, those of gnn-bias)."
        ),
    ] = None,
    teacher: Annotated[
        str | None,
        Option(
            help="An agent or checkpoint for your model to imitate. Without this, the run trains "
            "a linear teacher."
        ),
    ] = None,
    view: Annotated[
        str,
        Option(
            help="What your model sees: graph for the whole observation graph, or compact for "
            "only the best offers of each device."
        ),
    ] = "graph",
    device: Annotated[
        str,
        Option("--torch-device", "--device", help="Where PyTorch runs your model, such as cuda."),
    ] = "cpu",
    config: Annotated[
        Path | None, Option(help="A TOML file of training settings. Flags override it.")
    ] = None,
    out: Annotated[
        Path | None,
        Option(
            "--out",
            "-o",
            help="The folder for the run's checkpoints and logs.  [default: runs/NAME, after the "
            "agent or the class]",
        ),
    ] = None,
    method: Annotated[
        str | None,
        Option(
            help="The training method: es (evolution strategies), ppo, duty-cycle or imitation.  "
            "[default: es, or imitation for the objective mwis]"
        ),
    ] = None,
    objective: Annotated[
        str | None,
        Option(
            help="What to optimise: delay, goodput, both, another task's measure, mwis, or your "
            "function of a result as FILE:FUNCTION.  [default: delay for your model, or both if it "
            "is only the bias; a shipped agent has its own]"
        ),
    ] = None,
    seed: Annotated[
        int | None,
        Option(
            help="The seed of the initial weights, the training scenarios and the noise.  "
            "[default: 0, or 1 for linear-joint and gnn-joint]"
        ),
    ] = None,
    steps: Annotated[
        int | None,
        Option(
            help="The number of training steps. It cannot be changed once the run has begun.  "
            "[default: 500 for your model, or 1000 if it is only the bias; shipped agents and "
            "other methods have their own]"
        ),
    ] = None,
    devices: Annotated[
        int | None,
        Option(
            "--devices",
            "-n",
            help="The number of devices in each training and validation network.  [default: 60 "
            "for your model; shipped agents and PPO have their own]",
        ),
    ] = None,
    scenario: Annotated[
        list[Path] | None,
        Option(
            help="Train on this scenario file, in place of random networks. Repeat the flag for "
            "several files, or give a function of a seed as FILE:FUNCTION."
        ),
    ] = None,
    tasks: Annotated[
        Several,
        Option(help="Train on scenarios like those of these benchmark tasks, such as mixed,sinr."),
    ] = None,
    settings: Annotated[
        Several,
        Option(
            "--set",
            metavar="NAME=VALUE",
            help="Change any training setting, such as batch=32. The flag can be repeated.",
        ),
    ] = None,
    minutes: Annotated[
        float | None,
        Option(
            help="Pause the run within about this many minutes, after at least one step.  "
            "[default: no limit]"
        ),
    ] = None,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
    arguments: Annotated[
        list[str] | None,
        Option(
            "--arg",
            metavar="NAME=VALUE",
            help="Pass a keyword argument to your model's class, such as width=64. The flag can "
            "be repeated.",
        ),
    ] = None,
) -> None:
    """Train a shipped agent or your own model. Repeat the command to resume an unfinished run."""
    from hetbp_train.training import api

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
        best = api.train(
            agent,
            out,
            config,
            minutes=minutes,
            workers=workers,
            device=device,
            scheduler=scheduler,
            **chosen,
        )
    policy = f"{agent}@{best}" if ":" in agent else best
    metric = f" --metric {objective}" if objective and ":" in objective else ""
    print(f"The best checkpoint is {best}\nCompare it: hetbp evaluate {policy}{metric}")
