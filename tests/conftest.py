import os
import shlex
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest
import torch
from hypothesis import settings

os.environ["MPLBACKEND"] = "Agg"
os.environ.pop("COLUMNS", None)  # which would make tables fit a terminal
torch.set_num_threads(1)  # two processes on two cores would otherwise spin for each other

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture
def hasty(monkeypatch):
    """A linear baseline soon counts as converged, and a run's last comparison is small."""
    from hetbp_train.training import presets, recipe

    baseline = recipe.BASELINE._replace(validate_every=2, patience=2, least_gain=10.0)
    monkeypatch.setattr(recipe, "BASELINE", baseline)
    monkeypatch.setattr(recipe, "TEACHER", recipe.TEACHER._replace(updates=6))
    small = {"when": {"kind": "module"}, "final_devices": 12, "final_slots": 20}
    monkeypatch.setitem(presets.PRESETS, "defaults", [*presets.PRESETS["defaults"], small])


@pytest.fixture
def hetbp(monkeypatch, tmp_path, capsys):
    """Runs a command line in an empty folder and returns what it printed."""
    from hetbp_train.cli import main

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [*sys.path, str(tmp_path)])
    monkeypatch.delitem(sys.modules, "mygnn", raising=False)  # several tests write their own

    def run(command):
        monkeypatch.setattr(sys, "argv", ["hetbp", *shlex.split(command)])
        try:
            main()
        except SystemExit as stop:
            if stop.code:
                raise
        return capsys.readouterr().out

    return run


@pytest.fixture(scope="session")
def cluster():
    """The address of a Dask scheduler that, like its worker, is a process of its own."""
    from distributed import Client

    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "scheduler.json")
        dask = [sys.executable, "-m", "dask"]
        common = ["--scheduler-file", file, "--host", "127.0.0.1", "--no-dashboard"]
        common += ["--dashboard-address", "127.0.0.1:0"]
        commands = (
            [*dask, "scheduler", "--port", "0", *common],
            [*dask, "worker", "--nthreads", "1", "--no-nanny", *common],
        )
        quiet = {"cwd": folder, "stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        started = [subprocess.Popen(command, **quiet) for command in commands]
        try:
            with Client(scheduler_file=str(file), timeout=60, set_as_default=False) as client:
                client.wait_for_workers(1, timeout=60)
                address = client.scheduler.address
            yield address
        finally:
            for process in started:
                process.kill()
                process.wait()


@pytest.fixture(params=["one worker", "two workers", "cluster"])
def processes(request):
    """The keywords of `evaluate` and `train` for each way to run their jobs."""
    if request.param == "cluster":
        return {"scheduler": request.getfixturevalue("cluster")}
    return {"workers": 1 if request.param == "one worker" else 2}
