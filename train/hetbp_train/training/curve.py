"""The learning curve of a run."""

import csv
import re
from pathlib import Path

from matplotlib.figure import Figure

from hetbp_gym.storage import replacing


def draw_curve(folder: Path) -> None:
    """Draw the validations of the folder's log.csv against time, and save them as curve.png."""
    points: dict[str, list[tuple[float, float]]] = {}
    unit = ", %"
    with (folder / "log.csv").open(newline="") as file:
        for row in csv.DictReader(file):
            if found := re.fullmatch("validation/(.*)_(percent|change)", row["name"]):
                name, unit = found[1], ", %" if found[2] == "percent" else ""
                point = float(row["seconds"]), float(row["value"])
                points.setdefault(name, [(0, 0)]).append(point)
    figure = Figure((6, 3.2), 120, layout="constrained")
    axes = figure.add_subplot(
        xlabel="seconds of training", ylabel=f"change from the reference{unit}"
    )
    axes.axhline(0, color="gray", linewidth=0.8)
    for name, own in points.items():
        axes.plot(
            *zip(*own, strict=True),
            marker="o",
            markersize=4,
            label=name.replace("control_", "linear baseline, "),
        )
    if points:
        axes.legend(frameon=False)
    axes.spines[["top", "right"]].set_visible(False)
    with replacing(folder / "curve.png") as draft:
        figure.savefig(draft)
