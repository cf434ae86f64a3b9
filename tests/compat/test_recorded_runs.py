"""Seeded runs of each released method give the weights that they gave, and old folders resume."""

import json
import shutil

import numpy as np
import pytest
from recorded_runs import RUNS, arithmetic, run, weights_in

from hetbp_agents.checkpoint import read_checkpoint
from hetbp_train import train
from support import DATA

RECORDED = np.load(DATA / "runs.npz")
# Distillation's optimiser turns another processor's rounding into other weights altogether.
ROUNDS_ALIKE = np.array_equal(arithmetic(), RECORDED["arithmetic"])
TOLERANCE = {"rtol": 1e-4, "atol": 1e-5}


@pytest.mark.parametrize("how", ["unbroken", "paused"])
@pytest.mark.parametrize("name", RUNS)
def test_a_seeded_run_gives_its_recorded_weights(tmp_path, name, how):
    run(name, tmp_path, how == "paused")
    now, prefix = weights_in(tmp_path), f"{name}/{how}/"
    assert {prefix + file for file in now} == {key for key in RECORDED if key.startswith(prefix)}
    is_distilled = "teacher_steps" in RUNS[name][1]
    for file in ["linear"] if is_distilled and not ROUNDS_ALIKE else now:
        np.testing.assert_allclose(now[file], RECORDED[prefix + file], err_msg=file, **TOLERANCE)


@pytest.mark.parametrize(
    "sample",
    [
        "training-1",  # 33703df: a shipped agent
        "training-1-module",  # a4e5b40: the head search, without a linear baseline
        "training-1-teacher",  # a4e5b40: distillation, stored with a head search
        "training-1-distilling",  # 292a75d: distillation from a linear teacher
    ],
)
def test_a_released_folder_resumes_to_its_recorded_weights(tmp_path, capsys, sample):
    folder = shutil.copytree(DATA / "formats" / sample, tmp_path / "run")
    settings = json.loads((folder / "manifest.json").read_text())["settings"]
    train(settings.pop("agent"), folder, workers=1, callback=lambda *_: True, **settings)
    assert "Resuming after step" in capsys.readouterr().out
    assert read_checkpoint(folder / "last.safetensors").notes["step"] == settings["steps"]
    now, recorded = weights_in(folder)["last"], np.load(DATA / "resumed.npz")[sample]
    assert now.shape == recorded.shape
    if ROUNDS_ALIKE or not (settings.get("teacher") or settings.get("self_taught")):
        np.testing.assert_allclose(now, recorded, **TOLERANCE)
