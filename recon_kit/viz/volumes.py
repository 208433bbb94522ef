"""A volume, seen in three planes through one voxel."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from recon_kit.arrays import Array, as_array, check_number
from recon_kit.viz.picture import Picture

AXES = ("slice", "row", "column")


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


def draw_planes(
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
    panel.figure.colorbar(drawn, ax=panels, shrink=0.8)


def _picture(volume: Array, spacing: Sequence[float], **voxel: int) -> Picture:
    picture = Picture(10.5, 3.6, "A volume in three planes.")
    draw_planes(picture.subplots(1, 3), volume, spacing, [voxel[axis] for axis in AXES])
    return picture
