"""Diagrams: one PAM iteration, and a network's layers."""

from collections.abc import Sequence
from functools import partial
from itertools import pairwise
from typing import Any

from recon_kit.arrays import Array
from recon_kit.viz.picture import COLOURS, Picture


def show_pipeline(start: Array, result: Array) -> Picture:
    """Wu et al.'s loop, between a real ``start`` and a real ``result``."""
    alt = (
        "A flow chart: the first image enters a data step, which feeds a tight frame and a"
        " denoiser. Their weighted mean returns to the data step, which gives the result."
    )
    picture = Picture(10.4, 3.8, alt, fixed=True)
    canvas = _canvas(picture)
    for top, title, image in ((0.3, "first image", start), (2.2, "result", result)):
        axes = picture.place(0.1, top, 1.5, 1.5)
        axes.imshow(image, cmap="gray", vmin=0, vmax=1)
        axes.set_title(title, fontsize=11)
        axes.set_axis_off()

    box, arrow = partial(_box, canvas), partial(_arrow, canvas)
    objective = r"$\frac{1}{2}\|Au - f\|^2 + \frac{\rho}{2}\|u - a\|^2$"
    data = box(3.4, 1.7, f"data step: $u$ minimises\n{objective}", COLOURS[0])
    frame = box(6.2, 0.6, "tight frame\nlearn $W$ by an SVD\n$v$ = threshold($Wu$)", COLOURS[2])
    network = box(6.2, 2.6, "network\n$z$ = denoise($u$, $\\sigma$)", COLOURS[1])
    mean = r"$a = (\mu W^\top v + \xi z + \alpha u)\,/\,\rho$"
    anchor = box(9.0, 1.7, f"anchor\n{mean}", COLOURS[3])
    for source, target in [
        ((1.6, 1.05), data),
        (data, (1.6, 2.95)),
        (data, frame),
        (data, network),
    ]:
        arrow(source, target)
    arrow(frame, anchor)
    arrow(network, anchor)
    arrow(anchor, data, "bar,fraction=-0.3")
    canvas.text(6.2, 3.55, "repeat", ha="center", va="center")
    return picture


def show_layers(blocks: Sequence[str], skips: Sequence[tuple[int, int]]) -> Picture:
    """A chain of ``blocks``, with ``skips`` from one position to another arching over it."""
    alt = f"A flow chart with {len(skips)} skip connections: {'; '.join(blocks)}."
    picture = Picture(2.1 * len(blocks), 2, alt.replace("\n", " "), fixed=True)
    canvas = _canvas(picture)
    boxes = [_box(canvas, 2.1 * n + 1.05, 1.5, text, COLOURS[0]) for n, text in enumerate(blocks)]
    for source, target in pairwise(boxes):
        _arrow(canvas, source, target)
    for first, last in skips:
        height = 0.25 * (last - first + 1)
        _arrow(canvas, boxes[first], boxes[last], f"bar,fraction={-height / 2.1 / (last - first)}")
    return picture


def _canvas(picture: Picture) -> Any:
    """Axes in inches from the top left corner."""
    width, height = picture.get_size_inches()
    canvas = picture.place(0, 0, width, height)
    canvas.set(xlim=(0, width), ylim=(height, 0))
    canvas.set_axis_off()
    return canvas


def _box(canvas: Any, x: float, y: float, text: str, colour: str) -> Any:
    edge = {"boxstyle": "round,pad=0.5", "ec": colour, "fc": f"{colour}18", "lw": 2}
    return canvas.text(x, y, text, ha="center", va="center", bbox=edge, linespacing=1.5)


def _arrow(canvas: Any, source: Any, target: Any, shape: str = "arc3") -> None:
    style: dict[str, Any] = {"arrowstyle": "-|>", "lw": 1.5, "color": "0.2"}
    for end, each in (("A", source), ("B", target)):
        style[f"patch{end}"] = None if isinstance(each, tuple) else each.get_bbox_patch()
    tail, head = (e if isinstance(e, tuple) else e.get_position() for e in (source, target))
    canvas.annotate("", head, tail, arrowprops=style | {"connectionstyle": shape})
