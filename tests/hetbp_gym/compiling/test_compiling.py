"""Plain Numba against the tuned path, `hetbp compile`, and the shape of the packages."""

import ast
import os
import re
import subprocess
import sys

import networkx as nx
import pytest

import hetbp_gym as hb
from hetbp_gym.compiling import linked
from hetbp_gym.compiling.mode import TESTED_VERSIONS, tricks_for
from hetbp_gym.policies.builtin import BY_STAGE, BuiltIn
from hetbp_gym.sim.data.layout import STEER, after
from hetbp_gym.sim.stages.scheduling import schedule_greedily
from support import ROOT

SOURCES = {
    ".".join(path.relative_to(folder).with_suffix("").parts).removesuffix(".__init__"): path
    for folder in (ROOT, ROOT / "agents", ROOT / "train")
    for path in folder.glob("hetbp_*/**/*.py")
}

WORK = """
import hashlib, sys, warnings
import gymnasium as gym, hetbp_agents, hetbp_gym as hb
from hetbp_gym.compiling import ENTRIES, IS_PLAIN
from support import general_scenario
warnings.simplefilter("ignore")
def work():
    moving = hb.Dynamics(hb.RandomWalk(0.05), device_failures=hb.Failures(40, 9), on_failure="drop")
    scenarios = [hb.random_scenario(30, slots=80), *map(general_scenario, range(6))]
    scenarios.append(hb.random_scenario(12, slots=60, dynamics=moving, buffer=50))
    names = ["reference", "siloed", "sp-only", "link-sharing", "aggregation", "mcf-prob"]
    for policy in [*names, *map(hetbp_agents.load, hetbp_agents.SHIPPED)]:
        yield [hb.simulate(each, policy).to_dict() for each in scenarios]
    env = gym.make_vec("HetMuNet-v0", 2, control=("modality", "scheduler"), num_devices=9, slots=9)
    env.reset(seed=0), env.action_space.seed(0)
    for _ in range(12):
        yield {k: v.tobytes() for k, v in env.step(env.action_space.sample())[0].items()}
"""


