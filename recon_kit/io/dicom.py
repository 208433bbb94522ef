"""DICOM: one file, with one frame or many, or a folder of them."""

import re
import struct
from collections.abc import Iterable, Sequence
from contextlib import suppress
from itertools import chain
from operator import attrgetter
from typing import IO, Any

import numpy as np

from recon_kit.arrays import Array
from recon_kit.io.contents import (
    Choice,
    Contents,
    Geometry,
    check_claim,
    from_lps,
    grouped,
    one_of,
    slice_step,
    warn,
)
from recon_kit.io.image_files import collapse_colour

PIXEL_TAGS = ("PixelData", "FloatPixelData", "DoubleFloatPixelData")
# Pictures that differ in these tags show different things, and are never frames of one film.
PARTS = ("ImageType", "FrameType", "ComplexImageComponent")
# These tell a series' volumes apart.
LABELS = (
    *("EchoNumbers", "EchoTime", "EffectiveEchoTime"),
    *("TemporalPositionIdentifier", "TemporalPositionIndex", "DiffusionBValue"),
)
TIMES = (
    *("FrameReferenceTime", "TriggerTime"),
    *("NominalCardiacTriggerDelayTime", "FrameReferenceDateTime"),
)
# These put pictures of one place in order. The first that differs decides.
ORDER = (*LABELS, "NominalPercentageOfCardiacPhase", *TIMES, "AcquisitionNumber", "InstanceNumber")
QUANTITIES = ("PT", "CT", "NM", "RTDOSE")  # modalities


class Frame:
    """One picture of a file, not yet decoded."""

    def __init__(self, dataset: Any, at: int) -> None:
        own = dataset.get("PerFrameFunctionalGroupsSequence", [])[at : at + 1]
        groups = [*own, *dataset.get("SharedFunctionalGroupsSequence", [])]
        public = [each for each in chain(*groups) if each.VR == "SQ" and not each.is_private]
        self.holders = [*(item for each in public for item in each.value[:1]), *groups, dataset]
        self.dataset, self.at = dataset, at
        position, cosines = self.get("ImagePositionPatient"), self.get("ImageOrientationPatient")
        self.position: Any = None if position is None else np.array(position, float)
        self.directions: Any = None  # along a row, down a column, and through the slice
        self.height: Any = None  # along the last of those
        if cosines is not None:
            across, down = np.array(cosines, float).reshape(2, 3)
            self.directions = np.array([across, down, np.cross(across, down)])
        if cosines is not None and position is not None:
            self.height = round(float(self.directions[2] @ self.position), 2)

    def get(self, tag: str) -> Any:
        return self.holder(tag).get(tag)

    def holder(self, tag: str) -> Any:
        """Where a tag is: in the frame's own groups, the shared ones, or the top level."""
        return next((each for each in self.holders if tag in each), self.dataset)

    def labels(self, tags: Sequence[str] = LABELS + PARTS) -> tuple[str, ...]:
        return tuple(f"{tag} {value}" for tag in tags if (value := self.get(tag)) is not None)

    def number(self, tag: str) -> float:
        """The value of a tag of ORDER; 0 if it has none. Times are in milliseconds."""
        from pydicom.valuerep import DT

        value = self.get(tag)
        if value and tag.endswith("DateTime"):
            return 1000 * DT(value).timestamp()
        return float(value) if isinstance(value, int | float) else 0

    def rank(self) -> list[float]:
        return [self.number(tag) for tag in ORDER]


def is_dicom(start: bytes) -> bool:
    """Old files lack the preamble, and begin with a low tag of group 2 or 8."""
    return start[128:132] == b"DICM" or (start[:2] in (b"\2\0", b"\x08\0") and start[3:4] == b"\0")


