"""Plain Numba against the tuned path, `hetbp compile`, and the shape of the packages."""

import ast
import os
import re
import subprocess
import sys
from pathlib import Path

import networkx as nx

from hetbp_gym.compiling.mode import TESTED_VERSIONS, tricks_for

ROOT = Path(__file__).parents[1]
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
    *(f"hetbp_gym.{name}" for name in ("compiling", "scenario", "sim.data", "sim.channel")),
    *(f"hetbp_gym.{name}" for name in ("sim.stages", "sim.driver", "features", "policies")),
    *(f"hetbp_gym.{name}" for name in ("envs", "factories", "toolkit")),
    "hetbp_agents",
    "hetbp_train",
]


def test_imports_run_one_way():
    assert next(nx.simple_cycles(IMPORTS), None) is None
    rank = {
        m: i for m in SOURCES for i, layer in enumerate(LAYERS) if f"{m}.".startswith(f"{layer}.")
    }
    assert [(a, b) for a, b in IMPORTS.edges if rank.get(b, -1) > rank.get(a, len(LAYERS))] == []


def test_agents_reach_the_simulator_through_the_toolkit_and_numba_stays_in_its_package():
    inner = re.compile(r"hetbp_gym\.(sim|features|policies|envs|compiling)")
    assert [
        (a, b) for a, b in IMPORTS.edges if a.startswith("hetbp_agents") and inner.match(b)
    ] == []
    private = re.compile(r"llvmlite|numba\.(core(?!$)|cpython|np|_)")
    users = {a for a, b in IMPORTS.edges if private.match(b)}
    assert users == {"hetbp_gym.compiling.tuned_handle", "hetbp_gym.compiling.tuned_indices"}
