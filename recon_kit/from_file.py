"""``recon-kit reconstruct``: read a file, say what it holds, and write the image and a preview."""

import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from recon_kit.arrays import Array
from recon_kit.io.atomic import write_atomically
from recon_kit.io.contents import Contents
from recon_kit.io.scans import open_scans
from recon_kit.io.writing import check_target, write
from recon_kit.methods.reconstruction import reconstruct
from recon_kit.physics.coils import ScanWithCoils
from recon_kit.physics.mri import MRIScan
from recon_kit.physics.noncartesian import NonCartesianScan
from recon_kit.physics.pet import PETScan
from recon_kit.physics.scan import Scan, stack
from recon_kit.study.metrics import psnr


def reconstruct_file(
    file: Path,
    out: Path,
    method: str,
    device: str | None,
    kind: str | None,
    variable: str | None,
    axes: str | None,
    **options: Any,
) -> None:
    inputs = [file, *(value for value in options.values() if isinstance(value, Path))]
    suffix = check_target(out, inputs)
    preview = out.with_name(f"{out.name[: -len(suffix)]}-preview.png")
    check_target(preview, inputs)
    found, contents = open_scans(file, kind, variable, axes, options)
    scans = found if isinstance(found, list) else [found]
    check_target(out, inputs, len(scans))
    _check_writable(out)
    if len(scans) == 1 and isinstance(scans[0], ScanWithCoils):
        _ = scans[0].maps  # estimated once, for the image and its preview
    facts = {"format": contents.format if contents else "recon-kit", **describe(scans)}
    if contents and contents.kind == "image":
        facts["kind"] = "a finished image, so only its noise is removed"
    print("\n".join(f"{name + ':':10}{fact}" for name, fact in facts.items()), flush=True)

    progress = len(scans) > 1 or sys.stderr.isatty()
    results = reconstruct(scans, method, device=device, progress=progress)
    value = results if isinstance(found, list) else results[0]
    # The geometry of a sinogram or a trajectory is not its image's, and other axes turn the voxels.
    keeps_voxels = axes is None and not isinstance(scans[0], PETScan | NonCartesianScan)
    write(out, value, contents if keeps_voxels and not scans[0].crop else None)
    middle = len(scans) // 2
    _write_preview(preview, scans[middle], results[middle].image, method)
    if contents is not None and contents.target is not None:
        print(_score(np.stack([result.image for result in results]), contents))
    print(f"Wrote {out} and {preview}")


def describe(scans: Sequence[Scan]) -> dict[str, str]:
    """Kind, size, coils, sampling and noise. The last two are those of the middle slice."""
    scan = scans[len(scans) // 2]
    size = "{}×{}".format(*scan.shape) + (
        ", cropped to {}×{}".format(*scan.crop) if scan.crop else ""
    )
    size += f", {len(scans)} slice{'s' * (len(scans) > 1)}"
    if isinstance(scan, PETScan):
        degrees = np.rad2deg(scan.geometry.angles)
        return {
            "kind": "PET sinogram",
            "size": size,
            "sampling": f"{len(scan.data)} bins × {len(degrees)} angles,"
            f" from {degrees[0]:.4g}° to {degrees[-1]:.4g}°",
            "noise": f"Poisson, {scan.data.sum():.3g} counts",
        }
    batch = stack([scan])
    noise = (batch._data_noise() if isinstance(batch, ScanWithCoils) else batch._noise()).item()
    if not isinstance(scan, MRIScan | NonCartesianScan):
        return {"kind": "image", "size": size, "noise": f"about {noise:.3g}"}
    coils = "1"
    if isinstance(scan, NonCartesianScan):
        count, sampling = scan.coils, f"{scan.trajectory.size // 2} points on a trajectory"
    else:
        count, sampling = scan.data.size // scan.mask.size, f"{scan.mask.mean():.1%} of the grid"
    if isinstance(scan, ScanWithCoils) and count > 1:
        coils = f"{count}, with sensitivities {'as given' if scan.maps_given else 'by ESPIRiT'}"
    return {
        "kind": f"MRI k-space of a {'real' if scan.real else 'complex'} image",
        "size": size,
        "coils": coils,
        "sampling": sampling,
        "noise": f"about {noise:.3g} in each part of a sample",
    }


def _check_writable(out: Path) -> None:
    """Before the long work, not after it."""
    try:
        out.parent.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=out.parent).close()
    except OSError as error:
        raise OSError(f"Cannot write in {out.parent}: {error.strerror}.") from None


def _score(images: Array, contents: Contents) -> str:
    target = np.abs(np.asarray(contents.target))
    if target.shape[-2:] != images.shape[1:] or target.size != images.size or not target.any():
        return f"The file's target, {target.shape}, does not fit the image, and was not scored."
    pairs = zip(np.abs(images), target.reshape(images.shape), strict=True)
    scores = [psnr(image, truth, float(target.max())) for image, truth in pairs]
    return f"PSNR against the file's target: {np.mean(scores):.2f} dB"


def _write_preview(path: Path, scan: Scan, image: Array, method: str) -> None:
    from recon_kit.viz.images import show_images

    is_image = scan.data.shape == scan.shape and not isinstance(scan, MRIScan | PETScan)
    before = {"as given": scan.data} if is_image else {"first guess": scan._cropped(scan.initial())}
    top = float(np.percentile(np.abs(image), 99.8)) or 1.0
    write_atomically(path, show_images(before | {method: image}, limits=(0, top)).png())