def read_dicom(files: Iterable[tuple[str, IO[bytes] | None]], choice: Choice) -> Contents:
    """One series, rescaled and in spatial order. Damaged files are named, and give empty slices."""
    datasets, damaged = _datasets(files)
    series = list(grouped(datasets, lambda dataset: dataset.get("SeriesInstanceUID")).values())
    names = [f"{each[0].get('SeriesDescription', '')!r}, {len(each)} files" for each in series]
    number = one_of(names, str(choice.variable).partition(".")[0], "series")
    first = series[number][0]
    if "MOSAIC" in first.get("ImageType", ""):
        raise ValueError(
            "it is a Siemens mosaic, with many slices tiled in one picture, and is not read."
            " Convert it to NIfTI, for example with dcm2niix."
        )
    for dataset in series[number]:
        check_claim((_frame_count(dataset), dataset.Rows, dataset.Columns))
    volumes = _volumes(
        [Frame(each, n) for each in series[number] for n in range(_frame_count(each))]
    )
    prefix = f"{number + 1}." if len(series) > 1 else ""
    wants_all = choice.all_frames and choice.variable in (None, prefix[:-1])
    if not (wants_all and len({_placement(frames) for frames in volumes}) == 1):
        volumes = [volumes[one_of(_described(volumes), choice.variable, "volumes", prefix)]]
    frames = volumes[0]
    places = _places(frames) if damaged else list(range(len(frames)))
    shape = (len(volumes), places[-1] + 1, frames[0].dataset.Rows, frames[0].dataset.Columns)
    check_claim(shape)
    values, causes = np.zeros(shape, np.float32), {}
    for volume, own in zip(values, volumes, strict=True):
        for place, frame in zip(places, own, strict=True):
            try:
                volume[place] = _values(frame)
            except ValueError as error:
                causes[frame.dataset.filename] = error
    if causes and not values.any():
        raise next(iter(causes.values()))
    if damaged := [*damaged, *causes]:
        warn(
            "These DICOM files are truncated or damaged, so their slices are empty or missing:"
            f" {', '.join(damaged)}."
        )
    is_series = frames[0].height is not None and frames[0].height == frames[-1].height
    is_series &= len(frames) > 1
    axes = ("frames", "frames" if is_series else "slices", "rows", "cols")
    times = _times([frame for own in volumes for frame in (own if is_series else own[:1])])
    geometry, is_pet = _geometry(frames, places), first.get("Modality") in ("PT", "NM")
    # Some scanners store sinograms as PET pictures, which then have no position and no units.
    kind = None if is_pet and frames[0].position is None and "Units" not in first else "image"
    return Contents(values, "DICOM", axes, kind, geometry=geometry, is_pet=is_pet, times=times)


def _datasets(files: Iterable[tuple[str, IO[bytes] | None]]) -> tuple[list[Any], list[str]]:
    """The files that hold an image, and the names of those that should but do not."""
    import pydicom
    from pydicom.errors import BytesLengthException

    datasets, damaged, other = [], [], ""
    for name, source in files:
        dataset: Any = pydicom.Dataset()
        # For a damaged file, pydicom raises any of these.
        with suppress(
            OSError, EOFError, ValueError, NotImplementedError, struct.error, BytesLengthException
        ):
            dataset = pydicom.dcmread(source, force=True) if source else dataset
        stored_as = dataset.get("file_meta", {}).get("MediaStorageSOPClassUID")
        kind = getattr(dataset.get("SOPClassUID") or stored_as, "name", "")
        if any(tag in dataset for tag in PIXEL_TAGS):
            dataset.filename = name
            datasets.append(dataset)
        # A class without a name is a maker's private one, unless the file ends before its series.
        elif "Image" in kind or not (re.search("[a-z]", kind) or "SeriesInstanceUID" in dataset):
            damaged.append(name)
        else:
            other = f" (only {kind})"
    if not datasets:
        raise ValueError(f"it holds no DICOM image{other}, or is truncated.")
    return datasets, damaged


def _placement(frames: list[Frame]) -> str:
    """Equal for volumes that show the same kind of image at the same places."""
    first = frames[0]
    heights, parts = [frame.height for frame in frames], first.labels(PARTS)
    return str((heights, first.position, first.directions, first.get("Rows"), parts))


def _places(frames: list[Frame]) -> list[int]:
    """Each frame's index in a volume that keeps room for missing slices."""
    heights = np.array([frame.height for frame in frames], float)
    steps = np.diff(heights)
    if not len(steps) or not steps.min() > 0:
        return list(range(len(frames)))
    return [0, *np.rint(steps / steps.min()).astype(int).cumsum().tolist()]


def _volumes(frames: list[Frame]) -> list[list[Frame]]:
    """Groups of parallel frames of one size, each from a single time and echo."""
    planes: list[Array] = []

    def plane(frame: Frame) -> tuple[int, ...]:
        own = np.zeros((3, 3)) if frame.directions is None else frame.directions
        alike = (n for n, each in enumerate(planes) if np.abs(each - own).max() < 0.01)
        if (number := next(alike, len(planes))) == len(planes):
            planes.append(own)
        return number, frame.dataset.Rows, frame.dataset.Columns

    frames.sort(key=lambda frame: int(frame.get("InstanceNumber") or 0))
    return [volume for stack in grouped(frames, plane).values() for volume in _untangled(stack)]


def _untangled(stack: list[Frame]) -> list[list[Frame]]:
    height = attrgetter("height")
    labelled, places = (list(grouped(stack, key).values()) for key in (Frame.labels, height))
    is_placed = all(place[0].height is not None for place in places)
    if is_placed and len(places) == len(stack):
        return [sorted(stack, key=height)]
    if len(parts := grouped(stack, lambda frame: frame.labels(PARTS))) > 1:
        return [volume for part in parts.values() for volume in _untangled(part)]
    if not is_placed:
        return labelled if len(labelled) < len(stack) else [stack]
    labelled.sort(key=lambda group: group[0].rank())
    if len(places) == 1:  # a time series of one slice
        films = labelled if len(labelled) < len(stack) else [stack]
        return [sorted(film, key=Frame.rank) for film in films]
    if len(labelled) > 1:
        return [volume for group in labelled for volume in _untangled(group)]
    if len(set(map(len, places))) > 1:
        raise ValueError(
            "some of its slices are there more often than others, and no tag tells their volumes"
            " apart. Put one volume's files in a folder of their own."
        )
    places.sort(key=lambda place: place[0].height)
    by_time = [sorted(place, key=Frame.rank) for place in places]
    return [list(volume) for volume in zip(*by_time, strict=True)]


