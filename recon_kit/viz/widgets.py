"""Widgets: sliders, with frames for the book in place of a kernel; animations; and uploads."""

import base64
import gc
import html
import io
import math
import os
import time
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from contextvars import ContextVar
from itertools import count, product
from pathlib import Path, PureWindowsPath
from typing import Any

import numpy as np
from IPython import get_ipython
from IPython.display import display
from PIL import Image, ImageChops

from recon_kit.viz.picture import Picture, inline_image

_bar: ContextVar[Any] = ContextVar("progress bar", default=None)
Controls = Mapping[str, tuple[Sequence[Any], Any]]  # name → (choices, default)
MAX_FRAMES = 15
Shown = Picture | tuple[Picture, Mapping[str, Any]]  # with what was understood of the file
# Of several files, the one to open: BART's data, or a header that names the other files.
LEADING = (".cfl", ".hs", ".hv", ".h33", ".hdr")
MAX_SUGGESTIONS = 500
AMBER = "#E69F00"
SEPARATE_FILES = (
    "Several files open together only as a header with its data, or as a DICOM series. This is the"
    " first of your files. For another, change the name in the box and press Open."
)


def explore(draw: Callable[..., Picture], *, slow: bool = False, **controls: Any) -> None:
    """Redraw ``draw(**values)`` as controls move. Each control is ``name=(choices, default)``.

    ``slow`` work waits for a button, and reports through :func:`progress`. Without a user, as
    under papermill, this draws the defaults and makes no widget. With ``RECON_KIT_FRAMES`` set,
    it then also draws the pictures that the book's sliders show.
    """
    defaults = {name: default for name, (_, default) in controls.items()}
    for name, (choices, default) in controls.items():
        if default not in choices:
            raise ValueError(f"The default {name}, {default!r}, is not among its choices.")
    first = draw(**defaults)
    # A full garbage collection visits all of torch's objects, and would delay a redraw by 0.3 s.
    gc.collect()
    gc.freeze()
    if has_audience():
        display_widget(make_widget(draw, controls, first, slow), first)
        return
    if os.environ.get("RECON_KIT_FRAMES"):
        display(first, metadata={"widget": {"slow": slow, **slider_frames(draw, controls)}})
        return
    display(first)
    settings = ", ".join(f"{name} = {value}" for name, value in defaults.items())
    print(f"Shown at {settings}. In JupyterLab you can change this.")


def progress(steps: int) -> Callable[..., None]:
    """A function to call after each of so many ``steps``, such as a reconstruction's callback."""
    bar = _bar.get()

    def advance(*_: object) -> None:
        if bar is not None:
            bar.value += 1 / steps

    return advance


def make_widget(
    draw: Callable[..., Picture], controls: Controls, first: Picture, slow: bool = False
) -> Any:
    import ipywidgets

    def control(name: str, choices: Sequence[Any], default: Any) -> Any:
        common = {"options": list(choices), "value": default, "description": name.replace("_", " ")}
        common["style"] = {"description_width": "initial"}
        if isinstance(default, str):
            return ipywidgets.Dropdown(**common)
        return ipywidgets.SelectionSlider(**common, continuous_update=False)

    inputs = {name: control(name, *choices) for name, choices in controls.items()}
    picture = ipywidgets.HTML(image_tag(first))
    message, bar = ipywidgets.Label(), ipywidgets.FloatProgress(max=1, layout={"width": "10em"})

    def redraw(_event: object) -> None:
        bar.value, message.value = 0, "Working…" if slow else ""
        token = _bar.set(bar)
        try:
            picture.value = image_tag(draw(**{name: each.value for name, each in inputs.items()}))
        except Exception as error:
            message.value = f"{type(error).__name__}: {error}"
            raise
        finally:
            _bar.reset(token)
        bar.value, message.value = 1, ""

    def await_button(_change: object) -> None:
        bar.value, message.value = 0, "Press Run to see it."

    for each in inputs.values():
        each.observe(await_button if slow else redraw, "value")
    extras = [message]
    if slow:
        button = ipywidgets.Button(description="Run", button_style="primary")
        button.on_click(redraw)
        extras = [button, bar, message]
    row = ipywidgets.HBox([*inputs.values(), *extras], layout={"flex_flow": "row wrap"})
    return ipywidgets.VBox([row, picture], layout={"align_items": "flex-start"})


