"""A volume, seen in three planes through one voxel, and the preview of a file's reconstruction."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from recon_kit.arrays import Array, as_array, check_number
from recon_kit.physics.scan import Scan
from recon_kit.viz.picture import Picture

AXES = ("slice", "row", "column")
OPPOSITE = dict(zip("RLAPSI", "LRPAIS", strict=True))


def show_volume(volume: Any, spacing: Sequence[float] = (1, 1, 1)) -> None:
    """Show a stack (slices, rows, cols), or a list of results, with a slider for each plane.

    ``spacing`` is the distance between slices, between rows and between columns.
    """
    from recon_kit.viz.widgets import explore

    if isinstance(volume, list | tuple):
        volume = [getattr(each, "image", each) for each in volume]
    values = as_array(volume, "volume", (3,))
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
