"""Read one image from a picture, DICOM or NumPy file."""

import gzip
import io
import os
import warnings
from pathlib import Path

import numpy as np

from recon_kit.arrays import Array, as_array, check_shape

LUMA = np.array([0.299, 0.587, 0.114])


def load_image(path: str | os.PathLike[str]) -> Array:
    """Read a 2-D float32 image from PNG, TIFF, JPEG, BMP, DICOM or ``.npy``.

    The contents decide the format, and the file may be gzipped. 8-bit and 16-bit pictures are
    scaled to [0, 1]. DICOM, ``.npy`` and floating-point TIFF keep their units, and a complex
    ``.npy`` stays complex.
    """
    file = Path(path)
    content = file.read_bytes()
    try:
        return as_array(_decode(content), "image")
    except Exception as error:  # each decoder has its own exceptions for a damaged file
        raise ValueError(f"Cannot read {file} as an image: {error}") from error


def _decode(content: bytes) -> Array:
    if content.startswith(b"\x1f\x8b"):
        content = gzip.decompress(content)
    if not content:
        raise ValueError("the file is empty.")
    if content.startswith(b"\x93NUMPY"):
        return np.load(io.BytesIO(content), allow_pickle=False)
    if content[128:132] == b"DICM":
        return _decode_dicom(content)
    return _decode_picture(content)


def _decode_dicom(content: bytes) -> Array:
    import pydicom
    from pydicom.pixels import apply_modality_lut

    dataset = pydicom.dcmread(io.BytesIO(content))
    check_shape((dataset.Rows, dataset.Columns))
    pixels = dataset.pixel_array
    if dataset.PhotometricInterpretation == "MONOCHROME1":  # stored with white as the least value
        top = -1 if dataset.PixelRepresentation else 2**dataset.BitsStored - 1
        pixels = top - pixels.astype(np.int64)
    return apply_modality_lut(pixels, dataset)


def _decode_picture(content: bytes) -> Array:
    from PIL import Image, UnidentifiedImageError

    try:
        picture = Image.open(io.BytesIO(content), formats=["PNG", "TIFF", "JPEG", "BMP"])
    except UnidentifiedImageError:
        raise ValueError("it is not a PNG, TIFF, JPEG, BMP, DICOM or .npy file.") from None
    check_shape(picture.size[::-1])
    if picture.format == "TIFF" and getattr(picture, "n_frames", 1) > 1:
        raise ValueError("it holds several pages. Save the slice that you want on its own.")
    if picture.mode.startswith("I;16"):
        return np.asarray(picture) / 65535
    if picture.mode in ("I", "F"):
        return np.asarray(picture)
    colours = np.asarray(picture.convert("RGBA"))[..., :3] / 255
    if np.ptp(colours, axis=-1).max() > 0.05:  # more than JPEG's rounding of a grey picture
        warnings.warn(
            "Colour was collapsed to grey. A false-colour map does not give back its values.",
            stacklevel=4,
        )
    return colours @ LUMA
