"""Turn an executed notebook into a page: fold the solutions, and let it respond without Python."""

import base64
import copy
import io
import json
import re
from collections.abc import Sequence
from html import escape
from pathlib import Path
from typing import Any, NamedTuple

from nbformat.v4 import new_code_cell, new_markdown_cell, new_output
from PIL import Image

from recon_kit.atomic import write_atomically
from recon_kit.course.exercises import EXERCISES
from recon_kit.course.labs import answer_of, blanked, solved
from recon_kit.report.collect import exhibit_path
from recon_kit.viz.widgets import as_webp

LEFT_OUT = {"install", "parameters", "injected-parameters", "papermill-error-cell-tag"}
# Code, headings, links and maths, which stay as they are; or the mention of a page.
MENTION = re.compile(
    r"^```.*?^```|^#[^\n]*|\[[^\]\n]*\]\([^)]*\)|\$\$.*?\$\$"
    r"|`(?P<path>(?:papers|guides)/\w+)(?:\.ipynb)?`|`[^`\n]*`"
    r"|(?P<labs>\b[Ll]abs? \d\d(?:(?:,| and| to| or) \d\d)*\b|(?<=^\| )\d\d [A-Z][^|\n]*(?= \|))",
    re.MULTILINE | re.DOTALL,
)


class Edition(NamedTuple):
    site: Path  # where pictures are written
    pages: list[str]  # the notebooks' paths within it, without a suffix
    solutions: bool
    colab: str


def as_page(notebook: Any, name: str, edition: Edition) -> Any:
    page, root = copy.deepcopy(notebook), "../" * name.count("/")
    given, page.cells = page.cells, []
    record, is_quick_run = notebook.metadata.get("recon_kit", {}), False
    for number, cell in enumerate(given):
        tags = set(cell.metadata.get("tags", []))
        is_quick_run |= "rerun" in tags and record.get("profile") == "quick"
        if tags & LEFT_OUT or (tags & {"answers", "solution"} and not edition.solutions):
            continue
        cell.metadata = {}
        if cell.cell_type == "markdown":
            if "answers" in tags:
                cell.source = f"<details><summary>Answers</summary>\n\n{cell.source}\n\n</details>"
            # Markdown, and so maths, is read within HTML only between blank lines.
            text = re.sub(
                r"<summary>(.*?)</summary>", r"<summary>\n\n\1\n\n</summary>", cell.source
            )
            cell.source = linked(text, name, edition.pages)
        elif cell.cell_type == "code":
            shown, cell.outputs = cell.outputs, []
            for n, output in enumerate(shown):
                frames = f"_frames/{Path(name).name}-{number}-{n}"
                cell.outputs += _outputs(output, frames, root, edition.site)
            if is_quick_run:  # so that no reader takes its scores for the results
                _fold(cell, "hide-cell", "the code and its quick run on small stand-in images")
            elif "/papers/" in name:  # its readers come for the results
                _fold(cell, "hide-input", "the code")
            if "solution" in tags:
                _fold(cell, "hide-cell", "the cell to copy" if "copy" in tags else "a solution")
            if "copy" in tags:
                page.cells.append(_raw('<div id="cell-to-copy"></div>'))
        page.cells += _exercise(cell, edition.solutions) if "exercise" in tags else [cell]
    notes = [f"Failed: {record['failure']}"] if record.get("failure") else []
    page.cells[1:1] = [_raw(f'<p class="notice">{escape(note)}</p>') for note in notes]
    if "/papers/" not in name:
        title, _, rest = page.cells[0].source.partition("\n")
        page.cells[0].source = f"{title}\n\n{_ways_to_run(name, root, edition.colab)}\n\n{rest}"
    page.metadata = {"language_info": {"name": "python", "pygments_lexer": "python"}}
    return page


def linked(text: str, name: str, pages: Sequence[str]) -> str:
    """The Markdown of the page ``name``, with links from "lab 04" and "`papers/…`" to ``pages``."""

    def link(label: str, start: str) -> str:
        targets = (page for page in pages if page.startswith(f"notebooks/{start}") and page != name)
        target = next(targets, None)
        return f"[{label}]({'../' * name.count('/')}{target}.ipynb)" if target else label

    def replace(found: re.Match[str]) -> str:
        if found[0] == "`glossary.md`":
            return f"[{found[0]}](/docs/glossary.md)"
        if found["labs"]:
            return re.sub(r"(?:[Ll]abs? )?(\d\d)", lambda lab: link(lab[0], lab[1]), found[0])
        return link(found[0], found["path"]) if found["path"] else found[0]

    return MENTION.sub(replace, text)


