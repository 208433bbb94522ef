import numpy as np
import pytest
from jupyter_client.manager import start_new_kernel

import recon_kit as rk
from recon_kit import viz
from recon_kit.viz import show_images, uploads
from recon_kit.viz.uploads import make_upload
from recon_kit.viz.widgets import make_widget


def draw(size, title="a"):
    return viz.show_images({title: [[0, 1 / size, 1]]})


def test_moving_a_control_redraws_the_picture():
    widget = make_widget(draw, {"size": ([1, 2], 1), "title": (["a", "b"], "a")}, draw(1))
    (slider, menu, _), picture = widget.children[0].children, widget.children[1]
    seen = [picture.value]
    for control, value in ((slider, 2), (menu, "b")):
        control.value = value
        seen.append(picture.value)
    assert len(set(seen)) == 3


def test_slow_work_waits_for_its_button_and_moves_the_bar():
    def slow_draw(size):
        advance = viz.progress(4)
        for _ in range(2):
            advance()
        halfway.append(bar.value)
        return draw(size)

    widget, halfway = make_widget(slow_draw, {"size": ([1, 2], 1)}, draw(1), slow=True), []
    (slider, button, bar, _), picture = widget.children[0].children, widget.children[1]
    first, slider.value = picture.value, 2
    assert picture.value == first
    button.click()
    assert picture.value != first and halfway == [0.5] and bar.value == 1


def test_a_callback_that_fails_at_one_end_is_caught(monkeypatch):
    monkeypatch.setenv("RECON_KIT_FRAMES", "1")
    with pytest.raises(ZeroDivisionError):
        viz.explore(draw, size=([0, 1, 2], 1))


def test_a_kernel_with_a_person_at_it_gets_a_widget():
    manager, client = start_new_kernel()
    outputs = []
    code = (
        "from recon_kit import viz; viz.explore(lambda n: viz.show_images({'': [[n]]}), n=([1], 1))"
    )
    try:
        client.execute_interactive(code, allow_stdin=True, output_hook=outputs.append, timeout=120)
    finally:
        client.stop_channels()
        manager.shutdown_kernel(now=True)
    kinds = [kind for each in outputs for kind in each["content"].get("data", {})]
    assert "application/vnd.jupyter.widget-view+json" in kinds and "image/png" in kinds


def test_an_upload_is_drawn_or_refused_as_text():
    def show(path):
        return show_images({path.name: rk.load_image(path)})

    button, message, picture = make_upload(show, show_images({"first": np.eye(2)})).children

    def send(name, content):
        facts = {"name": name, "type": "", "size": len(content), "last_modified": 0}
        if button.has_trait("_counter"):  # ipywidgets 7
            state = {"metadata": [facts], "data": [memoryview(content)]}
            button.set_state(state | {"_counter": button._counter + 1})
        else:
            button.set_state({"value": [facts | {"content": memoryview(content)}]})

    send("../mine.csv", b"1,5\n7,2")
    assert "side by side: mine.csv" in picture.value and message.value == ""
    send("<b>.png", b"")
    assert "&lt;b&gt;.png: the file is empty" in message.value


def test_options_go_to_the_upload_alone_and_what_was_understood_is_text(monkeypatch, tmp_path):
    def show(path, **options):
        return show_images({"a": np.eye(2)}), {"file": path.name, **options}

    widgets = []
    monkeypatch.setattr(uploads, "has_audience", lambda: True)
    monkeypatch.setattr(uploads, "display_widget", lambda widget, _: widgets.append(widget))
    viz.upload(show, tmp_path / "example", options={"axes": "<coils>"})
    button, _, picture = widgets[0].children
    assert "example" in picture.value and "coils" not in picture.value
    facts = {"name": "mine", "type": "", "size": 1, "last_modified": 0, "content": memoryview(b"1")}
    button.set_state({"value": [facts]})
    assert "mine" in picture.value and "&lt;coils&gt;" in picture.value
