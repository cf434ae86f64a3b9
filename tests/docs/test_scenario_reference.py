"""The reference on scenarios lists every setting and field, with its true default."""

import inspect
import math
import re
from dataclasses import fields

import pytest

import hetbp_gym as hb
from hetbp_gym.scenario.schema import ScenarioFile
from hetbp_gym.scenario.settings import Settings
from support import ROOT

PAGE = (ROOT / "docs" / "reference" / "scenarios.md").read_text("utf-8")
REQUIRED = inspect.Parameter.empty
TABLED = (
    *(hb.Modality, hb.Link, hb.Flow, hb.RecordedRates, hb.Dynamics, hb.Outage),
    *(hb.LinkBudget, hb.Band, hb.Loss, hb.ControlCost),
)


def defaults_of(function):
    parameters = inspect.signature(function).parameters.values()
    return {each.name: each.default for each in parameters if each.kind != each.VAR_KEYWORD}


def between(start, end):
    return PAGE.partition(start)[2].partition(end)[0]


def listed(text):
    """The name and the default in each table row that has both."""
    rows = re.findall(r"^\| `(\w+)` \| (?:`([^`]+)`|required[^|]*) \|", text, re.M)
    return {name: eval(shown, {"math": math}) if shown else REQUIRED for name, shown in rows}


def test_it_lists_every_setting_of_random_scenario():
    shown = listed(between("## Settings of `random_scenario`", "### Settings that exclude"))
    assert shown == defaults_of(hb.random_scenario) | defaults_of(Settings)


def test_it_lists_every_field_of_a_scenario():
    shown = listed(between("### The episode", "\n#") + between("## Fields of a `Scenario`", "\n#"))
    assert shown == defaults_of(hb.Scenario)


@pytest.mark.parametrize("part", TABLED, ids=lambda part: part.__name__)
def test_it_lists_every_field_of_a_part(part):
    expected = defaults_of(part)
    if part is hb.Flow:
        expected["rate"] = REQUIRED  # its default of None is valid only with `arrivals`
    assert listed(between(f"| Field of `{part.__name__}` |", "\n\n")) == expected


def test_it_lists_every_key_of_the_file():
    first_cells = re.findall(r"^\| ([^|]*)", between("| Key | Required |", "\n\n"), re.M)
    assert set(re.findall(r"`(\w+)`", "".join(first_cells))) == set(ScenarioFile.model_fields)


def test_the_docstring_of_random_scenario_describes_every_setting():
    section = inspect.getdoc(hb.random_scenario).partition("Keyword Args:")[2].partition("\n\n")[0]
    described = re.findall(r"^    (\w+): \S", section, re.M)
    assert sorted(described) == sorted(each.name for each in fields(Settings))
