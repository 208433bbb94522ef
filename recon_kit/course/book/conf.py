"""Sphinx's settings for the book. Nothing in it comes from another host."""

import re
from pathlib import Path
from typing import Any

import matplotlib
from docutils import nodes
from latex2mathml.converter import convert

from recon_kit import __version__

project = html_title = "recon-kit"
release = __version__
extensions = ["myst_nb", "sphinx_copybutton", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "off"
nb_merge_streams = True
autodoc_typehints = "description"
highlight_language = "python"

html_theme = "sphinx_book_theme"
html_theme_options = {
    "use_download_button": False,
    "use_fullscreen_button": False,
    "home_page_in_toc": True,
    "footer_content_items": [],
    "navbar_persistent": [],  # the side bar has the search already
}
html_context = {"default_mode": "light"}  # the figures have white paper
html_copy_source = html_show_copyright = html_use_index = html_domain_indices = False
html_show_search_summary = False  # a browser may not fetch the summaries from file://
# Matplotlib's font serves for maths where the system has none.
html_static_path = ["static", str(Path(matplotlib.get_data_path(), "fonts/ttf/DejaVuSerif.ttf"))]
html_css_files, html_js_files = ["book.css"], ["book.js"]
html_math_renderer = "mathml"


def _math(translator: Any, node: nodes.Element) -> None:
    """As MathML, which browsers draw without a script."""
    block = isinstance(node, nodes.math_block)
    mathml = convert(node.astext(), display="block" if block else "inline")
    # As operators, bars and slashes would stretch and get spaces around them.
    mathml = re.sub(
        r"<mo[^>]*>(&#x0(?:2016|007C|002F);)</mo>", r'<mi mathvariant="normal">\1</mi>', mathml
    )
    translator.body.append(f'<div class="equation">{mathml}</div>' if block else mathml)
    raise nodes.SkipNode


def setup(app: Any) -> None:
    app.add_html_math_renderer("mathml", (_math, None), (_math, None))
