"""Interfile images and PET sinograms, as STIR and SIRF write them: a text header, and raw data."""

import math
import re
from pathlib import Path, PureWindowsPath
from typing import IO

import numpy as np

from recon_kit.arrays import Array
from recon_kit.io.contents import Choice, Contents, Geometry, check_claim, from_lps, one_of, warn

MAX_HEADER_BYTES = 2**20
MAX_FRAMES = 4096
THICKNESS = "slice thickness (pixels)"
KINDS = {"float": "f", "short float": "f", "long float": "f"} | {
    "signed integer": "i",
    "unsigned integer": "u",
}
SINOGRAM_AXES = {"tangential coordinate", "axial coordinate", "view", "segment"}
# For each position of the patient, the signs that turn STIR's x, y and z into DICOM's.
SIGNS = {
    ("head", "supine"): (1, 1, -1),
    ("head", "prone"): (-1, -1, -1),
    ("feet", "supine"): (-1, 1, 1),
    ("feet", "prone"): (1, -1, 1),
}

Header = dict[str, str]


def is_interfile(start: bytes) -> bool:
    return bool(re.match(rb"(\xef\xbb\xbf)?(\s|;[^\n]*\n)*!? *interfile\s*:=", start, re.I))


def read_interfile(source: IO[bytes], file: Path, choice: Choice) -> Contents:
    content = source.read(MAX_HEADER_BYTES + 1)
    header = _parse(content)
    # STIR's .ahv headers give millimetres under the key for pixels, to suit the program Analyze.
    if file.suffix.lower() == ".ahv" or b";value for analyze" in content.lower():
        header.setdefault("scaling factor (mm/pixel)[3]", header.get(THICKNESS, ""))
    if any(key.startswith("%sms") for key in header):
        raise ValueError(
            "it is Siemens' own kind of Interfile, which is not read. Convert it with STIR."
        )
    if "list" in _word(header, "type of data") + _word(header, "pet data type"):
        raise ValueError("it is list-mode data, which is not read. Bin it into a sinogram.")
    if _word(header, "matrix axis label[1]") == "tangential coordinate":
        return _sinogram(header, file, choice)
    if "number of projections" in header and _word(header, "process status") != "reconstructed":
        raise ValueError("it holds SPECT projections, which are not read.")
    if _word(header, "pet data type") not in ("", "image"):
        raise ValueError("it is a sinogram whose axes are not labelled as STIR labels them.")
    return _image(header, file, choice)


def _parse(content: bytes) -> Header:
    """Keys ignore case, spacing and the ``!`` that marks a required one. ``;`` starts a comment."""
    header: Header = {}
    text = re.sub(r";[^\r\n]*", "", content.decode("utf-8-sig", "replace"))
    for line in re.sub(r"\\\r?\n", "", text).splitlines():  # A backslash continues a line.
        key, is_pair, value = line.partition(":=")
        key = " ".join(re.sub("[!_]", " ", key.lower()).split())
        if key == "end of interfile":
            return header
        if is_pair:
            header[re.sub(r" ?\[ ?(\d+) ?\]", r"[\1]", key)] = value.strip()
    if len(content) > MAX_HEADER_BYTES:
        raise ValueError(f"the limit for an Interfile header is {MAX_HEADER_BYTES >> 20} MB.")
    return header


def _word(header: Header, key: str) -> str:
    return " ".join(header.get(key, "").lower().split())


def _numbers(header: Header, key: str, default: float | None = None) -> list[float]:
    """One number, or a list of them in braces."""
    if not header.get(key) and default is not None:
        return [default]
    if key not in header:
        raise ValueError(f"its header lacks {key!r}.")
    try:
        values = [float(each) for each in header[key].strip("{} ").split(",")]
    except ValueError:
        values = [math.nan]
    if not all(abs(each) < 1e30 for each in values):
        raise ValueError(f"its header gives {key!r} as {header[key][:40]!r}, not as a number.")
    return values


def _counts(header: Header, key: str, default: int | None = None, least: int = 1) -> list[int]:
    values = _numbers(header, key, default)
    if not all(each >= least and each == int(each) for each in values):
        raise ValueError(f"its header's {key!r} must be a whole number of at least {least}.")
    return [int(each) for each in values]


def _length(header: Header, key: str, default: float | None = None) -> float:
    value = _numbers(header, key, default)[0]
    if value != default and not 1e-6 < value < 1e6:
        raise ValueError(f"its header's {key!r} must be a length above 0, not {value:g}.")
    return value


def _data_file(header: Header, file: Path) -> Path:
    """A header may come from anyone, so it may not name a file outside its own folder."""
    name, folder = header.get("name of data file", ""), file.absolute().parent.resolve()
    if not name or not name.isprintable() or len(name.encode()) > 255:
        raise ValueError("its header has no usable 'name of data file'.")
    written = PureWindowsPath(name)  # which knows both kinds of slash
    leaves = written.anchor or ".." in written.parts
    if leaves or not (data := folder.joinpath(*written.parts).resolve()).is_relative_to(folder):
        raise ValueError(
            f"its data file {name!r} leads out of the header's folder, and is not opened. Put the"
            " file itself beside the header, and give only its name there."
        )
    if not data.is_file():
        raise ValueError(f"its data file {name!r} is missing. Put it beside the header.")
    return data


