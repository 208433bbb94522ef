"""A Sphinx extension that keeps each section's text for static/search.js.

Sphinx's own search fetches pages for its excerpts, which a browser forbids for files on a disk.
"""

import json
from pathlib import Path
from typing import Any

from docutils import nodes


def _text(node: Any) -> str:
    """The words that a reader sees, without those of any subsection."""
    if isinstance(node, nodes.Text):
        return node.astext()
    if isinstance(node, nodes.math | nodes.math_block):
        return "…"
    gap, hidden = "" if isinstance(node, nodes.TextElement) else " ", (nodes.raw, nodes.section)
    return gap.join(_text(child) for child in node.children if not isinstance(child, hidden))


def _write(app: Any, error: Exception | None) -> None:
    if error:
        return
    sections = [
        {"path": f"{name}.html", "page": _text(page), "anchor": section["ids"][0]}
        | {"title": _text(section[0]), "text": _text(section)}
        for name, page in sorted(app.env.titles.items())
        for section in app.env.get_doctree(name).findall(nodes.section)
    ]
    Path(app.outdir, "sections.js").write_text(f"const SECTIONS = {json.dumps(sections)};")


def setup(app: Any) -> None:
    app.connect("builder-inited", lambda app: setattr(app.builder, "search", False))
    app.connect("build-finished", _write)
