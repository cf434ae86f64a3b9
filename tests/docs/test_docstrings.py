"""Every public name has a docstring that describes its parameters, and whose examples run."""

import doctest
import inspect
import re

import pytest

import hetbp_gym as hb
from public import with_members

PUBLIC = with_members()
DOCSTRINGS = {name: inspect.cleandoc(value.__doc__ or "") for name, value in PUBLIC.items()}
MAIN = (
    *("simulate", "random_scenario", "Scenario", "Policy", "StageView", "as_policy", "to_pyg"),
    *("import_scenario", "HetMuNetEnv", "from_module", "load", "evaluate", "benchmark", "train"),
)


def parameters(value):
    is_class = inspect.isclass(value) and not issubclass(value, Warning)
    names = inspect.signature(value).parameters if is_class or inspect.isfunction(value) else ()
    return [name for name in names if name not in ("self", "cls") and not name.startswith("_")]


@pytest.mark.parametrize("name", PUBLIC)
def test_it_describes_itself_and_each_parameter(name):
    assert DOCSTRINGS[name]
    sections = re.findall(r"^(?:Args|Attributes):\n((?: .*\n|\n)*)", DOCSTRINGS[name] + "\n", re.M)
    described = re.findall(r"^    \*{0,2}(\w+)(?: \(.*?\))?: +\S", "".join(sections), re.M)
    assert [each for each in parameters(PUBLIC[name]) if each not in described] == []


@pytest.mark.parametrize("name", MAIN)
def test_a_main_name_has_an_example(name):
    assert any(">>> " in text for path, text in DOCSTRINGS.items() if path.endswith(f".{name}"))


@pytest.mark.parametrize("name", [name for name, text in DOCSTRINGS.items() if ">>> " in text])
def test_its_examples_run(name, tmp_path, monkeypatch, hasty):
    monkeypatch.chdir(tmp_path)
    examples = doctest.DocTestParser().get_doctest(DOCSTRINGS[name], {"hb": hb}, name, None, 0)
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    assert runner.run(examples).failed == 0
