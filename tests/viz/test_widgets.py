import re
from base64 import b64decode
from pathlib import Path

import numpy as np
import pytest
from jupyter_client.manager import start_new_kernel

import recon_kit as rk
from recon_kit import viz
from recon_kit.viz import show_images
from recon_kit.viz.widgets import make_upload, make_widget, slider_frames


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
    assert "application/vnd.jupyter.widget-view+json" in kinds and "text/html" in kinds


def send(widget, files):
    """What the page sends, with each file in two pieces."""
    receive = widget.children[0].children[0]._handle_custom_msg
    receive({"step": "begin", "names": list(files)}, [])
    for name, content in files.items():
        for piece in (content[:3], content[3:]):
            receive({"step": "piece", "name": name}, [memoryview(piece)])
    receive({"step": "end"}, [])


@pytest.fixture
def opener(tmp_path, monkeypatch):
    def show(path):
        return show_images({path.name: rk.load_image(path)})

    monkeypatch.chdir(tmp_path)
    return make_upload(show, show_images({"first": np.eye(2)}), {}, {})


def test_an_upload_is_kept_and_drawn_or_refused_as_text(opener):
    _, message, picture = opener.children
    for content in (b"1,5\n7,2", b"2,5\n7,1"):
        send(opener, {"../mine.csv": content})
        assert "side by side: mine.csv" in picture.value and message.value == ""
    assert {path.read_text()[0] for path in Path("uploads").glob("*/mine.csv")} == {"1", "2"}
    send(opener, {"a&b.png": b""})
    assert "Error." in message.value and "a&amp;b.png" in message.value and not picture.value


def test_a_file_on_the_server_is_suggested_and_opened(opener):
    (_, chooser, button), picture = opener.children[0].children, opener.children[2]
    Path("scans").mkdir()
    np.save("scans/big.npy", np.eye(4))
    chooser.value = "scans/b"
    (chooser.value,) = chooser.options
    button.click()
    assert "side by side: big.npy" in picture.value


@pytest.mark.parametrize(
    ("names", "opened"),
    [
        (["a.hdr", "a.cfl"], "uploads/a/a.cfl"),
        (["a.s", "a.hs"], "uploads/a/a.hs"),
        (["IM2.dcm", "IM1.dcm"], "uploads/IM1"),
    ],
)
def test_of_several_files_the_header_or_the_folder_is_opened(opener, names, opened):
    send(opener, dict.fromkeys(names, bytes(128) + b"DICM"))
    assert Path(opener.children[0].children[1].value) == Path(opened)


def test_of_files_that_do_not_belong_together_the_first_opens_and_the_rest_are_offered(opener):
    png = draw(1).png()
    send(opener, {"b.png": png, "a.png": png})
    row, message, picture = opener.children
    assert "side by side: a.png" in picture.value and "first of your files" in message.value
    assert "Error" not in message.value and str(Path("uploads/a/b.png")) in row.children[1].options


def test_each_file_of_a_list_can_be_downloaded(tmp_path):
    files = [tmp_path / "a.npy", tmp_path / "a.nii"]
    for file in files:
        file.write_bytes(file.name.encode())
    page = make_upload(draw, draw(1), {"download": files}, {}).children[2].value
    links = re.findall(r'download="(.+?)" href=".+?base64,(.+?)"', page)
    assert [(name, b64decode(content).decode()) for name, content in links] == [
        (file.name, file.name) for file in files
    ]


def test_the_frames_say_where_the_picture_changes():
    def second_panel(level):
        return show_images({"fixed": np.eye(2), "moving": level * np.eye(2)}, limits=(0, 1))

    picture = second_panel(1)
    expected = picture.axes[1].get_window_extent().intervalx
    found = slider_frames(second_panel, {"level": ([0.2, 0.5, 1], 1)})["changes"]
    assert found == pytest.approx(tuple(expected), abs=2)


def test_options_go_to_the_upload_alone_are_shown_and_can_be_switched_off(monkeypatch, tmp_path):
    def show(path, **options):
        if path.name == "next" and options:
            raise ValueError("It has no coils.")
        return show_images({"a": np.eye(2)}), {"file": path.name, **options}

    widgets = []
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("recon_kit.viz.widgets.has_audience", lambda: True)
    monkeypatch.setattr(
        "recon_kit.viz.widgets.display_widget", lambda widget, _: widgets.append(widget)
    )
    viz.upload(show, tmp_path / "example", options={"axes": "<coils>"})
    picture = widgets[0].children[2]
    assert "example" in picture.value and "coils" not in picture.value
    send(widgets[0], {"mine": b"1"})
    assert "mine" in picture.value and "&lt;coils&gt;" in picture.value
    switch, message = widgets[0].children[0].children[-1], widgets[0].children[1]
    send(widgets[0], {"next": b"1"})
    assert "axes='<coils>'" in switch.description and "in force are axes=" in message.value
    switch.value = False
    assert "next" in picture.value and "coils" not in picture.value + message.value
