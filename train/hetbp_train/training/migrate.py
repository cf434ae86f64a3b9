"""Reading the folder of an earlier release into today's form.

The rest of the package knows only today's form. When a run is loaded, `earlier_choices` gives what
it needs before its model is built, and `upgraded` gives its last checkpoint.
"""

import math
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

from hetbp_agents.checkpoint import Checkpoint, read_checkpoint
from hetbp_agents.traits import WITH_UNIT
from hetbp_train import folders
from hetbp_train.training.recipe import BASELINE_KEY
from hetbp_train.training.run import BEST, FORMAT, LAST, LAYERS, Run
from hetbp_train.training.trainer import Trainer

_PROCESSORS_GAP = 0.02  # the change in validation loss that another CPU's rounding can cause


class EarlierChoices(NamedTuple):
    """The defaults that a run keeps because it began with them.

    Attributes:
        settings: Settings that apply unless they are given.
        features: The feature that it has in place of each of today's default features.
        without_edge_attr: The stages whose module receives None as `edge_attr`.
    """

    settings: Mapping[str, object] = {}
    features: Mapping[str, str] = {}
    without_edge_attr: tuple[str, ...] = ()


def earlier_choices(folder: Path, agent: str) -> EarlierChoices:
    """Return the choices of the folder's run, if it has one of this agent."""
    if folders.format_of(folder) != FORMAT:
        return EarlierChoices()
    stored = folders.read_manifest(folder, FORMAT)["settings"]
    if stored.get("agent") != agent or "control" not in stored:  # only modules' defaults changed
        return EarlierChoices()
    parts = read_checkpoint(folder / LAST).model.parts if (folder / LAST).exists() else ()
    shapes = [part.architecture for part in parts]
    with_unit = WITH_UNIT.keys() & {name for shape in shapes for name in shape.features}
    # A run that named no method keeps the one that was the default when it began.
    settings = {"method": "es"} if stored.get("method") == "es" else {}
    return EarlierChoices(
        settings=settings | ({} if "self_taught" in stored else {"self_taught": False}),
        features={WITH_UNIT[name].unit_free: name for name in with_unit},
        without_edge_attr=tuple(shape.control for shape in shapes if not shape.edges),
    )


def upgraded(run: Run, trainer: Trainer, saved: Checkpoint, has_code: bool) -> Checkpoint:
    """Bring the run's best files up to date, and return `saved` with its state in today's form.

    `trainer` has not been restored yet, and `has_code` says whether the run calls a user's code.
    """
    # Earlier releases saved the baseline as the best if it won, and the first ones had no LAYERS.
    if LAYERS in run.best_files and (run.folder / BEST).exists():
        if all(part.architecture.linear for part in read_checkpoint(run.folder / BEST).model.parts):
            run.best_files = (LAYERS,)
        elif not (run.folder / LAYERS).exists():
            run.copy(BEST, LAYERS)

    # They stored no record of how the user's code behaves.
    if has_code and "inputs" not in folders.read_manifest(run.folder, FORMAT):
        _repeat_best_validation(run, trainer)

    # The first ones trained no baseline, and had a fixed number of steps of distillation. During
    # those steps, they stored a head search that had not begun.
    fresh = trainer.state()
    added = {key: fresh[key] for key in fresh if key.startswith((BASELINE_KEY, "lessons"))}
    state = added | saved.trainer
    if saved.notes["step"] < state.get("lessons", 0):
        state.pop("vector", None)
    return saved._replace(trainer=state)


def _repeat_best_validation(run: Run, trainer: Trainer) -> None:
    """Refuse to resume unless the code and data still give the best validation's loss."""
    if not (path := run.folder / run.best_files[0]).exists():
        return
    best = read_checkpoint(path)
    loss = run.validate(trainer.model().with_weights(best.model.weights))[0]
    gap = abs(loss - best.notes["best_loss"])
    change = f"the validation loss of {path.name} differs by {gap:.2g} from the stored one"
    if _PROCESSORS_GAP < gap < math.inf:
        raise folders.taken(run.folder, f"its code or data have changed: {change}")
    if 1e-9 < gap < math.inf:
        warnings.warn(
            f"{change}. Another processor can cause that, but so can an edit to the model, the "
            "objective or the scenarios. After an edit, start a new run",
            stacklevel=1,
        )
