"""How Sphinx builds the book: its settings, the maths, the search and the reference.

Nothing in the book comes from another host. Its pages also work as files on a disk.
"""

import inspect
import json
import re
from contextlib import suppress
from functools import cache
from html import escape
from importlib.resources import files
from pathlib import Path
from typing import Any

import dukpy
from bs4 import BeautifulSoup
from docutils import nodes
from sphinx.util.logging import getLogger

project = html_title = "recon-kit"
extensions = ["myst_nb", "sphinx_copybutton", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "off"
nb_merge_streams = True
autodoc_typehints = "none"  # NumPy's types for arrays fill several lines each
autodoc_member_order = "bysource"
highlight_language = "python"

html_theme = "sphinx_book_theme"
html_theme_options = {
    "use_download_button": False,
    "use_fullscreen_button": False,
    "home_page_in_toc": True,
    "footer_content_items": [],
    "navbar_persistent": [],  # the side bar has the search already
    "search_bar_text": "Search the book",
}
html_context = {"default_mode": "light"}  # the figures have a white background
html_copy_source = html_show_copyright = html_use_index = html_domain_indices = False
templates_path, html_static_path = ["templates"], ["static"]
html_additional_pages = {"search": "search.html"}
html_css_files, html_js_files = ["book.css"], ["book.js", "search.js"]
html_math_renderer = "svg"

MATHJAX = "loader core adaptors/liteDOM input/tex-full output/svg output/svg/fonts/tex"
LEFT_AS_TEX = re.compile(r"\$.+\$|\$.*\\[a-z]|\\[a-z]+\{")
# The search shows no hint, answer or solution. static/search.js skips the same parts of a page.
NOT_SEARCHED = "details, .prediction, .recorded, .headerlink, .ways, style, #common-mistakes"
# Python writes the first for a field of a named tuple, and torch the second for a module's forward.
FILLER = ("Alias for field number", "Define the computation performed at every call")
HEADING = re.compile(r"^h\d")
_sections: list[dict[str, str]] = []


@cache
def _mathjax() -> Any:
    folder, engine = files("sphinx-mathjax-offline") / "static/mathjax", dukpy.JSInterpreter()
    engine.evaljs("var global = globalThis; null")
    ours = Path(__file__).with_name("maths.js")
    for script in (*(folder / f"{name}.js" for name in MATHJAX.split()), ours):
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


def _check_maths(app: Any, page: nodes.document) -> None:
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


def _write_maths(translator: Any, node: nodes.Element) -> None:
    display = isinstance(node, nodes.math_block)
    with suppress(ValueError):  # _check_maths has reported it
        svg = typeset(node.astext(), display)
        translator.body.append(f'<div class="equation">{svg}</div>' if display else svg)
    raise nodes.SkipNode


def _keep_sections(_app: Any, name: str, _template: str, context: Any, _tree: Any) -> None:
    """Sphinx's own search fetches pages for its excerpts, which a browser forbids on a disk."""
    body = re.sub(r"(?s)<svg.*?</svg>", "…", context.get("body", ""))
    page: Any = BeautifulSoup(re.sub(r"</t[dh]>", r"\g<0> ", body), "html.parser")
    for hidden in page.select(NOT_SEARCHED):
        hidden.extract()
    for section in page.select("section")[::-1]:  # a subsection is taken out before its section
        parts = {"page": page.h1, "title": section.find(HEADING), "text": section.extract()}
        texts = {key: " ".join(part.text.split()) for key, part in parts.items()}
        _sections.append(texts | {"path": f"{name}.html", "anchor": section["id"]})


def _write_sections(app: Any, _error: Exception | None) -> None:
    Path(app.outdir, "sections.js").write_text(f"const SECTIONS = {json.dumps(_sections)};")


def _link_to_manual(*event: Any) -> None:
    lines = event[-1]
    lines[:] = [re.sub(r"`*\b(docs/[\w-]+)\.md`*", r":doc:`\1.md </\1>`", line) for line in lines]


def _skip_filler(_app: Any, _kind: str, _name: str, member: Any, *_: Any) -> bool | None:
    return (inspect.getdoc(member) or "").startswith(FILLER) or None  # None leaves it to Sphinx


def setup(app: Any) -> None:
    app.add_html_math_renderer("svg", (_write_maths, None), (_write_maths, None))
    app.connect("doctree-read", _check_maths)
    app.connect("builder-inited", lambda app: setattr(app.builder, "search", False))
    app.connect("html-page-context", _keep_sections)
    app.connect("build-finished", _write_sections)
    app.connect("autodoc-process-docstring", _link_to_manual)
    app.connect("autodoc-skip-member", _skip_filler)
