"""`hetbp replay`."""

from functools import partial
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from hetbp_train.cli import options
from hetbp_train.progress import track


def replay(
    first: Annotated[
        str, Argument(help=f"The policy to compare with. Give {options.POLICY_FORMS}.")
    ],
    second: Annotated[str, Argument(help="The other policy, in any of the same forms.")],
    file: options.File = None,
    out: Annotated[
        Path, Option("--out", "-o", metavar="FILE", help="Save the page to this .html file.")
    ] = Path("replay.html"),
    layout: options.Layout = "auto",
    devices: options.Devices = None,
    traffic: options.Traffic = None,
    rate: options.Rate = None,
    seed: options.Seed = None,
    slots: options.Slots = None,
    radio: options.Radio = None,
    settings: options.Settings = None,
) -> None:
    """Replay two policies on one scenario, in a web page.

    The page has a slider over the slots, shows the queues and transmissions on each layer, and can
    follow one flow. It compares hops, packets that revisit a device, and where packets waited. It
    is a single file that needs no network.
    """
    from hetbp_train.replaying import api

    scenario = options.scenario_from(
        file,
        settings,
        num_devices=devices,
        traffic=traffic,
        rate=rate,
        seed=seed,
        slots=slots,
        radio=options.parse_radio(radio),
    )
    progress = partial(track, description="Running")
    api.replay([first, second], scenario, out, layout=layout, progress=progress)
    print(f"Saved {out}. Open it in a web browser.")
