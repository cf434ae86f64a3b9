"""Loading exported files: a stored sample, and damaged or foreign ones."""

import json
import pickle
import sys

import numpy as np
import onnx
import pytest
from onnx import helper

import hetbp_gym as hb
from hetbp_agents import load
from hetbp_agents.adapter import sample_graphs
from hetbp_agents.exporting.files import _digest
from support import DATA, Nothing

SAMPLE = DATA / "formats" / "exported-1.onnx"  # the export of the next
ORIGINAL = DATA / "formats" / "module-2.safetensors"


def test_the_stored_sample_gives_the_outputs_of_its_checkpoint():
    exported, original = pickle.loads(pickle.dumps(load(SAMPLE))), load(ORIGINAL)
    assert (exported.knows, exported.features) == (original.knows, original.features)
    scenarios = [hb.random_scenario(size, slots=10) for size in (10, 25)]
    for graph in sample_graphs(original.scheduler.view, scenarios):
        expected = original.scheduler.model(graph)
        np.testing.assert_allclose(exported.scheduler.model(graph), expected, rtol=0, atol=1e-4)
    assert np.ptp(expected) > 0.01


def change_a_weight(model, description):
    weight = max(model.graph.initializer, key=lambda each: len(each.raw_data))
    weight.raw_data = bytes(len(weight.raw_data))


def swap_features(model, description):
    description["stages"][0]["features"].reverse()


def use_a_later_format(model, description):
    description["format"] = "hetbp-onnx/2"


def store_a_weight_outside(model, description):
    onnx.external_data_helper.set_external_data(model.graph.initializer[0], "weights.bin")


def use_a_custom_operator_in_a_branch(model, description):
    body = helper.make_graph([helper.make_node("Mine", [], ["z"], domain="my")], "body", [], [])
    model.graph.node.append(helper.make_node("If", ["x"], ["z"], then_branch=body))


def use_an_unknown_operator(model, description):
    model.graph.node[-1].op_type = "Mine"


def expect_other_outputs(model, description):
    description["stages"][0]["tests"][0]["output"]["values"][0] += 0.1


def read_another_attribute(model, description):
    description["stages"][0]["inputs"]["_graphs"] = "x"


def name_another_output(model, description):
    description["stages"][0]["output"] = "z"


def drop_the_tests(model, description):
    description["stages"][0]["tests"] = []


@pytest.mark.parametrize(
    ("change", "with_checksum", "message"),
    [
        (change_a_weight, False, "does not match its checksum"),
        (swap_features, False, "does not match its checksum"),
        (use_a_later_format, False, "'hetbp-onnx/2'.*upgrade hetbp-gym"),
        (store_a_weight_outside, True, "stored in another file"),
        (use_a_custom_operator_in_a_branch, True, "custom operator 'my.Mine'"),
        (use_an_unknown_operator, True, "not a valid ONNX graph"),
        (expect_other_outputs, True, "fails the test vector for a small graph"),
        (read_another_attribute, True, "unknown input '_graphs'"),
        (name_another_output, True, "not a valid ONNX graph"),
        (drop_the_tests, True, "tests"),
    ],
)
def test_a_changed_file_is_refused(change, with_checksum, message, tmp_path):
    model = onnx.load(SAMPLE)
    description = json.loads(model.metadata_props[0].value)
    change(model, description)
    if with_checksum:
        description["sha256"] = _digest(description, model)
    helper.set_model_props(model, {"hetbp": json.dumps(description)})
    (tmp_path / "a.onnx").write_bytes(model.SerializeToString())
    with pytest.raises(ValueError, match=rf"a\.onnx: .*{message}"):
        load(tmp_path / "a.onnx")


def test_a_foreign_file_is_refused(tmp_path):
    foreign, path = onnx.load(SAMPLE), tmp_path / "a.onnx"
    foreign.ClearField("metadata_props")
    for content, message in [
        (foreign.SerializeToString(), "not written by hetbp export"),
        (SAMPLE.read_bytes()[:3000], "not an ONNX file"),
        (ORIGINAL.read_bytes(), "not an ONNX file"),
        (b"", "not an ONNX file"),
    ]:
        path.write_bytes(content)
        with pytest.raises(ValueError, match=message):
            load(path)


def test_a_changed_byte_is_refused_or_changes_nothing(tmp_path):
    content, path, rng = SAMPLE.read_bytes(), tmp_path / "a.onnx", np.random.default_rng(0)
    scenario = hb.random_scenario(10, slots=5)
    expected = hb.simulate(scenario, load(SAMPLE)).delay
    for place in [*range(30), *rng.integers(len(content), size=100), *range(-30, 0)]:
        changed = bytearray(content)
        changed[place] ^= 1 << rng.integers(8)
        path.write_bytes(changed)
        try:
            policy = load(path)
        except ValueError:
            continue
        assert hb.simulate(scenario, policy).delay == expected


def test_options_that_do_not_apply_are_refused(hetbp, monkeypatch):
    for options, message in [
        ({"module": Nothing}, "needs no class"),
        ({"device": "cuda"}, "runs on the CPU"),
        ({"control": "bias"}, "names its own stages"),
        ({"features": "raw"}, "trained with other features"),
    ]:
        with pytest.raises(ValueError, match=message):
            load(SAMPLE, **options)
    with pytest.raises(SystemExit, match=r"missing\.onnx: No such file"):
        hetbp("run -p missing.onnx")
    monkeypatch.setitem(sys.modules, "onnxruntime", None)
    with pytest.raises(ImportError, match=r'pip install "\.\[onnx\]"'):
        load(SAMPLE)
