"""`train`: from a user's arguments to a run."""

import math
import time
from pathlib import Path
from typing import TYPE_CHECKING, Any

import hetbp_gym as hb
from hetbp_gym import checks
from hetbp_gym.extras import require_extra
from hetbp_gym.storage import PathLike
from hetbp_train import folders, user_files
from hetbp_train.training.config import is_own, make_config
from hetbp_train.workers import is_remote, mapping, worker_count

if TYPE_CHECKING:
    from hetbp_train.training.run import Callback

FORMAT = "hetbp-training/1"


@user_files.command()
def train(
    agent: Any,
    out: PathLike,
    config: PathLike | None = None,
    *,
    minutes: float | None = None,
    workers: int | None = None,
    device: Any = "cpu",
    scheduler: str | None = None,
    callback: "Callback | None" = None,
    **settings: Any,
) -> Path:
    """Train `agent` into the folder `out`, or resume there; return the best checkpoint's path.

    `agent` is the name of a shipped agent, or a torch module: its class, an instance, or
    "file:Class". `config` is a TOML file, and further keywords override its keys. The run
    validates and pauses before `minutes` have passed. `device` is where torch runs a module.
    `scheduler` is the address of a Dask scheduler, in place of local workers.

    The best checkpoint of a module's run always holds that module. The run also trains a linear
    baseline on the same features, saves it as `linear.safetensors`, and compares the two.

    A run is not resumed if its module, features, objective, teacher or scenarios have changed.

    `objective` may be a function of a `Result`, of which lower is better. `scenarios` may be a
    function of a seed, and also of `step` for a curriculum. Both may be given as "file:function".

    `callback(step, figures)` is called after each validation, once all is saved, with the figures
    of the log. If it returns true or raises, the run stops there, and can be resumed.
    """
    started = time.monotonic()
    if callback is not None and not callable(callback):
        raise ValueError(f"callback must be a function of (step, figures), not {callback!r:.60}")
    require_extra(
        "learn", "Training", "tensorboard", "torch", "torch_geometric", "stable_baselines3"
    )
    from hetbp_train.training import consistency
    from hetbp_train.training.controlled_run import ControlledRun
    from hetbp_train.training.run import BEST, LAST, Run
    from hetbp_train.training.starting_model import untrained

    deadline = started + (math.inf if minutes is None else 60 * checks.number("minutes", minutes))
    folder, processes = Path(out), worker_count(workers)
    is_in_a_file = isinstance(agent, str) and is_own(agent)
    with user_files.opened(user_files.folder_of(agent) if is_in_a_file else None):
        name, module, features = _subject(agent, settings)
        if is_own(name) and _began_without_lessons(folder):
            settings.setdefault("self_taught", False)
        chosen = make_config(name, config, **settings)
        folders.check_free(folder, FORMAT, chosen.stored())
        consistency.check_scenarios(chosen)
        start = untrained(chosen, module, features, device, folder / LAST)
        inputs = consistency.Inputs(chosen, start)
        hb.simulate(
            hb.random_scenario(4, slots=2), start.policy()
        )  # compiles, once for all workers

        probe = inputs.workers_probe() if is_remote(processes, scheduler) else None
        preload = "torch_geometric" if is_own(name) else "hetbp_gym"
        with (
            mapping(processes, scheduler, preload, probe) as run,
            folders.claimed(folder, FORMAT, chosen.stored(), **inputs.notes()),
        ):
            manifest = folders.read_manifest(folder, FORMAT)
            inputs.check(folder, manifest)
            training = (ControlledRun if is_own(name) else Run)(chosen, folder, run, start, started)
            if "inputs" not in manifest and inputs.has_code:
                training.repeat_best_validation()
            training.until(deadline, callback)
    return folder / BEST


def _began_without_lessons(folder: Path) -> bool:
    """Such a run, as one of an earlier release is, keeps the defaults that it had."""
    begun = (folder / folders.MANIFEST).exists()
    return begun and "self_taught" not in folders.read_manifest(folder, FORMAT)["settings"]


def _subject(agent: Any, settings: dict[str, Any]) -> tuple[str, Any, Any]:
    """The name, the module if it is the user's, and the features. `settings` keeps their names."""
    features = settings.get("features")
    if isinstance(features, list | tuple):
        settings["features"] = [getattr(each, "name", each) for each in features]
    if isinstance(agent, str):
        return agent, user_files.import_object(agent, "model") if is_own(agent) else None, features
    from hetbp_agents.user_modules import name_of

    return name_of(agent), agent, features
