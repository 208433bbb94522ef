"""The style that all figures share."""

import base64
import html
import io
from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

# Okabe and Ito's palette, which colour-blind readers can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
GREY = "#9AA3AE"


class Picture(Figure):
    """A figure that shows itself in Jupyter with ``alt`` text, and leaves pyplot's state alone.

    A ``fixed`` one has its axes placed with :meth:`place`. That draws fast enough for a slider.
    """

    def __init__(self, width: float, height: float, alt: str = "", *, fixed: bool = False) -> None:
        super().__init__(figsize=(width, height), dpi=100, layout=None if fixed else "constrained")
        self.alt = alt

    def place(self, left: float, top: float, width: float, height: float) -> Any:
        """New axes, in inches from the top left corner."""
        across, down = self.get_size_inches()
        box = (left / across, 1 - (top + height) / down, width / across, height / down)
        return self.add_axes(box)

    def png(self) -> bytes:
        buffer = io.BytesIO()
        canvas = FigureCanvasAgg(self)
        canvas.draw()
        # Leaving out the alpha channel makes the file smaller, and faster to write.
        image = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
        # Level 3 is almost as fast as level 1, whose files are 40% larger in some Pillow releases.
        image.save(buffer, "png", compress_level=3)
        return buffer.getvalue()

    def _repr_mimebundle_(self, **_: Any) -> tuple[dict[str, Any], dict[str, Any]]:
        return {"image/png": self.png(), "text/plain": self.alt}, {"image/png": {"alt": self.alt}}


def inline_image(content: bytes, kind: str, alt: str) -> str:
    """An HTML tag that holds a whole "png" or "gif" file."""
    source = f"data:image/{kind};base64,{base64.b64encode(content).decode()}"
    return f'<img src="{source}" alt="{html.escape(alt)}" style="max-width: 100%">'


def tidy(axes: Any, grid: str = "both") -> Any:
    """Give ``axes`` the colours and the grid that every plot has."""
    axes.set_prop_cycle(color=COLOURS)
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(alpha=0.25, axis=grid)
    axes.set_axisbelow(True)
    return axes
