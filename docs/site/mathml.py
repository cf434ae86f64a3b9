"""A Sphinx extension that writes formulas as MathML.

Browsers typeset MathML themselves, so the site loads no script from elsewhere and works offline.
"""

import re
from typing import Any

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.application import Sphinx


def _formula(node: nodes.Node, display: str) -> str:
    # Browsers draw \bar as a short accent, which is easy to miss on a narrow letter.
    latex = re.sub(r"\\bar(?![a-zA-Z])", r"\\overline", node.astext())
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
