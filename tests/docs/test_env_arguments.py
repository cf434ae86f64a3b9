"""The environments' signatures and their reference page, against the code that they describe."""

import inspect
import re

import pytest

import hetbp_gym as hb
from hetbp_gym.envs.parallel import HetMuNetParallelEnv
from hetbp_gym.envs.running.setup import Setup
from hetbp_gym.envs.sb3 import HetMuNetVecEnv
from hetbp_gym.envs.single import HetMuNetEnv
from hetbp_gym.envs.vector import HetMuNetVectorEnv
from support import ROOT

PAGE = (ROOT / "docs" / "reference" / "environments.md").read_text("utf-8")
SHARED = {
    name: parameter
    for name, parameter in inspect.signature(Setup).parameters.items()
    if parameter.kind is not parameter.POSITIONAL_ONLY
}
# Each way to make an environment, with the arguments that it does not pass to `Setup`.
MAKERS = {
    HetMuNetEnv: "render_mode",
    HetMuNetVectorEnv: "num_envs render_mode autoreset_mode max_episode_steps threads",
    HetMuNetParallelEnv: "local_reward render_mode offers",
    hb.parallel_env: "local_reward render_mode offers",
    HetMuNetVecEnv: "num_envs render_mode threads",
    hb.sb3_vec_env: "num_envs render_mode threads",
}


@pytest.mark.parametrize("make", MAKERS)
def test_a_signature_has_the_names_types_and_defaults_of_setup(make):
    parameters = dict(inspect.signature(make).parameters)
    for name in MAKERS[make].split():
        del parameters[name]
    assert parameters == SHARED


@pytest.mark.parametrize("make", MAKERS)
def test_every_argument_reaches_setup(make, monkeypatch):
    def report(self, *per_device, **received):
        raise LookupError(received)

    given = {name: object() for name in [*SHARED, "slots"] if name != "settings"}
    given["view"] = "compact"  # the multi-agent environment checks this one itself
    monkeypatch.setattr(Setup, "__init__", report)
    with pytest.raises(LookupError) as caught:
        make(**given)
    assert caught.value.args == (given,)


def test_the_factories_pass_on_their_own_arguments():
    common = {"num_devices": 6, "render_mode": "rgb_array"}
    agents = hb.parallel_env(view="compact", local_reward=True, offers=3, **common)
    assert agents.local_reward and agents.action_space("node_0").shape == (3,)
    vector = hb.sb3_vec_env(2, threads=5, **common).vector
    assert (vector.num_envs, vector.threads) == (2, 5)
    assert agents.render_mode == vector.render_mode == "rgb_array"


def test_the_reference_page_gives_each_default():
    for name in SHARED.keys() - {"settings"}:
        default = repr(SHARED[name].default).replace("'", '"')
        assert f"| `{name}` | `{default}` |" in PAGE


@pytest.mark.parametrize(
    ("array", "columns"),
    [("links", hb.LINK_FEATURES), ("subnodes", hb.SUBNODE_FEATURES), ("queues", hb.QUEUE_FEATURES)],
)
def test_the_reference_page_lists_the_columns_in_order(array, columns):
    section = PAGE.split(f"### Columns of `{array}`")[1].split("###")[0]
    documented = re.findall(r"^\| (\d+) \| `(\w+)`", section, re.M)
    assert documented == [(str(index), name) for index, name in enumerate(columns)]
