"""The function `train`, which checks a user's arguments and starts or resumes a run."""

import math
import time
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from pkgutil import resolve_name
from typing import TYPE_CHECKING, Any

import hetbp_gym as hb
from hetbp_agents.checkpoint import read_checkpoint
from hetbp_agents.model import Model
from hetbp_agents.traits import radio_for
from hetbp_gym import checks
from hetbp_gym.extras import require_extra
from hetbp_gym.storage import PathLike
from hetbp_train import folders, seed_folders, user_files
from hetbp_train.training import consistency
from hetbp_train.training.config import ModuleConfig
from hetbp_train.training.presets import make_config
from hetbp_train.training.run import BEST, FORMAT, LAST, Run
from hetbp_train.training.trainer import Trainer
from hetbp_train.workers import is_remote, mapping, worker_count

if TYPE_CHECKING:
    from hetbp_agents.building import ModuleLike
    from hetbp_train.training.loop import Callback


@user_files.command()
def train(
    agent: "str | ModuleLike",
    out: PathLike,
    config: PathLike | None = None,
    *,
    seeds: Sequence[int] | None = None,
    minutes: float | None = None,
    workers: int | None = None,
    device: Any = "cpu",
    scheduler: str | None = None,
    callback: "Callback | None" = None,
    **settings: Any,
) -> Path:
    """Train a shipped agent or your own PyTorch module, or resume an unfinished run.

    A shipped agent is trained by evolution strategies on all its weights. Your own module first
    learns to imitate a linear teacher, and evolution strategies then tune a linear head on top of
    it. Under SINR, a scheduler on the raw features learns by a policy gradient instead.
    Either run also trains a linear baseline on the same features, saves it as `linear.safetensors`,
    and ends by comparing the two. The manual's page "What hetbp train does to a model" explains
    each phase.

    The function prints a line for each validation. Calling it again with the same arguments resumes
    the run from its last step. It needs the extra `learn`.

    Args:
        agent: What to train. This is the name of a shipped agent, such as "gcn-lgs", or a
            `torch.nn.Module`, given as its class, as an instance or as `"file:Class"`.
        out: The run's folder. It must be new, be empty, or hold a run with the same settings.
        config: The path of a TOML file of settings, which override the agent's defaults.
        seeds: Several training seeds, such as `[0, 1, 2]`. Each gets a run of its own in a folder
            within `out`, such as `seed-0`, and `evaluate` takes `out` as one seed group.
        minutes: A limit on this call's wall-clock time, for each seed. The run validates and
            pauses in time to meet it, but makes at least one step. None means no limit.
        workers: The number of processes that run episodes. None means one for each core.
        device: The PyTorch device on which your own module runs, such as "cuda".
        scheduler: The address of a Dask cluster's scheduler, such as `"tcp://host:8786"`, to run
            the episodes there in place of local processes.
        callback: A function `callback(step, figures)` that is called after each validation, once
            everything is saved. `figures` maps the log's names, such as "validation/loss", to this
            step's values. If it returns true or raises, the run stops and can be resumed.
        **settings: Settings that override those of `config`, such as `steps`, `seed`, `devices`,
            `control`, `features` and `tasks`. `start` is a checkpoint to fine-tune. `objective`
            may be a function of a `Result`, whose mean is minimised. `scenarios` may be a function
            of a seed, and also of `step` for a curriculum. Either function may be given as
            `"file:function"`. The manual's page "Training settings and results" lists every
            setting with its default.

    Returns:
        The path of `best.safetensors` in `out`, which holds the weights of the best validation.
        Open it with `hetbp_agents.load`, and pass `module=` if you trained your own module.
        With `seeds`, it returns `out` itself.

    Raises:
        ValueError: If a setting is unknown or invalid; if `out` holds other files, or a run whose
            settings, module, features, objective, teacher or scenarios differ from these; or if
            your module or objective returns NaN or infinity.

    Example:
        This run is far too small to learn anything, and only shows the calls.

        >>> import hetbp_agents
        >>> from hetbp_train import train
        >>> tiny = {"steps": 2, "batch": 2, "devices": 10, "validation_scenarios": 2}
        >>> best = train("gcn-lgs", "runs/tiny", workers=1, **tiny)
        step 2, ... against the reference...
        >>> best.name
        'best.safetensors'
        >>> policy = hetbp_agents.load(best)
        >>> hb.simulate(hb.random_scenario(20, slots=50), policy).delivered > 0
        True
    """
    started = time.monotonic()
    if callback is not None and not callable(callback):
        raise ValueError(f"callback must be a function of (step, figures), not {callback!r:.60}")
    if seeds is not None and "seed" in settings:
        raise ValueError("give seed or seeds, not both")
    seeds = None if seeds is None else seed_folders.checked(seeds)
    require_extra(
        "learn", "Training", "tensorboard", "torch", "torch_geometric", "stable_baselines3"
    )
    from hetbp_agents.building import name_of
    from hetbp_agents.user_modules import declared_features
    from hetbp_train.training import fine_tuning, loop, migrate, starting_model
    from hetbp_train.training.recipe import Recipe

    deadline = started + (math.inf if minutes is None else 60 * checks.number("minutes", minutes))
    folder, processes = Path(out), worker_count(workers)
    spec = agent if isinstance(agent, str) and ":" in agent else None
    with user_files.opened(spec and user_files.folder_of(spec)):
        # Settle the settings. They hold only the name of each `Feature` object.
        name, given = agent if isinstance(agent, str) else name_of(agent), dict(settings)
        if isinstance(features := settings.get("features"), list | tuple):
            settings["features"] = [getattr(each, "name", each) for each in features]
        if isinstance(settings.get("start"), Path):
            settings["start"] = str(settings["start"])
        earlier = migrate.earlier_choices(folder, name)
        module: Any = user_files.import_object(spec, "model") if spec else agent
        declared = declared_features(module)
        settings |= {"seed": seeds[0]} if seeds else {}
        chosen = make_config(name, config, earlier.settings, declared, **settings)
        if chosen.is_fine_tuning:
            kept = {**fine_tuning.inherited(chosen, module), **earlier.settings}
            chosen = make_config(name, config, kept, declared, **settings)
        if seeds is None:
            folders.check_free(folder, FORMAT, chosen.stored())
        consistency.check_scenarios(chosen)

        # Build the untrained model. A user's module follows the recipe, whatever the method.
        if isinstance(chosen, ModuleConfig):
            build = fine_tuning.trained_module if chosen.start else starting_model.wrapped_module
            start: Model = build(chosen, module, features, device, earlier)
            build_trainer: Callable[..., Trainer] = Recipe
            preload = "torch_geometric"
        else:
            start = starting_model.shipped_network(chosen, device)
            build_trainer, preload = resolve_name(str(chosen.trainer)), "hetbp_gym"
        inputs = consistency.Inputs(chosen, start)
        radio = radio_for(part.architecture.control for part in start.parts)
        hb.simulate(hb.random_scenario(4, slots=2, radio=radio), start.policy())  # compiles once

        # With several seeds, the checks so far stand for all, and each is a call of its own.
        if seeds is not None:
            options = {"minutes": minutes, "workers": workers, "device": device}
            options |= {"scheduler": scheduler, "callback": callback, **given}
            shared = {key: value for key, value in chosen.stored().items() if key != "seed"}
            seed_folders.train_each(
                folder, seeds, shared, partial(train, agent, config=config, **options)
            )
            return folder

        # Start the workers and take the folder. Then begin or resume the run, and train.
        probe = inputs.workers_probe() if is_remote(processes, scheduler) else None
        with (
            mapping(processes, scheduler, preload, probe) as on_workers,
            folders.claimed(folder, FORMAT, chosen.stored(), **inputs.notes()),
        ):
            inputs.check(folder, folders.read_manifest(folder, FORMAT))
            run = Run(chosen, start, on_workers, folder, started)
            trainer = build_trainer(run)
            if (folder / LAST).exists():
                saved = read_checkpoint(folder / LAST)
                consistency.check_checkpoint(folder, chosen, trainer.model(), saved)
                loop.resume(run, trainer, migrate.upgraded(run, trainer, saved, inputs.has_code))
            else:
                loop.begin(run, trainer)
            loop.train_until(run, trainer, deadline, callback)
    return folder / BEST
