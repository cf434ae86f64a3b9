"""Threads and processes."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from threading import Barrier

import gymnasium as gym
import numpy as np
import pytest
import torch

import hetbp_gym as hb
from hetbp_gym.envs.running.threads import thread_count
from hetbp_train.evaluation.cases import given_cases
from hetbp_train.evaluation.runs import Job, run_job
from hetbp_train.workers import as_finished, mapping
from support import line_scenario

pytestmark = pytest.mark.slow

STEP = """
import gymnasium as gym, hetbp_gym
def play(seed=0):
    env = gym.make_vec("HetMuNet-v0", 4, num_devices=8, slots=9, threads=2)
    env.reset(seed=seed)
    return [env.step(0 * env.action_space.sample())[1].tolist() for _ in range(5)]
"""


def python(program, **variables):
    command = [sys.executable, "-c", program]
    run = subprocess.run(
        command, env=os.environ | variables, capture_output=True, text=True, timeout=300
    )
    assert run.returncode == 0, run.stderr
    return run


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_forked_worker_steps_after_its_parent_has_and_torch_keeps_its_threads():
    program = """
import multiprocessing, torch
torch.set_num_threads(1)
own = play()
assert torch.get_num_threads() == 1
with multiprocessing.get_context("fork").Pool(1) as pool:
    assert pool.apply_async(play).get(60) == own
"""
    python(STEP + program)


def test_two_threads_step_their_own_vectors():
    program = """
from concurrent.futures import ThreadPoolExecutor
assert list(ThreadPoolExecutor(2).map(play, range(12))) == list(map(play, range(12)))
"""
    python(STEP + program, NUMBA_THREADING_LAYER="workqueue")


@pytest.mark.parametrize(("limit", "expected"), [(None, 1), ("3", 3)])
def test_one_worker_holds_torch_to_one_thread_unless_omp_decides(limit, expected, monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", limit or "")
    torch.set_num_threads(3)
    try:
        with mapping(1, None, "torch") as run:
            assert run(torch.get_num_threads, [()]) == [expected]
        assert list(as_finished(lambda job: torch.get_num_threads(), [0], 1)) == [expected]
        assert torch.get_num_threads() == 3
    finally:
        torch.set_num_threads(1)


def test_threads_follow_the_argument_then_omp_and_change_no_result(monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    assert (thread_count(None), thread_count(3)) == (1, 3)
    results = []
    for threads in (1, 3, 9):
        env = gym.make_vec("HetMuNet-v0", 5, num_devices=8, slots=30, threads=threads)
        env.reset(seed=0)
        env.action_space.seed(0)
        for _ in range(20):
            env.step(env.action_space.sample())
        results.append(env.results())
    assert results[0] == results[1] == results[2]


def test_a_lost_route_is_recorded_on_its_own_run_among_threads():
    meeting = Barrier(2, timeout=60)

    def bias(state):  # both runs are under way when either finds its routes
        meeting.wait()
        return state.edge_weights

    def scheduler(state):
        meeting.wait()
        return state.lgs(state.weight)

    scenarios = [line_scenario([3, rate], [hb.Flow("a", "c", 1)], slots=1) for rate in (0, 3)]
    policies = {"mine": hb.Policy(bias=bias, scheduler=scheduler)}
    jobs = [Job({0: case}, policies, False) for case in given_cases(scenarios, 1)[0]]
    for order in (1, -1):
        outcomes = ThreadPoolExecutor(2).map(run_job, jobs[::order])
        assert [each.rows[0]["no_route"] for each in outcomes] == [1, 0][::order]


def test_processes_that_start_together_compile_a_kernel_once(tmp_path):
    (tmp_path / "kernels.py").write_text(
        "from hetbp_gym.compiling import entry\nimport numpy as np\n"
        "@entry\ndef median(x):\n    return np.sort(x)[len(x) // 2]\n"
    )
    program = f"""
import sys, time, pathlib, os
sys.path.append({str(tmp_path)!r})
import kernels
folder = pathlib.Path({str(tmp_path)!r})
(folder / f"{{os.getpid()}}.ready").touch()
while len(list(folder.glob("*.ready"))) < 2:
    time.sleep(0.01)
kernels.median(kernels.np.arange(3.0))
"""
    runs = ThreadPoolExecutor(2).map(python, [program] * 2)
    assert np.sum(["compiling" in run.stderr for run in runs]) == 1
