"""A last cell for a lab in Colab's kernel: use each widget, with the changes that a page sends."""

import io

import ipykernel
import ipywidgets
import numpy as np

import recon_kit as rk


def send_file(button: ipywidgets.FileUpload) -> None:
    content = io.BytesIO()
    np.save(content, rk.simulate_pet(rk.example_image("phantom")[::8, ::8]).data)
    files = {"metadata": [{"name": "sinogram.npy"}], "data": [memoryview(content.getvalue())]}
    button.set_state(files | {"_counter": 1})


def use(widget: ipywidgets.VBox) -> None:
    first, *_, picture = widget.children
    before, seen = picture.value, set()
    parts = getattr(first, "children", widget.children[:-1])
    for part in parts:
        if isinstance(part, ipywidgets.FileUpload):
            send_file(part)
        elif isinstance(part, ipywidgets.Button):
            part.click()
        elif hasattr(part, "options"):
            part.set_state({"index": part.index - 1 if part.index else 1})
        seen.add(picture.value)
    assert seen - {before}, f"The picture stays as it was. The widget says: {parts[-1].value!r}"


assert (ipykernel.__version__, ipywidgets.__version__) == ("6.17.1", "7.7.1")
for each in list(ipywidgets.Widget.widgets.values()):
    if isinstance(each, ipywidgets.VBox):
        use(each)
