"""Seeded runs of each released method give the weights that they gave, and old folders resume."""

import json
import shutil

import numpy as np
import pytest
import torch
from recorded_runs import RUNS, arithmetic, run, weights_in

from hetbp_agents.checkpoint import read_checkpoint
from hetbp_train import train
from support import DATA

pytestmark = pytest.mark.slow

RECORDED = np.load(DATA / "runs.npz")
# Another processor's rounding changes a distilled module's weights altogether. In the runs
# SENSITIVE, it also changes the others: Adam magnifies it, or it decides a near tie.
SENSITIVE = ("imitation", "module, edges")
ROUNDS_ALIKE = np.array_equal(arithmetic(), RECORDED["arithmetic"])
# PyTorch 2.4 gives these runs other weights than 2.13, which recorded them.
NEED_RECENT_TORCH = (*SENSITIVE, "module, ppo")
# NumPy's functions for AVX-512 round otherwise, and that decides whether these weights are kept.
EXP_TARGET = np.lib.introspect.opt_func_info("^exp$", "float64")["exp"]["dd"]["current"]
NEAR_TIE = ("module, bias", "linear") if EXP_TARGET.startswith(("AVX512", "X86_V4")) else None
TOLERANCE = {"rtol": 1e-4, "atol": 1e-4}
# A pause changes these methods' results. For the others, the paused run covers both recordings.
CHANGED_BY_A_PAUSE = ("duty cycle", "imitation", "ppo", "module, ppo")


@pytest.mark.parametrize(
    ("name", "how"),
    [*((name, "paused") for name in RUNS), *((name, "unbroken") for name in CHANGED_BY_A_PAUSE)],
)
def test_a_seeded_run_gives_its_recorded_weights(tmp_path, name, how):
    run(name, tmp_path, how == "paused")
    now, prefix = weights_in(tmp_path), f"{name}/{how}/"
    assert {prefix + file for file in now} == {key for key in RECORDED if key.startswith(prefix)}
    if name in SENSITIVE and not ROUNDS_ALIKE:
        pytest.skip("this processor rounds otherwise than the one that recorded the run")
    if name in NEED_RECENT_TORCH and torch.__version__ < "2.13":
        pytest.skip("this PyTorch is older than the one that recorded the run")
    expected = [(file, prefix + file) for file in now if (name, file) != NEAR_TIE]
    if name not in CHANGED_BY_A_PAUSE:
        expected.append(("last", f"{name}/unbroken/last"))
    is_repeatable = ROUNDS_ALIKE or "teacher_steps" not in RUNS[name][1]
    for file, key in expected:
        if is_repeatable or file == "linear":
            np.testing.assert_allclose(now[file], RECORDED[key], err_msg=key, **TOLERANCE)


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
    agent, steps = settings.pop("agent"), settings["steps"]
    train(agent, folder, workers=1, callback=lambda step, _: step == steps, **settings)
    assert "Resuming after step" in capsys.readouterr().out
    assert read_checkpoint(folder / "last.safetensors").notes["step"] == steps
    now, recorded = weights_in(folder)["last"], np.load(DATA / "resumed.npz")[sample]
    assert now.shape == recorded.shape
    if ROUNDS_ALIKE or not (settings.get("teacher") or settings.get("self_taught")):
        np.testing.assert_allclose(now, recorded, **TOLERANCE)
