"""Turn an executed notebook into a page: fold the solutions, and let it respond without Python."""

import base64
import copy
import json
import re
from html import escape
from pathlib import Path
from typing import Any

from nbformat.v4 import new_code_cell, new_markdown_cell, new_output

from recon_kit.atomic import write_atomically
from recon_kit.course.exercises import EXERCISES
from recon_kit.course.labs import answer_of, blanked, solved
from recon_kit.report.collect import exhibit_path
from recon_kit.viz.frames import as_webp

LEFT_OUT = {"install", "parameters", "injected-parameters", "papermill-error-cell-tag"}


def as_page(notebook: Any, name: str, out: Path) -> Any:
    """``name`` is the page's path within ``out``, where its sliders' frames are written too."""
    page, root = copy.deepcopy(notebook), "../" * name.count("/")
    given, page.cells = page.cells, []
    for number, cell in enumerate(given):
        tags = set(cell.metadata.get("tags", []))
        if tags & LEFT_OUT:
            continue
        cell.metadata = {}
        if "exercise" in tags:
            page.cells += _exercise(cell)
            continue
        if "answers" in tags:
            cell.source = f"<details><summary>Answers</summary>\n\n{cell.source}\n\n</details>"
        if cell.cell_type == "code":
            shown, cell.outputs = cell.outputs, []
            for n, output in enumerate(shown):
                cell.outputs += _outputs(
                    output, f"_frames/{Path(name).name}-{number}-{n}", root, out
                )
            if "/papers/" in name:  # its readers come for the results
                _fold(cell, "hide-input", "the code")
        page.cells.append(cell)
    record = notebook.metadata.get("recon_kit", {})
    notes = [f"Failed: {record['failure']}"] if record.get("failure") else []
    if "/papers/" in name and record.get("profile") == "quick":
        notes += ["Below its findings, this page shows the quick profile: tiny stand-in images."]
    page.cells[1:1] = [_raw(f'<p class="notice">{escape(note)}</p>') for note in notes]
    page.metadata = {"language_info": {"name": "python", "pygments_lexer": "python"}}
    return page


def _exercise(cell: Any) -> list[Any]:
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
    return [stub, cell]


def _fold(cell: Any, tag: str, what: str) -> None:
    prompts = {"code_prompt_show": f"Show {what}", "code_prompt_hide": f"Hide {what}"}
    cell.metadata = {"tags": [tag], "mystnb": prompts}


def _outputs(output: Any, frames: str, root: str, out: Path) -> list[Any]:
    metadata = output.get("metadata", {})
    if output.get("name") == "stderr" and not output.text.strip():
        return []
    if "widget" in metadata and "frames" in metadata.widget:
        return [_html(_slider(metadata.widget, output.data["text/plain"], frames, root, out))]
    if "image/png" in metadata:  # myst-nb leaves out a picture's alt text
        path = exhibit_path(output) if "recon_kit" in metadata else f"{frames}.webp"
        if path.endswith(".webp"):
            write_atomically(out / path, as_webp(base64.b64decode(output.data["image/png"])))
        alt = escape(metadata["image/png"].get("alt", ""))
        return [
            _html(f'<a href="{root}{path}"><img src="{root}{path}" alt="{alt}" loading="lazy"></a>')
        ]
    if "recon_kit" in metadata:
        link = f'<a href="{root}{exhibit_path(output)}">The whole table, as CSV</a>'
        return [_html(output.data["text/html"]), _html(link)]
    return [output]


def _slider(widget: Any, alt: str, frames: str, root: str, out: Path) -> str:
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
    picture = f'<img src="{root}{frames}-{position}.webp" alt="{escape(alt)}">'
    return f'<div class="slider" data-frames="{root}{frames}">{"".join(controls)}{picture}</div>'


def _html(markup: str) -> Any:
    return new_output("display_data", {"text/html": markup})


def _raw(markup: str) -> Any:
    """On one line, so that Markdown takes all of it for HTML."""
    return new_markdown_cell(re.sub(r"\s+", " ", markup))
