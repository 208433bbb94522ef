"""NIfTI-1 and NIfTI-2. Voxel (i, j, k) is row i and column j of slice k."""

import io
from typing import Any

import numpy as np

from recon_kit.arrays import Array
from recon_kit.io.contents import Contents, Layout, check_claim
from recon_kit.io.geometry import LPS_TO_RAS, Geometry, from_lps
from recon_kit.io.pictures import collapse_colour
from recon_kit.io.warning import warn

SCANNER_CODE = 1
TEMPLATE_CODES = (3, 4, 5)  # Talairach, MNI and any other


def is_nifti(start: bytes) -> bool:
    return start[344:348] == b"n+1\0" or start[4:8] == b"n+2\0"


def read_nifti(source: Any) -> Contents:
    import nibabel

    version = nibabel.Nifti2Image if source.read(8)[4:] == b"n+2\0" else nibabel.Nifti1Image
    size = source.seek(0, io.SEEK_END)
    source.seek(0)
    image: Any = version.from_file_map({"image": nibabel.FileHolder(fileobj=source)}, mmap=False)
    check_claim(image.shape, image.get_data_dtype().itemsize, size - image.dataobj.offset)
    voxels = np.asarray(image.dataobj)
    if voxels.dtype.names:
        voxels = collapse_colour(np.stack([voxels[name] for name in "RGB"], -1) / 255)
    sides = (*image.shape, 1, 1, 1)[:4]
    # A single slice may be stored as (1, j, k) or (i, 1, k).
    order = sorted(range(3), key=lambda axis: sides[:3].count(1) == 1 == sides[axis])
    voxels = voxels.reshape(*sides, -1, order="F").transpose(*order, 3, 4)
    axes = ("rows", "cols", "slices", "frames", "echoes")
    return Contents(voxels, "NIfTI", axes, geometry=_geometry(image, order), header=image.header)


def _geometry(image: Any, order: list[int]) -> Geometry:
    header = image.header
    unit = {1: 1000, 3: 0.001}.get(int(header["xyzt_units"]) % 8, 1)  # metres, or micrometres

    def placed(affine: Array) -> Geometry:
        return from_lps(*(unit * LPS_TO_RAS * affine[:3, [*order, 3]]).T)

    # Programs that do not know the geometry write the identity, or pixels of size 1.
    if (header["sform_code"] or header["qform_code"]) and (image.affine != np.eye(4)).any():
        best = placed(image.affine)
        if header["sform_code"] not in TEMPLATE_CODES:
            return best
        own = placed(header.get_qform()) if header["qform_code"] == SCANNER_CODE else best
        return own._replace(template=best.affine)
    sizes = header.get_zooms()
    spacing = tuple(unit * float(sizes[axis]) for axis in order if axis < len(sizes))
    return Geometry(spacing if len(spacing) > 1 and spacing[:2] != (1, 1) else ())


def write_nifti(stream: Any, images: Array, layout: Layout | None) -> None:
    """``images`` is (echoes, frames, slices, rows, cols). Frames become the fourth dimension."""
    import nibabel

    geometry, voxels = layout.geometry if layout else Geometry(), images.transpose(3, 4, 2, 1, 0)
    if layout and geometry.is_assumed:
        warn(
            "The input does not say how the patient lay. As in STIR, the NIfTI file assumes head"
            " first and supine. If that is wrong, left and right may be swapped."
        )
    elif layout and geometry.affine is None:
        warn(
            "The input does not say where the image lies in the patient, so the NIfTI file has no"
            " orientation. A viewer may swap left and right."
        )
    if layout and (header := layout.header) is not None:
        version = nibabel.Nifti2Image if header["sizeof_hdr"] > 348 else nibabel.Nifti1Image
        image = version(voxels.reshape(header.get_data_shape(), order="F"), None, header)
        image.set_data_dtype(voxels.dtype)
    else:
        voxels = voxels.squeeze(tuple(axis for axis in (3, 4) if voxels.shape[axis] == 1))
        is_flat = voxels.shape[2:] == (1,) and len(geometry.spacing) < 3
        image = nibabel.Nifti1Image(voxels[..., 0] if is_flat else voxels, None)
        if geometry.spacing:
            image.header.set_zooms((*geometry.spacing, 1, 1, 1)[: image.ndim])
            image.header.set_xyzt_units("mm")
        if geometry.affine is not None:
            image.set_sform(geometry.affine, "scanner")
            image.set_qform(geometry.affine, "scanner")
        if layout and len(layout.times) == layout.shape[1] > 1:
            _set_time_step(image.header, layout.times)
    image.to_stream(stream)


def _set_time_step(header: Any, times: tuple[float, ...]) -> None:
    steps = np.diff(times)
    if steps.min() > 0 and np.allclose(steps, steps.mean(), rtol=0.02):
        header["pixdim"][4], header["toffset"] = steps.mean(), times[0]
        header.set_xyzt_units(header.get_xyzt_units()[0], "sec")
    else:
        warn(
            "NIfTI holds one time step, and these frames are not evenly spaced, so the file has"
            f" none. They are at {', '.join(f'{time:g}' for time in times)} s."
        )
