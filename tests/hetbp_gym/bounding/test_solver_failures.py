"""HiGHS in a forked process, and when it fails."""

import os
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.optimize
from scipy.sparse import csc_array

import hetbp_gym as hb
from hetbp_gym.bounding.schedules import heaviest_schedule

FORKING = """
import os, signal, time
import highspy
import numpy as np
from scipy.optimize import LinearConstraint, milp
import hetbp_gym as hb
from hetbp_gym.policies import mcf

# The parent's own programs start the workers of both copies of HiGHS.
rng = np.random.default_rng(0)
limits = LinearConstraint(rng.random((8, 30)), ub=4)
milp(-rng.random(30), integrality=1, bounds=(0, 1), constraints=limits, options={"threads": 2})
highs = highspy.Highs()
highs.setOptionValue("output_flag", False), highs.setOptionValue("threads", 2)
highs.addVar(0, 1), highs.run()

def work():
    mcf._last_saturated.clear()
    scenario = hb.random_scenario(25, "bursty", slots=6)
    delivered = [hb.simulate(scenario, name).delivered for name in ("exact-mwis", "mcf-prob")]
    print(delivered, hb.bounds(hb.random_scenario(6, "bursty", slots=12)).goodput, flush=True)

work()
time.sleep(0.3)  # the workers fall asleep
if (child := os.fork()) == 0:
    signal.alarm(120)  # a hang must end
    work()
    os._exit(0)
os.waitpid(child, 0)
"""


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "fork"), reason="this system cannot fork")
def test_a_forked_child_solves_as_its_parent_does():
    done = subprocess.run([sys.executable, "-c", FORKING], capture_output=True, text=True)
    lines = done.stdout.splitlines()
    assert len(lines) == 2 and lines[0] == lines[1], done.stderr


@pytest.fixture
def failing(monkeypatch):
    outcome = SimpleNamespace(x=None, status=4, success=False, message="numerical trouble")
    monkeypatch.setattr(scipy.optimize, "milp", lambda *arguments, **keywords: outcome)


def test_the_exact_scheduler_gives_the_cause_and_falls_back_on_lgs(failing):
    scenario = hb.random_scenario(10, "bursty", slots=5)
    with pytest.warns(hb.NotOptimalWarning, match="failed: numerical trouble") as warned:
        assert hb.simulate(scenario, "exact-mwis") == hb.simulate(scenario)
    assert not any("within" in str(each.message) for each in warned)


def test_a_bound_gives_the_cause(failing):
    with pytest.raises(ValueError, match="numerical trouble"):
        heaviest_schedule(csc_array(np.ones((1, 2))), np.ones(2))
