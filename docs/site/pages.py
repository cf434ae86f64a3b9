"""A Sphinx extension that fills in the parts of the manual that come from the code.

The pages are plain Markdown. A comment such as `<!-- api: hetbp_gym.Flow -->` names a function of
this file and its argument, and is replaced by what that function returns.
"""

import inspect
import pkgutil
import re
from pathlib import Path

import typer
from sphinx.application import Sphinx
from typer.testing import CliRunner

from hetbp_train.cli import app as command_line

_EXAMPLES = Path(__file__).parents[2] / "examples"
_WIDTH = 88


def api(names: str) -> str:
    """The reference entry of each class or function, from its docstring."""
    entries = []
    for name in names.split():
        value = pkgutil.resolve_name(name)
        if inspect.isclass(value):
            foreign = (each for each in value.__mro__ if not each.__module__.startswith("hetbp_"))
            bases = ", ".join(each.__name__ for each in foreign)
            entries.append(f".. autoclass:: {name}\n   :members:\n   :inherited-members: {bases}")
        else:
            entries.append(f".. autofunction:: {name}")
    return "```{eval-rst}\n" + "\n\n".join(entries) + "\n```"


def commands(program: str) -> str:
    """The help text of each command."""
    sections, runner = [], CliRunner(env={"NO_COLOR": "1"})
    for name in vars(typer.main.get_command(command_line))["commands"]:
        options = {"prog_name": program, "terminal_width": _WIDTH, "catch_exceptions": False}
        shown = runner.invoke(command_line, [name, "--help"], **options)
        sections.append(f"## {program} {name}\n\n```text\n{shown.output.strip()}\n```")
    return "\n\n".join(sections)


def examples(pattern: str) -> str:
    """The source of each example."""
    return "\n\n".join(
        f"## {path.relative_to(_EXAMPLES).as_posix()}\n\n```python\n{path.read_text('utf-8')}```"
        for path in sorted(_EXAMPLES.glob(pattern), key=lambda path: (len(path.parts), path))
    )


def _navigation(index: str) -> str:
    """The sidebar, from the first page's sections and the pages that they list."""
    trees = []
    for title, section in re.findall(r"^## ([^\n]*)\n(.*?)(?=^## |\Z)", index, re.S | re.M):
        if pages := re.findall(r"^- \[[^]]*\]\(([^)#]*)\.md\)", section, re.M):
            listed = "\n".join(pages)
            trees.append(f"```{{toctree}}\n:hidden:\n:caption: {title}\n\n{listed}\n```")
    return "\n\n".join(trees)


def _fill_in(app: Sphinx, page: str, source: list[str]) -> None:
    parts = {part.__name__: part for part in (api, commands, examples)}
    text = re.sub(r"<!-- (\w+): (.+?) -->", lambda m: parts[m[1]](m[2]), source[0], flags=re.S)
    # A block that opens with a language and a file's name is to be saved under that name.
    text = re.sub(r"^```(\w+) (\S+)$", r"```{code-block} \1\n:caption: \2\n", text, flags=re.M)
    source[0] = f"{text}\n\n{_navigation(text)}" if page == "index" else text


def _is_bare_field(app: Sphinx, kind: str, name: str, member: object, *_: object) -> bool | None:
    """Skip the fields of a named tuple, which its class's docstring describes."""
    return (member.__doc__ or "").startswith("Alias for field number") or None


def setup(app: Sphinx) -> dict[str, bool]:
    app.connect("source-read", _fill_in)
    app.connect("autodoc-skip-member", _is_bare_field)
    return {"parallel_read_safe": True}
