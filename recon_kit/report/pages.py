"""A notebook's cells as pieces of a web page that needs no script and no network."""

import re
from typing import Any

from latex2mathml.converter import convert
from markdown_it import MarkdownIt
from mdit_py_plugins.dollarmath import dollarmath_plugin
from pygments import highlight
from pygments.formatters import HtmlFormatter
from pygments.lexers import PythonLexer

Block = dict[str, Any]  # one of "html", "text" or "png", and how to show it

SOLUTION_MARK = re.compile(r"^ *# (BEGIN|END) SOLUTION\n?", re.MULTILINE)
TERMINAL_COLOUR = re.compile(r"\x1b\[[0-9;]*m")


def cell_blocks(cell: Any) -> list[Block]:
    tags = set(cell.metadata.get("tags", []))
    if tags & {"install", "injected-parameters", "papermill-error-cell-tag"}:
        return []
    if cell.cell_type != "code":
        return [{"html": _MARKDOWN.render(cell.source)}]
    code = highlight(SOLUTION_MARK.sub("", cell.source), PythonLexer(), HtmlFormatter())
    folded = "Show a solution" if tags & {"exercise", "solution"} else None
    return [{"html": code, "folded": folded}, *map(_output, cell.outputs)]


def code_style() -> str:
    return "\n".join(HtmlFormatter(style="xcode").get_token_style_defs(".highlight"))


def _output(output: Any) -> Block:
    data = output.get("data", {})
    if "image/png" in data:
        alt = output.metadata.get("image/png", {}).get("alt") or data.get("text/plain", "")
        return {"png": data["image/png"], "alt": alt}
    if "text/html" in data:
        return {"html": f'<div class="output">{data["text/html"]}</div>'}
    text = output.get("text") or data.get("text/plain") or "\n".join(output.get("traceback", []))
    return {"text": TERMINAL_COLOUR.sub("", text)}


def _mathml(latex: str, options: dict[str, Any]) -> str:
    return convert(latex, display="block" if options["display_mode"] else "inline")


_MARKDOWN = MarkdownIt("js-default").use(dollarmath_plugin, renderer=_mathml)
