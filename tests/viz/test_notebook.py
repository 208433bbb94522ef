import pytest

from recon_kit import viz
from recon_kit.viz.notebook import make_widget


def draw(size, title="a"):
    return viz.show_images({title: [[0, 1 / size]]})


def test_moving_a_control_redraws_the_picture():
    widget = make_widget(draw, {"size": ([1, 2], 1), "title": (["a", "b"], "a")})
    (slider, menu, _), picture = widget.children[0].children, widget.children[1]
    seen = [picture.value]
    for control, value in ((slider, 2), (menu, "b")):
        control.value = value
        seen.append(picture.value)
    assert len(set(seen)) == 3


def test_a_callback_that_fails_at_one_end_is_caught(monkeypatch):
    monkeypatch.setenv("RECON_KIT_CHECK_WIDGETS", "1")
    with pytest.raises(ZeroDivisionError):
        viz.explore(draw, size=([0, 1, 2], 1))
