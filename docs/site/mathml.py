"""A Sphinx extension that writes formulas as MathML.

Browsers typeset MathML themselves, so the site loads no script from elsewhere and works offline.
"""

import re
from typing import Any

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.application import Sphinx

# Browsers draw \bar as a short accent that is easy to miss, and the two bars of an absolute value
# at different heights unless they are marked as a pair.
_CLEARER = {r"\bar": r"\overline", r"\lvert": r"\left|", r"\rvert": r"\right|"}


def _formula(node: nodes.Node, display: str) -> str:
    latex = re.sub(r"\\[a-zA-Z]+", lambda name: _CLEARER.get(name[0], name[0]), node.astext())
    return convert(latex, display=display)


def _inline(translator: Any, node: nodes.math) -> None:
    translator.body.append(_formula(node, "inline"))
    raise nodes.SkipNode


def _block(translator: Any, node: nodes.math_block) -> None:
    translator.body.append(f'<div class="math">{_formula(node, "block")}</div>')
    raise nodes.SkipNode


def setup(app: Sphinx) -> dict[str, bool]:
    app.add_html_math_renderer("mathml", (_inline, None), (_block, None))
    return {"parallel_read_safe": True}
