"""Noise whitening and coil compression. Both replace the real coils by combinations of them."""

import torch
from torch import Tensor

from recon_kit.physics.fourier import blur
from recon_kit.physics.mri.cartesian import Cartesian
from recon_kit.physics.mri.coils import Sampling
from recon_kit.physics.mri.noise import least_estimate

MAX_PATCHES = 4000
FEW_COILS = 4
MIN_VIRTUAL_COILS = 8
MAX_UNCOMPRESSED_COILS = 12
RIDGE_FRACTION = 0.05


def covariance(samples: Tensor) -> Tensor:
    """The covariance of (coils, samples). Noise of σ in each part gives σ² on the diagonal."""
    return samples @ samples.mH / (2 * samples.shape[1])


def coil_noise(data: Tensor, sampling: Sampling, noise_scan: Tensor | None) -> tuple[Tensor, float]:
    """The covariance of the noise, and about how many independent samples it comes from."""
    if noise_scan is None:
        return noise_covariance(data, sampling), int(sampling.samples()) / 12
    return covariance(noise_scan), noise_scan.shape[1]


def noise_covariance(data: Tensor, sampling: Sampling) -> Tensor:
    """The covariance of the coils' noise, estimated from a scan (coils, ...).

    Signal can only raise each of the estimates, so the lowest one is the best.
    """
    estimates = [_outer_covariance(data, sampling)]
    if not isinstance(sampling, Cartesian):
        return estimates[0]
    if len(data) > 1:
        estimates += _prediction_errors(data, sampling)
    found = min(estimates, key=lambda each: float(each.trace().real))
    is_quiet = estimates[0].trace().real > 2 * found.trace().real
    if len(data) > FEW_COILS and not is_quiet:
        return found
    # A few coils cannot predict each other, and no number of them can to any precision. So each
    # combination of the coils is also measured alone.
    variances, axes = torch.linalg.eigh(found)
    modes = torch.tensordot(axes.mH, data, 1)
    bounds = torch.stack([least_estimate(each, sampling.sampled[0]).bound for each in modes])
    return (axes * variances.minimum(bounds**2)) @ axes.mH


def _prediction_errors(data: Tensor, sampling: Cartesian) -> list[Tensor]:
    """The covariance of what a sample's neighbours cannot predict, if there are enough patches.

    The coils are smooth, so the neighbours predict the signal, even far above the noise.
    """
    for side in (3, 2):
        whole = sampling.sampled[0].unfold(0, side, 1).unfold(1, side, 1).flatten(2).all(2)
        rows, cols = whole.nonzero().T
        count, unknowns = min(int(0.8 * len(rows)), MAX_PATCHES), side**2 * len(data)
        if count < 1.3 * unknowns + 20:
            continue
        outer = sampling.radius()[rows + 1, cols + 1].topk(count).indices
        patches = data.unfold(1, side, 1).unfold(2, side, 1)[:, rows[outer], cols[outer]]
        joint = covariance(patches.permute(2, 3, 0, 1).flatten(0, 2).to(torch.complex128))
        joint.diagonal().add_(1e-12 * joint.trace().real + 1e-60)
        # A diagonal block of the inverse is the inverse of a least-squares error's covariance.
        own = slice(side**2 // 2 * len(data), (side**2 // 2 + 1) * len(data))
        errors = joint.inverse()[own, own].inverse() * count / (count - unknowns + len(data))
        return [errors.to(data.dtype)]
    return []


def _outer_covariance(data: Tensor, sampling: Sampling) -> Tensor:
    """From the outermost quarter of the samples, in the quietest third of their image.

    Fine detail lies along edges, so the rest of that image is mostly noise.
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
    """Subtract the multiple of the ``signal``'s covariance that leaves the least correlation."""
    if len(found) == 1:  # One coil has no correlation, so only rounding would choose the multiple.
        return found
    shares = torch.cat([torch.zeros(1), torch.logspace(-3, 0.3, 60)])[:, None, None]
    # The signal's covariance is inexact, so a little white noise is added as it is subtracted.
    mean_signal_variance = signal.diagonal().real.mean().relu()
    ridge = RIDGE_FRACTION * mean_signal_variance * torch.eye(len(found))
    candidates = found - shares * (signal - ridge)
    scales = candidates.diagonal(0, 1, 2).real.clamp_min(1e-30).rsqrt()
    spectra = torch.linalg.eigvalsh((candidates * scales[:, None] * scales[..., None]).nan_to_num())
    log_determinant = spectra.clamp_min(1e-6).log().sum(1)
    return candidates[log_determinant.masked_fill(spectra[:, 0] < -1e-3, -torch.inf).argmax()]


def virtual_coils(
    samples: Tensor, noise: Tensor, independent: float, is_overstated: bool = False
) -> tuple[Tensor, Tensor, float]:
    """The matrices from real coils to virtual ones and back, and the virtual coils' noise.

    Where all of k-space holds signal, the ``noise`` ``is_overstated`` along the strongest modes.
    Compression drops only those coils whose signal, in all, is weaker than the noise of one.
    """
    mixing, sigma = _whitening(noise, independent, bias=2.6 if is_overstated else 1.3)
    unmixing = torch.linalg.inv(mixing)
    if len(samples) <= MAX_UNCOMPRESSED_COILS:
        return mixing, unmixing, sigma
    variances, axes = torch.linalg.eigh(covariance(torch.tensordot(mixing, samples, 1).flatten(1)))
    signal = (variances - 1.5 * sigma**2).relu()
    needed = int((signal.cumsum(0) > sigma**2).sum())
    strongest = axes.flip(1)[:, : max(needed, MIN_VIRTUAL_COILS)]
    return strongest.mH @ mixing, unmixing @ strongest, sigma


def _whitening(noise: Tensor, independent: float, bias: float) -> tuple[Tensor, float]:
    """The matrix that whitens a ``noise`` covariance, and the standard deviation after it.

    It is the identity if so many ``independent`` samples could have come from white noise, given
    that the estimate may overstate some variances by the factor ``bias``.
    """
    variances, axes = torch.linalg.eigh(noise)
    live = variances > 1e-6 * variances[-1].abs()  # A smaller one means that a coil is a copy.
    scatter = (len(noise) / independent) ** 0.5
    widest = bias * ((1 + scatter) / (1 - min(scatter, 0.5))) ** 2  # Marchenko and Pastur's law
    typical = float(variances[live].quantile(0.5)) if live.any() else 0.0
    if not typical or scatter > 0.3 or variances[-1] < widest * variances[live][0]:
        return torch.eye(len(noise), dtype=noise.dtype), typical**0.5
    gains = (typical / torch.where(live, variances, variances[-1])).sqrt()
    return (axes * gains) @ axes.mH, typical**0.5