def display_widget(widget: Any, picture: Picture) -> None:
    """Show ``widget``, and a copy of its first ``picture`` that is saved with the notebook.

    A widget needs its kernel. While it has one, a style within the widget hides the copy.
    """
    import ipywidgets

    copy = f"saved-{widget.model_id}"
    hider = ipywidgets.HTML(
        f"<style>.{copy} {{ display: none }}</style>", layout={"display": "none"}
    )
    watch = scripted_widget("kernel_watch.js")
    watch.on_msg(lambda *_: watch.send({}))
    both = ipywidgets.Box([watch, widget, hider], layout={"flex_flow": "column"})
    both.add_class("watched")
    # Ipywidgets 7, which Colab has, has no method that gives this. It is the same in 7 and 8.
    view = {"version_major": 2, "version_minor": 0, "model_id": both.model_id}
    display({"application/vnd.jupyter.widget-view+json": view, "text/plain": ""}, raw=True)
    # JupyterLab puts an error in place of a widget whose kernel has ended.
    error = f".jp-OutputArea:has(.{copy}) .jp-OutputArea-output.jupyter-widgets:not(:has(*))"
    note = "This is a saved picture. To use its controls, run the notebook down to this cell."
    markup = f"<style>{error} {{ display: none }}</style>{image_tag(picture)}<p><em>{note}</em></p>"
    bundle = {"text/html": f'<div class="{copy}">{markup}</div>', "text/plain": picture.alt}
    display(bundle, raw=True)


def scripted_widget(script: str) -> Any:
    """A widget that is drawn by a ``script`` of this folder."""
    import anywidget

    return anywidget.AnyWidget(_esm=Path(__file__).with_name(script).read_text("utf-8"))


def image_tag(picture: Picture) -> str:
    """The Image widget has no alt text."""
    return inline_image(picture.png(), "png", picture.alt)


def has_audience() -> bool:
    """Whether there is a user. JupyterLab accepts keyboard input, and papermill does not."""
    return bool(getattr(getattr(get_ipython(), "kernel", None), "_allow_stdin", False))


def animate(pictures: Iterable[Picture], alt: str, seconds: float = 0.35, pause: float = 2) -> None:
    """Show pictures of one size in a loop, each for ``seconds``, and the last for ``pause``."""
    images = [Image.open(io.BytesIO(picture.png())).convert("RGB") for picture in pictures]
    # One palette for all, or the colours would flicker. It must hold the colour bar's rare ones.
    palette = images[-1].quantize(255, Image.Quantize.MAXCOVERAGE)
    first, *rest = (each.quantize(palette=palette, dither=Image.Dither.NONE) for each in images)
    buffer, pauses = io.BytesIO(), [1000 * seconds] * len(rest) + [1000 * pause]
    first.save(buffer, "gif", save_all=True, append_images=rest, duration=pauses, loop=0)
    display({"text/html": inline_image(buffer.getvalue(), "gif", alt), "text/plain": alt}, raw=True)


def slider_frames(draw: Callable[..., Picture], controls: Controls) -> dict[str, Any]:
    """A WebP picture for each combination of the controls, of which the last varies fastest.

    A control with many choices keeps only some, among them its default, its first and its last.
    """
    counts = {name: len(choices) for name, (choices, _) in controls.items()}
    while math.prod(counts.values()) > MAX_FRAMES and max(counts.values()) > 3:
        counts[max(counts, key=lambda name: counts[name])] -= 1
    kept = {name: _thinned(*controls[name], count) for name, count in counts.items()}
    pngs, seconds = [], []
    for values in product(*kept.values()):
        started = time.perf_counter()
        pngs.append(draw(**dict(zip(kept, values, strict=True))).png())
        seconds.append(time.perf_counter() - started)
    shown = [
        {"name": name, "labels": list(map(str, choices)), "start": choices.index(controls[name][1])}
        for name, choices in kept.items()
    ]
    frames = [base64.b64encode(as_webp(png)).decode() for png in pngs]
    return {"controls": shown, "frames": frames, "seconds": seconds, "changes": _changes(pngs)}


def _changes(pngs: Sequence[bytes]) -> tuple[int, int] | None:
    """The left and right edge of the part in which the pictures differ, which a phone must show."""
    first, *others = (Image.open(io.BytesIO(png)) for png in pngs)
    boxes = [box for other in others if (box := ImageChops.difference(first, other).getbbox())]
    return (min(box[0] for box in boxes), max(box[2] for box in boxes)) if boxes else None


def as_webp(png: bytes) -> bytes:
    buffer = io.BytesIO()
    Image.open(io.BytesIO(png)).convert("RGB").save(buffer, "webp", quality=85, method=1)
    return buffer.getvalue()


def _thinned(choices: Sequence[Any], default: Any, count: int) -> list[Any]:
    """
    >>> _thinned(range(11), 6, 3)
    [0, 6, 10]
    """
    positions, wanted = np.linspace(0, len(choices) - 1, count).round(), choices.index(default)
    if wanted not in positions:
        positions[1 + np.abs(positions[1:-1] - wanted).argmin()] = wanted
    return [choices[int(position)] for position in positions]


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
