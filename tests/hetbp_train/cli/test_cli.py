"""`hetbp run` and `hetbp render`."""

import json
import re
import sys

import numpy as np
import pytest
from PIL import Image
from scipy.spatial.distance import pdist

import hetbp_gym as hb
from hetbp_gym.viewer.layout import drawn_places
from support import make, zeros


def test_run_prints_the_result_as_json(hetbp):
    printed = json.loads(
        hetbp("run -n 12 --seed 3 --slots 70 --set ranges=1,1.5,2 --save s.json --json")
    )
    scenario = hb.random_scenario(12, seed=3, slots=70, ranges=(1, 1.5, 2))
    assert printed == hb.simulate(scenario).to_dict()
    from_file = json.loads(hetbp("run s.json --policy rate-weighted --json"))
    assert from_file["delay"] == hb.simulate(scenario, "rate-weighted").delay


def test_run_prints_a_table_with_names_as_written(hetbp):
    one_layer = "--set ranges=[2] --set interference_radii=[1] --set rate_shares=[1]"
    text = hetbp(f"run --traffic streaming --slots 20 --set modalities=x[red]y, {one_layer}")
    assert "delivery_ratio" in text
    assert "packet hops: x[red]y" in text


@pytest.mark.parametrize(
    "command", ["run", "evaluate", "benchmark", "reproduce", "import", "render"]
)
def test_help_names_values_in_words_and_not_by_python_types(hetbp, command):
    text = hetbp(f"{command} --help").partition("Options:")[2]
    assert "--help" in text and re.findall(r"<[a-z]\S*>", text) == []


def test_a_policy_from_a_module_in_this_folder(hetbp, tmp_path):
    (tmp_path / "idle.py").write_text(
        "import hetbp_gym as hb\npolicy = hb.Policy(scheduler=lambda state: [])"
    )
    assert json.loads(hetbp("run --slots 9 --policy idle:policy --json"))["delivered"] == 0


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("run missing.json", "missing.json: No such file"),
        ("run .", "folder"),
        ("run --policy best", "unknown policy 'best'. Known: reference"),
        ("run --policy nowhere:policy", "No module named 'nowhere'"),
        ("run --policy math:pi", "not a hetbp_gym.Policy"),
        ("run --rate -1", "must not be negative"),
        ("run --set colour", "NAME=VALUE"),
        ("run --set modalities=3", "modalities"),
        ("run s.json --devices 5", "num_devices cannot be set on a given scenario"),
        ("render --out picture.bmp", "unknown picture format"),
        ("render --slot 5000", "at most 1,000"),
    ],
)
def test_bad_input_gets_a_message(hetbp, command, message):
    hb.random_scenario(3).save("s.json")
    with pytest.raises(SystemExit, match=f"^error: .*{message}"):
        hetbp(command)


def test_render_writes_a_picture_and_an_animation(hetbp):
    hetbp("render -n 10 --out new/frame.png")
    hetbp("render -n 10 --out film.gif --slot 9 --every 3")
    with Image.open("new/frame.png") as frame, Image.open("film.gif") as film:
        assert (frame.size, film.n_frames) == ((1200, 600), 3)


def test_frames_show_the_slot_and_take_any_name():
    names = {"modalities": [r"$\broken$", "_b", "c"]}
    env = make(render_mode="rgb_array", **names)
    env.reset(seed=0)
    first = env.render()
    np.testing.assert_array_equal(first, env.render())
    env.step(zeros(env))
    assert first.shape == (600, 1200, 3)
    assert (first != env.render()).any()


def test_bunched_devices_are_laid_out_by_their_links():
    places = {str(index): (index * 1e-3 + 1e4 * (index > 4), 0) for index in range(10)}
    links = [(str(index), str(index + 1), "m", 1) for index in range(9) if index != 4]
    scenario = hb.Scenario(hb.Network.from_links([hb.Modality("m")], places, links), [])
    assert pdist(drawn_places(scenario, "auto")).min() > 0.2
    assert drawn_places(scenario, "positions") is None
    assert drawn_places(hb.random_scenario(100), "auto") is None


MINE = """import hetbp_gym as hb
def stage(state):
    return state.lgs(state.{})
mine = hb.Policy(scheduler=stage)
"""
SMALL = "--devices 6 --topologies 1 --flow-sets 1 --slots 9 --workers 1"


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("run --policy typo.py", "give typo:mine"),
        ("run --policy typo:stage", r"such as `mine = hb.Policy\(scheduler"),
        ("run --policy typo:mine", r"weights.*\(at typo.py, line 3\)"),
        (f"evaluate typo:mine {SMALL}", r"weights.*\(at typo.py, line 3\)"),
        ("run typo.py", "hetbp import makes one"),
    ],
)
def test_a_mistake_in_a_users_policy_is_located(hetbp, tmp_path, monkeypatch, command, message):
    monkeypatch.delitem(sys.modules, "typo", raising=False)
    (tmp_path / "typo.py").write_text(MINE.format("weights"))
    with pytest.raises(SystemExit, match=message):
        hetbp(command)


@pytest.mark.slow
def test_another_evaluation_gets_another_folder_unless_one_is_named(hetbp, tmp_path):
    assert hetbp(f"evaluate siloed {SMALL}").endswith("results/evaluation\n")
    for _ in range(2):
        assert hetbp(f"evaluate hop-bias {SMALL}").endswith("results/evaluation-2\n")
    for weight in ("weight", "weight * 0"):
        (tmp_path / "edited.py").write_text(MINE.format(weight))
        if weight == "weight":
            hetbp(f"evaluate edited:mine {SMALL} --out own")
    with pytest.raises(SystemExit, match=r"weights of edited:mine have changed.*--out"):
        hetbp(f"evaluate edited:mine {SMALL} --out own")


def test_an_import_reads_common_headings_and_tells_of_slow_links(hetbp, tmp_path):
    (tmp_path / "links.csv").write_text("Node 1,Node 2,Technology,Rate\nA,B,lora,0.3\nA,B,wifi,9\n")
    printed = hetbp("import links.csv")
    assert "2 directed links of lora" in printed
    assert "the 2 directed links slower than 2" in printed
    assert "slower" not in hetbp("import links.csv --rate-scale 10")
