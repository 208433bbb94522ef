"""Image files that a library decodes: NIfTI, PNG, TIFF, JPEG and BMP."""

import io
from typing import IO, Any

import numpy as np
from PIL import Image, ImageOps, ImageSequence, UnidentifiedImageError

from recon_kit.arrays import MAX_SIDE, Array
from recon_kit.io.contents import (
    LPS_TO_RAS,
    Contents,
    Geometry,
    Layout,
    check_claim,
    from_lps,
    warn,
)

SCANNER_CODE = 1
TEMPLATE_CODES = (3, 4, 5)  # Talairach, MNI and any other

LUMA = np.array([0.299, 0.587, 0.114])
TIFF_STARTS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
PICTURE_STARTS = (b"\x89PNG", b"\xff\xd8\xff", *TIFF_STARTS)
BITS_PER_SAMPLE = 258  # a TIFF tag


def is_nifti(start: bytes) -> bool:
    return start[344:348] == b"n+1\0" or start[4:8] == b"n+2\0"


def read_nifti(source: Any) -> Contents:
    """Voxel (i, j, k) is row i and column j of slice k."""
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
    axes, geometry = ("rows", "cols", "slices", "frames", "echoes"), _nifti_geometry(image, order)
    return Contents(voxels, "NIfTI", axes, geometry=geometry, header=image.header)


def _nifti_geometry(image: Any, order: list[int]) -> Geometry:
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


def read_picture(source: IO[bytes]) -> Contents:
    is_tiff = source.read(4) in TIFF_STARTS
    try:
        picture: Any = Image.open(source, formats=["PNG", "TIFF", "JPEG", "BMP"])
    except Image.DecompressionBombError:
        raise ValueError(f"it is too large; the limit is {MAX_SIDE} a side.") from None
    except UnidentifiedImageError:
        if is_tiff:
            return _read_deep_tiff(source)
        raise ValueError("its header is truncated or damaged.") from None
    if is_tiff and picture.mode in ("RGB", "RGBA") and picture.tag_v2[BITS_PER_SAMPLE][0] > 8:
        return _read_deep_tiff(source)
    check_claim((picture.n_frames if is_tiff else 1, *picture.size[::-1]))
    if is_tiff:
        pages = [_values(page) for page in ImageSequence.Iterator(picture)]
    elif picture.format == "PNG" and picture.mode in ("RGB", "RGBA"):
        pages = [_deep_png(source, picture)]
    else:
        pages = [_values(ImageOps.exif_transpose(picture) if picture.format == "JPEG" else picture)]
    return _stack(pages, picture.format)


def collapse_colour(colours: Array) -> Array:
    """The grey values of (..., 3) colours in [0, 1]."""
    if np.ptp(colours, axis=-1).max() > 0.05:  # more than JPEG's rounding of a grey picture
        warn("Colour was collapsed to grey. A false-colour map does not give back its values.")
    return colours @ LUMA


def _values(picture: Image.Image) -> Array:
    check_claim(picture.size[::-1])
    if picture.mode.startswith("I;16"):
        return np.asarray(picture) / 65535
    if picture.mode in ("I", "F"):
        return np.array(picture)
    return collapse_colour(np.asarray(picture.convert("RGBA"))[..., :3] / 255)


def _deep_png(source: IO[bytes], picture: Any) -> Array:
    """Pillow keeps only the high byte of 16-bit colour, so it is asked again for the low one."""
    layout = picture.tile[0][3]
    if not layout.endswith(";16B"):
        return _values(picture)
    high = np.asarray(picture)[..., :3]
    again: Any = Image.open(source)
    is_grey = layout.startswith("LA")
    again.tile = [again.tile[0]._replace(args="RGBA" if is_grey else f"{layout[:-1]}L")]
    low = np.asarray(again)[..., slice(1, 2) if is_grey else slice(3)]
    return collapse_colour((256.0 * high + low) / 65535)


def _read_deep_tiff(source: IO[bytes]) -> Contents:
    """Read what Pillow cannot: float64, complex values and 16-bit colour."""
    import tifffile

    source.seek(0)
    pages = []
    with tifffile.TiffFile(source, name="picture.tif") as file:
        for number in range(len(file.pages)):
            page: Any = file.pages[number]
            check_claim((len(file.pages), *page.shape))
            values = page.asarray()
            values = values / 65535 if values.dtype.kind == "u" and values.itemsize == 2 else values
            if "S" in page.axes:
                values = np.moveaxis(values, page.axes.index("S"), -1)
                is_grey = values.shape[-1] < 3
                values = values[..., 0] if is_grey else collapse_colour(values[..., :3])
            pages.append(values)
    return _stack(pages, "TIFF")


def _stack(pages: list[Array], format: str) -> Contents:
    if len({page.shape for page in pages}) != 1:
        raise ValueError("it has no pages, or pages of different sizes. Save one on its own.")
    return Contents(np.stack(pages), format, ("slices", "rows", "cols"))


def write_picture(stream: Any, image: Array, suffix: str) -> None:
    if np.iscomplexobj(image):
        warn(f"{suffix} holds only the magnitude. To keep the phase, use .npy, .nii, .mat or .cfl.")
        image = np.abs(image)
    if suffix == ".png":
        top = float(image.max())
        levels = image.squeeze(0) if image.ndim == 3 else image
        levels = levels.clip(0) / (1 if 0.5 < top <= 1 or top <= 0 else top)
        Image.fromarray(np.rint(65535 * levels).astype(np.uint16)).save(stream, "PNG")
    else:
        import tifffile

        tifffile.imwrite(stream, image, photometric="minisblack")