def _frames(
    header: Header, file: Path, choice: Choice, shape: list[int], skip: int, total: int
) -> Array:
    """The chosen time frames. Each has ``total`` values, and the first ``skip`` are left out."""
    frames = _counts(header, "number of time frames", 1, least=0)[0] or 1
    frames *= _counts(header, "number of image data types", 1)[0]
    if frames > MAX_FRAMES:
        raise ValueError(f"it claims {frames} time frames; the limit is {MAX_FRAMES}.")
    chosen = list(range(frames))
    if choice.variable is not None or not choice.all_frames:
        chosen = [one_of([f"frame {n + 1}" for n in chosen], choice.variable, "time frames")]
    check_claim([len(chosen), *shape])
    return np.stack([_values(header, file, frame, shape, skip, total) for frame in chosen])


def _values(
    header: Header, file: Path, frame: int, shape: list[int], skip: int, total: int
) -> Array:
    kind = KINDS.get(_word(header, "number format"))
    width = _counts(header, "number of bytes per pixel")[0]
    if kind is None or width not in ((4, 8) if kind == "f" else (1, 2, 4, 8)):
        raise ValueError(f"its 'number format' of {width} bytes is not a float or an integer.")
    order = _word(header, "imagedata byte order") or "bigendian"
    if order not in ("littleendian", "bigendian"):
        raise ValueError(f"its byte order is {order[:20]!r}, not LITTLEENDIAN or BIGENDIAN.")
    start = _counts(header, "data offset in bytes", 0, least=0)[0] + frame * total * width
    start = _counts(header, f"data offset in bytes[{frame + 1}]", start, least=0)[0]
    data = _data_file(header, file)
    if data.samefile(file) and not start:
        raise ValueError(
            "it is a template, which describes a scanner and holds no data. Open a sinogram that"
            " was made with it."
        )
    if frame and data.stat().st_size < start + total * width:
        raise ValueError(
            f"its header lists more time frames than {data.name} holds: frame {frame + 1} is"
            " missing or cut short. Correct 'number of time frames', or choose an earlier frame"
            " with variable= (--variable)."
        )
    check_claim([total], width, data.stat().st_size - start, gridded=False)
    dtype = f"{'<' if order == 'littleendian' else '>'}{kind}{width}"
    values = np.fromfile(data, dtype, math.prod(shape), offset=start + skip * width).reshape(shape)
    factors = _numbers(header, f"image scaling factor[{frame + 1}]", 1)
    if set(factors) == {1} and re.match(r"[\d.]", header.get("quantification units", "")):
        factors = _numbers(header, "quantification units")  # STIR often writes one factor in both.
    if len(set(factors)) > 1 and (len(shape) != 3 or len(factors) != shape[0]):
        raise ValueError(f"its {len(factors)} scaling factors are not one for each slice.")
    with np.errstate(all="ignore"):  # Values that overflow are refused later.
        return values * (np.reshape(factors, (-1, 1, 1)) if len(set(factors)) > 1 else factors[0])


