"""Runs after a lab in Colab's kernel: use each widget, with the changes that a page sends."""

import io

import anywidget
import ipykernel
import ipywidgets
import numpy as np

import recon_kit as rk


def send_file(button: anywidget.AnyWidget) -> None:
    content = io.BytesIO()
    np.save(content, rk.simulate_pet(rk.example_image("phantom")[::8, ::8]).data)
    receive = button._handle_custom_msg  # noqa: SLF001
    receive({"step": "begin", "names": ["sinogram.npy"]}, [])
    receive({"step": "piece", "name": "sinogram.npy"}, [memoryview(content.getvalue())])
    receive({"step": "end"}, [])


def use(widget: ipywidgets.VBox) -> None:
    first, *rest, picture = widget.children
    before, seen = picture.value, set()
    for part in first.children:
        if isinstance(part, anywidget.AnyWidget):
            send_file(part)
        elif isinstance(part, ipywidgets.Button):
            part.click()
        elif hasattr(part, "index"):
            part.set_state({"index": part.index - 1 if part.index else 1})
        seen.add(picture.value)
    said = (*first.children, *rest)[-1].value
    assert seen - {before, ""}, f"The picture stays as it was. The widget says: {said!r}"


assert (ipykernel.__version__, ipywidgets.__version__) == ("6.17.1", "7.7.1")
for each in list(ipywidgets.Widget.widgets.values()):
    if isinstance(each, ipywidgets.VBox):
        use(each)
