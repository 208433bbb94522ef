"""The figure style, and line plots."""

import io
from collections.abc import Mapping
from typing import Any

from matplotlib.figure import Figure
from numpy.typing import ArrayLike

# Okabe and Ito's palette, which colour-blind readers can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")


class Picture(Figure):
    """A figure that shows itself in Jupyter, and leaves pyplot's global state alone."""

    def __init__(self, width: float, height: float) -> None:
        super().__init__(figsize=(width, height), dpi=100, layout="constrained")

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png")
        return buffer.getvalue()


def plot_curves(
    curves: Mapping[str, tuple[ArrayLike, ArrayLike]], x: str, y: str, **settings: Any
) -> Picture:
    """Named (x values, y values) on axes labelled ``x`` and ``y``, with ``Axes.set`` settings."""
    picture = Picture(6.4, 3.4)
    axes = picture.subplots()
    axes.set_prop_cycle(color=COLOURS)
    for name, (across, up) in curves.items():
        axes.plot(across, up, label=name, linewidth=2)
    axes.set(xlabel=x, ylabel=y, **settings)
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(alpha=0.25)
    if len(curves) > 1:
        axes.legend(frameon=False)
    return picture
