"""`train`: updates, validation against the reference, checkpoints and resuming."""

import math
import time
from collections.abc import Callable, Iterable
from contextlib import closing
from pathlib import Path
from typing import Any

import joblib
import numpy as np

import hetbp_gym as hb
from hetbp_agents.checkpoint import Checkpoint, read_checkpoint, write_checkpoint
from hetbp_agents.model import Model
from hetbp_gym import checks
from hetbp_gym.factories import require_extra
from hetbp_gym.storage import PathLike
from hetbp_train import folders
from hetbp_train.progress import track
from hetbp_train.training.config import Config, make_config
from hetbp_train.training.evolution import Evolution
from hetbp_train.training.trainer import Mapper, Trainer
from hetbp_train.training.trials import loss_weight, measure_models, validation_trials
from hetbp_train.workers import local_pool, worker_count

FORMAT = "hetbp-training/1"
BEST, LAST = "best.safetensors", "last.safetensors"


def train(
    agent: str,
    out: PathLike,
    config: PathLike | None = None,
    *,
    minutes: float | None = None,
    workers: int | None = None,
    **settings: Any,
) -> Path:
    """Train `agent` into the folder `out`, or resume there; return the best checkpoint's path.

    `config` is a TOML file, and further keywords override its keys. After `minutes`, the run
    validates and pauses.
    """
    require_extra(
        "learn",
        "Training",
        "safetensors",
        "tensorboard",
        "torch",
        "torch_geometric",
        "stable_baselines3",
    )
    chosen, folder = make_config(agent, config, **settings), Path(out)
    limit = math.inf if minutes is None else 60 * checks.number("minutes", minutes)
    deadline = time.monotonic() + limit
    pool = local_pool(worker_count(workers), batch_size=1)
    folders.check_free(folder, FORMAT, chosen.model_dump())
    _warm_up(chosen)

    def run(function: Callable[..., Any], jobs: Iterable[tuple]) -> list[Any]:
        return pool(joblib.delayed(function)(*job) for job in jobs)

    with folders.claimed(folder, FORMAT, chosen.model_dump()), pool:
        training = _Run(chosen, folder, run)
        training.until(deadline)
    if training.best_loss == 0:
        print("No validation has beaten the reference, so the best checkpoint is still untrained")
    return folder / BEST


def _warm_up(config: Config) -> None:
    """Try the settings and every scenario file, and compile once for all workers."""
    validation_trials(config)[0].scenario()
    for path in config.scenarios:
        hb.load_scenario(path)
    hb.simulate(hb.random_scenario(4, slots=2), Model.untrained(config.architecture()).policy())


def _trainer(config: Config, run: Mapper) -> Trainer:
    if config.method == "ppo":
        from hetbp_train.training.ppo import Ppo

        return Ppo(config, run)
    if config.method == "duty-cycle":
        from hetbp_train.training.duty_cycle import DutyCycle

        return DutyCycle(config, run)
    if config.method == "imitation":
        from hetbp_train.training.imitation import Imitation

        return Imitation(config, run)
    return Evolution(config, run)


class _Run:
    def __init__(self, config: Config, folder: Path, run: Mapper) -> None:
        self.config, self.folder, self.run = config, folder, run
        self.started = time.monotonic()
        self.trainer = _trainer(config, run)
        self.step, self.best_loss = 0, 0.0  # an untrained model is the reference, of loss 0
        if (folder / LAST).exists():
            self._resume()
        else:
            self._save(BEST)
        self.trials = validation_trials(config)
        self.reference = self._measure(Model.untrained(config.architecture()))

    def _resume(self) -> None:
        saved = read_checkpoint(self.folder / LAST)
        if saved.notes.get("config") != self.config.model_dump(mode="json") or not saved.trainer:
            raise ValueError(f"{self.folder / LAST} is not from this run, so it cannot resume it")
        self.trainer.restore(saved.trainer)
        self.step, self.best_loss = saved.notes["step"], saved.notes["best_loss"]
        self.started -= saved.notes["seconds"]
        print(f"Resuming after step {self.step} of {self.config.steps}")

    @property
    def seconds(self) -> float:
        return time.monotonic() - self.started

    def until(self, deadline: float) -> None:
        from hetbp_train.training.logs import Log

        config = self.config
        with closing(Log(self.folder, self.step + 1)) as log:
            for index in track(range(self.step, config.steps), f"Training {config.agent}"):
                figures = {
                    f"train/{name}": value for name, value in self.trainer.step(index).items()
                }
                self.step = index + 1
                pausing = time.monotonic() > deadline
                if pausing or self.step == config.steps or self.step % config.validate_every == 0:
                    figures |= self._validate()
                log.write(self.step, self.seconds, figures)
                self._save(LAST)
                if pausing and self.step < config.steps:
                    print(f"Paused after step {self.step}; the same command goes on from there")
                    return

    def _measure(self, model: Model) -> dict[str, float]:
        values = self.run(measure_models, [(trial, [model]) for trial in self.trials])
        by_measure: dict[str, list[float]] = {}
        for trial, (value,) in zip(self.trials, values, strict=True):
            by_measure.setdefault(trial.measure, []).append(value)
        return {measure: float(np.mean(each)) for measure, each in by_measure.items()}

    def _validate(self) -> dict[str, float]:
        own = self._measure(self.trainer.model())
        ratios = {measure: own[measure] / self.reference[measure] for measure in own}
        loss = sum(
            loss_weight(self.config, name) * math.log(ratio) for name, ratio in ratios.items()
        )
        is_best = loss < self.best_loss
        if is_best:
            self.best_loss = loss
            self._save(BEST)
        changes = {name: 100 * (ratio - 1) for name, ratio in ratios.items()}
        listed = ", ".join(f"{name} {change:+.1f} %" for name, change in changes.items())
        print(
            f"step {self.step}, {self.seconds:.0f} s: {listed} against the reference"
            + " (best)" * is_best,
            flush=True,
        )
        return {
            "validation/loss": loss,
            **{f"validation/{name}_percent": v for name, v in changes.items()},
        }

    def _save(self, name: str) -> None:
        notes = {
            "config": self.config.model_dump(mode="json"),
            "step": self.step,
            "seconds": round(self.seconds, 1),
            "best_loss": self.best_loss,
        }
        state = self.trainer.state() if name == LAST else {}
        write_checkpoint(self.folder / name, Checkpoint(self.trainer.model(), notes, state))
