"""DICOM: one file, with one frame or many, or a folder of them."""

from collections.abc import Iterable
from typing import IO, Any, NamedTuple

import numpy as np

from recon_kit.arrays import Array
from recon_kit.io.contents import Contents, check_claim
from recon_kit.io.pictures import collapse_colour

PIXEL_TAGS = ("PixelData", "FloatPixelData", "DoubleFloatPixelData")


class Frame(NamedTuple):
    pixels: Array
    number: int
    position: Any
    orientation: Any
    spacing: Any
    thickness: Any


def is_dicom(start: bytes) -> bool:
    """Old files lack the preamble, and begin with a low tag of group 2 or 8."""
    return start[128:132] == b"DICM" or (start[:2] in (b"\2\0", b"\x08\0") and start[3:4] == b"\0")


def read_dicom(sources: Iterable[IO[bytes]], series: str | None = None) -> Contents:
    """The frames of one series, rescaled and in spatial order."""
    import pydicom

    groups: dict[Any, list[Any]] = {}
    for source in sources:
        dataset = pydicom.dcmread(source, force=True)
        if any(tag in dataset for tag in PIXEL_TAGS):
            groups.setdefault(dataset.get("SeriesInstanceUID"), []).append(dataset)
        elif "Rows" in dataset:
            raise ValueError(f"{getattr(source, 'name', 'it')} is truncated before its pixels.")
    if not groups:
        raise ValueError("it holds no DICOM image, or is truncated.")
    datasets = _one_series(list(groups.values()), series)
    sizes = {(each.Rows, each.Columns) for each in datasets}
    if len(sizes) > 1:
        raise ValueError(f"its slices have different sizes: {sorted(sizes)}. Open one file.")
    check_claim((sum(map(_frame_count, datasets)), *sizes.pop()))
    frames = sorted((frame for each in datasets for frame in _frames(each)), key=lambda f: f.number)
    affine = None
    if all(frame.position is not None and frame.orientation is not None for frame in frames):
        across, down = np.reshape(np.array(frames[0].orientation, float), (2, 3))
        normal = np.cross(across, down)
        frames.sort(key=lambda frame: round(float(normal @ np.array(frame.position, float)), 3))
        affine = _affine(frames, down, across, normal)
    volume = np.stack([frame.pixels for frame in frames])
    return Contents(volume, "DICOM", ("slices", "rows", "cols"), "image", affine=affine)


def _one_series(groups: list[list[Any]], wanted: str | None) -> list[Any]:
    if len(groups) == 1:
        return groups[0]
    named = {str(number): group for number, group in enumerate(groups, start=1)}
    if str(wanted) not in named:
        listed = ", ".join(
            f"{name} ({group[0].get('SeriesDescription', '')!r}, {len(group)} files)"
            for name, group in named.items()
        )
        raise ValueError(
            f"it holds several series: {listed}. Name one with variable= (--variable)."
        )
    return named[str(wanted)]


def _frame_count(dataset: Any) -> int:
    return int(dataset.get("NumberOfFrames") or 1)


def _frames(dataset: Any) -> Iterable[Frame]:
    from pydicom.pixels import apply_color_lut, apply_modality_lut

    for index, pixels in enumerate(_decoded(dataset)):
        style = dataset.PhotometricInterpretation
        if style == "PALETTE COLOR":
            pixels = apply_color_lut(pixels, dataset)
        if pixels.ndim == 3:
            top = np.iinfo(pixels.dtype).max
            pixels = top * collapse_colour(pixels[..., :3] / top)
        if style == "MONOCHROME1":  # stored with white as the least value
            top = -1 if dataset.PixelRepresentation else 2**dataset.BitsStored - 1
            pixels = top - pixels.astype(np.int64)
        rescale = _group(dataset, index, "PixelValueTransformationSequence")
        measures = _group(dataset, index, "PixelMeasuresSequence")
        yield Frame(
            apply_modality_lut(pixels, rescale).astype(np.float32),
            int(dataset.get("InstanceNumber") or 0),
            _group(dataset, index, "PlanePositionSequence").get("ImagePositionPatient"),
            _group(dataset, index, "PlaneOrientationSequence").get("ImageOrientationPatient"),
            measures.get("PixelSpacing") or (1, 1),
            measures.get("SliceThickness") or 1,
        )


def _group(dataset: Any, index: int, name: str) -> Any:
    """Where a frame's attribute is: in its own groups, the shared ones, or the top level."""
    own = dataset.get("PerFrameFunctionalGroupsSequence", [])[index : index + 1]
    for groups in (*own, *dataset.get("SharedFunctionalGroupsSequence", [])):
        if groups.get(name):
            return groups.get(name)[0]
    return dataset


def _decoded(dataset: Any) -> Array:
    from pydicom.uid import ExplicitVRLittleEndian, ImplicitVRLittleEndian

    if "TransferSyntaxUID" not in dataset.file_meta:
        implicit = dataset.original_encoding[0]
        syntax = ImplicitVRLittleEndian if implicit else ExplicitVRLittleEndian
        dataset.file_meta.TransferSyntaxUID = syntax
    syntax = dataset.file_meta.TransferSyntaxUID
    if "PixelData" in dataset and not syntax.is_compressed:
        shape = (_frame_count(dataset), dataset.Rows, dataset.Columns)
        check_claim(shape, dataset.BitsAllocated // 8, len(dataset.PixelData))
    try:
        pixels = dataset.pixel_array
    except RuntimeError:
        raise ValueError(
            f"no installed decoder reads its pixels ({syntax.name})."
            ' Run: pip install "pylibjpeg[all]"'
        ) from None
    return pixels if _frame_count(dataset) > 1 else pixels[None]


def _affine(frames: list[Frame], down: Array, across: Array, normal: Array) -> Array:
    first, last = (np.array(frames[at].position, float) for at in (0, -1))
    moves = not np.allclose(first, last)
    step = (last - first) / (len(frames) - 1) if moves else normal * float(frames[0].thickness)
    height, width = map(float, frames[0].spacing)
    columns = np.column_stack([down * height, across * width, step, first])
    # DICOM's x and y point left and back, and NIfTI's right and forward.
    return np.vstack([columns * [[-1], [-1], [1]], [0, 0, 0, 1]])
