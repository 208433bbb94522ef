"""Reconstruct the scan in a file."""

import math
import re
import sys
import warnings
from argparse import ArgumentParser
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch
from tqdm import tqdm

from recon_kit.arrays import Array
from recon_kit.atomic import check_writable, write_atomically
from recon_kit.devices import choose_device, memory_advice
from recon_kit.io.images import load_onto
from recon_kit.io.options import locate
from recon_kit.io.reading import naming
from recon_kit.io.scans import OPTIONS, OpenFile, open_scans
from recon_kit.io.stacks import AXES
from recon_kit.io.writing import SUFFIXES, check_target, save, write_images
from recon_kit.methods.guidance import checked_guides
from recon_kit.methods.reconstruction import BATCH_PIXELS, reconstruct
from recon_kit.methods.registry import METHODS, look_up
from recon_kit.methods.result import Result, as_history
from recon_kit.metrics import psnr
from recon_kit.physics.scan import Scan

Solver = Callable[[range], list[Result]]
OPPOSITE = dict(zip("RLAPSI", "LRPAIS", strict=True))


def add_flags(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("file", type=Path, metavar="FILE", help="k-space, a sinogram, or an image to denoise")
    add("-o", "--out", type=Path, required=True, help=f"ends in one of {' '.join(SUFFIXES)}")
    add("--method", default="auto", metavar="NAME", help=f"one of {', '.join(METHODS)}")
    add("--device", help="cuda, mps or cpu; default: the first that is present")
    switch: dict[str, Any] = {"action": "store_true", "default": None}
    file: dict[str, Any] = {"type": Path, "metavar": "FILE"}
    mm: dict[str, Any] = {"type": float, "metavar": "MM"}
    parser.epilog = "An option's FILE may be FILE:NAME, or the NAME of an array in the data's file."

    add = parser.add_argument_group("PET").add_argument
    add("--guide", **file, help="an MR image of the same person, which sharpens the image")
    add("--separate-slices", **switch, help="do not treat the slices as one volume")

    add = parser.add_argument_group("what the file does not say").add_argument
    add("--kind", choices=list(OPTIONS))
    add("--variable", metavar="NAME", help="one of several arrays, series or volumes")
    add("--axes", metavar="ORDER", help=f"of {', '.join(AXES)}; or angles,bins")
    add("--shape", type=int, nargs=2, metavar="N", help="the image's rows and columns")
    add("--sigma", type=float, help="an image's noise; default: estimated")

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
    separate_slices: bool | None = None,
    **options: Any,
) -> int:
    """Read a file, say what it holds, and write the image and a preview."""
    files = [locate(value, file)[0] for value in options.values() if isinstance(value, Path)]
    suffix = check_target(out, [file, *files])
    preview = out.with_name(f"{out.name[: -len(suffix)]}-preview.png")
    check_target(preview, [file, *files])
    check_writable(preview)
    guide_file = options.pop("guide", None)
    opened = open_scans(file, kind, variable, axes, options)
    count = len(opened.data)
    check_target(out, [], count)
    with naming(file), warnings.catch_warnings(action="ignore"):  # The warnings come again below.
        shown, example = _middle_scan(opened)
    look_up(method, [example], ["guide"] if guide_file else [])
    layout, slices = example.layout, opened.data.counts[2]
    guide = load_onto(guide_file, layout, "guide") if guide_file else None
    checked_guides(None if guide is None else guide[0], [example])
    is_pet = example.regime == "pet" or (example.regime == "image" and opened.contents.is_pet)
    volume = is_pet and slices > 1 and method == "auto" and not separate_slices
    images = np.zeros((count, *layout.shape[-2:]), np.float32 if example.real else np.complex64)
    check_writable(out, images.nbytes)
    facts = _facts(opened, example)
    if volume:
        facts["prior"] = "across the slices, as one volume (or use --separate-slices)"
    print("\n".join(f"{name + ':':10}{fact}" for name, fact in facts.items()), flush=True)

    def solve(numbers: range) -> list[Result]:
        if volume and len(numbers) == 1:
            warnings.warn("The volume failed, so its slices are taken one by one.", stacklevel=2)
        given: dict[str, Any] = {} if guide is None else {"guide": guide[np.mod(numbers, slices)]}
        progress = (count == 1 or volume) and sys.stderr.isatty()
        scans = [opened.scan(number) for number in numbers]
        return reconstruct(scans, method, volume=volume, device=device, progress=progress, **given)

    size = max(math.prod(example.shape), example.data.size)  # Many coils need much memory.
    batch = max(BATCH_PIXELS[choose_device(device).type] // size, 1)
    kept: dict[int, Result] = {}  # Only the preview and a .npz file need more than the image.
    misfits, failures = [], {}
    for number, result in _reconstructed(opened, solve, slices if volume else batch):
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
        save(out, results if count > 1 else results[0], overwrite=True)
    else:
        write_images(out, images if count > 1 else images[0], layout)
    if shown not in kept:
        shown, example = min(kept), opened.scan(min(kept))
    first = shown - shown % slices
    _write_preview(preview, example, kept[shown], images[first : first + slices])
    worst = f", and {max(misfits):.3g} in the worst slice" if count > 1 else ""
    print(f"{'misfit:':10}{np.median(misfits):.3g}{worst} (about 1 or less is expected)")
    if opened.contents.target is not None:
        print(_score(images, opened.contents.target))
    print(f"Wrote {out} and {preview}")
    for cause in dict.fromkeys(map(str, failures.values())):
        names = [opened.data.name(n) for n, error in failures.items() if str(error) == cause]
        print(f"recon-kit: zeros were written for {'; '.join(names)}: {cause}", file=sys.stderr)
    return int(bool(failures))


def _middle_scan(opened: OpenFile) -> tuple[int, Scan]:
    """The valid slice that is nearest to the middle of the first volume, and its number."""
    middle, errors = opened.data.counts[2] // 2, []
    for number in sorted(range(len(opened.data)), key=lambda number: abs(number - middle)):
        try:
            (scan := opened.scan(number)).calibrated()
            return number, scan
        except ValueError as error:
            errors.append(str(error))
    raise ValueError(errors[0])


def _facts(opened: OpenFile, scan: Scan) -> dict[str, str]:
    facts, geometry = {"format": opened.contents.format, **scan.describe()}, scan.layout.geometry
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


def _reconstructed(
    opened: OpenFile, solve: Solver, batch: int
) -> Iterator[tuple[int, Result | Exception]]:
    """Each slice's result, or its error. Only one ``batch`` of scans is in memory at a time."""

    def attempt(numbers: range) -> list[Any]:
        try:
            with warnings.catch_warnings(record=True) as caught, memory_advice():
                results = solve(numbers)
        except (ValueError, FloatingPointError, RuntimeError) as error:
            if isinstance(error, torch.OutOfMemoryError):
                raise
            if len(numbers) == 1:
                return [error.with_traceback(None)]
            return [each for n in numbers for each in attempt(range(n, n + 1))]
        for message in (str(each.message) for each in caught):
            if place := re.match(r"Scan (\d+): ", message):  # This counts within the batch.
                message = (
                    f"{opened.data.name(numbers[int(place[1]) - 1])}: {message[place.end() :]}"
                )
            if message not in said:
                said.add(message)
                warnings.warn(message, stacklevel=2)
        return results

    count, said = len(opened.data), set[str]()
    with tqdm(total=count, unit="slice", disable=count == 1) as bar:
        for start in range(0, count, batch):
            numbers = range(start, min(start + batch, count))
            yield from zip(numbers, attempt(numbers), strict=True)
            bar.update(len(numbers))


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


def _write_preview(path: Path, scan: Scan, result: Result, volume: Array) -> None:
    """One slice's data, image and residual, each on its own scale. Below, the volume's planes."""
    from recon_kit.viz.picture import Picture
    from recon_kit.viz.volumes import draw_planes

    image = np.abs(result.image) if np.iscomplexobj(result.image) else result.image
    panels = {"data": scan.data_picture(), f"image, by {result.method}": image}
    if result.residual is not None:
        misfit = "" if result.misfit is None else f", misfit {result.misfit:.3g}"
        panels[f"residual{misfit}"] = result.residual
    picture = Picture(4.4 * len(panels), 3.9 * (2 if len(volume) > 2 else 1))
    above: Any = picture
    if len(volume) > 2:
        above, below = np.ravel(np.array(picture.subfigures(2)))
        sizes = scan.layout.geometry.spacing or (1, 1)  # without a slice distance, voxels are cubes
        middle = [side // 2 for side in volume.shape]
        draw_planes(below.subplots(1, 3), volume, (sizes[-1], *sizes[:2]), middle)
    for axes, (title, values) in zip(above.subplots(1, len(panels)), panels.items(), strict=True):
        low, top = min(values.min(), 0), np.percentile(values, 99.8)
        colours = "gray"
        if values is result.residual and low < 0 < top:
            top = np.percentile(np.abs(values), 99.8)
            low, colours = -top, "RdBu_r"
        is_image = values is image or values.shape == scan.shape
        aspect = "equal" if is_image else "auto"
        drawn = axes.imshow(values, colours, vmin=low, vmax=max(top, low + 1e-30), aspect=aspect)
        axes.set(title=title, xticks=[], yticks=[])
        if values is image and (directions := scan.layout.geometry.directions()):
            down, across, _ = directions
            edges = {OPPOSITE[down]: (0.5, 0.95), down: (0.5, 0.05)}
            edges |= {OPPOSITE[across]: (0.05, 0.5), across: (0.95, 0.5)}
            style = {"color": "gold", "weight": "bold", "ha": "center", "va": "center"}
            style |= {"backgroundcolor": "black"}
            for letter, place in edges.items():
                axes.text(*place, letter, transform=axes.transAxes, **style)
        above.colorbar(drawn, shrink=0.8)
    write_atomically(path, picture.png())
