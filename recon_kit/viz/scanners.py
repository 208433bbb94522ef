"""Drawings of the two scanners, and of a PET ray."""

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
    axes = _blank(picture, 0.1, 0.35, 5.2, 3, (0, 10.4), (-3, 3), "the scanner, from the side")
    for side in (1, -1):
        axes.add_patch(Rectangle((1, 1.7 * side), 7, 1.1 * side, color=GREY))
        axes.add_patch(Rectangle((1.5, 1.25 * side), 6, 0.35 * side, color=GREEN))
        axes.add_patch(Rectangle((3.5, 0.75 * side), 1.8, 0.16 * side, color=RED))
    axes.add_patch(Circle((4.4, 0), 0.58, color=BLUE))
    axes.add_patch(FancyBboxPatch((5.3, -0.35), 4.6, 0.7, "round,pad=0.25", color=BLUE))
    axes.text(4.5, 2.25, "magnet", ha="center", va="center")
    axes.text(7.7, 1.42, "gradient coil", color=GREEN, va="center")
    axes.text(3.35, 0.83, "receiving coil", color=RED, ha="right", va="center")
    _arrow(axes, (0.6, -0.3), (3.2, -0.3), "black")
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
    ring = _blank(picture, 0.2, 0.35, 3.9, 3.9, (-1.05, 1.05), (-1.05, 1.05), "the scanner")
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
        _arrow(ring, _xy(decay), _xy(end), RED)
    ring.plot(*_xy(decay), "*", color=COLOURS[4], markersize=16)
    ring.text(0, -0.75, "two photons, one count", color=RED, ha="center", va="center")

    grid = _blank(picture, 4.8, 0.35, 3.9, 3.9, (-0.62, 0.62), (-0.62, 0.62), "one line")
    walk = normal * (offset + 1j * np.linspace(-0.7, 0.7, 2001))
    lengths = np.histogram2d(walk.imag, walk.real, 8, [(-0.5, 0.5)] * 2)[0]
    edges = np.linspace(-0.5, 0.5, 9)
    grid.pcolormesh(edges, edges, lengths, cmap="Oranges", vmax=2 * lengths.max(), ec=GREY, lw=0.5)
    grid.plot(walk.real, walk.imag, color=RED, linewidth=2)
    grid.plot([0, 0.45], [0, 0], "k--", linewidth=1)
    _arrow(grid, (0, 0), _xy(offset * normal), BLUE)
    grid.add_patch(Arc((0, 0), 0.22, 0.22, theta2=35, color=BLUE, linewidth=1.5))
    grid.text(0.03, 0.09, "$s$", color=BLUE, fontsize=14)
    grid.text(0.12, 0.02, r"$\varphi$", color=BLUE, fontsize=14)
    grid.text(-0.5, -0.53, r"darker: a greater length $\ell_{ij}$", va="top")
    return picture


def _blank(picture: Picture, *place: Any) -> Any:
    *box, across, up, title = place
    axes = picture.place(*box)
    axes.set(xlim=across, ylim=up, aspect="equal", autoscale_on=False)
    axes.set_title(title, fontsize=11)
    axes.set_axis_off()
    return axes


def _arrow(axes: Any, tail: tuple[float, float], head: tuple[float, float], colour: str) -> None:
    style = {"arrowstyle": "-|>", "color": colour, "lw": 2, "shrinkA": 0, "shrinkB": 0}
    axes.annotate("", head, tail, arrowprops=style)


def _xy(point: Any) -> tuple[float, float]:
    return point.real, point.imag
