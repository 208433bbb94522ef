"""A button that takes a user's files."""

import html
import tempfile
import warnings
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path, PureWindowsPath
from typing import Any

from IPython.display import display

from recon_kit.viz.picture import Picture
from recon_kit.viz.widgets import display_widget, has_audience, image_tag

Shown = Picture | tuple[Picture, Mapping[str, Any]]  # with what was understood of the file


def upload(
    show: Callable[..., Shown], example: Path, options: Mapping[str, Any] | None = None
) -> None:
    """Draw ``show(path, **options)`` for each upload, and at first ``show(example)``.

    Several files at once are BART's pair, or else a DICOM folder.
    """
    first, facts = _parts(show(example))
    if not has_audience():
        display(first)
        print(*(f"{name}: {value}" for name, value in facts.items()), sep="\n")
        print(f"Shown for {example.name}. In JupyterLab you can upload your own file.")
        return
    display_widget(make_upload(partial(show, **options or {}), first, facts), first)


def make_upload(
    show: Callable[[Path], Shown], first: Picture, facts: Mapping[str, Any] = {}
) -> Any:
    import ipywidgets

    button = ipywidgets.FileUpload(multiple=True, button_style="primary")
    picture = ipywidgets.HTML(_as_html(first, facts))
    message = ipywidgets.HTML()

    def receive(_change: object) -> None:
        message.value = "Working…"
        with tempfile.TemporaryDirectory() as folder:
            try:
                # The browser chooses the names, so only their last part is used.
                sent = _contents(button.value)
                files = {Path(folder, PureWindowsPath(name).name): sent[name] for name in sent}
                for path, content in files.items():
                    path.write_bytes(content)
                main = [path for path in files if len(files) == 1 or path.suffix.lower() == ".cfl"]
                with warnings.catch_warnings(record=True) as caught:
                    warnings.simplefilter("always", UserWarning)
                    picture.value = _as_html(*_parts(show(main[0] if main else Path(folder))))
                text = " ".join(dict.fromkeys(str(each.message) for each in caught))
            except Exception as error:  # a widget would swallow it
                text = str(error).replace(folder, "upload")
        message.value = html.escape(text)

    button.observe(receive, "value")
    return ipywidgets.VBox([button, message, picture], layout={"align_items": "flex-start"})


def _parts(shown: Shown) -> tuple[Picture, Mapping[str, Any]]:
    return shown if isinstance(shown, tuple) else (shown, {})


def _as_html(picture: Picture, facts: Mapping[str, Any]) -> str:
    lines = (f"<b>{html.escape(name)}</b>: {html.escape(str(facts[name]))}<br>" for name in facts)
    return "".join(lines) + image_tag(picture)


def _contents(value: Any) -> dict[str, bytes]:
    """Each file's bytes by its name, from the button of ipywidgets 7 or 8."""
    if isinstance(value, dict):
        return {name: file["content"] for name, file in value.items()}
    return {file["name"]: file["content"] for file in value}
