"""Saves a picture or an animation of an episode, for `hetbp render`."""

from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

from PIL import Image

from hetbp_gym import checks
from hetbp_gym.policies.policy import Policy
from hetbp_gym.policies.running import start
from hetbp_gym.scenario.scenario import Scenario
from hetbp_gym.sim.data.layout import PHASES
from hetbp_gym.storage import PathLike, replacing
from hetbp_gym.viewer.panels import Panels

MAX_FRAMES = 1000


def render_episode(
    scenario: Scenario,
    path: PathLike,
    policy: Policy | str = "reference",
    *,
    slot: int | None = None,
    every: int = 1,
    layout: str = "auto",
    progress: Callable[[range], Iterable[int]] = iter,
) -> None:
    """Simulate a scenario, and save a picture of one slot or an animation of many.

    Args:
        scenario: The scenario to simulate.
        path: The file to write. A .png or .pdf is a picture, and a .gif is an animation.
        policy: The policy to run, or the name of a built-in one.
        slot: The number of slots to simulate before the picture, or before the last frame. The
            default is 30, when the paper's bursts end, or 100 for an animation.
        every: The number of slots between the frames of an animation.
        layout: Where devices are drawn: "positions", "graph" or "auto".
        progress: A function that wraps the loop over the frames.
    """
    suffix = checks.one_of("picture format", Path(path).suffix.lower(), (".png", ".pdf", ".gif"))
    default = min(100 if suffix == ".gif" else 30, scenario.slots)
    last = default if slot is None else checks.whole("slot", slot, 1, scenario.slots)
    simulation, panels = start(scenario, policy), Panels(layout=layout, last_slot=last)

    def frames(slots: range) -> Iterator[Image.Image]:
        for shown in progress(slots):
            simulation.run_to(shown * PHASES)
            panels.draw(simulation)
            yield Image.fromarray(panels.pixels()).quantize(128, Image.Quantize.FASTOCTREE)

    with replacing(path) as draft:
        if suffix == ".gif":
            slots = range(checks.whole("every", every, 1, last), last + 1, every)
            checks.whole("the number of frames (slot / every)", len(slots), 1, MAX_FRAMES)
            images = frames(slots)
            next(images).save(draft, save_all=True, append_images=images, duration=150, loop=0)
        else:
            simulation.run_to(last * PHASES)
            panels.draw(simulation)
            panels.figure.savefig(draft)
