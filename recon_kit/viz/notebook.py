"""Sliders that also work headlessly, and outputs that the report collects."""

import html
import os
from collections.abc import Callable, Sequence
from typing import Any

import pandas as pd
from IPython import get_ipython
from IPython.display import display

from recon_kit.viz.plots import Picture


def explore(draw: Callable[..., Picture], **controls: tuple[Sequence[Any], Any]) -> None:
    """Redraw ``draw(**values)`` as controls move. Each control is ``name=(choices, default)``.

    With nobody there to move them, as under papermill, this draws the defaults and makes no
    widget. Widgets swallow exceptions, so with ``RECON_KIT_CHECK_WIDGETS`` set it also calls
    ``draw`` at both ends of every control.
    """
    defaults = {name: default for name, (_, default) in controls.items()}
    for name, (choices, default) in controls.items():
        if default not in choices:
            raise ValueError(f"The default {name}, {default!r}, is not among its choices.")
        if os.environ.get("RECON_KIT_CHECK_WIDGETS"):
            for end in (choices[0], choices[-1]):
                draw(**defaults | {name: end})._repr_png_()
    if _has_audience():
        display(make_widget(draw, controls))
    else:
        display(draw(**defaults))
        settings = ", ".join(f"{name} = {value}" for name, value in defaults.items())
        print(f"Shown at {settings}. In JupyterLab you can change this.")


def make_widget(
    draw: Callable[..., Picture], controls: dict[str, tuple[Sequence[Any], Any]]
) -> Any:
    import ipywidgets

    def control(name: str, choices: Sequence[Any], default: Any) -> Any:
        common = {"options": list(choices), "value": default, "description": name}
        if isinstance(default, str):
            return ipywidgets.Dropdown(**common)
        return ipywidgets.SelectionSlider(**common, continuous_update=False)

    inputs = {name: control(name, *choices) for name, choices in controls.items()}
    picture, message = ipywidgets.Image(format="png"), ipywidgets.Label()

    def redraw(_change: object = None) -> None:
        message.value = "Working…"
        try:
            picture.value = draw(**{name: each.value for name, each in inputs.items()})._repr_png_()
        except Exception as error:
            message.value = f"{type(error).__name__}: {error}"
            raise
        message.value = ""

    for each in inputs.values():
        each.observe(redraw, "value")
    redraw()
    row = ipywidgets.HBox([*inputs.values(), message], layout={"flex_flow": "row wrap"})
    return ipywidgets.VBox([row, picture], layout={"align_items": "flex-start"})


def publish(exhibit: Picture | pd.DataFrame, name: str, caption: str) -> None:
    """Show a figure or table with its caption, and mark it for the report as ``name``."""
    metadata: dict[str, Any] = {"recon_kit": {"name": name, "caption": caption}}
    if isinstance(exhibit, pd.DataFrame):
        table = exhibit.round(4)
        bundle: dict[str, Any] = {
            "text/html": table.to_html(index=False, na_rep="", max_rows=40),
            "text/csv": table.to_csv(index=False, lineterminator="\n"),
        }
    else:
        bundle = {"image/png": exhibit._repr_png_()}
        metadata["image/png"] = {"alt": caption}
    display(bundle | {"text/plain": caption}, metadata=metadata, raw=True)
    display({"text/html": f"<p><em>{html.escape(caption)}</em></p>"}, raw=True)


def _has_audience() -> bool:
    """A front end with a person at it accepts keyboard input; headless runners do not."""
    return bool(getattr(getattr(get_ipython(), "kernel", None), "_allow_stdin", False))
