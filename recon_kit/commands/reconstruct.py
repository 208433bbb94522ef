"""Reconstruct the scan in a file."""

import itertools
import math
import sys
from argparse import ArgumentParser
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from tqdm import tqdm

from recon_kit.arrays import Array
from recon_kit.atomic import check_writable, write_atomically
from recon_kit.devices import choose_device, memory_advice
from recon_kit.io.contents import warn
from recon_kit.io.images import NOISES, load_onto
from recon_kit.io.reading import locate, naming
from recon_kit.io.scans import OPTIONS, OpenFile, open_scans
from recon_kit.io.stacks import AXES, Stack
from recon_kit.io.writing import SUFFIXES, check_target, files_of, save, write_images
from recon_kit.methods.batches import BATCH_PIXELS, check_volume
from recon_kit.methods.guidance import checked_guides
from recon_kit.methods.reconstruction import reconstruct
from recon_kit.methods.registry import METHODS, look_up
from recon_kit.methods.result import Result, as_history
from recon_kit.methods.series import SERIES_METHODS
from recon_kit.metrics import psnr
from recon_kit.physics.scan import Scan

Solver = Callable[[Sequence[int]], list[Result]]


def add_flags(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("file", type=Path, metavar="FILE", help="k-space, a sinogram, or an image to denoise")
    add("-o", "--out", type=Path, required=True, help=f"ends in one of {' '.join(SUFFIXES)}")
    add("--overwrite", action="store_true", help="replace the output and its preview")
    add("--method", default="auto", metavar="NAME", help=f"one of {', '.join(METHODS)}")
    add("--device", help="cuda, mps or cpu; default: the first that is present")
    add("--no-series", action="store_true", help="reconstruct frames and echoes one by one")
    switch: dict[str, Any] = {"action": "store_true", "default": None}
    file: dict[str, Any] = {"type": Path, "metavar": "FILE"}
    mm: dict[str, Any] = {"type": float, "metavar": "MM"}
    parser.epilog = "An option's FILE may be FILE:NAME, or the NAME of an array in the data's file."

    pet = parser.add_argument_group("PET")
    pet.add_argument("--guide", **file, help="an MR image of the person, which sharpens the image")
    add = pet.add_mutually_exclusive_group().add_argument
    add("--volume", action="store_true", help="treat the slices as neighbours in one volume")
    add("--separate-slices", action="store_true", help="do not treat the slices as one volume")

    add = parser.add_argument_group("what the file does not say").add_argument
    add("--kind", choices=list(OPTIONS))
    add("--variable", metavar="NAME", help="one of several arrays, series or volumes")
    add("--axes", metavar="ORDER", help=f"of {', '.join(AXES)}; or angles,bins")
    add("--shape", type=int, nargs=2, metavar="N", help="the image's rows and columns")
    add("--sigma", type=float, help="the level of an image's white noise; default: measured")
    add("--noise", choices=NOISES, help="an image's kind of noise; default: correlated for PET")

    add = parser.add_argument_group("k-space").add_argument
    add("--mask", **file, help="default: the samples that are not zero")
    add("--sensitivities", **file, help="default: estimated by ESPIRiT")
    add("--noise-scan", **file, help="samples of noise alone; default: estimated from the data")
    add("--trajectory", **file, help="for samples that are not on a grid")
    add("--centre", **switch, help="move the peak, or the image, from the edges to the middle")
    add("--real", **switch, help="the image has no phase")

    add = parser.add_argument_group("sinogram").add_argument
    add("--radon", **switch, help="it was made by skimage.transform.radon")
    add("--angles", **file, help="in radians; default: from -90 to 90 degrees, with both ends")
    add("--degrees", **file, help="the same, in degrees")
    add("--scale", type=float, help="counts per unit of line integral; default: 1000")
    add("--pixel-size", **mm, help="default: the bin size")
    add("--bin-size", **mm, help="default: the pixel size")
    add("--offsets-mm", **file, help="each bin's distance from the centre, if they are uneven")
    add("--attenuation-map", **file, help="an image in 1/cm; it needs a pixel or bin size")
    add("--attenuation", **file, help="each ray's attenuation factor, from 0 to 1")
    add("--normalisation", **file, help="each ray's efficiency, or STIR's normalisation file")
    add("--background", type=_number_or_file, metavar="N|FILE", help="scatter and randoms")
    add("--psf", type=float, metavar="PIXELS", help="the blur's full width at half maximum")
    add("--psf-mm", **mm, help="the same, in mm")


def run(
    file: Path,
    out: Path,
    method: str,
    device: str | None,
    kind: str | None,
    variable: str | None,
    axes: str | None,
    overwrite: bool,
    volume: bool,
    separate_slices: bool,
    no_series: bool,
    **options: Any,
) -> int:
    """Read a file, say what it holds, and write the image and a preview."""
    from recon_kit.viz.images import preview_of  # Matplotlib is slow to import.

    files = [locate(value, file)[0] for value in options.values() if isinstance(value, Path)]
    suffix = check_target(out, [file, *files])
    for existing in filter(Path.exists, () if overwrite else files_of(out)):
        raise FileExistsError(f"{existing} exists. Choose another name, or pass --overwrite.")
    preview = _preview_path(out, suffix, overwrite)
    check_target(preview, [file, *files])
    check_writable(preview)
    guide_file = options.pop("guide", None)
    series = method in SERIES_METHODS and not (no_series or volume or guide_file)
    opened = open_scans(file, kind, variable, axes, options, series)
    count, slices = len(opened.data), opened.data.counts[2]
    series = series and count > slices and opened.contents.kind != "image"
    check_target(out, [], count)
    with naming(file):
        shown, example = _middle_scan(opened, series)
    look_up(method, [example], ["guide"] if guide_file else [])
    layout = example.layout
    guide = load_onto(guide_file, layout, "guide") if guide_file else None
    checked_guides(None if guide is None else guide[0], [example])
    if volume:
        check_volume([example], method)
    may_join = slices > 1 and method == "auto" and not (separate_slices or series)
    volume = may_join and (volume or _is_volume(opened, example))
    images = np.zeros((count, *layout.shape[-2:]), np.float32 if example.real else np.complex64)
    check_writable(out, images.nbytes)
    facts = _facts(opened, example, series)
    if series:
        facts["series"] = "each slice's frames or echoes are taken together (or use --no-series)"
    elif volume:
        facts["slices"] = "taken as one volume (or use --separate-slices)"
    elif may_join and example.regime == "pet":
        facts["slices"] = "taken one by one (if they are neighbours, use --volume)"
    _print(facts)

    def solve(numbers: Sequence[int]) -> list[Result]:
        given: dict[str, Any] = {} if guide is None else {"guide": guide[np.mod(numbers, slices)]}
        given |= {"volume": volume, "series": series and len(numbers) > 1, "device": device}
        progress = (count == 1 or volume or series) and sys.stderr.isatty()
        return reconstruct([opened.scan(n) for n in numbers], method, progress=progress, **given)

    size = max(math.prod(example.shape), example.data.size)  # Many coils need much memory.
    batch = slices if volume else max(BATCH_PIXELS[choose_device(device).type] // size, 1)
    batches = (range(start, min(start + batch, count)) for start in range(0, count, batch))
    groups = _series_of(opened.data) if series else batches
    kept: dict[int, Result] = {}  # Only the preview and a .npz file need more than the image.
    misfits, failures = [], {}
    for number, result in _reconstructed(solve, groups, count, volume or series):
        if isinstance(result, Exception):
            failures[number] = result
            continue
        if result.image.shape == images.shape[1:]:
            images = images.astype(np.result_type(images, result.image), copy=False)
            images[number] = result.image
        elif suffix != ".npz":
            raise ValueError("The scans differ in size, so only a .npz file can hold their images.")
        misfits.append(result.misfit or 0.0)
        if suffix == ".npz" or number == shown or not kept:
            kept[number] = result
    if not kept:
        raise ValueError(str(failures[shown]))

    if suffix == ".npz":
        empty = Result(0 * images[0], as_history({"seconds": [0.0]}), method)
        results = [kept.get(number, empty) for number in opened.listed()]
        save(out, results if count > 1 else results[0], overwrite=overwrite)
    else:
        write_images(out, images if count > 1 else images[0], layout)
    if shown not in kept:
        shown, example = min(kept), opened.scan(min(kept))
    first = shown - shown % slices
    picture = preview_of(example, kept[shown], images[first : first + slices])
    write_atomically(preview, picture.png())
    worst = f", and {max(misfits):.3g} in the worst slice" if count > 1 else ""
    misfit = f"{np.median(misfits):.3g}{worst} (about 1 or less is expected)"
    place = f"in {opened.data.name(shown)}: " if count > 1 else ""
    settings = place + kept[shown].settings_in_words()
    _print({"method": method, "settings": settings, "misfit": misfit})
    if opened.contents.target is not None:
        print(_score(images, opened.contents.target))
    print(f"Wrote {out} and {preview}")
    for cause in dict.fromkeys(map(str, failures.values())):
        names = [opened.data.name(n) for n, error in failures.items() if str(error) == cause]
        print(f"recon-kit: zeros were written for {'; '.join(names)}: {cause}", file=sys.stderr)
    return int(bool(failures))


def _preview_path(out: Path, suffix: str, overwrite: bool) -> Path:
    """Outputs that differ only in their suffix each get a preview of their own."""
    stem = f"{out.name[: -len(suffix)]}-preview"
    names = (f"{stem}-{n}.png" if n > 1 else f"{stem}.png" for n in itertools.count(1))
    paths = map(out.with_name, names)
    return next(path for path in paths if overwrite or not path.exists())


def _middle_scan(opened: OpenFile, is_series: bool) -> tuple[int, Scan]:
    """The valid slice that is nearest to the middle of the first volume, and its number."""
    middle, errors = opened.data.counts[2] // 2, []
    for number in sorted(range(len(opened.data)), key=lambda number: abs(number - middle)):
        try:
            scan = opened.scan(number)
            if not is_series:  # A frame may be unable to calibrate itself.
                scan.calibrated()
            return number, scan
        except ValueError as error:
            errors.append(str(error))
    raise ValueError(errors[0])


def _facts(opened: OpenFile, scan: Scan, is_series: bool) -> dict[str, str]:
    facts, geometry = {"format": opened.contents.format}, scan.layout.geometry
    if is_series and getattr(scan, "coils", 1) > 1:  # The coils are not calibrated yet.
        facts |= {"each frame": repr(scan), "size": "{}×{}".format(*scan.shape)}
    else:
        facts |= scan.describe()
    for word, count in zip(("slices", "frames", "echoes"), opened.data.counts[::-1], strict=True):
        facts["size"] += f", {count} {word}" if count > 1 else ""
    if opened.contents.kind == "image":
        facts["kind"] = "a reconstructed image, which is only denoised"
    if geometry.spacing:
        facts.pop("pixels", None)
        facts["voxels"] = "×".join(f"{size:.4g}" for size in geometry.spacing) + " mm"
    facts["position"] = "not given by the file, so left and right are unknown"
    if directions := geometry.directions():
        facts["position"] = "rows, columns and slices run towards {}, {} and {}".format(*directions)
    return facts


def _is_volume(opened: OpenFile, scan: Scan) -> bool:
    """Whether the file says that its slices are neighbours in one PET image."""
    geometry = scan.layout.geometry
    # Interfile has no position for a patient who lies on one side, but its planes are neighbours.
    is_interfile = opened.contents.format == "Interfile" and len(geometry.spacing) == 3
    is_pet = scan.regime == "pet" or (scan.regime == "image" and opened.contents.is_pet)
    return is_pet and (geometry.affine is not None or is_interfile)


def _series_of(data: Stack) -> Iterator[Sequence[int]]:
    """The numbers of each slice's frames, for each echo; or of its echoes, if it has one frame."""
    numbers = np.arange(len(data)).reshape(data.counts)
    in_time = np.moveaxis(numbers, 1 if data.counts[1] > 1 else 0, -1)
    for frames in in_time.reshape(-1, in_time.shape[-1]).tolist():
        # A frame that is empty or damaged would spoil the others, so it is taken alone.
        sound = [number for number in frames if 0 < np.abs(data.load(number)).max() < np.inf]
        yield from ([number] for number in frames if number not in sound)
        if sound:
            yield sound


def _attempt(solve: Solver, numbers: Sequence[int], is_joint: bool) -> Sequence[Result | Exception]:
    """Each slice's result, or its error. One bad slice does not lose the others."""
    try:
        with memory_advice():
            return solve(numbers)
    except torch.OutOfMemoryError:
        raise
    except (ValueError, FloatingPointError, RuntimeError) as error:
        if len(numbers) == 1:
            return [error.with_traceback(None)]
        if is_joint:
            warn(f"A volume or series failed, so its images are taken one by one. {error}")
    return [each for number in numbers for each in _attempt(solve, [number], is_joint)]


def _reconstructed(
    solve: Solver, groups: Iterable[Sequence[int]], count: int, is_joint: bool
) -> Iterator[tuple[int, Result | Exception]]:
    """Each slice's number and outcome. Only one group of scans is in memory at a time."""
    with tqdm(total=count, unit="slice", disable=count == 1) as bar:
        for numbers in groups:
            yield from zip(numbers, _attempt(solve, numbers, is_joint), strict=True)
            bar.update(len(numbers))


def _print(facts: dict[str, str]) -> None:
    width = max(map(len, facts)) + 2
    print("\n".join(f"{name + ':':{width}}{fact}" for name, fact in facts.items()), flush=True)


def _number_or_file(text: str) -> float | Path:
    try:
        return float(text)
    except ValueError:
        return Path(text)


def _score(images: Array, target: Array) -> str:
    target = np.abs(target)
    if target.ndim > 1:  # it may have been padded beyond the field of view
        extra = np.subtract(target.shape[-2:], images.shape[1:]).clip(0) // 2
        target = target[..., extra[0] :, extra[1] :][..., : images.shape[1], : images.shape[2]]
    if target.shape[-2:] != images.shape[1:] or target.size != images.size or not target.any():
        return f"The file's target, {target.shape}, does not fit the image, and was not scored."
    pairs = zip(np.abs(images), target.reshape(images.shape), strict=True)
    scores = [psnr(image, truth, float(target.max())) for image, truth in pairs]
    return f"PSNR against the file's target: {np.mean(scores):.2f} dB"
