"""Diagrams: the two scanners, one PAM iteration, and a network's layers."""

from collections.abc import Sequence
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
from matplotlib.patches import Arc, Circle, FancyBboxPatch, Rectangle, Wedge

from recon_kit.arrays import Array
from recon_kit.viz.picture import COLOURS, GREY, Picture

BLUE, RED, GREEN = COLOURS[:3]


def draw_mri_scanner(image: Array) -> Picture:
    """The scanner from the side; and the ``image`` with the phase that a gradient gives it."""
    alt = (
        "Left: a patient inside a magnet, with gradient coils and a receiving coil. Right: a slice"
        " before a gradient acts, when all pixels are in phase, and after, when they form a wave."
    )
    picture = Picture(11, 3.5, alt, fixed=True)
    axes = _canvas(picture, (0.1, 0.35, 5.2, 3), (0, 10.4), (-3, 3), "the scanner, from the side")
    for side in (1, -1):
        axes.add_patch(Rectangle((1, 1.7 * side), 7, 1.1 * side, color=GREY))
        axes.add_patch(Rectangle((1.5, 1.25 * side), 6, 0.35 * side, color=GREEN))
        axes.add_patch(Rectangle((3.5, 0.75 * side), 1.8, 0.16 * side, color=RED))
    axes.add_patch(Circle((4.4, 0), 0.58, color=BLUE))
    axes.add_patch(FancyBboxPatch((5.3, -0.35), 4.6, 0.7, "round,pad=0.25", color=BLUE))
    axes.text(4.5, 2.25, "magnet", ha="center", va="center")
    axes.text(7.7, 1.42, "gradient coil", color=GREEN, va="center")
    axes.text(3.35, 0.83, "receiving coil", color=RED, ha="right", va="center")
    _vector(axes, (0.6, -0.3), (3.2, -0.3), "black")
    axes.text(1.8, -0.5, "strong field", ha="center", va="top")
    down, across = np.indices(image.shape) / len(image)
    waves = {
        "no gradient: all in phase": 1,
        "after a gradient: a wave": np.cos(2 * np.pi * (6 * across + 2 * down)),
    }
    for left, (title, wave) in zip((5.6, 8.3), waves.items(), strict=True):
        panel = picture.place(left, 0.55, 2.6, 2.6)
        panel.imshow(image * wave, "RdBu_r", vmin=-1, vmax=1)
        panel.set(xticks=[], yticks=[])
        panel.set_title(title, fontsize=11)
    return picture


