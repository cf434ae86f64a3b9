"""A run's log: log.csv, the same figures for TensorBoard, and the learning curve."""

import csv
import re
from pathlib import Path

from matplotlib import rc_context
from matplotlib.figure import Figure
from torch.utils.tensorboard import SummaryWriter

from hetbp_gym.storage import naming_failures, replacing
from hetbp_train.evaluation.plots import STYLE
from hetbp_train.training.log_file import HEADING, NAME, VALIDATION, rows_of


class Log:
    """The log of a run's folder. Close its `events` when the run ends."""

    def __init__(self, folder: Path, first_step: int) -> None:
        """Open the log, and drop its entries from `first_step` on, since those steps are redone."""
        self.path = folder / NAME
        kept = [row for row in rows_of(folder) if int(row[0]) < first_step]
        with replacing(self.path) as draft, draft.open("w", newline="") as file:
            csv.writer(file).writerows([HEADING, *kept])
        self.events = SummaryWriter(str(folder / "tensorboard"), purge_step=first_step)

    def write(self, step: int, seconds: float, figures: dict[str, float]) -> None:
        """Append the figures of one step, at `seconds` of training."""
        with naming_failures(self.path), self.path.open("a", newline="") as file:
            csv.writer(file).writerows([step, f"{seconds:.1f}", *item] for item in figures.items())
        for name, value in figures.items():
            self.events.add_scalar(name, value, step)

    @rc_context(STYLE)
    def draw_curve(self, unit: str) -> None:
        """Draw the validations, whose changes are in `unit`, against time. Save it as curve.png."""
        points: dict[str, list[tuple[float, float]]] = {}
        for _, seconds, name, value in rows_of(self.path.parent):
            if found := re.fullmatch(f"{VALIDATION}(.*)_(percent|change)", name):
                label = found[1].replace("control_", "linear baseline, ")
                points.setdefault(label, [(0, 0)]).append((float(seconds), float(value)))
        figure = Figure((6, 3.2), 120, layout="constrained")
        change = f"change from the reference,{unit}".rstrip(",")
        axes = figure.add_subplot(xlabel="seconds of training", ylabel=change)
        axes.axhline(0, color="gray", linewidth=0.8)
        for label, own in points.items():
            axes.plot(*zip(*own, strict=True), marker="o", markersize=4, label=label)
        axes.legend(frameon=False)
        with replacing(self.path.with_name("curve.png")) as draft:
            figure.savefig(draft)