def _image(header: Header, file: Path, choice: Choice) -> Contents:
    if _counts(header, "number of dimensions", 3)[0] > 3:
        raise ValueError("it has over 3 dimensions, and they are not labelled as STIR's sinograms.")
    slices = _counts(header, "total number of images", 1)[0]  # Interfile 3.3 has no third size
    shape = [_counts(header, f"matrix size[{n}]", slices if n == 3 else None)[0] for n in (3, 2, 1)]
    values = _frames(header, file, choice, shape, 0, math.prod(shape))
    sizes = [_length(header, f"scaling factor (mm/pixel)[{axis}]", 0) for axis in (2, 1, 3)]
    separation = _length(header, "centre-centre slice separation (pixels)", 0)
    sizes[2] = sizes[2] or sizes[1] * (separation or _length(header, THICKNESS, 0))
    # By default, STIR puts the middle pixel of the first plane at the origin.
    starts = [-(shape[2] // 2) * sizes[1], -(shape[1] // 2) * sizes[0], 0]
    first = [_numbers(header, f"first pixel offset (mm)[{n + 1}]", starts[n])[0] for n in range(3)]
    axes, geometry = ("frames", "slices", "rows", "cols"), _geometry(header, sizes, first)
    times = _times(header, len(values))
    return Contents(values, "Interfile", axes, "image", geometry=geometry, is_pet=True, times=times)


def _times(header: Header, frames: int) -> tuple[float, ...]:
    """When each frame starts, if the header says so."""
    keys = [f"image relative start time (sec)[{frame + 1}]" for frame in range(frames)]
    return tuple(_numbers(header, key)[0] for key in keys) if all(map(header.get, keys)) else ()


def _geometry(header: Header, sizes: list[float], first: list[float]) -> Geometry:
    """``sizes`` are those of rows, columns and slices. ``first`` is the first voxel's x, y, z."""
    position = (_word(header, "patient orientation")[:4], _word(header, "patient rotation"))
    if not all(sizes) or position[1] in ("left", "right"):  # STIR has no axes for those either.
        return Geometry(tuple(filter(None, sizes)) if all(sizes[:2]) else ())
    signs = np.array(SIGNS.get(position, SIGNS["head", "supine"]))
    across, down, through = np.diag(signs)
    geometry = from_lps(down * sizes[0], across * sizes[1], through * sizes[2], signs * first)
    return geometry._replace(scanner_signs=signs, is_assumed=position not in SIGNS)


def _sinogram(header: Header, file: Path, choice: Choice) -> Contents:
    """The file lists its segments in turn. The one with ring difference 0 holds 2-D sinograms."""
    labels = [_word(header, f"matrix axis label[{axis}]") for axis in range(1, 5)]
    if set(labels) != SINOGRAM_AXES or labels[3] != "segment":
        raise ValueError(f"its axes are not those of a STIR sinogram: {str(labels)[:120]}.")
    if _word(header, "scanner geometry (blocksoncylindrical/cylindrical/generic)")[:1] not in "c":
        raise ValueError("its scanner is made of flat blocks, and only cylindrical ones are read.")
    sizes = {name: _counts(header, f"matrix size[{n}]") for n, name in enumerate(labels, start=1)}
    bins, views = sizes["tangential coordinate"][0], sizes["view"][0]
    planes = sizes["axial coordinate"]
    low, high = (
        _numbers(header, f"{end} ring difference per segment") for end in ("minimum", "maximum")
    )
    if not len(planes) == len(low) == len(high) == sizes["segment"][0]:
        raise ValueError("its lists of planes and ring differences must have one for each segment.")
    direct = next((n for n in range(len(planes)) if low[n] <= 0 <= high[n]), None)
    if direct is None:
        raise ValueError("it has only oblique planes. Rebin it to 2-D, as with STIR's SSRB.")
    if _counts(header, "matrix size[5]", 1)[0] > 1:
        raise ValueError("it has time-of-flight bins, which are not read. Sum them, as with SSRB.")
    by_view = labels[2] == "view"
    shape = [1, views, planes[direct], bins] if by_view else [1, planes[direct], views, bins]
    skip, total = (sum(each) * views * bins for each in (planes[:direct], planes))
    values = _frames(header, file, choice, shape, skip, total)[:, 0]
    if len(planes) > 1:
        warn(
            f"The sinogram is 3-D. Only its {planes[direct]} direct planes are used, of"
            f" {sum(planes)}. To use all counts, rebin it first, as with STIR's SSRB."
        )
    offsets, pixel = _bin_positions(header, bins)
    rings = 10 * _length(header, "distance between rings (cm)", 0)
    depth = rings if low[direct] == high[direct] else rings / 2  # with planes between the rings
    options = {"angles": _angles(header, views), "offsets_mm": offsets, "pixel_size": pixel}
    return Contents(
        values.transpose((0, 2, 3, 1) if by_view else (0, 1, 3, 2)),
        "Interfile",
        ("frames", "slices", "rows", "cols"),
        "sinogram",
        options | {"on_pixel": True},
        # The image's size is not known yet, so this grid starts on the scanner's axis.
        geometry=_geometry(header, [pixel, pixel, depth], [0, 0, 0])._replace(is_scanner=True),
        times=_times(header, len(values)),
    )


def _angles(header: Header, views: int) -> Array:
    """STIR's y points down the rows, so its angles turn the other way from ours."""
    first = np.deg2rad(_numbers(header, "view offset (degrees)", 0)[0] % 360)
    detectors = _counts(header, "number of detectors per ring", 0, least=0)[0]
    if detectors > 2 * views and detectors % (2 * views) == 0:  # each is the mean of several views
        first += np.pi / (2 * views) - np.pi / detectors
    return 0 - (first + np.arange(views) * np.pi / views) % (2 * np.pi)


def _bin_positions(header: Header, bins: int) -> tuple[Array, float]:
    """In mm from the centre, and their spacing there. A ring's rays lie closer at its edge."""
    steps = np.arange(bins) - bins // 2
    if re.search("arc[ -]correct", _word(header, "applied corrections") or "arc correction"):
        size = _length(header, "effective central bin size (cm)", 0)
        size = 10 * (size or _length(header, "default bin size (cm)"))
        return size * steps, size
    radius = 5 * _length(header, "inner ring diameter (cm)")
    radius += 10 * _length(header, "average depth of interaction (cm)", 0)
    detectors = _counts(header, "number of detectors per ring")[0]
    if bins > detectors:
        raise ValueError(f"its {bins} bins are more than a ring of {detectors} detectors has.")
    return radius * np.sin(steps * np.pi / detectors), radius * np.pi / detectors
