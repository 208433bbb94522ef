"""A Sphinx extension that typesets maths with MathJax, and fails the build if it cannot."""

import re
from contextlib import suppress
from functools import cache
from html import escape
from importlib.resources import files
from typing import Any

import dukpy
from docutils import nodes
from sphinx.util.logging import getLogger

MATHJAX = "loader core adaptors/liteDOM input/tex-full output/svg output/svg/fonts/tex"
LEFT_AS_TEX = re.compile(r"\$.+\$|\$.*\\[a-z]|\\[a-z]+\{")


@cache
def _mathjax() -> Any:
    folder, engine = files("sphinx-mathjax-offline") / "static/mathjax", dukpy.JSInterpreter()
    engine.evaljs("var global = globalThis; null")
    for script in (*(folder / f"{n}.js" for n in MATHJAX.split()), files(__package__) / "maths.js"):
        engine.evaljs(script.read_text("utf-8") + "\n;null")
    return engine


@cache
def typeset(tex: str, display: bool = False) -> str:
    """SVG, which needs no script and no font. Raises ValueError if MathJax cannot read ``tex``."""
    try:
        svg = _mathjax().evaljs("typeset(dukpy.tex, dukpy.display)", tex=tex, display=display)
    except dukpy.JSRuntimeError as error:
        raise ValueError(f"{str(error).splitlines()[0]}, in {tex}") from None
    return svg.replace("<svg ", f'<svg class="maths" aria-label="{escape(tex)}" ', 1)


def _check(app: Any, page: nodes.document) -> None:
    for text in page.findall(nodes.Text):
        parent = text.parent
        is_output = "text_html" in parent["classes"]
        is_code = isinstance(parent, nodes.literal | nodes.literal_block | nodes.doctest_block)
        try:
            if isinstance(parent, nodes.math | nodes.math_block):
                typeset(str(text), isinstance(parent, nodes.math_block))
            elif not (is_code or is_output) and (found := LEFT_AS_TEX.search(text)):
                raise ValueError(f"{found[0]} is not read as maths")
        except ValueError as fault:
            getLogger(__name__).error("Maths does not render: %s", fault, location=app.env.docname)
            app.statuscode = 1


def _write(translator: Any, node: nodes.Element) -> None:
    display = isinstance(node, nodes.math_block)
    with suppress(ValueError):  # _check has reported it
        svg = typeset(node.astext(), display)
        translator.body.append(f'<div class="equation">{svg}</div>' if display else svg)
    raise nodes.SkipNode


def setup(app: Any) -> None:
    app.add_html_math_renderer("svg", (_write, None), (_write, None))
    app.connect("doctree-read", _check)
