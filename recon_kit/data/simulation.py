"""Simulated scans of a known image."""

from typing import Any

import numpy as np
import torch

from recon_kit.arrays import (
    Array,
    ArrayInput,
    as_array,
    as_real_array,
    check_count,
    check_number,
    check_shape,
)
from recon_kit.physics.fourier import fourier
from recon_kit.physics.mri.coils import MAX_COILS
from recon_kit.physics.mri.masks import as_mask
from recon_kit.physics.mri.scans import MRIScan
from recon_kit.physics.pet.geometry import check_rays
from recon_kit.physics.pet.scan import PETScan


def simulate_mri(
    image: ArrayInput,
    mask: ArrayInput,
    noise: float = 0.0,
    seed: int = 0,
    *,
    coils: int | None = None,
) -> Any:
    """Scan ``image`` (rows, cols) at the samples of ``mask``. A real image gives a real scan.

    It returns an :class:`MRIScan`, or a list of them for a stack (slices or frames, rows, cols).

    Args:
        mask: One for all, or a stack with one for each.
        noise: The standard deviation of each part of a sample, in the image's units.
        seed: Chooses the noise.
        coils: Puts so many in a ring around the image. The scan knows their sensitivities.

    >>> import recon_kit as rk
    >>> image = rk.example_image("head")[::4, ::4]
    >>> rk.simulate_mri(image, rk.radial_mask(image.shape, lines=16), noise=0.01, coils=4)
    MRIScan(64×64, real, 23.4% sampled, 4 coils)
    """
    truth = as_array(image, "image", (2, 3))
    shape, real = check_shape(truth.shape[-2:]), not np.iscomplexobj(truth)
    planes, rng = truth.reshape(-1, *shape), np.random.default_rng(seed)
    masks = _for_each_slice({"mask": mask}, len(planes))
    maps = None if coils is None else simulated_coils(shape, coils)

    def scan(plane: Array, mask: ArrayInput) -> MRIScan:
        seen = plane if maps is None else maps * plane
        parts = rng.normal(0, check_number(noise, "noise"), (2, *seen.shape))
        kspace = fourier(torch.from_numpy(seen)).numpy() + parts[0] + 1j * parts[1]
        return MRIScan(kspace, as_mask(mask, shape), real, sensitivities=maps, check=False)

    scans = [scan(plane, **own) for plane, own in zip(planes, masks, strict=True)]
    return scans[0] if truth.ndim == 2 else scans


def simulated_coils(shape: tuple[int, int], count: int) -> Array:
    """Sensitivities of wires in a ring around the image, with squares that sum to 1."""
    count = check_count(count, "coils")
    if count > MAX_COILS:
        raise ValueError(f"{count} coils are too many; the limit is {MAX_COILS}.")
    down, across = (np.linspace(-1, 1, side) for side in shape)
    places = np.exp(2j * np.pi * np.arange(count) / count)[:, None, None]
    field = places / (1.6 * places - (across + 1j * down[:, None]))  # Biot and Savart's law
    return (field / np.linalg.norm(field, axis=0)).astype(np.complex64)


def simulate_pet(
    image: ArrayInput,
    scale: float | None = None,
    seed: int = 0,
    *,
    counts: float | None = None,
    background: float | ArrayInput = 0.0,
    angles: int | ArrayInput | None = None,
    offsets: int | ArrayInput | None = None,
    attenuation: ArrayInput | None = None,
    normalisation: ArrayInput | None = None,
    psf: float = 0.0,
    durations: ArrayInput | None = None,
    **real_terms: Any,
) -> Any:
    """Scan the activity ``image`` (rows, cols), at ``scale`` or for so many ``counts``.

    ``scale`` is in counts per unit of line integral, 1000 by default. ``seed`` chooses the noise.
    ``counts`` is the expected total from the image, without the background. ``angles`` and
    ``offsets`` are as for :class:`PETScan`, or say how many; by default, the image's longer side.
    ``real_terms`` are its options in millimetres, and its ``attenuation_map``.

    It returns a :class:`PETScan`, or a list of them for a stack (slices, rows, cols). Those share
    one scale and the ``counts``. An option with three axes has a value for each slice. For
    the frames of a series, each one's scale is also multiplied by its entry in ``durations``.

    >>> import recon_kit as rk
    >>> activity = rk.example_image("brain-pet")[::4, ::4]
    >>> scan = rk.simulate_pet(activity, counts=1e5, angles=48)
    >>> scan.data.shape  # (bins, angles)
    (64, 48)
    """
    activity = as_real_array(image, "image", (2, 3))
    if activity.min() < 0:
        raise ValueError(
            f"The image holds negative activity (down to {activity.min():g}). Clip it at 0."
        )
    if scale is not None and counts is not None:
        raise ValueError("Give simulate_pet either scale or counts, not both.")
    side = max(activity.shape[-2:])
    scale = check_number(1000 if scale is None else scale, "scale", positive=True)
    bins = _how_many(real_terms.get("offsets_mm", offsets), side, "offsets")
    views = _how_many(angles, side, "angles")
    check_rays(bins, views, side)
    planes = activity.reshape(-1, *activity.shape[-2:])
    options = real_terms | {
        "background": background,
        "shape": planes.shape[1:],
        "angles": _if_listed(angles),
        "offsets": _if_listed(offsets),
        "attenuation": attenuation,
        "normalisation": normalisation,
        "psf": psf,
    }
    each_slice = _for_each_slice(options, len(planes))
    blanks = [PETScan(np.zeros((bins, views)), **own) for own in each_slice]
    integrals = np.array([each.forward(planes[n]) for n, each in enumerate(blanks)], np.float64)
    times = as_real_array(np.ones(len(planes)) if durations is None else durations, "durations", ())
    if times.shape != (len(planes),) or times.min() <= 0:
        raise ValueError(f"durations must be {len(planes)} positive numbers, one for each frame.")
    integrals *= times[:, None, None]
    if counts is not None:
        if not integrals.any():
            raise ValueError("No ray meets any activity, so no scale gives that many counts.")
        scale = check_number(counts, "counts", positive=True) / integrals.sum()
    rng = np.random.default_rng(seed)
    scans = [
        PETScan(rng.poisson(scale * integrals[n] + blanks[n].background), scale * time, **own)
        for n, (own, time) in enumerate(zip(each_slice, times.tolist(), strict=True))
    ]
    return scans[0] if activity.ndim == 2 else scans


def _for_each_slice(options: dict[str, Any], count: int) -> list[dict[str, Any]]:
    stacks = {name: value for name, value in options.items() if np.ndim(value) == 3}
    for name, value in stacks.items():
        if len(value) != count:
            raise ValueError(f"The {name} has {len(value)} slices, but the image has {count}.")
    return [options | {name: value[n] for name, value in stacks.items()} for n in range(count)]


def _if_listed(given: Any) -> Any:
    return given if np.ndim(given) else None


def _how_many(given: Any, default: int, name: str) -> int:
    if np.ndim(given):
        return len(given)
    return default if given is None else check_count(given, f"The number of {name}")
