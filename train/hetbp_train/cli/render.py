"""`hetbp render`."""

from functools import partial
from pathlib import Path
from typing import Annotated

from typer import Option

from hetbp_train.cli import options
from hetbp_train.progress import track
from hetbp_train.specs import loaded_policy
from hetbp_train.workers import one_torch_thread


def render(
    file: options.File = None,
    out: Annotated[
        Path,
        Option(
            "--out",
            "-o",
            metavar="FILE",
            help="Save to this file: a .png or .pdf for one slot, or a .gif for an animation.",
        ),
    ] = Path("network.png"),
    policy: options.PolicySpec = "reference",
    slot: Annotated[
        int | None,
        Option(
            metavar="N",
            help="Show the network after this many slots, or end the animation there.  [default:"
            " 30, or 100 for a GIF]",
        ),
    ] = None,
    every: Annotated[
        int, Option(metavar="N", help="Advance by this many slots between the frames of a GIF.")
    ] = 1,
    layout: options.Layout = "auto",
    devices: options.Devices = None,
    traffic: options.Traffic = None,
    rate: options.Rate = None,
    seed: options.Seed = None,
    slots: options.Slots = None,
    settings: options.Settings = None,
) -> None:
    """Draw an episode as a picture or an animation.

    Each modality has a panel that shows its links, its queues, the links that transmitted, and the
    flows' sources and destinations. A plot below shows the number of packets in the network.
    """
    from hetbp_gym.viewer.recording import render_episode

    scenario = options.scenario_from(
        file, settings, num_devices=devices, traffic=traffic, rate=rate, seed=seed, slots=slots
    )
    progress = partial(track, description="Drawing")
    with loaded_policy(policy) as chosen, one_torch_thread():
        render_episode(
            scenario, out, chosen, slot=slot, every=every, layout=layout, progress=progress
        )
    print(f"Saved {out}")
