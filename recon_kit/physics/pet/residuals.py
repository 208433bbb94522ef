"""How far counts are from their expected values, and what the pattern of that says."""

import torch
from torch import Tensor

from recon_kit.physics.batch import total
from recon_kit.physics.pet.geometry import Geometry

MODEL_ERROR = 0.02  # a real scanner differs from its model by about this share of the counts


def standardised(counts: Tensor, mean: Tensor) -> Tensor:
    """The residual of each ray, in standard deviations."""
    typical = total(counts.square()) / total(counts).clamp_min(1)
    variance = (mean + counts) / 2 + 1 + (MODEL_ERROR * (typical - 1).relu()) ** 2
    return (counts - mean) / variance.sqrt()


def likely_causes(counts: Tensor, mean: Tensor, geometry: Geometry) -> list[str]:
    """Why the best image's ``mean`` is far from one sinogram's ``counts``, the likeliest first."""
    scores = standardised(counts, mean)
    correlations = [
        (scores * scores.roll(1, axis)).mean() / scores.square().mean() for axis in (0, 1)
    ]
    if ((counts == 0) & (mean > 5)).sum() > 0.02 * (mean > 5).sum() and min(correlations) < 0.6:
        return ["detector gaps (give those rays a normalisation of 0)"]
    if max(correlations) < 0.35:
        return [
            "units (pass the counts as they were counted, before any scaling or correction)",
            "the rays' efficiencies (normalisation)",
        ]
    # Each angle's centre of mass follows a sine wave, unless the angles are wrong.
    angles, offsets = (counts.new_tensor(each) for each in (geometry.angles, geometry.offsets))
    centres = offsets @ counts / counts.sum(0).clamp_min(1)
    waves = torch.stack([angles.cos(), angles.sin()], 1)
    fitted = waves @ (waves.cpu().pinverse().to(waves) @ centres)
    off_the_wave = (centres - fitted).square().mean().sqrt() > 0.005
    # Wrong factors make some angles measure more activity than others.
    angles_agree = (counts.sum(0) / mean.sum(0).clamp_min(1)).std() < 0.03
    rays = "the angles or offsets (a range of 360°, degrees, swapped axes or an off-centre axis)"
    factors = "correction factors that are missing or inverted (attenuation, background)"
    return [rays, factors] if off_the_wave or angles_agree else [factors, rays]
