"""Images side by side on shared scales, and volumes in three planes."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.image import BboxImage
from matplotlib.patches import Rectangle
from matplotlib.transforms import Bbox, TransformedBbox

from recon_kit.arrays import Array, ArrayInput, as_array, check_number
from recon_kit.metrics import default_peak, psnr, ssim
from recon_kit.physics.scan import Scan
from recon_kit.viz.picture import COLOURS, Picture, tidy

# In inches.
PANEL, WIDEST, GAP, TITLE, BAR = 2.7, 10.5, 0.06, 0.48, 0.95

Window = tuple[int, int, int]  # top, left, side
AXES = ("slice", "row", "column")
OPPOSITE = dict(zip("RLAPSI", "LRPAIS", strict=True))


def show_images(
    images: Mapping[str, ArrayInput],
    reference: ArrayInput | None = None,
    *,
    limits: tuple[float, float] | None = None,
    label: str = "intensity",
    zoom: Window | None = None,
) -> Picture:
    """Titled images on one scale. With a ``reference``, titles give the PSNR.

    ``limits`` that reach below zero get a scale from blue to red. ``zoom`` applies to all images.

    >>> show_images({"truth": np.eye(8), "half": np.eye(8) / 2}).alt
    'Images side by side: truth, half.'
    """
    shown = {title: _displayable(image) for title, image in images.items()}
    if limits is None:
        scale_from = shown.values() if reference is None else [_displayable(reference)]
        top = max(float(image.max()) for image in scale_from)
        limits = (0, 1 if top == 0 or 0.6 < top < 1.5 else top)
    sheet = _Sheet(len(shown), 1, f"Images side by side: {', '.join(shown)}.")
    for number, (title, image) in enumerate(shown.items()):
        if reference is not None:
            title += "\n" if images[title] is reference else f"\n{psnr(image, reference):.1f} dB"
        colours = "RdBu_r" if limits[0] < 0 else "gray"
        drawn = _draw(sheet.panel(number, 0, title), _cut(image, zoom), limits, colours)
    sheet.bar(drawn, label, 0, 1)
    return sheet.picture


def show_rows(rows: Sequence[Mapping[str, ArrayInput]]) -> Picture:
    """Several cases, one in each row, with the same titles."""
    alt = f"{len(rows)} rows of {', '.join(rows[0])}."
    sheet = _Sheet(len(rows[0]), len(rows), alt, 2.4, max_columns=8)
    for row, images in enumerate(rows):
        for number, (title, image) in enumerate(images.items()):
            axes = sheet.panel(number, row, "" if row else title)
            drawn = _draw(axes, _displayable(image), (0, 1))
    sheet.bar(drawn, "intensity", 0, len(rows))
    return sheet.picture


def compare(
    images: Mapping[str, ArrayInput],
    truth: ArrayInput,
    zoom: Window | None = None,
    *,
    crop: Window | None = None,
    error_limit: float = 0.2,
    limits: tuple[float, float] | None = None,
    scores: Mapping[str, str] | None = None,
) -> Picture:
    """The truth and each image with PSNR / SSIM, above a ``zoom`` and the absolute error.

    With ``crop``, only that part is shown, and ``zoom`` is within it. Scores are of whole images.
    ``limits`` are the values shown as black and white: by default 0 and the peak of ``psnr``.
    ``error_limit`` is a fraction of that peak. ``scores`` replaces the text under each title.
    """
    reference = _displayable(truth)
    peak = default_peak(reference)
    limits = limits or (0, peak)
    shown = {title: _displayable(image) for title, image in images.items()}
    # The error is that of the image which is scored, and the papers' metrics clip it.
    scored = shown if scores else {title: image.clip(0, peak) for title, image in shown.items()}
    scores = scores or {
        title: f"{psnr(image, reference):.2f} dB / {ssim(image, reference):.3f}"
        for title, image in shown.items()
    }
    visible = _cut(reference, crop)
    side = min(visible.shape) // 3
    top, left, side = zoom or (*((n - side) // 2 for n in visible.shape), side)
    alt = f"The truth beside {', '.join(images)}; below each, a zoom and its error."
    sheet = _Sheet(len(images) + 1, 3, alt)
    for number, (title, whole) in enumerate([("truth", reference), *shown.items()]):
        score = scores[title] if number else ""
        image, axes = _cut(whole, crop), sheet.panel(number, 0, f"{title}\n{score}")
        grey = _draw(axes, image, limits)
        _draw(sheet.panel(number, 1), _cut(image, (top, left, side)), limits)
        if number:
            error = np.abs(_cut(scored[title], crop) - visible)
            heat = _draw(sheet.panel(number, 2), error, (0, error_limit * peak), "magma")
        else:
            axes.add_patch(Rectangle((left, top), side, side, fill=False, color=COLOURS[4]))
    sheet.bar(grey, "intensity", 0, 2)
    sheet.bar(heat, "absolute error", 2, 1)
    return sheet.picture


def show_kspace(kspace: ArrayInput, image: ArrayInput, title: str) -> Picture:
    """K-space on a logarithmic scale, beside an image made from it."""
    magnitude = np.log10(np.abs(as_array(kspace, "k-space")) + 1e-9)
    axes = {"title": "k-space", "xlabel": "cycles per pixel", "ylabel": "cycles per pixel"}
    look = {"vmin": -3, "vmax": 1, "extent": (-0.5, 0.5, 0.5, -0.5)}
    ticks = {"xticks": [-0.5, 0, 0.5], "yticks": [-0.5, 0, 0.5]}
    return _data_beside_image(magnitude, "log₁₀ magnitude", axes | ticks, look, image, title)


def show_sinogram(
    sinogram: ArrayInput, image: ArrayInput, title: str, label: str = "counts"
) -> Picture:
    """A sinogram in the default geometry, beside an image."""
    axes = {"title": "sinogram", "xlabel": "angle (degrees)", "ylabel": "offset"}
    look = {"vmin": 0, "extent": (-90, 90, 0.49, -0.49)}
    ticks = {"xticks": [-90, 0, 90], "yticks": [-0.4, 0, 0.4]}
    return _data_beside_image(sinogram, label, axes | ticks, look, image, title)


def show_filters(banks: Mapping[str, ArrayInput]) -> Picture:
    """Each bank of (filters, size, size) as a mosaic, with every filter scaled to ±1."""
    sheet = _Sheet(len(banks), 1, f"Mosaics of filters: {', '.join(banks)}.", 3.5)
    for number, (title, bank) in enumerate(banks.items()):
        drawn = _draw_filters(sheet.panel(number, 0, title), bank)
    sheet.bar(drawn, "relative weight", 0, 1)
    return sheet.picture


def show_with_filters(image: ArrayInput, title: str, bank: ArrayInput, bank_title: str) -> Picture:
    """A bank of filters beside the image that it made."""
    picture = Picture(8.6, 3.6, f"{bank_title}, beside the image: {title}.", fixed=True)
    filters = _draw_filters(_panel(picture, 0.1, 0.4, 3.1, bank_title), bank)
    _bar(picture, filters, "relative weight", 3.3, 0.4, 3.1)
    drawn = _draw(_panel(picture, 4.5, 0.4, 3.1, title), _displayable(image), (0, 1))
    _bar(picture, drawn, "intensity", 7.7, 0.4, 3.1)
    return picture


def show_iterate(image: ArrayInput, truth: ArrayInput, quality: list[float], at: int) -> Picture:
    """Iterate number ``at``, its error, and its place on the curve of PSNRs."""
    picture = Picture(11.2, 3.4, f"Iterate {at}, its error, and PSNR by iteration.", fixed=True)
    shown, title = _displayable(image), f"iteration {at}, {quality[at - 1]:.1f} dB"
    grey = _draw(_panel(picture, 0.05, 0.35, 2.5, title), shown, (0, 1))
    _bar(picture, grey, "intensity", 2.62, 0.35, 2.5)
    error = np.abs(shown - _displayable(truth))
    heat = _draw(_panel(picture, 3.6, 0.35, 2.5, "error"), error, (0, 0.2), "magma")
    _bar(picture, heat, "absolute error", 6.17, 0.35, 2.5)
    curve = tidy(picture.place(7.8, 0.35, 3.2, 2.5))
    curve.plot(range(1, len(quality) + 1), quality, linewidth=2)
    curve.plot(at, quality[at - 1], "o", markersize=9)
    curve.xaxis.set_label_coords(0.5, -0.12)
    curve.yaxis.set_label_coords(-0.16, 0.5)
    curve.locator_params(nbins=4)
    curve.set(xlabel="iteration", ylabel="PSNR (dB)")
    return picture


class _Sheet:
    """Columns of ``rows`` square panels under a title. Many columns wrap, as lines of text do."""

    def __init__(
        self, count: int, rows: int, alt: str, panel: float = PANEL, max_columns: int = 5
    ) -> None:
        self.bands = -(-count // max_columns)
        self.columns = -(-count // self.bands)
        self.side = min(panel, WIDEST / self.columns)
        self.band = TITLE + rows * (self.side + GAP) + GAP
        self.right = GAP + self.columns * (self.side + GAP)
        self.picture = Picture(self.right + BAR, self.bands * self.band + GAP, alt, fixed=True)

    def panel(self, number: int, row: int, title: str = "") -> Any:
        band, column = divmod(number, self.columns)
        left = GAP + column * (self.side + GAP)
        return _panel(self.picture, left, self._top(band, row), self.side, title)

    def bar(self, drawn: Any, label: str, row: int, rows: int) -> None:
        for band in range(self.bands):
            height = rows * (self.side + GAP) - GAP
            _bar(self.picture, drawn, label, self.right + GAP, self._top(band, row), height)

    def _top(self, band: int, row: int) -> float:
        return band * self.band + TITLE + row * (self.side + GAP)


def _data_beside_image(
    data: ArrayInput,
    label: str,
    labels: dict[str, Any],
    look: dict[str, Any],
    image: ArrayInput,
    title: str,
) -> Picture:
    picture = Picture(8.4, 3.65, f"The {labels['title']}, beside an image: {title}.", fixed=True)
    left = picture.place(0.8, 0.35, 2.7, 2.7)
    drawn = left.imshow(as_array(data, "data"), cmap="magma", aspect="auto", **look)
    left.set(**labels)
    left.set_title(labels["title"], fontsize=11, y=1)
    # Fixed positions save Matplotlib from measuring the ticks' labels at each redraw.
    left.xaxis.set_label_coords(0.5, -0.11)
    left.yaxis.set_label_coords(-0.19, 0.5)
    _bar(picture, drawn, label, 3.6, 0.35, 2.7)
    drawn = _draw(_panel(picture, 4.7, 0.35, 2.7, title), _displayable(image), (0, 1))
    _bar(picture, drawn, "intensity", 7.5, 0.35, 2.7)
    return picture


def _panel(picture: Picture, left: float, top: float, side: float, title: str) -> Any:
    axes = picture.place(left, top, side, side)
    axes.set_axis_off()
    axes.set_title(title, fontsize=11, parse_math=False, y=1)
    return axes


def _bar(picture: Picture, drawn: Any, label: str, left: float, top: float, height: float) -> None:
    """A colour bar without axes of its own, which are slow to make at each move of a slider."""
    inches, bottom = picture.dpi_scale_trans, picture.get_figheight() - top - height + 0.08
    box = Bbox.from_bounds(left, bottom, 0.12, height - 0.16)
    colours = BboxImage(TransformedBbox(box, inches), cmap=drawn.get_cmap(), origin="lower")
    colours.set_data(np.linspace(0, 1, 256)[:, None])
    picture.add_artist(colours)
    picture.add_artist(
        Rectangle(
            (box.x0, box.y0), box.width, box.height, fill=False, linewidth=0.8, transform=inches
        )
    )
    low, high = drawn.get_clim()
    ticks = np.linspace(low, high, 3)
    if not 0.01 <= (largest := np.abs(ticks).max() or 1) < 1000:  # Longer numbers would not fit.
        power = int(np.floor(np.log10(largest)))
        ticks, label = ticks / 10.0**power, rf"{label} ($\times 10^{{{power}}}$)"
    numbers = [f"{x:.3g}".replace("-", "−") for x in ticks]
    style: dict[str, Any] = {"transform": inches, "va": "center"}
    for number, up in zip(numbers, np.linspace(box.y0, box.y1, 3), strict=True):
        picture.text(box.x1 + 0.05, up, number, **style)
    beside = box.x1 + 0.12 + 0.08 * max(map(len, numbers))
    picture.text(beside, box.y0 + box.height / 2, label, rotation=90, **style)


def _draw(axes: Any, image: Array, limits: tuple[float, float], colours: Any = "gray") -> Any:
    return axes.imshow(image, colours, vmin=limits[0], vmax=limits[1], interpolation_stage="data")


def _draw_filters(axes: Any, bank: ArrayInput) -> Any:
    filters = as_array(bank, "filter bank", (3,))
    filters /= np.abs(filters).max(axis=(1, 2), keepdims=True)
    enlarged = np.kron(filters, np.ones((1, 4, 4)))
    tiles = np.pad(enlarged, ((0, 0), (1, 1), (1, 1)), constant_values=np.nan)
    across = round(len(tiles) ** 0.5)
    mosaic = np.block([list(tiles[at : at + across]) for at in range(0, len(tiles), across)])
    return _draw(axes, mosaic, (-1, 1), colormaps["RdBu_r"].with_extremes(bad="0.25"))


def _cut(image: Array, window: Window | None) -> Array:
    top, left, side = window or (0, 0, max(image.shape))
    return image[top : top + side, left : left + side]


def _displayable(image: ArrayInput) -> Array:
    array = as_array(image, "image")
    return np.abs(array) if np.iscomplexobj(array) else array


def as_stack(images: Any, name: str) -> Array:
    """A stack (count, rows, cols), from an array or from a list of images or results."""
    if isinstance(images, list | tuple):
        images = [getattr(each, "image", each) for each in images]
    return as_array(images, name, (3,))


def show_volume(volume: Any, spacing: Sequence[float] = (1, 1, 1)) -> None:
    """Show a stack (slices, rows, cols), or a list of results, with a slider for each plane.

    ``spacing`` is the distance between slices, between rows and between columns.
    """
    from recon_kit.viz.widgets import explore

    values = as_stack(volume, "volume")
    if np.shape(spacing) != (3,):
        raise ValueError(f"spacing must be three numbers, not {spacing!r}.")
    steps = [check_number(each, "spacing", positive=True) for each in spacing]
    sliders: Any = {axis: (range(n), n // 2) for axis, n in zip(AXES, values.shape, strict=True)}
    explore(partial(_picture, values, steps), **sliders)


def preview_of(scan: Scan, result: Any, volume: Array) -> Picture:
    """One slice's data, image and residual, each on its own scale. Below, the volume's planes."""
    geometry, rows = scan.layout.geometry, 2 if len(volume) > 2 else 1
    picture = Picture(14, 3.8 * rows, "A slice's data, image and residual.")
    (data, image, residual), *planes = picture.subplots(rows, 3, squeeze=False)
    _draw_scaled(data, "data", scan.data_picture(), scan.shape)
    _draw_scaled(image, f"image, by {result.method}", result.image, result.image.shape)
    title = f"residual, misfit {result.misfit:.3g}"
    _draw_scaled(residual, title, result.residual, scan.shape, may_be_signed=True)
    if directions := geometry.directions():
        down, across, _ = directions
        edges = {OPPOSITE[down]: (0.5, 0.95), down: (0.5, 0.05)}
        edges |= {OPPOSITE[across]: (0.05, 0.5), across: (0.95, 0.5)}
        style = {"color": "gold", "backgroundcolor": "black", "ha": "center", "va": "center"}
        for letter, place in edges.items():
            image.text(*place, letter, transform=image.transAxes, weight="bold", **style)
    if planes:
        sizes = geometry.spacing or (1, 1)  # Without a slice distance, voxels are cubes.
        _draw_planes(planes[0], volume, (sizes[-1], *sizes[:2]), [n // 2 for n in volume.shape])
    return picture


def _draw_scaled(
    panel: Any, title: str, values: Array, image_shape: Sequence[int], may_be_signed: bool = False
) -> None:
    values = np.abs(values) if np.iscomplexobj(values) else values
    top = max(np.percentile(np.abs(values), 99.8), 1e-30)
    low, colours = (-top, "RdBu_r") if may_be_signed and values.min() < 0 else (0, "gray")
    aspect = "equal" if values.shape == image_shape else "auto"
    drawn = panel.imshow(values, colours, vmin=low, vmax=top, aspect=aspect)
    panel.set(title=title, xticks=[], yticks=[])
    panel.figure.colorbar(drawn, ax=panel, shrink=0.8)


def _draw_planes(
    panels: Sequence[Any], volume: Array, spacing: Sequence[float], voxel: Sequence[int]
) -> None:
    """Draw the three planes through ``voxel`` on one scale. The first slice is at the bottom."""
    # A sample sets the scale, so that a large volume is not copied.
    top = np.percentile(np.abs(volume[:, ::4, ::4]), 99.9) or np.abs(volume[voxel[0]]).max() or 1
    for axis, panel in enumerate(panels):
        up, across = (other for other in range(3) if other != axis)
        style = {"aspect": spacing[up] / spacing[across], "origin": "lower" if axis else "upper"}
        plane = volume.take(voxel[axis], axis)
        plane = np.abs(plane) if np.iscomplexobj(plane) else plane
        drawn = panel.imshow(plane, "gray", vmin=0, vmax=top, **style)
        panel.set(title=f"{AXES[axis]} {voxel[axis]}", xticks=[], yticks=[])
        panel.set(xlabel=f"{AXES[across]}s", ylabel=f"{AXES[up]}s")
    panel.figure.colorbar(drawn, ax=panels[-1], shrink=0.8)


def _picture(volume: Array, spacing: Sequence[float], **voxel: int) -> Picture:
    picture = Picture(10.5, 3.6, "A volume in three planes.")
    _draw_planes(picture.subplots(1, 3), volume, spacing, [voxel[axis] for axis in AXES])
    return picture
