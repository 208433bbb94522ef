"""PNG, TIFF, JPEG and BMP."""

from typing import IO, Any

import numpy as np
from PIL import Image, ImageOps, ImageSequence, UnidentifiedImageError

from recon_kit.arrays import MAX_SIDE, Array
from recon_kit.io.contents import Contents, check_claim
from recon_kit.io.warning import warn

LUMA = np.array([0.299, 0.587, 0.114])
TIFF_STARTS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
STARTS = (b"\x89PNG", b"\xff\xd8\xff", *TIFF_STARTS)
BITS_PER_SAMPLE = 258  # a TIFF tag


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
                values = (
                    values[..., 0] if values.shape[-1] < 3 else collapse_colour(values[..., :3])
                )
            pages.append(values)
    return _stack(pages, "TIFF")


def _stack(pages: list[Array], format: str) -> Contents:
    if len({page.shape for page in pages}) != 1:
        raise ValueError("it has no pages, or pages of different sizes. Save one on its own.")
    return Contents(np.stack(pages), format, ("slices", "rows", "cols"))
