"""The README, the manual's code blocks, its site and its notebook."""

import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import torch

import hetbp_gym as hb
from hetbp_agents.exporting.api import OLDEST_TORCH
from public import CONSTANTS, DEFINITIONS
from support import ROOT

DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(DOCS.rglob("*.md"))]
# A block of text that follows a block of code directly is that code's output.
BLOCK = re.compile(r"^```(\w+) ?(\S*)\n(.*?)^```\n(?:\n```text\n(.*?)^```)?", re.S | re.M)


def name_of(page):
    return page.relative_to(ROOT).as_posix()


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_code_blocks_run_in_order_and_print_what_is_shown(page, hetbp, hasty, capsys, monkeypatch):
    if page.name == "export.md" and torch.__version__ < OLDEST_TORCH:
        pytest.skip("this PyTorch cannot export")
    monkeypatch.setenv("COLUMNS", "88")
    names = {"__name__": "manual"}
    for language, file, code, shown in BLOCK.findall(page.read_text("utf-8")):
        printed = None
        if file:
            Path(file).write_text(code)
        elif language == "python":
            exec(compile(code, page.name, "exec"), names)
            printed = capsys.readouterr().out
        elif language == "sh":
            lines = code.replace("\\\n", "").splitlines()
            outputs = [hetbp(line.removeprefix("hetbp ")) for line in lines]
            assert all(outputs)
            printed = "".join(outputs)
        elif language == "json":
            Path("shown.json").write_text(code)
            assert len(hb.load_scenario("shown.json").flows) == len(json.loads(code)["flows"])
        else:
            assert language in ("bash", "text", "toml")
        if shown and printed is not None:
            assert printed.split() == shown.split(), f"It printed:\n{printed}"


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_lead_somewhere_without_the_site(page):
    text = re.sub(r"^```.*?^```", "", page.read_text("utf-8"), flags=re.S | re.M)
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", text):
        file = page.parent / target if target else page
        assert file.exists(), target
        if anchor and "<!-- " not in file.read_text("utf-8"):  # the site's build checks the others
            headings = re.findall(r"^#+ (.*)", file.read_text("utf-8"), re.M)
            slugs = [re.sub(r"[^\w -]", "", each).lower().replace(" ", "-") for each in headings]
            assert anchor in slugs, f"{target}#{anchor}"


def sphinx(source, site):
    command = [sys.executable, "-m", "sphinx", "--quiet", "--fail-on-warning", source, site]
    return subprocess.run(command, capture_output=True, text=True)


@pytest.mark.slow
def test_the_site_builds_with_every_public_name_formulas_and_search(tmp_path):
    built = sphinx(DOCS, tmp_path)
    assert built.returncode == 0, built.stderr
    reference = "".join(page.read_text("utf-8") for page in tmp_path.glob("reference/api/*.html"))
    assert [name for name in DEFINITIONS if f'id="{name}"' not in reference] == []
    assert [name for name in CONSTANTS if f">{name}<" not in reference] == []
    model = (tmp_path / "explanation" / "backpressure.html").read_text("utf-8")
    assert "<math" in model and "$" not in model.split("<article")[1]
    # Search and formulas work from the files alone: nothing is loaded from elsewhere.
    assert "backpressur" in (tmp_path / "searchindex.js").read_text("utf-8")
    for page in tmp_path.rglob("*.html"):
        assert not re.search(r'<(script|link|img)[^>]*(src|href)="http', page.read_text("utf-8"))


@pytest.mark.slow
def test_a_broken_link_fails_the_build(tmp_path):
    shutil.copytree(DOCS / "site", tmp_path / "docs" / "site")
    shutil.copy(DOCS / "conf.py", tmp_path / "docs")
    (tmp_path / "docs" / "index.md").write_text("# Title\n[a](missing.md) [b](index.md#absent)")
    built = sphinx(tmp_path / "docs", tmp_path / "site")
    assert built.returncode != 0 and "missing" in built.stderr and "absent" in built.stderr


@pytest.mark.slow
def test_the_notebook_trains_a_model_and_plots_it(tmp_path, monkeypatch, hasty):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "notebook"}
    for cell in json.loads((DOCS / "tutorials" / "tour.ipynb").read_text("utf-8"))["cells"]:
        if cell["cell_type"] == "code":
            exec("".join(cell["source"]), names)
        if "parameters" in cell["metadata"].get("tags", ()):
            names["TRAINING"] = {"steps": 1, "devices": 10, "batch": 2, "validation_scenarios": 2}
            names["TEST"] = {"devices": 10, "slots": 30, "topologies": 2}
            names["WORKERS"] = 1
    labels = [each.get_text() for each in names["figure"].axes[0].get_yticklabels()]
    assert labels == ["reference", "mine", "linear baseline"]
