"""Every result checks itself: can the scan's model explain its data, and if not, why not?

A misfit is the residual's χ² per value, over what the noise and a model's usual errors allow. A
method's image may miss the data by its own fault, so only a best fit's misfit accuses the model.
"""

from typing import Any

import torch
from torch import Tensor

from recon_kit.physics.batch import total
from recon_kit.physics.scan import Scan

# Real scanners differ from their models by about these shares of the signal.
PET_ERROR, MRI_ERROR = 0.02, 0.06
PET_LIMIT, GAUSSIAN_LIMIT = 1.3, 2.0


def misfit(scan: Any, image: Tensor) -> Tensor:
    """For each image of a batch, as (batch, 1, 1). A sound one has about 1, or less."""
    if scan.kind == "pet":
        mean = scan.mean_counts(image)
        expected = total(mean / (mean + 1)) + 1
        return total(_standardised(scan, mean).square()) / expected
    if scan.kind != "mri":
        values = scan.measured[0].numel()
        return 2 * scan.cost(image)[:, None, None] / (values * scan.cost_unit()).clamp_min(1e-30)
    operator = scan.operator
    weights = scan.sample_weights() if scan.sampled_on else torch.ones(())
    values = operator.samples() * weights.mean() * (1 + scan.measured.is_complex())
    signal, residual = (
        operator.energy(weights.sqrt() * each)
        for each in (scan.measured, scan.forward(image) - scan.measured)
    )
    return residual / (scan.data_noise().square() * values + MRI_ERROR**2 * signal).clamp_min(1e-30)


def residual_picture(scan: Any, image: Tensor) -> Tensor:
    """What the image leaves unexplained: a sinogram in standard deviations, or else an image."""
    if scan.kind == "pet":
        return _standardised(scan, scan.mean_counts(image))
    if scan.sampled_on:
        return scan.unexplained(image)
    if scan.kind == "mri":
        return scan.adjoint(scan.measured - scan.forward(image)).abs()
    seen = scan.forward(image)
    residual = scan.measured - (seen if scan.measured.is_complex() else seen.real)
    return residual.real if residual.ndim == 3 else scan.adjoint(residual).abs()


def complaints(scan: Scan, image: Tensor, found: Tensor) -> list[str | None]:
    """For each scan of a batch whose model cannot explain its data, a warning with the causes."""
    if scan.caveat or scan.kind not in ("pet", "mri") or scan.operator.exact:
        return [None] * len(image)
    limit = GAUSSIAN_LIMIT
    if scan.kind == "pet":  # few counts leave more to chance
        values = min(scan.measured[0].numel(), scan.measured.sum((1, 2)).min().item())
        limit = PET_LIMIT + 8 / max(values, 1) ** 0.5
    latest = torch.full_like(found, torch.inf)
    for _ in range(30):
        if not (found > limit).any():
            break
        image, before = _closer_fit(scan, image), latest
        latest = misfit(scan, image)
        found = torch.minimum(found, latest)
        if (latest > 0.98 * before)[found > limit].all():
            break

    def causes(n: int) -> list[str]:
        return _pet_causes(scan, image, n) if scan.kind == "pet" else _gaussian_causes(scan)

    return [
        "The scan's model cannot explain its data, so the image may be wrong. At best, the misfit"
        f" is {value:.1f} times what the noise allows."
        f" Likely causes: {'; '.join(causes(n))}."
        if value > limit
        else None
        for n, value in enumerate(found.flatten().tolist())
    ]


def _closer_fit(scan: Any, image: Tensor) -> Tensor:
    if scan.kind != "pet":
        return scan.prox(image, 1e-4, passes=6)
    lifted = torch.maximum(image, 0.01 * scan.flat_image())  # EM never lifts a zero
    return scan.prox(lifted, 0.0, lifted, passes=24 // scan.subsets, subsets=scan.subsets)


def _standardised(scan: Any, mean: Tensor) -> Tensor:
    counts = scan.measured
    typical = total(counts.square()) / total(counts).clamp_min(1)
    variance = (mean + counts) / 2 + 1 + (PET_ERROR * (typical - 1).relu()) ** 2
    return (counts - mean) / variance.sqrt()


def _pet_causes(scan: Any, image: Tensor, n: int) -> list[str]:
    """The likeliest first."""
    means = scan.mean_counts(image)
    counts, mean, scores = scan.measured[n], means[n], _standardised(scan, means)[n]
    neighbours = [
        (scores * scores.roll(1, axis)).mean() / scores.square().mean() for axis in (0, 1)
    ]
    gaps = "detector gaps (give those rays a normalisation of 0)"
    if ((counts == 0) & (mean > 5)).sum() > 0.02 * (mean > 5).sum() and min(neighbours) < 0.6:
        return [gaps]
    if max(neighbours) < 0.35:
        return [
            "units (pass the counts as they were counted, before any scaling or correction)",
            "the rays' efficiencies (normalisation)",
        ]
    # Each angle's centre of mass follows a sine wave, unless the angles are wrong.
    angles, offsets = (counts.new_tensor(v) for v in (scan.geometry.angles, scan.geometry.offsets))
    centres = offsets @ counts / counts.sum(0).clamp_min(1)
    waves = torch.stack([angles.cos(), angles.sin()], 1)
    stray = (centres - waves @ (waves.cpu().pinverse().to(waves) @ centres)).square().mean().sqrt()
    # Wrong factors make some angles see more activity than others.
    uneven = (counts.sum(0) / mean.sum(0).clamp_min(1)).std()
    geometry = "the angles or offsets (a whole turn, degrees, swapped axes or an off-centre axis)"
    factors = "correction factors that are missing or inverted (attenuation, background)"
    return [geometry, factors] if stray > 0.005 or uneven < 0.03 else [factors, geometry]


def _gaussian_causes(scan: Any) -> list[str]:
    if not scan.sampled_on:
        return ["an operator that does not match the data", "a noise level that is too low"]
    causes = ["sensitivities that do not fit, as when the body folds over (leave them out)"]
    causes *= scan.maps_were_given
    if scan.sampled_on == "trajectory":
        return [*causes, "the trajectory's units or order", "a body far larger than the image"]
    return [*causes, "motion", "lines of different slices or echoes (check axes)"]
