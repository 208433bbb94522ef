"""Reconstruct the scan in a file."""

import sys
import tempfile
from argparse import ArgumentParser
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from recon_kit.arrays import Array
from recon_kit.atomic import write_atomically
from recon_kit.io.contents import Contents
from recon_kit.io.options import locate
from recon_kit.io.reading import AXES
from recon_kit.io.scans import OPTIONS, open_scans
from recon_kit.io.writing import SUFFIXES, check_target, image_geometry, write
from recon_kit.methods.reconstruction import reconstruct
from recon_kit.methods.registry import METHODS
from recon_kit.methods.result import Result
from recon_kit.metrics import psnr
from recon_kit.physics.scan import Scan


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

    add = parser.add_argument_group("what the file does not say").add_argument
    add("--kind", choices=list(OPTIONS))
    add("--variable", metavar="NAME", help="one of several arrays, series or volumes")
    add("--axes", metavar="ORDER", help=f"of {','.join(AXES)}; or angles,bins")
    add("--shape", type=int, nargs=2, metavar="N", help="the image's rows and columns")
    add("--sigma", type=float, help="an image's noise; default: estimated")

    add = parser.add_argument_group("k-space").add_argument
    add("--mask", **file, help="default: all that is not zero")
    add("--sensitivities", **file, help="default: estimated by ESPIRiT")
    add("--noise-scan", **file, help="samples of noise alone; default: noise is read from the data")
    add("--trajectory", **file, help="for samples that are not on a grid")
    add("--centre", **switch, help="move the peak, or the image, from the corners to the middle")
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
    add("--attenuation", **file, help="the share of pairs that get out, for each ray")
    add("--normalisation", **file, help="each ray's efficiency")
    add("--background", type=_number_or_file, metavar="N|FILE", help="expected stray counts")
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
    **options: Any,
) -> int:
    """Read a file, say what it holds, and write the image and a preview."""
    inputs = [
        file,
        *(locate(value, file)[0] for value in options.values() if isinstance(value, Path)),
    ]
    suffix = check_target(out, inputs)
    preview = out.with_name(f"{out.name[: -len(suffix)]}-preview.png")
    check_target(preview, inputs)
    found, contents = open_scans(file, kind, variable, axes, options)
    scans = found if isinstance(found, list) else [found]
    check_target(out, inputs, len(scans))
    _check_writable(out)
    facts = {"format": contents.format if contents else "recon-kit", **describe(scans)}
    if contents and contents.kind == "image":
        facts["kind"] = "a finished image, so only its noise is removed"
    geometry = contents and image_geometry(contents, scans[0], is_turned=axes is not None)
    if geometry and geometry.spacing:
        facts.pop("pixels", None)
        facts["voxels"] = "×".join(f"{size:.4g}" for size in geometry.spacing) + " mm"
    print("\n".join(f"{name + ':':10}{fact}" for name, fact in facts.items()), flush=True)

    progress = len(scans) > 1 or sys.stderr.isatty()
    results = reconstruct(scans, method, device=device, progress=progress)
    value = results if isinstance(found, list) else results[0]
    write(out, value, geometry)
    middle = len(scans) // 2
    _write_preview(preview, scans[middle], results[middle])
    if misfits := [result.misfit for result in results if result.misfit is not None]:
        worst = f", and {max(misfits):.3g} in the worst slice" * (len(misfits) > 1)
        print(f"{'misfit:':10}{np.median(misfits):.3g}{worst} (about 1 or less is sound)")
    if contents is not None and contents.target is not None:
        print(_score(np.stack([result.image for result in results]), contents))
    print(f"Wrote {out} and {preview}")
    return 0


def describe(scans: Sequence[Scan]) -> dict[str, str]:
    """What the middle slice says of itself, and how many there are."""
    facts = scans[len(scans) // 2].describe()
    return facts | {"size": f"{facts['size']}, {len(scans)} slice{'s' * (len(scans) > 1)}"}


def _number_or_file(text: str) -> float | Path:
    try:
        return float(text)
    except ValueError:
        return Path(text)


def _check_writable(out: Path) -> None:
    """Before the long work, not after it."""
    try:
        out.parent.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=out.parent).close()
    except OSError as error:
        raise OSError(f"Cannot write in {out.parent}: {error.strerror}.") from None


def _score(images: Array, contents: Contents) -> str:
    target = np.abs(np.asarray(contents.target))
    if target.ndim > 1:  # it may have been padded beyond the field of view
        extra = np.subtract(target.shape[-2:], images.shape[1:]).clip(0) // 2
        target = target[..., extra[0] :, extra[1] :][..., : images.shape[1], : images.shape[2]]
    if target.shape[-2:] != images.shape[1:] or target.size != images.size or not target.any():
        return f"The file's target, {target.shape}, does not fit the image, and was not scored."
    pairs = zip(np.abs(images), target.reshape(images.shape), strict=True)
    scores = [psnr(image, truth, float(target.max())) for image, truth in pairs]
    return f"PSNR against the file's target: {np.mean(scores):.2f} dB"


def _write_preview(path: Path, scan: Scan, result: Result) -> None:
    """The data, the image and the residual, each on a scale of its own."""
    from recon_kit.viz.picture import Picture

    image = np.abs(result.image) if np.iscomplexobj(result.image) else result.image
    panels = {"data": scan.data_picture(), f"image, by {result.method}": image}
    if result.residual is not None:
        misfit = "" if result.misfit is None else f", misfit {result.misfit:.3g}"
        panels[f"residual{misfit}"] = result.residual
    picture = Picture(4.4 * len(panels), 3.9)
    for axes, (title, values) in zip(picture.subplots(1, len(panels)), panels.items(), strict=True):
        low, top = min(values.min(), 0), np.percentile(values, 99.8)
        colours = "gray"
        if values is result.residual and low < 0 < top:
            top = np.percentile(np.abs(values), 99.8)
            low, colours = -top, "RdBu_r"
        is_image = values is image or values.shape == scan.shape
        aspect = "equal" if is_image else "auto"
        drawn = axes.imshow(values, colours, vmin=low, vmax=max(top, low + 1e-30), aspect=aspect)
        axes.set(title=title, xticks=[], yticks=[])
        picture.colorbar(drawn, shrink=0.8)
    write_atomically(path, picture.png())