def _ways_to_run(name: str, root: str, colab: str) -> str:
    file = f"{name.removeprefix('notebooks/')}.ipynb"
    links = f'<a href="{root}_handout/{file}" download>Download the notebook</a>'
    if colab:
        label = "Open it in Colab" if "{}" in colab else "Then upload it to Colab"
        links += f' <a href="{colab.format(file)}">{label}</a>'
    return f'<p class="ways">{links}</p>'


def _exercise(cell: Any, solutions: bool) -> list[Any]:
    replies = EXERCISES[answer_of(cell.source)[0]].replies
    if replies:
        buttons = (
            f'<button data-right="{int(right)}" data-reply="{escape(reply)}">{letter}</button>'
            for letter, (right, reply) in replies.items()
        )
        choice = f'Your answer: {"".join(buttons)}<p role="status"></p>'
        return [_raw(f'<div class="prediction">{choice}</div>')]
    stub = new_code_cell(blanked(cell.source))
    cell.source = solved(cell.source)
    _fold(cell, "hide-cell", "a solution")
    return [stub, cell] if solutions else [stub]


def _fold(cell: Any, tag: str, what: str) -> None:
    prompts = {"code_prompt_show": f"Show {what}", "code_prompt_hide": f"Hide {what}"}
    cell.metadata = {"tags": [tag], "mystnb": prompts}


def _outputs(output: Any, frames: str, root: str, out: Path) -> list[Any]:
    metadata = output.get("metadata", {})
    if output.get("name") == "stderr" and not output.text.strip():
        return []
    if "image/png" in output.get("data", {}):
        png = base64.b64decode(output.data["image/png"])
        alt = metadata.get("image/png", {}).get("alt") or output.data.get("text/plain", "")
        if "frames" in metadata.get("widget", {}):
            return [_slider(metadata.widget, png, alt, frames, root, out)]
        path = exhibit_path(output) if "recon_kit" in metadata else f"{frames}.webp"
        if path.endswith(".webp"):
            write_atomically(out / path, as_webp(png))
        return [_html(_figure(root + path, png, alt))]
    if "recon_kit" in metadata:
        link = f'<a href="{root}{exhibit_path(output)}">This table as CSV</a>'
        return [_html(output.data["text/html"] + link)]
    if ">evidence</th>" in (table := output.get("data", {}).get("text/html", "")):
        return [_html(with_evidence_links(table, root + "recorded.html#{}"))]
    return [output]


def with_evidence_links(html: str, target: str) -> str:
    """In a table's lists of CSV files, link each file to ``target``, which has {} for its name."""
    link = r'<a href="{}">\1</a>'.format(target.format(r"\1"))
    return re.sub(r"([\w-]+)\.csv(?=; |</td>)", link, html)


def _figure(path: str, png: bytes, alt: str) -> str:
    """It links to its full size. On a phone it scrolls, so that its labels can be read."""
    width, height = Image.open(io.BytesIO(png)).size
    size = f'width="{width}" height="{height}" style="--width: {width}px"'
    image = f'<img src="{path}" alt="{escape(alt)}" {size} loading="lazy">'
    return f'<a class="picture" href="{path}">{image}</a>'


def _slider(widget: Any, png: bytes, alt: str, frames: str, root: str, out: Path) -> Any:
    """Write the frames. Returns the controls above the first picture."""
    for number, frame in enumerate(widget.frames):
        write_atomically(out / f"{frames}-{number}.webp", base64.b64decode(frame))
    controls, position = [], 0
    for name, labels, start in ((c.name, c.labels, c.start) for c in widget.controls):
        position = position * len(labels) + start
        controls.append(
            f'<label>{escape(name.replace("_", " "))} <input type="range" max="{len(labels) - 1}"'
            f' value="{start}" data-labels="{escape(json.dumps(labels))}" autocomplete="off">'
            f" <output>{escape(labels[start])}</output></label>"
        )
    width = Image.open(io.BytesIO(png)).width
    left, right = (edge / width for edge in widget.get("changes") or (0, width))
    changes = f'data-middle="{(left + right) / 2:.3f}" style="--changing: {right - left:.3f}"'
    content = "".join(controls) + _figure(f"{root}{frames}-{position}.webp", png, alt)
    return _html(f'<div class="slider" data-frames="{root}{frames}" {changes}>{content}</div>')


def _html(markup: str) -> Any:
    return new_output("display_data", {"text/html": markup})


def _raw(markup: str) -> Any:
    """On one line, so that Markdown takes all of it for HTML."""
    return new_markdown_cell(re.sub(r"\s+", " ", markup))
