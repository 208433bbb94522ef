"""Open a user's file: one that they upload, or one that is on the server already."""

import base64
import html
import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from itertools import count
from pathlib import Path, PureWindowsPath
from typing import Any

from IPython.display import display

from recon_kit.viz.picture import Picture
from recon_kit.viz.widgets import display_widget, has_audience, image_tag, scripted_widget

Shown = Picture | tuple[Picture, Mapping[str, Any]]  # with what was understood of the file
# Of several files, the one to open: BART's data, or a header that names the other files.
LEADING = (".cfl", ".hs", ".hv", ".h33", ".hdr")
MAX_SUGGESTIONS = 500
AMBER = "#E69F00"
SEPARATE_FILES = (
    "Several files open together only as a header with its data, or as a DICOM series. This is the"
    " first of your files. For another, change the name in the box and press Open."
)


def upload(
    show: Callable[..., Shown], example: Path, options: Mapping[str, Any] | None = None
) -> None:
    """Draw ``show(path, **options)`` for each file that is chosen, and first ``show(example)``.

    Uploads are kept in the folder ``uploads``. Several files at once are a header with its data,
    or else a DICOM series. ``show`` returns a picture, or a picture and facts by name. A fact
    that is a ``Path``, or a list of them, becomes links that download those files. The widget
    shows the ``options``, and can switch them off.
    """
    first, facts = _parts(show(example))
    if has_audience():
        display_widget(make_upload(show, first, facts, options or {}), first)
        return
    display(first)
    for name, fact in facts.items():
        print(f"{name}: {', '.join(path.name for path in _downloads(fact)) or fact}")
    print(f"Shown for {example.name}. In JupyterLab you can open your own file.")


def make_upload(
    show: Callable[..., Shown], first: Picture, facts: Mapping[str, Any], options: Mapping[str, Any]
) -> Any:
    import ipywidgets

    uploader, button = scripted_widget("uploads.js"), ipywidgets.Button(description="Open")
    listed = ", ".join(f"{name}={value!r}" for name, value in options.items())
    use_options = ipywidgets.Checkbox(
        True, description=f"Use the options {listed}", indent=False, layout={"width": "auto"}
    )
    chooser = ipywidgets.Combobox(placeholder="or a file or folder on the server")
    picture, message = ipywidgets.HTML(_as_html(first, facts)), ipywidgets.HTML()
    files: dict[str, Path] = {}

    def suggest(_change: object = None) -> None:
        typed = Path(f"{chooser.value}*").parent  # the folder in which a name is being typed
        with suppress(OSError, RuntimeError, ValueError):
            names = sorted(path.name for path in typed.expanduser().glob("[!.]*"))
            chooser.options = [str(typed / name) for name in names[:MAX_SUGGESTIONS]]

    def open_chosen(_button: object = None) -> None:
        message.value, picture.value = "Working…", ""
        used = options if use_options.value else {}
        try:
            if not chooser.value:
                raise ValueError("Upload a file, or type the path of one.")
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", UserWarning)
                picture.value = _as_html(*_parts(show(Path(chooser.value).expanduser(), **used)))
            said = dict.fromkeys(str(each.message) for each in caught)
            message.value = "".join(_notice("Warning", text, AMBER) for text in said)
        except (Exception, KeyboardInterrupt) as error:  # a widget would hide it
            in_force = f" The options in force are {listed}." if used else ""
            message.value = _notice("Error", (str(error) or type(error).__name__) + in_force)

    def receive(_widget: object, content: dict[str, Any], buffers: Sequence[bytes]) -> None:
        try:
            if content["step"] == "begin":
                files.clear()
                files.update(_new_paths(content["names"]))
            elif content["step"] == "piece":
                with files[content["name"]].open("ab") as file:
                    file.write(b"".join(buffers))
            else:
                whole = _as_one(list(files.values()))
                chooser.value = str(whole or min(files.values()))
                open_chosen()
                if not whole:
                    message.value += _notice("Note", SEPARATE_FILES, AMBER)
            uploader.send({"ok": True})
        except OSError as error:
            message.value, picture.value = _notice("Error", f"The upload failed: {error}"), ""
            uploader.send({"ok": False})

    suggest()
    chooser.observe(suggest, "value")
    button.on_click(open_chosen)
    uploader.on_msg(receive)
    use_options.observe(open_chosen, "value")
    controls = [uploader, chooser, button, *([use_options] if options else [])]
    row = ipywidgets.HBox(controls, layout={"flex_flow": "row wrap"})
    return ipywidgets.VBox([row, message, picture], layout={"align_items": "flex-start"})


def _new_paths(names: Sequence[str]) -> dict[str, Path]:
    """Paths in a new folder, which is named after the first file. No upload replaces another."""
    # The browser chooses the names, so only their last part is used.
    safe = {name: PureWindowsPath(name).name for name in names}
    stem = Path(min(safe.values())).stem.strip(".") or "upload"
    folders = (Path("uploads", stem if n == 1 else f"{stem}-{n}") for n in count(1))
    folder = next(folder for folder in folders if not folder.exists())
    folder.mkdir(parents=True)
    return {name: folder / safe[name] for name in names}


def _as_one(paths: Sequence[Path]) -> Path | None:
    """The file or folder that opens all of these files, if they belong together."""
    from pydicom.misc import is_dicom

    if len(paths) == 1:
        return paths[0]
    found = (path for suffix in LEADING for path in paths if path.suffix.lower() == suffix)
    return next(found, paths[0].parent if any(map(is_dicom, paths)) else None)


def _parts(shown: Shown) -> tuple[Picture, Mapping[str, Any]]:
    return shown if isinstance(shown, tuple) else (shown, {})


def _notice(kind: str, text: str, colour: str = "#D55E00") -> str:
    style = f"padding: 0.5em; border-left: 4px solid {colour}; background: {colour}20"
    return f'<p role="alert" style="{style}"><b>{kind}.</b> {html.escape(text)}</p>'


def _as_html(picture: Picture, facts: Mapping[str, Any]) -> str:
    lines = ""
    for name, fact in facts.items():
        links = ", ".join(map(_link, _downloads(fact)))
        lines += f"<b>{html.escape(name)}</b>: {links or html.escape(str(fact))}<br>"
    return lines + image_tag(picture)


def _downloads(fact: Any) -> list[Path]:
    parts = fact if isinstance(fact, list) else [fact]
    return [part for part in parts if isinstance(part, Path) and part.is_file()]


def _link(file: Path) -> str:
    name, content = html.escape(file.name), base64.b64encode(file.read_bytes()).decode()
    source = f"data:application/octet-stream;base64,{content}"
    return f'<a download="{name}" href="{source}" style="text-decoration: underline">{name}</a>'
