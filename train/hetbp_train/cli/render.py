"""`hetbp render`."""

from functools import partial
from pathlib import Path
from typing import Annotated

from typer import Option

from hetbp_train.cli import options
from hetbp_train.progress import track
from hetbp_train.specs import loaded_policy


def render(
    file: options.File = None,
    out: Annotated[Path, Option("--out", "-o", help="A .png, .pdf or .gif.")] = Path("network.png"),
    policy: options.PolicySpec = "reference",
    slot: Annotated[
        int | None, Option(help="The slot shown, or a GIF's last.  [default: 30; GIF: 100]")
    ] = None,
    every: Annotated[int, Option(help="Slots between the frames of a GIF.")] = 1,
    layout: Annotated[
        str, Option(help="positions, graph, or auto: positions if readable.")
    ] = "auto",
    devices: options.Devices = None,
    traffic: options.Traffic = None,
    rate: options.Rate = None,
    seed: options.Seed = None,
    slots: options.Slots = None,
    settings: options.Settings = None,
) -> None:
    """Draw an episode: a panel for each modality, with queues, scheduled links and flow ends."""
    from hetbp_gym.viewer.recording import render_episode

    scenario = options.scenario_from(
        file, settings, num_devices=devices, traffic=traffic, rate=rate, seed=seed, slots=slots
    )
    progress = partial(track, description="Drawing")
    with loaded_policy(policy) as chosen:
        render_episode(
            scenario, out, chosen, slot=slot, every=every, layout=layout, progress=progress
        )
    print(f"Saved {out}")