def _times(frames: list[Frame]) -> tuple[float, ...]:
    """In seconds, from the first tag that tells all these frames apart."""
    for tag in TIMES:
        times = np.array([frame.number(tag) for frame in frames]) / 1000
        if len(set(times)) == len(times) > 1:
            return tuple(times - times[0] if tag.endswith("DateTime") else times)
    return ()


def _described(volumes: list[list[Frame]]) -> list[str]:
    facts = []
    for frames in volumes:
        first, directions = frames[0], frames[0].directions
        facts.append([f"{first.dataset.Rows}×{first.dataset.Columns}", *first.labels()])
        if directions is not None:
            facts[-1].append(("sagittal", "coronal", "axial")[np.abs(directions[2]).argmax()])
    shared = set(facts[0]).intersection(*facts)
    return [
        ", ".join([f"{len(frames)} slices", *(fact for fact in own if fact not in shared)])
        for frames, own in zip(volumes, facts, strict=True)
    ]


def _frame_count(dataset: Any) -> int:
    return int(dataset.get("NumberOfFrames") or 1)


def _values(frame: Frame) -> Array:
    from pydicom.pixels import apply_color_lut, apply_modality_lut

    dataset, pixels = frame.dataset, _decoded(frame)
    style = dataset.PhotometricInterpretation
    if style == "PALETTE COLOR":
        pixels = apply_color_lut(pixels, dataset)
    if pixels.ndim == 3:
        top = np.iinfo(pixels.dtype).max
        pixels = top * collapse_colour(pixels[..., :3] / top)
    if style == "MONOCHROME1" and not _is_quantity(frame):  # stored with white as the least value
        top = -1 if dataset.PixelRepresentation else 2**dataset.BitsStored - 1
        pixels = top - pixels.astype(np.int64)
    return apply_modality_lut(pixels, frame.holder("RescaleSlope")).astype(np.float32)


def _is_quantity(frame: Frame) -> bool:
    """Whether the values have a unit. MONOCHROME1 then says only how to show them."""
    dataset = frame.dataset
    kind = f"{dataset.get('ImageType', '')} {getattr(dataset.get('SOPClassUID'), 'name', '')}"
    return (
        dataset.get("Modality") in QUANTITIES
        or "PixelData" not in dataset
        or any(tag in frame.holder(tag) for tag in ("Units", "RealWorldValueMappingSequence"))
        or frame.get("RescaleType") not in (None, "", "US")
        or bool(re.search(r"(?i)map\b|\b(E?ADC|FA|PET|CT|Positron|Quantity)\b", kind))
    )


def _decoded(frame: Frame) -> Array:
    from pydicom.pixels import pixel_array
    from pydicom.uid import ExplicitVRLittleEndian, ImplicitVRLittleEndian

    dataset = frame.dataset
    if "TransferSyntaxUID" not in dataset.file_meta:
        implicit = dataset.original_encoding[0]
        syntax = ImplicitVRLittleEndian if implicit else ExplicitVRLittleEndian
        dataset.file_meta.TransferSyntaxUID = syntax
    syntax = dataset.file_meta.TransferSyntaxUID
    if "PixelData" in dataset and not syntax.is_compressed:
        shape = (_frame_count(dataset), dataset.Rows, dataset.Columns)
        check_claim(shape, dataset.BitsAllocated // 8, len(dataset.PixelData))
    try:
        return pixel_array(dataset, index=frame.at)
    except RuntimeError:
        raise ValueError(
            f"no installed decoder reads its pixels ({syntax.name})."
            ' Run: pip install "pylibjpeg[all]"'
        ) from None


def _geometry(frames: list[Frame], places: list[int]) -> Geometry:
    first, pixel = frames[0], frames[0].get("PixelSpacing")
    height, width = map(float, pixel or (1, 1))
    depth = abs(float(first.get("SpacingBetweenSlices") or first.get("SliceThickness") or 1))
    if any(frame.height is None for frame in frames):
        return Geometry((height, width, depth) if pixel else ())
    across, down, normal = first.directions
    positions = np.array([frame.position for frame in frames])
    step = normal * float(first.get("SliceThickness") or depth)
    if first.height != frames[-1].height:
        every = [np.interp(range(places[-1] + 1), places, axis) for axis in positions.T]
        step = slice_step(np.transpose(every))
    return from_lps(down * height, across * width, step, positions[0])
