"""NIfTI-1 and NIfTI-2. Voxel (i, j, k) is row i and column j of slice k."""

import io
from typing import Any

import numpy as np

from recon_kit.arrays import Array
from recon_kit.io.contents import Contents, check_claim
from recon_kit.io.pictures import collapse_colour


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
    planes = voxels.reshape(*_plane(image.shape), -1, order="F")
    unit = {1: 1000, 3: 0.001}.get(int(image.header["xyzt_units"]) % 8, 1)  # metres, or microns
    sizes = sorted(
        zip(image.shape[:3], image.header.get_zooms(), strict=False), key=lambda s: s[0] == 1
    )
    spacing = tuple(unit * float(size) for _, size in sizes)
    axes = ("rows", "cols", "slices")
    return Contents(planes, "NIfTI", axes, header=image.header, spacing=spacing)


def nifti_bytes(slices: Array, original: Contents | None) -> bytes:
    """The file for (slices, rows, cols), with the geometry or the spacing of an ``original``."""
    import nibabel

    voxels = np.moveaxis(slices, 0, -1)
    if original is None or (original.header is None and original.affine is None):
        spacing = (original and original.spacing) or ()
        is_volume = len(slices) > 1 or len(spacing) > 2
        plain = nibabel.Nifti1Image(voxels if is_volume else voxels[..., 0], None)
        if spacing:
            plain.header.set_zooms((*spacing, 1)[: plain.ndim])
            plain.header.set_xyzt_units("mm")
        return plain.to_bytes()
    header = original.header
    if (slices if header is None else voxels).shape != original.array.shape:
        raise ValueError(
            f"The image has {len(slices)} slices of {slices.shape[1:]}, so the geometry of a"
            f" {original.array.shape} volume does not fit it."
        )
    if header is None:
        image = nibabel.Nifti1Image(voxels, original.affine)
        image.header.set_xyzt_units("mm")
    else:
        version = nibabel.Nifti2Image if header["sizeof_hdr"] > 348 else nibabel.Nifti1Image
        image = version(voxels.reshape(header.get_data_shape(), order="F"), None, header)
        image.set_data_dtype(voxels.dtype)
    return image.to_bytes()


def _plane(shape: tuple[int, ...]) -> tuple[int, ...]:
    """A single slice may be stored as (1, j, k) or (i, 1, k)."""
    sides = [side for side in shape[:3] if side > 1]
    return tuple(sides if len(sides) == 2 else (*shape, 1)[:2])
