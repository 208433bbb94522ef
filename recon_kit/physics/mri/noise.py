"""The noise and the aliasing of one coil, measured from its k-space alone.

No part of k-space is free of signal, but some part of the image usually is: the air, a flat
tissue, or the imaginary part once the phase is removed. Signal can only raise an estimate, so the
least of several is taken. Each is divided by its value for white noise through the same mask.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from recon_kit.physics.batch import total
from recon_kit.physics.fourier import blur, inverse_fourier, mirror, smooth_phase
from recon_kit.physics.mri.masks import frequency_radius
from recon_kit.physics.scan import Scan

ENOUGH_SAMPLES = 32  # for a usable estimate
MIN_SIDE = 32  # A smaller image has no region of noise alone that can be found.
PATCH, MAX_PATCHES = 5, 6000
# Noise has the same variance in every direction of a patch, and fine anatomy does not. These are
# the ratios of the next six variances to the least three, for noise and for anatomy.
EVEN, UNEVEN = 1.35, 1.75
MIN_CERTAINTY = 0.03
RAYLEIGH = 0.655  # the standard deviation of the magnitude of noise, over that of one part


class Estimate(NamedTuple):
    bound: Tensor  # The noise is at most about this.
    certainty: Tensor  # near 1 if that is noise, and near 0 if it is anatomy above a fainter noise


def one_coil_noise(kspace: Tensor, sampled: Tensor, real: bool) -> Tensor:
    """The standard deviation of each part of a sample. The arrays are (rows, cols).

    Where the noise is hidden, a full scan is taken as nearly clean, since then its inverse FFT is
    left as it is. With many gaps, too low an estimate would do more harm than too high a one.
    """
    paired = sampled & mirror(sampled)
    if real and paired.sum() >= ENOUGH_SAMPLES:  # The samples at k and −k differ by noise alone.
        return _rayleigh_scale((kspace - mirror(kspace).conj())[paired]) / math.sqrt(2)
    bound, certainty = least_estimate(kspace, sampled)
    return bound * certainty ** (sampled.float().mean() ** 2)


def least_estimate(kspace: Tensor, sampled: Tensor) -> Estimate:
    radius = torch.from_numpy(frequency_radius((len(sampled), sampled.shape[1]))).float()
    outer = _rayleigh_scale(kspace[sampled][outermost(radius[sampled])])
    if min(sampled.shape) < MIN_SIDE or not outer:
        return Estimate(outer, torch.tensor(MIN_CERTAINTY))

    both = torch.stack([kspace / outer, 2**0.5 * _white_like(kspace) * sampled])
    # The filters are smooth, because a sharp one would spread ringing into the quiet regions.
    down, across = (torch.hann_window(side + 2, False)[1:-1] for side in sampled.shape)
    taper = down[:, None] * across
    detail = inverse_fourier(both * taper * radius**2)
    # With only the samples whose mirror is known, aliasing stays out of the imaginary part.
    paired = both * (sampled & mirror(sampled))
    phase = smooth_phase(inverse_fourier(paired))
    imaginary = (inverse_fourier(paired * taper.sqrt() * radius) * phase.conj()).imag
    images = inverse_fourier(both)
    images = images * smooth_phase(images).conj()
    in_patches = [_in_flat_patches(images.real), _in_flat_patches(images.imag)]
    # The magnitude serves where the phase is rough. Its noise is weaker in the air.
    in_patches.append(_in_flat_patches(torch.stack([images[0].abs() / RAYLEIGH, images[1].real])))
    bounds = [each.bound for each in in_patches]
    bounds += [_in_quiet_regions(detail, 3, share=0.05), _in_quiet_regions(imaginary, 4, share=0.1)]
    least = torch.stack(bounds).nan_to_num(1).min().clamp_max(1)
    return Estimate(outer * least, min(in_patches).certainty.nan_to_num(1))


def image_noise(image: Tensor) -> Estimate:
    """The white noise of a real image. Zeros count as masked, since noise is never exactly 0."""
    unit = image.abs().max().clamp_min(1e-30)
    is_usable = (image != 0).unfold(0, PATCH, 1).unfold(1, PATCH, 1).flatten(2).all(2)
    bound, certainty = _in_flat_patches(torch.stack([image / unit, _white_like(image)]), is_usable)
    return Estimate(unit * bound, certainty)


def outermost(radius: Tensor, least: int = 0) -> Tensor:
    """The positions of the tenth of the samples that hold the least signal."""
    return radius.topk(min(max(len(radius) // 10, ENOUGH_SAMPLES, least), len(radius))).indices


def _white_like(values: Tensor) -> Tensor:
    return torch.randn(values.shape, dtype=values.dtype, generator=torch.Generator().manual_seed(7))


def _rayleigh_scale(noise: Tensor) -> Tensor:
    return noise.abs().median() / math.sqrt(2 * math.log(2))


def _in_quiet_regions(both: Tensor, width: float, share: float) -> Tensor:
    """From the local power of the quietest ``share`` of the scan's image, and of the noise's."""
    power = blur(both.abs().square(), width).flatten(1)
    found, expected = power.kthvalue(math.ceil(share * power.shape[1])).values
    return (found.clamp_min(1e-7 * power[0].mean()) / expected).sqrt()


def _in_flat_patches(both: Tensor, is_usable: Tensor | None = None) -> Estimate:
    """From the directions in which the flattest patches vary least, relative to the noise's."""
    patches = both.unfold(1, PATCH, 1).unfold(2, PATCH, 1)
    inner = slice(PATCH // 2, -(PATCH // 2))
    roughness = blur((both - blur(both, 1)).square(), 4)[:, inner, inner]
    if is_usable is None:
        is_usable = torch.ones_like(roughness[0], dtype=torch.bool)
    rows, cols = is_usable.nonzero().T
    count = max(len(rows) // 6, min(len(rows), 300))
    flattest = roughness[:, rows, cols].topk(count, largest=False).indices
    flattest = flattest[:, :: math.ceil(count / MAX_PATCHES)]
    chosen = patches[[[0], [1]], rows[flattest], cols[flattest]].flatten(2).double()
    found, expected = chosen.mT @ chosen
    variances, axes = torch.linalg.eigh(expected)
    whitening = (axes / variances.sqrt())[:, variances > 0.02 * variances[-1]]
    spectrum = torch.linalg.eigvalsh((whitening.T @ found @ whitening).nan_to_num()).float()
    # By chance alone, the variances of two samples of white noise differ by about this share.
    scatter = min(math.sqrt(len(spectrum) / flattest.shape[1]), 0.4)
    least = spectrum[:3].mean().clamp_min(1e-30)
    unevenness = spectrum[3:9].mean() / least
    certainty = ((UNEVEN - unevenness) / (UNEVEN - EVEN)).clamp(MIN_CERTAINTY, 1)
    return Estimate(least.sqrt() / (1 - scatter), certainty)


def aliasing_size(scan: Scan) -> Tensor:
    """An estimate of the root-mean-square error of zero filling, for an image that peaks near 1."""
    coverage, spectrum = scan.operator.known_spectrum(scan.measured)
    known = (coverage > 0).float() if scan.operator.exact else coverage
    return missing_signal(spectrum, sampling_density(known))


def sampling_density(known: Tensor) -> Tensor:
    """The share of the frequencies around each one that are ``known``."""
    return blur(known, max(known.shape[-2:]) / 40).clamp(0.1, 1)


def missing_signal(spectrum: Tensor, density: Tensor) -> Tensor:
    """It assumes that a missing sample is as strong as the measured samples around it."""
    energy = total(spectrum.abs().square() * (1 / density - 1))
    return (energy / spectrum.shape[-2:].numel()).sqrt().clamp(3e-3, 0.15)
