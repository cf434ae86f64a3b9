"""The command `hetbp replay` and the function behind it, without a browser."""

import json
import re
import zipfile
from pathlib import Path

import numpy as np
import pytest
from hatchling.build import build_wheel
from safetensors.numpy import save_file

import hetbp_gym as hb
from hetbp_train import replay
from hetbp_train.replaying import limits
from support import ROOT, line_scenario

SMALL = "--devices 8 --slots 20"


def data_of(path):
    page = Path(path).read_text("utf-8")
    return json.loads(re.search(r'type="application/json">(.*?)</script>', page)[1])


def test_the_command_takes_the_options_of_run_and_gives_its_measures(hetbp):
    options = f"{SMALL} --traffic streaming --rate 9 --seed 2 --radio all --set buffer=50"
    assert "a/b.html" in hetbp(f"replay reference joint {options} --out a/b.html")
    for policy in data_of("a/b.html")["policies"]:
        result = json.loads(hetbp(f"run --policy {policy['label']} {options} --json"))
        for name in ("delay", "goodput", "dropped", "failed_transmissions", "delivered_delay"):
            assert policy["total"]["measures"][name] == result[name]


def test_it_takes_a_scenario_file_and_policies_from_two_folders(hetbp):
    hb.random_scenario(8, slots=50).save("mine.json")
    for folder, name in (("v1", "sp-only"), ("v2", "joint")):
        Path(folder).mkdir()
        Path(folder, "own.py").write_text(f"import hetbp_gym as hb\nmine = hb.get_policy({name!r})")
    hetbp("replay v1/own:mine new=v2/own:mine mine.json --slots 30 --layout graph")
    data, scenario = data_of("replay.html"), hb.random_scenario(8, slots=30)
    assert {each["label"]: each["total"]["measures"]["delay"] for each in data["policies"]} == {
        "v1/own:mine": hb.simulate(scenario, "sp-only").delay,
        "new": hb.simulate(scenario, "joint").delay,
    }
    assert not data["scenery"]["toScale"]


MODEL = """
import torch

class Net(torch.nn.Linear):
    CONTROL = "scheduler"

    def __init__(self, num_features):
        super().__init__(2, 1, bias=False)

    def forward(self, data):
        return super().forward(data.x[:, :2])
"""


@pytest.mark.slow
def test_it_takes_a_users_model_with_its_weights(hetbp):
    Path("mygnn.py").write_text(MODEL)
    save_file({"weight": np.array([[-2, 2]], np.float32)}, "net.safetensors")
    hetbp(f"replay reference mygnn:Net@net.safetensors {SMALL}")
    alone = json.loads(hetbp(f"run --policy mygnn:Net@net.safetensors {SMALL} --json"))
    delays = [each["total"]["measures"]["delay"] for each in data_of("replay.html")["policies"]]
    assert delays[0] != delays[1] == alone["delay"]


def test_a_stage_that_draws_random_numbers_runs_as_it_does_in_simulate(tmp_path):
    def shuffled(state):
        return state.lgs(state.weight * np.random.rand(len(state.weight)))

    policy, scenario = hb.Policy(scheduler=shuffled), hb.random_scenario(8, slots=20)
    results = replay({"a": "reference", "b": policy}, scenario, tmp_path / "page.html")
    assert results["b"].to_dict() == hb.simulate(scenario, policy).to_dict()


def test_the_page_repeats_the_warnings_of_an_episode(tmp_path):
    scenario = line_scenario([1, 0], [hb.Flow("a", "c", 1)])
    with pytest.warns(hb.NoRouteWarning):
        replay(["reference", "joint"], scenario, tmp_path / "page.html")
    assert (
        "no route for flow a → c" in data_of(tmp_path / "page.html")["policies"][1]["warnings"][0]
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("joint joint", "two different policies"),
        ("reference jiont", "unknown policy 'jiont'"),
        ("a=joint a=sp-only", "a is a group of checkpoints"),
        ("reference unimodal-LoRa", "LoRa"),
        ("reference joint missing.json", "missing.json"),
        ("reference joint --out scenario.json", "ends in .html"),
        ("reference joint --layout round", "unknown layout"),
        ("reference joint --slots 20001", "at most 20,000 slots"),
        ("reference joint --devices 60 --slots 20000", "at most 3,000,000 queue lengths"),
        ("reference joint --traffic streaming --rate 9000", "at most 2,000,000 expected packets"),
    ],
)
def test_bad_input_is_refused_and_writes_nothing(hetbp, arguments, message):
    with pytest.raises(SystemExit, match=f"^error: .*{message}"):
        hetbp(f"replay {arguments}")
    assert list(Path().iterdir()) == []


@pytest.mark.parametrize(("limit", "message"), [("HOPS", "hops"), ("LINK_SPELLS", "appearances")])
def test_an_episode_that_outgrows_a_limit_keeps_the_old_page(hetbp, monkeypatch, limit, message):
    monkeypatch.setattr(limits, f"MAX_{limit}", 5)
    Path("replay.html").write_text("old")
    with pytest.raises(SystemExit, match=f"at most 5 .*{message}"):
        hetbp(f"replay reference joint {SMALL}")
    assert [each.read_text() for each in Path().iterdir()] == ["old"]


@pytest.mark.slow
def test_a_page_for_an_overloaded_network_of_100_devices_is_under_10_mb(hetbp):
    hetbp("replay reference joint --devices 100 --slots 1000 --traffic streaming --rate 12")
    assert Path("replay.html").stat().st_size < 10_000_000


def test_the_wheel_has_the_files_of_the_page(tmp_path, monkeypatch):
    monkeypatch.chdir(ROOT)
    with zipfile.ZipFile(tmp_path / build_wheel(str(tmp_path))) as wheel:
        names = set(wheel.namelist())
    assets = (ROOT / "train" / "hetbp_train" / "replaying" / "assets").iterdir()
    assert {each.relative_to(ROOT / "train").as_posix() for each in assets} < names