def python(program, **variables):
    command, variables = [sys.executable, "-c", WORK + program], os.environ | variables
    run = subprocess.run(command, cwd=ROOT / "tests", env=variables, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    return run.stdout.split()


@pytest.mark.slow
def test_plain_numba_gives_the_same_results_without_the_tuned_modules():
    program = """
print(hashlib.sha256(repr(list(work())).encode()).hexdigest(), IS_PLAIN)
print(any("tuned" in name for name in sys.modules if name.startswith("hetbp")))
"""
    plain, usual = python(program, HETBP_PLAIN_NUMBA="1"), python(program)
    assert plain == [usual[0], "True", "False"]


def test_an_untested_numba_gets_no_trick():
    assert tricks_for(f"{TESTED_VERSIONS[-1]}.3", {})
    assert not tricks_for("0.99.0", {}) and not tricks_for("1.0.0rc1", {})


@pytest.mark.slow
def test_hetbp_compile_leaves_nothing_to_compile(hetbp):
    program = """
from hetbp_train.cli.compile import compile_
compile_()
built = [len(each.signatures) for each in ENTRIES]
list(work())
for view, control in [("graph", "bias"), ("compact", "routing"), ("padded", "bias")]:
    env = gym.make("HetMuNet-v0", view=view, control=control, slots=3, actions="discrete")
    env.reset(), env.step(env.action_space.sample())
hb.parallel_env(view="compact", actions="coefficients").reset()
late = [e.__name__ for e, count in zip(ENTRIES, built) if len(e.signatures) > count or not count]
print("late:", *late, "end", len(ENTRIES) == len(built))
"""
    assert python(program)[-3:] == ["late:", "end", "True"]
    assert re.match(r"hetbp-gym \d+\.\d+", hetbp("--version"))


@pytest.mark.slow
def test_an_episode_loads_only_the_kernels_of_its_options():
    program = """
def loaded():
    return {e.__name__ for e in ENTRIES if isinstance(e, Linked) and e.signatures}
from hetbp_gym.compiling import Linked
hb.simulate(hb.random_scenario(5, slots=3))
papers = loaded()
hb.simulate(hb.random_scenario(5, slots=3, radio={}), "luby")
print(*sorted(papers), "then", *sorted(loaded() - papers))
"""
    papers = "assign_modalities enqueue_arrivals make_offers pass_everything schedule_greedily"
    assert (
        " ".join(python(program))
        == f"{papers} transmit then draw_by_budget schedule_by_luby settle"
    )


KILLED = """
import os, sys
from hetbp_gym.compiling import entry
@entry
def first(x):
    return x + 1
@entry
def second(x):
    return x + 2
first(1), second(1)
print(len(first.stats.cache_hits), flush=True)
os._exit(0)
"""


@pytest.mark.slow
def test_a_compile_is_announced_once_and_is_kept_by_a_process_that_never_ends_well(tmp_path):
    (tmp_path / "job.py").write_text(KILLED)
    command = [sys.executable, tmp_path / "job.py"]
    cold, warm = (subprocess.run(command, capture_output=True, text=True) for _ in range(2))
    assert len(re.findall(r"compiling .* takes .*(s|minutes) ", cold.stderr)) == 1
    assert (cold.stdout, warm.stdout, warm.stderr) == ("0\n", "1\n", "")


@linked(after(STEER))
def favour_full_links(state, pool, slot):
    offers = state.offers
    for offer in range(offers.size[0]):
        if offers.packets[offer] == state.channel.rate[offers.link[offer]]:
            offers.weight[offer] *= state.parameters.scheduler[0]


def test_a_new_rule_is_a_kernel_and_a_record(monkeypatch):
    kernels, parameters = (favour_full_links, schedule_greedily), {"factor": (4.0, 1, 100)}
    record = BuiltIn("scheduler", "full-first", "flows", kernels, parameters=parameters)
    monkeypatch.setitem(BY_STAGE["scheduler"], record.name, record)
    plain = hb.Policy(scheduler=lambda s: s.lgs(s.weight * (1 + 3 * (s.offer == s.rate))))
    scenario, new = hb.random_scenario(20, slots=50), hb.Policy(scheduler="full-first")
    assert hb.simulate(scenario, new) == hb.simulate(scenario, plain) != hb.simulate(scenario)
    assert new.knows == "flows"


def imports_of(module):
    """Those within functions too, but not those for type checkers alone."""
    tree = ast.parse(
        re.sub(r"if TYPE_CHECKING:\n(    .*\n)+", "", SOURCES[module].read_text("utf-8"))
    )
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            names = (f"{node.module}.{alias.name}" for alias in node.names)
            yield from (name if name in SOURCES else node.module for name in names)


IMPORTS = nx.DiGraph((module, other) for module in SOURCES for other in imports_of(module))
LAYERS = [
    *(f"hetbp_gym.{name}" for name in ("compiling", "scenario", "user_models")),
    *(f"hetbp_gym.{name}" for name in ("sim.data", "sim.channel")),
    *(f"hetbp_gym.{name}" for name in ("sim.stages", "sim.driver", "features", "policies")),
    *(f"hetbp_gym.{name}" for name in ("envs", "factories", "warm_up", "toolkit")),
    "hetbp_agents",
    "hetbp_train",
]


def test_imports_run_one_way():
    assert next(nx.simple_cycles(IMPORTS), None) is None
    rank = {
        m: i for m in SOURCES for i, layer in enumerate(LAYERS) if f"{m}.".startswith(f"{layer}.")
    }
    assert [(a, b) for a, b in IMPORTS.edges if rank.get(b, -1) > rank.get(a, len(LAYERS))] == []


def test_other_packages_reach_the_simulator_through_the_toolkit_and_numba_stays_in_its_package():
    inner = re.compile(r"hetbp_gym\.(sim|features|policies|envs|compiling|scenario)")
    assert [
        (a, b) for a, b in IMPORTS.edges if not a.startswith("hetbp_gym") and inner.match(b)
    ] == []
    private = re.compile(r"llvmlite|numba\.(core(?!$)|cpython|np|_)")
    users = {a for a, b in IMPORTS.edges if private.match(b)}
    assert users == {
        f"hetbp_gym.compiling.{name}" for name in ("tuned_handle", "tuned_pipeline", "intrinsics")
    }
