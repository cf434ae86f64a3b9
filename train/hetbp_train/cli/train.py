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
        Argument(
            metavar="AGENT",
            help="What to train: a shipped agent, such as gcn-lgs, or your own PyTorch module as "
            "FILE:CLASS, such as mygnn:Net for the class Net in mygnn.py.",
        ),
    ],
    control: Annotated[
        str | None,
        Option(
            metavar="STAGES",
            help="The decisions that your model controls, separated by commas: bias (the lengths "
            "of links, which shape the routes), modality (the radio that a packet uses), routing "
            "(the packets that a link offers to send), scheduler (the links that transmit), "
            "joint (the last three as one) or power (the transmit power, under a link budget).  "
            "[default: scheduler]",
        ),
    ] = None,
    features: Annotated[
        Several,
        Option(
            metavar="NAMES",
            help="Your model's inputs, as names of features or of these sets: raw (what the "
            "reference policy reads), local (also summaries of the neighbourhood) and flows (also "
            "facts about every flow).  [default: the class's FEATURES, or else the features of "
            "--teacher, or else local; for the bias, those of gnn-bias]",
        ),
    ] = None,
    teacher: Annotated[
        str | None,
        Option(
            metavar="AGENT",
            help="A shipped agent or a checkpoint whose outputs your model first learns to "
            "imitate. Without this, the run trains a linear model for that purpose.",
        ),
    ] = None,
    view: Annotated[
        str,
        Option(
            metavar="NAME",
            help="What your scheduler sees. With graph, it sees every link that has packets to "
            f"send. With compact, it gets the per-device view: each device's {OFFERS_SHOWN} such "
            "links of greatest weight.",
        ),
    ] = "graph",
    device: Annotated[
        str,
        Option(
            "--torch-device",
            "--device",
            metavar="NAME",
            help="Where PyTorch runs your model, such as cuda.",
        ),
    ] = "cpu",
    config: Annotated[
        Path | None,
        Option(metavar="FILE", help="A TOML file of training settings. Flags override it."),
    ] = None,
    out: Annotated[
        Path | None,
        Option(
            "--out",
            "-o",
            metavar="FOLDER",
            help="The folder for the run's checkpoints and logs.  [default: runs/NAME, after the "
            "agent or the class]",
        ),
    ] = None,
    method: Annotated[
        str | None,
        Option(
            metavar="NAME",
            help="The training method: es (evolution strategies), policy-gradient (reinforcement "
            "learning from a reward for each link), ppo (proximal policy optimisation), "
            "duty-cycle (gnn-bias learns how often each link transmits) or "
            "imitation (gcn-lgs learns from an exact scheduler).  [default: es; policy-gradient "
            "for your scheduler on the raw features under SINR; imitation for the "
            "objective mwis]",
        ),
    ] = None,
    objective: Annotated[
        str | None,
        Option(
            metavar="NAME",
            help="What to optimise: delay, goodput (the rate of delivered packets), both, "
            "weighted_on_time_ratio, delay_and_energy, mwis (the total weight of each schedule), "
            "or your function of an episode's result as FILE:FUNCTION.  [default: delay for your "
            "model, or both if it controls only the bias; a shipped agent has its own]",
        ),
    ] = None,
    seed: Annotated[
        int | None,
        Option(
            metavar="N",
            help="The seed of the initial weights, the training scenarios and the exploration.  "
            "[default: 0, or 1 for linear-joint and gnn-joint]",
        ),
    ] = None,
    seeds: Annotated[
        Several,
        Option(
            metavar="NUMBERS",
            help="Train once with each of these seeds, such as 0,1,2. Each run gets a folder "
            "within --out, and its own --minutes. hetbp evaluate shows them as one row.",
        ),
    ] = None,
    start: Annotated[
        str | None,
        Option(
            metavar="CHECKPOINT",
            help="Fine-tune: begin with the weights of this checkpoint or training folder. Your "
            "model keeps the stages, features and arguments that it was trained with.",
        ),
    ] = None,
    steps: Annotated[
        int | None,
        Option(
            metavar="N",
            help="The number of training steps, each of which learns from a batch of new episodes. "
            "It cannot be changed once the run has begun.  [default: 500 for your model, or 1000 "
            "if it controls only the bias; shipped agents and other methods have their own]",
        ),
    ] = None,
    devices: Annotated[
        int | None,
        Option(
            "--devices",
            "-n",
            metavar="N",
            help="The number of devices in each training and validation network.  [default: 60 "
            "for your model, which the policy gradient validates on 100; shipped agents and PPO "
            "have their own]",
        ),
    ] = None,
    scenario: Annotated[
        list[Path] | None,
        Option(
            metavar="FILE",
            help="Train on this scenario file, in place of random networks. Repeat the flag for "
            "several files, or give a function of a seed as FILE:FUNCTION.",
        ),
    ] = None,
    tasks: Annotated[
        Several,
        Option(
            metavar="NAMES",
            help="Train on scenarios like those of these tasks of hetbp benchmark, such as "
            "mixed,sinr.",
        ),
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
            metavar="MINUTES",
            help="Pause the run within about this many minutes, after at least one step.  "
            "[default: no limit]",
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
    """Train a shipped agent or your own model. Repeat the command to resume an unfinished run.

    A model learns to adjust the decisions of the reference policy, which is the paper's
    backpressure algorithm. A shipped agent is a trained model that comes with the package. The
    manual's page "Training settings and results" lists every setting.
    """
    from hetbp_train.training import api

    compact = one_of("view", view, ("graph", "compact")) == "compact"
    chosen = options.parse_settings(
        settings,
        control=control,
        features=options.parse_list("--features", features) or None,
        teacher=teacher,
        arguments=options.parse_settings(arguments, "--arg") or None,
        tasks=options.parse_list("--tasks", tasks) or None,
        per_device=OFFERS_SHOWN if compact else None,
        method=method,
        objective=objective,
        seed=seed,
        start=start,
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
            seeds=options.parse_list("--seeds", seeds, int) or None,
            minutes=minutes,
            workers=workers,
            device=device,
            scheduler=scheduler,
            **chosen,
        )
    policy = f"{agent}@{best}" if ":" in agent else best
    metric = f" --metric {objective}" if objective and ":" in objective else ""
    found = (
        f"The runs of all the seeds are in {best}" if seeds else f"The best checkpoint is {best}"
    )
    print(f"{found}\nCompare it: hetbp evaluate {policy}{metric}")
