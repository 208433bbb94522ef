"""``reconstruct``: look up a method, batch the scans, and hand them to the driver."""

import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, overload

import torch
from torch import Tensor
from tqdm import tqdm

from recon_kit import diagnosis
from recon_kit.arrays import Array, check_number
from recon_kit.devices import choose_device, memory_advice
from recon_kit.methods.batches import Batch, check_volume, series_batches, slice_batches
from recon_kit.methods.driver import drive, unless_blank
from recon_kit.methods.guidance import checked_guides
from recon_kit.methods.registry import Method, look_up
from recon_kit.methods.result import ALWAYS_RECORDED, DECISIONS, Result
from recon_kit.methods.series import check_series, series_options
from recon_kit.methods.torch_denoiser import name_of
from recon_kit.physics.mri.scans import calibrated_batch
from recon_kit.physics.scan import Scan, selected


@overload
def reconstruct(scan: Scan, method: str = ..., **options: Any) -> Result: ...
@overload
def reconstruct(scan: Sequence[Scan], method: str = ..., **options: Any) -> list[Result]: ...
@memory_advice()
def reconstruct(
    scan: Scan | Sequence[Scan],
    method: str = "auto",
    *,
    volume: bool = False,
    series: bool = False,
    peak: float | None = None,
    callback: Callable[[Array], object] | None = None,
    progress: bool = False,
    device: str | torch.device | None = None,
    **options: Any,
) -> Result | list[Result]:
    """Reconstruct a scan; or a list of them, such as a stack of slices, in batches.

    Each method lowers the scan's ``cost`` plus a prior, and gives a :class:`Result` whose image is
    (rows, cols), in the scan's units. It warns if the scan's model cannot explain the data.
    docs/methods.md has every option.

    ======================  =========  ================================================
    method                  scans      prior, and main options
    ======================  =========  ================================================
    auto                    all        The default, with nothing to tune: denoiser,
                                       and for PET an MR image as a guide
    unrolled                all        A network trained through the solver: views
    pam                     all        MWCNN and a learned frame (Wu et al.): denoiser,
                                       level, xi, mu, iterations, start, plain
    mwcnn, ircnn, ddtf      all        One of those priors alone, with its options
    wu2024                  real       pam's model, by the authors' own slow solver:
                                       denoiser, xi, mu, lam, iterations, start
    tv                      all        Total variation: weight, iterations
    rdp                     PET        The relative difference prior: weight, guide
    l1-l2                   MRI        Its sharper relative: weight, iterations
    bm3d, pano              MRI        Groups of similar patches: level, iterations
    zero-filled             MRI        None
    fbp                     PET        None: cutoff
    em, osem                PET        None: iterations, subsets
    pnp-admm                grid       A denoiser within the noise ball (Ding et al.):
                                       denoiser, level, iterations
    admm, unet              one coil   Ding's baselines: rho; weights
    unet-stretched          real       That U-Net, fed as in the paper: weights
    scae, snlae, gan        one coil   Split learning (Liu et al.): rho, iterations
    scae-unsplit, admm-net  one coil   A control and a baseline for those: weights
    split-identity          one coil   The control without a network
    ======================  =========  ================================================

    Args:
        volume: The list holds neighbouring PET slices, which get a prior across them.
        series: The list holds the frames or echoes of one slice, which ``auto`` or ``tv`` treats
            as one unknown. Coils are calibrated from all frames, so a frame needs no central
            lines of its own. As for any list, each frame gets its own result.
        peak: The intensity that the priors take as white. By default it comes from the data.
        callback: Called with each iterate of a single scan.
        progress: Shows a progress bar.
        device: "cuda", "mps" or "cpu"; by default the first that is present.

    >>> import numpy as np
    >>> import recon_kit as rk
    >>> scan = rk.simulate_mri(np.ones((16, 16)), rk.radial_mask((16, 16), lines=4))
    >>> bool(np.allclose(rk.reconstruct(scan, method="zero-filled").image, 1))
    True
    """
    scans: list[Any] = list(scan) if isinstance(scan, list | tuple) else [scan]
    if all(name in options for name in ALWAYS_RECORDED):  # These are a result's whole settings.
        options = {name: value for name, value in options.items() if name not in DECISIONS}
    found = look_up(method, scans, options)
    if callback is not None and not isinstance(scan, Scan):
        raise ValueError("A callback follows one scan. Reconstruct the scans one at a time.")
    if peak is not None:
        peak = check_number(peak, "peak", positive=True)
    if volume and series:
        raise ValueError("A list holds either the slices of a volume or the frames of a series.")
    if volume:
        check_volume(scans, method)
    if series:
        check_series(scans, method, options)
        options = series_options(scans, options)
    device = choose_device(device)
    guides = checked_guides(options.get("guide"), scans)

    results: dict[int, Result] = {}
    layout = "{percentage:3.0f}% of {total} |{bar:20}| {elapsed} spent, {remaining} left"
    with torch.no_grad(), tqdm(total=len(scans), bar_format=layout, disable=not progress) as bar:

        def watch(batch: Batch, images: Tensor, share: float) -> None:
            if callback is not None:
                callback(_as_array(batch.scan.result(images)[0]))
            bar.update(round(len(results) + len(batch.kept) * share, 1) - bar.n)

        started = time.perf_counter()
        if series and len(scans) > 1:
            batches = series_batches(scans, device, method, options, peak)
        else:
            calibrated = dict(enumerate(calibrated_batch(scans)))
            batches = slice_batches(calibrated, device, peak, volume)
        caveats: set[str] = set()
        for batch in batches:
            if (caveat := batch.scan.caveat) and caveat not in caveats and method != "fbp":
                warnings.warn(caveat, stacklevel=3)
                caveats.add(caveat)
            own = {"guide": torch.stack([guides[at] for at in batch.positions])} if guides else {}
            follow = partial(watch, batch)
            outcomes, warning = _run(method, found, batch, options | own, peak, started, follow)
            if warning:
                middle = batch.kept[len(batch.kept) // 2]
                which = _named(scans, middle) if len(batch.kept) < len(scans) else ""
                warnings.warn(f"{which}{warning}", stacklevel=3)
            for at in batch.kept:
                results[at], complaints = outcomes[batch.positions.index(at)]
                if series:
                    results[at].settings["series"] = True
                for complaint in filter(None, complaints):
                    warnings.warn(f"{_named(scans, at)}{complaint}", stacklevel=3)
            bar.update(len(results) - bar.n)
            started = time.perf_counter()
    return results[0] if isinstance(scan, Scan) else [results[p] for p in range(len(scans))]


def _named(scans: Sequence[Scan], at: int) -> str:
    """The start of a warning about one scan: its place in its file, or else in the list."""
    if name := getattr(scans[at].layout, "name", ""):
        return f"{name}: "
    return f"Scan {at + 1}: " if len(scans) > 1 else ""


def _run(
    name: str,
    method: Method,
    batch: Batch,
    options: dict[str, Any],
    peak: float | None,
    started: float,
    watch: Callable[[Tensor, float], object],
) -> tuple[list[tuple[Result, Sequence[str | None]]], str | None]:
    """Each scan's result with the warnings about it, and the warning about the whole batch."""
    scan, unit, scaled = batch.scan, batch.unit, dict(options)
    if options.get("start") is not None:
        scaled["start"] = scan.given_start(options["start"]) / unit
    if options.get("guide") is not None:
        scaled["guide"] = options["guide"].to(unit.device)
    rescaled = scan.rescaled(unit)
    rescaled.volume_units = unit if batch.is_volume else None
    plan = (batch.plan or method.plan)(rescaled, **scaled)
    images, histories = drive(plan, unless_blank(unit, scan.measured), scan.cost, started, watch)

    # A whole series is finished frame by frame, since all its coils at once need much memory.
    parts = [slice(n, n + 1) for n in range(len(images))] if batch.plan else [slice(None)]
    finished = [
        each
        for part in parts
        for each in _finished(
            selected(scan, part), selected(rescaled, part), images[part], unit[part]
        )
    ]
    given = {key: value for key, value in (options | {"peak": peak}).items() if value is not None}
    network = given.get("weights", given.get("denoiser", method.network))
    ran = {"solver": name, "network": None if network is None else name_of(network)}
    ran |= scan.decisions() | dict(batch.decisions)
    ran |= {key: value for key, value in plan.chosen.items() if key in DECISIONS}
    chosen = ran | method.settings_with(plan.chosen) | {"peak": unit}
    results: list[tuple[Result, Sequence[str | None]]] = []
    for n, history in enumerate(histories):
        settings = _of_one_scan(chosen, n) | given
        if "guide" in given:
            settings["guide"] = options["guide"][n].numpy()
        if "level" in history:
            settings["levels"] = tuple(history["level"].iloc[[0, -1]].tolist())
        image, misfit, residual, complaint = finished[n]
        result = Result(image, history, name, settings, misfit, residual)
        results.append((result, (plan.notices.get(n), complaint)))
    return results, plan.warning


def _finished(
    scan: Scan, rescaled: Scan, images: Tensor, unit: Tensor
) -> Iterator[tuple[Array, float, Array, str | None]]:
    """Each scan's image as the user gets it, its misfit, its residual and any complaint."""
    misfits = rescaled.normalised_residual(images / unit)
    return zip(
        map(_as_array, scan.result(images)),
        misfits.flatten().tolist(),
        map(_as_array, scan.residual_picture(images)),
        diagnosis.complaints(rescaled, images / unit, misfits),
        strict=True,
    )


def _of_one_scan(settings: dict[str, Any], position: int) -> dict[str, Any]:
    """This scan's values. A tensor or a list holds one value, or one for each scan of a batch."""

    def own(value: Any) -> Any:
        values = value.flatten().tolist() if torch.is_tensor(value) else value
        return values[position % len(values)] if isinstance(values, list) else value

    return {name: own(value) for name, value in settings.items()}


def _as_array(image: Tensor) -> Array:
    return image.cpu().numpy().copy()
