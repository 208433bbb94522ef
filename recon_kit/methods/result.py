"""What a reconstruction returns."""

import html
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from recon_kit.arrays import Array

if TYPE_CHECKING:
    from pandas import DataFrame

# These settings say what ran. They are not options, and docs/api.md explains each.
ALWAYS_RECORDED = ("solver", "network", "noise")
DECISIONS = (
    *ALWAYS_RECORDED,
    *("levels", "virtual_coils", "map_sets"),
    *("guide_motion", "guide_blur", "guide_weight", "neighbour_weight"),
)


@dataclass(frozen=True, eq=False)
class Result:
    """The ``image``, in the scan's units, and a ``history`` table with a row for each iteration.

    The columns are ``seconds`` since the start, the relative ``change`` of the image, and the
    scan's ``cost``. PAM adds its ``level``, and in plain mode its ``objective``. ``settings``
    holds the options of the ``method``, both the given ones and those that it chose itself.
    It also records the ``solver``, the ``network``, the ``noise`` and the other ``DECISIONS``.
    ``reconstruct(scan, result.method, **result.settings)`` repeats the reconstruction.

    ``misfit`` is the residual's χ² per value, divided by what noise and model error allow. It is
    about 1 or less if the image fits the data. ``residual`` shows the residual as a 2-D array.
    """

    image: Array
    history: "DataFrame"
    method: str
    settings: dict[str, Any] = field(default_factory=dict)
    misfit: float | None = None
    residual: Array | None = None

    def __repr__(self) -> str:
        size = "×".join(map(str, self.image.shape))
        steps, seconds = len(self.history), self.history["seconds"].iloc[-1]
        noun = "step" if steps == 1 else "steps"
        misfit = "" if self.misfit is None else f", misfit {self.misfit:.2f}"
        return f"{self.method}: {size}, {steps} {noun} in {seconds:.1f} s{misfit}"

    def settings_in_words(self) -> str:
        """The settings on one line. Arrays and functions are left out."""
        texts = {name: _in_words(value) for name, value in self.settings.items()}
        return ", ".join(f"{name} {text}" for name, text in texts.items() if text)

    def _repr_png_(self) -> bytes:
        from recon_kit.viz.images import show_images  # Matplotlib is slow to import

        titled = {self.method: self.image}
        if self.image.ndim == 3:
            titled = {f"{self.method} {n}": plane for n, plane in enumerate(self.image[:10])}
        return show_images(titled).png()

    def _repr_html_(self) -> str:
        from recon_kit.viz.picture import inline_image

        picture = inline_image(self._repr_png_(), "png", repr(self))
        return (
            f"{picture}<p>{html.escape(repr(self))}<br>{html.escape(self.settings_in_words())}</p>"
        )


def _in_words(value: Any) -> str:
    if isinstance(value, list | tuple):
        return f"({', '.join(map(_in_words, value))})"
    if isinstance(value, float):
        return f"{value:.3g}"
    return str(value) if isinstance(value, str | int) else ""


def as_history(table: Any) -> "DataFrame":
    """Rows, or named columns, as a table whose iterations count from 1."""
    from pandas import DataFrame, RangeIndex

    history = DataFrame(table)
    return history.set_axis(RangeIndex(1, len(history) + 1, name="iteration"))
