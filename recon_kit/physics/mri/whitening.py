"""Virtual coils: mixes of the real ones whose noise is equal and independent, and are few."""

import torch
from torch import Tensor

from recon_kit.physics.fourier import blur
from recon_kit.physics.mri.cartesian import Cartesian
from recon_kit.physics.mri.coils import Sampling

MOST_VIRTUAL_COILS = 16
LOST_ENERGY = 1e-4  # the share of the signal that compression may drop, to keep fewer than those


def covariance(samples: Tensor) -> Tensor:
    """Of (coils, samples), per part: σ² on the diagonal for noise of σ in each part."""
    return samples @ samples.mH / (2 * samples.shape[1])


def noise_covariance(data: Tensor, sampling: Sampling) -> Tensor:
    """The coils' noise, from where a scan (coils, ...) has the least signal.

    That is in the outermost quarter of its samples, and in the quietest third of their image,
    since fine detail lies along edges.
    """
    radius = sampling.radius()
    if isinstance(sampling, Cartesian):
        radius = torch.where(sampling.sampled[0], radius, -1)
    ranked = radius.flatten().topk(int(sampling.samples())).values
    outer = radius >= ranked[len(ranked) // 4]
    images = sampling.adjoint(data * outer) * (sampling.density().numel() / outer.sum()).sqrt()
    power = images.real.square() + images.imag.square()
    loudness = blur((power / power.mean((1, 2), keepdim=True).clamp_min(1e-30)).mean(0), 5)
    quiet = loudness.flatten().topk(max(loudness.numel() // 3, 1), largest=False).indices
    found = covariance(images.flatten(1)[:, quiet])
    inner = covariance(data[:, (radius >= ranked[3 * len(ranked) // 4])])
    return _without_signal(found, inner - found)


def _without_signal(found: Tensor, signal: Tensor) -> Tensor:
    """Take out as much of the ``signal``'s covariance as leaves the coils least correlated."""
    shares = torch.cat([torch.zeros(1), torch.logspace(-3, 0.3, 60)])[:, None, None]
    # What is taken out is known only roughly, so white noise stands in for a part of it.
    doubt = 0.05 * signal.diagonal().real.mean().relu() * torch.eye(len(found))
    candidates = found - shares * (signal - doubt)
    scales = candidates.diagonal(0, 1, 2).real.clamp_min(1e-30).rsqrt()
    spectra = torch.linalg.eigvalsh((candidates * scales[:, None] * scales[..., None]).nan_to_num())
    evenness = spectra.clamp_min(1e-6).log().sum(1)
    return candidates[evenness.masked_fill(spectra[:, 0] < -1e-3, -torch.inf).argmax()]


def whitening(noise: Tensor, independent: float) -> tuple[Tensor, float]:
    """The mixing that makes a ``noise`` covariance white, and the deviation per part after it.

    It is the identity if so many ``independent`` samples could have come from white noise.
    """
    variances, axes = torch.linalg.eigh(noise)
    live = variances > 1e-6 * variances[-1].abs()  # else a coil is dead, or a copy of others
    scatter = (len(noise) / independent) ** 0.5
    widest = 1.3 * ((1 + scatter) / (1 - min(scatter, 0.5))) ** 2  # Marchenko and Pastur's law
    typical = float(variances[live].quantile(0.5)) if live.any() else 0.0
    if not typical or scatter > 0.3 or variances[-1] < widest * variances[live][0]:
        return torch.eye(len(noise), dtype=noise.dtype), typical**0.5
    gains = (typical / torch.where(live, variances, variances[-1])).sqrt()
    return (axes * gains) @ axes.mH, typical**0.5


def compression(block: Tensor, noise: float) -> Tensor | None:
    """The strongest orthonormal mixes of white coils, from the centre of their k-space.

    It is None if the coils are few already.
    """
    if len(block) <= 12:
        return None
    variances, axes = torch.linalg.eigh(covariance(block.flatten(1)))
    signal = (variances - 1.5 * noise**2).relu()
    needed = int((signal.cumsum(0) > LOST_ENERGY * signal.sum()).sum())
    return axes.flip(1)[:, : min(max(needed, 8), MOST_VIRTUAL_COILS)].mH
