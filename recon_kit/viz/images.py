"""Images side by side, on shared scales."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.patches import Rectangle

from recon_kit.arrays import Array, ArrayInput, as_array
from recon_kit.study.metrics import psnr
from recon_kit.viz.plots import COLOURS, Picture

PANEL = 2.7  # inches
WIDEST = 12.5


def show_images(
    images: Mapping[str, ArrayInput],
    reference: ArrayInput | None = None,
    *,
    limits: tuple[float, float] | None = None,
    label: str = "intensity",
) -> Picture:
    """A row of titled images on one grey scale. With a ``reference``, titles give the PSNR."""
    shown = {title: _displayable(image) for title, image in images.items()}
    if limits is None:
        scale_from = shown.values() if reference is None else [_displayable(reference)]
        limits = (0, max(float(image.max()) for image in scale_from) or 1)
    picture, (row,) = _grid(1, len(shown))
    for axes, (title, image) in zip(row, shown.items(), strict=True):
        drawn = _draw(axes, image, limits)
        scored = reference is not None and images[title] is not reference
        score = f"\n{psnr(image, reference):.1f} dB" if scored and reference is not None else ""
        axes.set_title(title + score, fontsize=11, parse_math=False)
    picture.colorbar(drawn, ax=row, label=label, shrink=0.8, pad=0.02)
    return picture


def compare(
    images: Mapping[str, ArrayInput], truth: ArrayInput, zoom: tuple[int, int, int] | None = None
) -> Picture:
    """The truth and each image, above a ``zoom`` (top, left, side) and the absolute error."""
    reference = _displayable(truth)
    side = min(reference.shape) // 3
    top, left, side = zoom or (*((n - side) // 2 for n in reference.shape), side)
    picture, (whole, close, errors) = _grid(3, len(images) + 1)
    for column, (title, given) in enumerate({"truth": truth, **images}.items()):
        image = _displayable(given)
        grey = _draw(whole[column], image, (0, 1))
        _draw(close[column], image[top : top + side, left : left + side], (0, 1))
        score = f"\n{psnr(image, reference):.2f} dB" if column else "\n"
        whole[column].set_title(title + score, fontsize=11, parse_math=False)
        if column:
            error = np.abs(image.clip(0, 1) - reference)
            heat = _draw(errors[column], error, (0, 0.2), "magma")
    whole[0].add_patch(Rectangle((left, top), side, side, fill=False, color=COLOURS[4]))
    errors[0].text(0.95, 0.5, "absolute error", ha="right", va="center", fontsize=11)
    picture.colorbar(grey, ax=[*whole, *close], label="intensity", shrink=0.6, aspect=25, pad=0.02)
    picture.colorbar(heat, ax=errors, label="error", shrink=0.9, aspect=18, pad=0.02)
    return picture


def show_kspace(kspace: ArrayInput, image: ArrayInput, title: str) -> Picture:
    """K-space on a logarithmic scale, beside an image made from it."""
    magnitude = np.log10(np.abs(as_array(kspace, "k-space")) + 1e-9)
    axes = {"title": "k-space", "xlabel": "cycles per pixel", "ylabel": "cycles per pixel"}
    look = {"vmin": -3, "vmax": 1, "extent": (-0.5, 0.5, 0.5, -0.5)}
    return _data_beside_image(magnitude, "log₁₀ magnitude", axes, look, image, title)


def show_sinogram(
    sinogram: ArrayInput, image: ArrayInput, title: str, label: str = "counts"
) -> Picture:
    """A sinogram in the default geometry, beside an image."""
    axes = {"title": "sinogram", "xlabel": "angle (degrees)", "ylabel": "offset"}
    look = {"vmin": 0, "extent": (-90, 90, 0.49, -0.49)}
    return _data_beside_image(sinogram, label, axes, look, image, title)


def show_filters(banks: Mapping[str, ArrayInput]) -> Picture:
    """Each bank of (filters, size, size) as a mosaic, with every filter scaled to ±1."""
    picture, (row,) = _grid(1, len(banks), 3.8)
    colours = colormaps["RdBu_r"].with_extremes(bad="0.25")
    for axes, (title, bank) in zip(row, banks.items(), strict=True):
        filters = as_array(bank, "filter bank", (3,))
        filters /= np.abs(filters).max(axis=(1, 2), keepdims=True)
        enlarged = np.kron(filters, np.ones((1, 4, 4)))
        tiles = np.pad(enlarged, ((0, 0), (1, 1), (1, 1)), constant_values=np.nan)
        across = round(len(tiles) ** 0.5)
        mosaic = np.block([list(tiles[at : at + across]) for at in range(0, len(tiles), across)])
        drawn = _draw(axes, mosaic, (-1, 1), colours)
        axes.set_title(title, fontsize=11)
    picture.colorbar(drawn, ax=row, label="relative weight", shrink=0.8, pad=0.02)
    return picture


def _data_beside_image(
    data: ArrayInput,
    label: str,
    labels: dict[str, str],
    look: dict[str, Any],
    image: ArrayInput,
    title: str,
) -> Picture:
    picture = Picture(8.4, 3.4)
    left, right = picture.subplots(1, 2)
    drawn = left.imshow(as_array(data, "data"), cmap="magma", aspect="auto", **look)
    left.set(box_aspect=1, **labels)
    picture.colorbar(drawn, label=label)
    picture.colorbar(_draw(right, _displayable(image), (0, 1)), label="intensity")
    right.set_title(title)
    right.set_axis_off()
    return picture


def _grid(rows: int, columns: int, panel: float = PANEL) -> tuple[Picture, Any]:
    panel = min(panel, WIDEST / columns)
    picture = Picture(columns * panel + 0.9, rows * panel + 0.8)
    grid = picture.subplots(rows, columns, squeeze=False)
    for axes in grid.flat:
        axes.set_axis_off()
    return picture, grid


def _draw(axes: Any, image: Array, limits: tuple[float, float], colours: Any = "gray") -> Any:
    return axes.imshow(image, cmap=colours, vmin=limits[0], vmax=limits[1])


def _displayable(image: ArrayInput) -> Array:
    array = as_array(image, "image")
    return np.abs(array) if np.iscomplexobj(array) else array
