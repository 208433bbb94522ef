"""Where an image's voxels lie in the patient. Every reader and writer uses this description."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from recon_kit.arrays import Array
from recon_kit.io.warning import warn

LPS_TO_RAS = np.array([[-1], [-1], [1]])  # DICOM's x and y point left and back, unlike NIfTI's.


class Geometry(NamedTuple):
    """The voxel size and the position, as far as a file gives them. By default, neither."""

    spacing: tuple[float, ...] = ()  # in mm: between rows, columns and, if known, slices
    affine: Array | None = None  # from (row, col, slice, 1) to mm, as in NIfTI
    scanner_signs: Array | None = None  # Interfile only: from the scanner's axes to the patient's
    is_assumed: bool = False  # The patient's position was not given, and is taken as STIR does.
    is_scanner: bool = False  # The slices are the planes of an Interfile sinogram.
    template: Array | None = None  # NIfTI only: a second affine, into a template such as MNI's

    def moved(self, top: float, left: float, pixel: float | None = None) -> "Geometry":
        """The grid that starts at pixel (top, left), counted in pixels of the new size, if any."""
        spacing = self.spacing if pixel is None else (pixel, pixel, *self.spacing[2:])
        if self.affine is None:
            return self._replace(spacing=spacing)
        affine = self.affine.copy()
        affine[:, :2] *= np.divide(spacing[:2], self.spacing[:2])
        affine[:, 3] = affine @ [top, left, 0, 1]
        return self._replace(spacing=spacing, affine=affine)

    def directions(self) -> tuple[str, ...] | None:
        """Where the rows, columns and slices run to: each is one of R, L, A, P, S and I."""
        from nibabel import aff2axcodes

        return None if self.affine is None or self.is_assumed else aff2axcodes(self.affine)


def from_lps(down: Array, across: Array, through: Array, first: Array) -> Geometry:
    """From the steps between rows, columns and slices, and the first voxel, in DICOM's axes."""
    columns = np.column_stack([down, across, through, first]) * LPS_TO_RAS
    spacing = tuple(np.linalg.norm(columns[:, :3], axis=0).tolist())
    if not np.isfinite(columns).all() or np.linalg.matrix_rank(columns[:, :3]) < 3:
        return Geometry()
    return Geometry(spacing, np.vstack([columns, [0, 0, 0, 1]]))


def slice_step(positions: Array) -> Array:
    """The usual step between neighbouring slices, whose positions are (slices, 3)."""
    steps = np.diff(positions, axis=0)
    lengths = np.linalg.norm(steps, axis=1)
    usual = np.argsort(lengths)[(len(steps) - 1) // 2]
    if np.linalg.norm(steps - steps[usual], axis=1).max() > 0.05 * lengths[usual] + 0.02:
        warn(
            f"The slices are not evenly spaced along one line, but {lengths.min():.4g} to"
            f" {lengths.max():.4g} mm apart. Are some missing? A NIfTI file will put them"
            f" {lengths[usual]:.4g} mm apart, and so misplace those after a gap."
        )
        return steps[usual]
    return steps.mean(0)


def voxel_mapping(source: Geometry, target: Geometry) -> Array | None:
    """The 4×4 matrix from the target's voxels to the source's, if both have a position."""
    if source.template is not None and target.template is not None:
        return np.linalg.solve(source.template, target.template)
    if source.affine is None or target.affine is None:
        return None
    signs = np.ones(4)
    if source.scanner_signs is not None and target.scanner_signs is not None:
        signs[:3] = source.scanner_signs * target.scanner_signs  # They share the scanner's axes.
    return np.linalg.solve(source.affine, signs[:, None] * target.affine)


def resampled(
    volume: Array, source: Geometry, target: Geometry, shape: tuple[int, ...], name: str
) -> Array:
    """A (slices, rows, cols) ``volume`` on the target's grid, which has ``shape``; 0 outside it."""
    volume, grid = np.moveaxis(volume, 0, -1), np.roll(shape, -1)
    sides, mapping = np.array(volume.shape), voxel_mapping(source, target)
    if mapping is None:
        mapping = _centred_mapping(source, target, sides, grid, name)
    elif target.is_scanner and source.scanner_signs is not None:
        # STIR counts an image's axial offset from its middle plane to the middle of the scanner.
        mapping[2, 3] += (sides[2] - 1) / 2 - mapping[2, 2] * (grid[2] - 1) / 2
    elif (source.template is None) != (target.template is None):
        warn(
            f"The sform of the {name if target.template is None else 'scan'} places it in a"
            " template, and the other file has no such position. The scanner's qform is used where"
            f" there is one. Check that the {name} is registered to this scan."
        )
    if sides[2] == 1:  # A single slice serves for all slices.
        mapping[2] = 0
    # Smoothing keeps fine detail from aliasing on a coarser grid.
    coarser = np.linalg.norm(mapping[:3, :3], axis=1)
    smooth = ndimage.gaussian_filter(volume, np.sqrt((coarser**2 - 1).clip(0) / 6), mode="nearest")
    result, missed = np.empty(shape, volume.dtype), []
    rows, cols = np.indices(shape[1:])
    for number in range(shape[0]):
        places = np.tensordot(mapping[:3], np.broadcast_arrays(rows, cols, number, 1), 1)
        inside = (np.abs(places.T - (sides - 1) / 2) < sides / 2 + 1e-3).T.all(0)
        result[number] = inside * ndimage.map_coordinates(smooth, places, order=1, mode="nearest")
        missed.append(not inside[shape[1] // 2, shape[2] // 2])
    if any(missed):
        message = (
            f"The {name} does not reach the centre of {sum(missed)} of the scan's {shape[0]}"
            " slices, and is 0 where it ends. Check that it is registered to this scan."
        )
        if volume.any() and not result.any():
            raise ValueError(message)
        warn(message)
    return result


def _centred_mapping(
    source: Geometry, target: Geometry, sides: Array, grid: Array, name: str
) -> Array:
    """Without two positions, the best guess is that both images share their axes and centre."""
    if sides[2] not in (1, grid[2], 2 * grid[2] - 1):  # STIR adds a plane between every two rings.
        raise ValueError(f"The {name} has {sides[2]} slices, but the data has {grid[2]}.")
    steps = np.array([1, 1, 1.0 + (sides[2] > grid[2])])
    if source.spacing and target.spacing:
        steps[:2] = np.divide(target.spacing[:2], source.spacing[:2])
    elif (sides != grid)[:2].any():
        raise ValueError(
            f"The {name} is {sides[0]}×{sides[1]} and the image {grid[0]}×{grid[1]}, and one of"
            " them has no pixel size. Resample it to the image's size."
        )
    if source.affine is not None or target.affine is not None:
        warn(
            f"The {name if source.affine is None else 'scan'} does not say where it lies in the"
            f" patient, so the {name} is assumed to have the image's orientation and centre."
        )
    mapping = np.diag([*steps, 1])
    mapping[:3, 3] = (sides - 1) / 2 - steps * (grid - 1) / 2
    return mapping
