"""What commit a4e5b40 released still holds. `release/__main__.py` recorded it from that commit."""

import base64
import json
import re
import zipfile

import pytest

from release import DATA, episodes, models, surface


def recorded(name):
    return json.loads((DATA / f"{name}.json").read_text())


RESULTS, OBSERVATIONS, OTHER = map(recorded, ("results", "observations", "other"))
# Policies whose released results were wrong, each with what was corrected.
CORRECTED = {
    "ant-bp": "its rehearsal ignored rates in the weights, never evaporated, and could be a jam",
    "umw": "it scheduled on counters, which fell even when a transmission failed",
    "wcett": "flows to one destination mixed and could loop, and a link's time ignored its loss",
}
# A learned stage's last bits, or a solver's ties, differ between machines.
MACHINE_DEPENDENT = (*recorded("choices")["agents"], "mcf-prob", "exact-mwis")


@pytest.mark.parametrize("part", ["names", "commands"])
def test_every_released_call_still_means_the_same(part):
    released, now = recorded(part), getattr(surface, part)()
    assert [name for name in released if name not in now] == []
    changed = [n for n in released if not surface.accepts_every_call(now[n], released[n])]
    assert {name: now[name] for name in changed} == {name: released[name] for name in changed}


@pytest.mark.parametrize(
    ("now", "accepted"),
    [
        (lambda a, b=1, *, c=2: 0, True),
        (lambda a, b=1, new=0, *, newer=0, c=2, **more: 0, True),
        (lambda a, b=1, c=2: 0, True),
        (lambda a=None, b=1, *, c=2: 0, True),
        (lambda a, b, *, c=2: 0, False),
        (lambda a, b=1: 0, False),
        (lambda a, b=2, *, c=2: 0, False),
        (lambda a, b=1, *, c=3: 0, False),
        (lambda a, new=0, b=1, *, c=2: 0, False),
        (lambda a, *, b=1, c=2: 0, False),
        (lambda a, /, b=1, *, c=2: 0, False),
        (lambda renamed, b=1, *, c=2: 0, False),
        (lambda a, b=1, *, c=2, required: 0, False),
    ],
)
def test_the_comparison_allows_additions_and_nothing_else(now, accepted):
    assert surface.accepts_every_call(surface.arguments(now), ["a", "b=1", ":c=2"]) == accepted


def test_no_id_policy_agent_task_or_feature_is_gone():
    now = surface.choices()
    for kind, released in recorded("choices").items():
        assert set(released) <= set(now[kind]), kind


def test_each_named_set_of_features_is_frozen():
    released, now = recorded("columns"), surface.columns()
    assert {name: now[name] for name in released} == released


@pytest.mark.parametrize("policy", [name for name in RESULTS if name not in CORRECTED])
def test_a_policy_gives_its_released_results(policy):
    now = {scenario: episodes.outcome(policy, scenario) for scenario in RESULTS[policy]}
    if policy in MACHINE_DEPENDENT and episodes.arithmetic() != OTHER["arithmetic"]:
        for scenario, released in RESULTS[policy].items():
            for measure in ("delivered", "delay"):
                assert now[scenario][measure] == pytest.approx(released[measure], rel=0.15)
    else:
        assert now == RESULTS[policy]


@pytest.mark.parametrize("case", OBSERVATIONS)
def test_an_environment_gives_its_released_observations_and_rewards(case):
    released, now = dict(OBSERVATIONS[case]), episodes.observed(case)
    assert now.pop("layout") == released.pop("layout")
    assert now == pytest.approx(released, rel=1e-6, abs=1e-4)


@pytest.mark.parametrize("name", models.MODELS)
def test_a_model_saved_by_stable_baselines3_acts_as_it_did_and_learns_on(name):
    released = recorded("actions")[name]
    assert max(map(abs, released)) > 0.01
    assert models.actions(name) == pytest.approx(released, abs=1e-4)
    assert models.load(name).learn(16, reset_num_timesteps=False).num_timesteps == 48


@pytest.mark.parametrize("name", models.MODELS)
def test_a_saved_model_holds_no_bytecode_and_no_path(name):
    """Bytecode would tie it to one version of Python, and carry its source's path."""
    with zipfile.ZipFile(DATA / f"{name}.zip") as archive:
        parts = [archive.read(member) for member in archive.namelist()]
        pickles = re.findall(rb'":serialized:": "(.*?)"', archive.read("data"))
    assert pickles
    for part in (*parts, *map(base64.b64decode, pickles)):
        assert not re.search(rb"CodeType|_make_function|site-packages|/\w+\.py\b", part)


def test_a_stored_spec_makes_its_environment():
    sizes, rewards = models.episode_of_spec()
    assert sizes == OTHER["spec"][0]
    assert rewards == pytest.approx(OTHER["spec"][1], abs=1e-5)