def draw_pet_scanner(image: Array) -> Picture:
    """A ring of detectors around the ``image``; and one line's angle, offset and pixels."""
    alt = (
        "Left: two photons leave a point in a head in opposite directions, and hit two detectors of"
        " a ring. Right: that line crosses a grid of pixels, at an offset s and an angle phi."
    )
    picture = Picture(9, 4.3, alt, fixed=True)
    normal, offset = np.exp(1j * np.deg2rad(35)), 0.22
    ring = _canvas(picture, (0.2, 0.35, 3.9, 3.9), (-1.05, 1.05), (-1.05, 1.05), "the scanner")
    ring.imshow(image, "gray_r", extent=(-0.6, 0.6, -0.6, 0.6))
    decay = normal * (offset + 0.1j)
    ends = [normal * (offset + side * 1j * (0.9**2 - offset**2) ** 0.5) for side in (1, -1)]
    hit = [np.angle(end, deg=True) % 360 // 7.5 for end in ends]
    for number in range(48):
        colour = RED if number in hit else GREY
        ring.add_patch(
            Wedge((0, 0), 1.02, 7.5 * number + 0.6, 7.5 * number + 6.9, width=0.12, color=colour)
        )
    for end in ends:
        _vector(ring, _xy(decay), _xy(end), RED)
    ring.plot(*_xy(decay), "*", color=COLOURS[4], markersize=16)
    ring.text(0, -0.75, "two photons, one count", color=RED, ha="center", va="center")

    grid = _canvas(picture, (4.8, 0.35, 3.9, 3.9), (-0.62, 0.62), (-0.62, 0.62), "one line")
    walk = normal * (offset + 1j * np.linspace(-0.7, 0.7, 2001))
    lengths = np.histogram2d(walk.imag, walk.real, 8, [(-0.5, 0.5)] * 2)[0]
    edges = np.linspace(-0.5, 0.5, 9)
    grid.pcolormesh(edges, edges, lengths, cmap="Oranges", vmax=2 * lengths.max(), ec=GREY, lw=0.5)
    grid.plot(walk.real, walk.imag, color=RED, linewidth=2)
    grid.plot([0, 0.45], [0, 0], "k--", linewidth=1)
    _vector(grid, (0, 0), _xy(offset * normal), BLUE)
    grid.add_patch(Arc((0, 0), 0.22, 0.22, theta2=35, color=BLUE, linewidth=1.5))
    grid.text(0.03, 0.09, "$s$", color=BLUE, fontsize=14)
    grid.text(0.12, 0.02, r"$\varphi$", color=BLUE, fontsize=14)
    grid.text(-0.5, -0.53, r"darker: a greater length $\ell_{ij}$", va="top")
    return picture


def _vector(axes: Any, tail: tuple[float, float], head: tuple[float, float], colour: str) -> None:
    style = {"arrowstyle": "-|>", "color": colour, "lw": 2, "shrinkA": 0, "shrinkB": 0}
    axes.annotate("", head, tail, arrowprops=style)


def _xy(point: Any) -> tuple[float, float]:
    return point.real, point.imag


def show_pipeline(start: Array, result: Array) -> Picture:
    """Wu et al.'s loop, between a real ``start`` and a real ``result``."""
    alt = (
        "A flow chart: the first image enters a data step, which feeds a tight frame and a"
        " denoiser. Their weighted mean returns to the data step, which gives the result."
    )
    picture = Picture(10.4, 3.8, alt, fixed=True)
    canvas = _canvas(picture, (0, 0, 10.4, 3.8), (0, 10.4), (3.8, 0))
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
    width = 2.1 * len(blocks)
    picture = Picture(width, 2, alt.replace("\n", " "), fixed=True)
    canvas = _canvas(picture, (0, 0, width, 2), (0, width), (2, 0))
    boxes = [_box(canvas, 2.1 * n + 1.05, 1.5, text, COLOURS[0]) for n, text in enumerate(blocks)]
    for source, target in pairwise(boxes):
        _arrow(canvas, source, target)
    for first, last in skips:
        height = 0.25 * (last - first + 1)
        _arrow(canvas, boxes[first], boxes[last], f"bar,fraction={-height / 2.1 / (last - first)}")
    return picture


def _canvas(picture: Picture, box: Any, across: Any, up: Any, title: str = "") -> Any:
    """Bare axes in the ``box`` of :meth:`Picture.place`, with the limits ``across`` and ``up``."""
    axes = picture.place(*box)
    axes.set(xlim=across, ylim=up, aspect="equal", autoscale_on=False)
    axes.set_title(title, fontsize=11)
    axes.set_axis_off()
    return axes


def _box(canvas: Any, x: float, y: float, text: str, colour: str) -> Any:
    edge = {"boxstyle": "round,pad=0.5", "ec": colour, "fc": f"{colour}18", "lw": 2}
    return canvas.text(x, y, text, ha="center", va="center", bbox=edge, linespacing=1.5)


def _arrow(canvas: Any, source: Any, target: Any, shape: str = "arc3") -> None:
    style: dict[str, Any] = {"arrowstyle": "-|>", "lw": 1.5, "color": "0.2"}
    for end, each in (("A", source), ("B", target)):
        style[f"patch{end}"] = None if isinstance(each, tuple) else each.get_bbox_patch()
    tail, head = (e if isinstance(e, tuple) else e.get_position() for e in (source, target))
    canvas.annotate("", head, tail, arrowprops=style | {"connectionstyle": shape})
