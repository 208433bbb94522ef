"""MRI: samples of the Fourier transform, with Gaussian noise."""

import copy
import math
import warnings
from collections.abc import Hashable
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, fft

from recon_kit.arrays import Array, ArrayInput, as_array, check_number
from recon_kit.physics.fourier import PLANE, fourier, inverse_fourier, mirror
from recon_kit.physics.masks import as_mask, frequency_radius
from recon_kit.physics.scan import Scan, bright_level, like, read_only, stack, total

ENOUGH_SAMPLES = 32  # for a usable estimate of the noise


class MRIScan(Scan):
    """Centred, unitary ``kspace`` of shape (rows, cols), measured where ``mask`` is non-zero.

    Without a mask, the non-zero samples count as measured. ``real=True`` declares that the image
    has no phase, as the papers assume; otherwise reconstructions are complex.
    """

    _kind = "mri"

    def __init__(
        self, kspace: ArrayInput, mask: ArrayInput | None = None, real: bool = False
    ) -> None:
        samples = as_array(kspace, "k-space", (2, 3))
        if samples.ndim == 3:
            raise ValueError(
                f"The k-space has shape {samples.shape}, but only one coil is supported."
                " For slices, make one scan of each and pass the list to reconstruct."
            )
        self._store(samples, as_mask(samples != 0 if mask is None else mask, samples.shape), real)
        _check_centred(self.data)
        if real:
            self._warn_of_phase()

    def _store(self, kspace: Array, mask: Array, real: bool) -> None:
        self.shape, self.real = (mask.shape[0], mask.shape[1]), bool(real)
        self.sampled = torch.from_numpy(mask)
        self.measured = torch.from_numpy(kspace.astype(np.complex64) * mask)

    def __repr__(self) -> str:
        kind = "real" if self.real else "complex"
        return f"MRIScan({self.shape[0]}×{self.shape[1]}, {kind}, {self.mask.mean():.1%} sampled)"

    @property
    def mask(self) -> Array:
        """Which samples were measured, read-only."""
        return read_only(self.sampled)

    def forward(self, image: ArrayInput) -> Any:
        return like(self.sampled * fourier(self._image(image)), image)

    def adjoint(self, data: ArrayInput) -> Any:
        image = inverse_fourier(self.sampled * self._tensor(data, "k-space", self.shape))
        return like(image.real if self.real else image, data)

    def cost(self, image: ArrayInput) -> Any:
        """½‖Au − f‖²."""
        residual = self.forward(self._image(image)) - self.measured
        return like(residual.abs().square().sum(PLANE) / 2, image)

    def prox(self, anchor: ArrayInput, weight: float | Tensor) -> Any:
        """Exact. A weight of zero puts the measured samples into the anchor's spectrum."""
        coverage, spectrum = self._known_spectrum()
        start = self._image(anchor)
        gain = coverage / (coverage + self._weight(weight)).clamp_min(1e-30)
        image = start + inverse_fourier(gain * (spectrum - fourier(start)))
        return like(image.real if self.real else image, anchor)

    def initial(self) -> Array:
        """Zero filling."""
        return self.adjoint(self.measured).cpu().contiguous().numpy()

    def _known_spectrum(self) -> tuple[Tensor, Tensor]:
        """AᵀA, which is diagonal in k-space, and the least-squares value of each frequency."""
        coverage = self.sampled.float()
        if not self.real:
            return coverage, self.measured
        # A real image has a Hermitian spectrum, so a sample at k also measures −k.
        times = coverage + mirror(coverage)
        return times / 2, (self.measured + mirror(self.measured).conj()) / times.clamp_min(1)

    def _noise(self) -> Tensor:
        """For a batch: the noise per part. It is an upper bound unless mirror pairs reveal it."""
        radius = torch.from_numpy(frequency_radius(self.shape).astype(np.float32))
        radius = radius.to(self.measured.device)
        estimates = []
        for kspace, sampled in zip(self.measured, self.sampled, strict=True):
            paired = sampled & mirror(sampled)
            if self.real and paired.sum() >= ENOUGH_SAMPLES:
                noise = (kspace - mirror(kspace).conj())[paired] / math.sqrt(2)
            else:
                count = min(max(int(sampled.sum()) // 10, ENOUGH_SAMPLES), int(sampled.sum()))
                noise = kspace[sampled][radius[sampled].topk(count).indices]
            estimates.append(noise.abs().median() / math.sqrt(2 * math.log(2)))  # Rayleigh's median
        return torch.stack(estimates)[:, None, None]

    def _fit_to_noise(self, image: Tensor, noise: Tensor) -> Tensor:
        """``image`` plus the share of its residual that ``noise`` cannot explain."""
        coverage, spectrum = self._known_spectrum()
        residual = (coverage > 0) * (spectrum - fourier(image))
        expected = noise.square() * total(coverage > 0) * (1 if self.real else 2)
        found = total(coverage * torch.view_as_real(residual).square().sum(-1))
        image = image + inverse_fourier(residual * (1 - expected / (found + 1e-20)).clamp_min(0))
        return image.real if self.real else image

    def _peak(self) -> Tensor:
        return bright_level(self.adjoint(self.measured).abs())

    def _divided_by(self, peak: Tensor) -> Self:
        scan = copy.copy(self)
        scan.measured = self.measured * peak.reciprocal()
        return scan

    def _geometry(self) -> Hashable:
        return type(self), self.shape, self.real

    def _warn_of_phase(self) -> None:
        asymmetry = (self.measured - mirror(self.measured).conj()).abs()
        worst = (asymmetry * (self.sampled & mirror(self.sampled))).max()
        if worst > 15 * stack([self])._noise() and worst > 1e-3 * self.measured.abs().max():
            warnings.warn(
                "This k-space is not that of a real image, and real=True drops the imaginary"
                " part. Pass real=False to keep the phase.",
                stacklevel=3,
            )


def simulate_mri(image: ArrayInput, mask: ArrayInput, noise: float = 0.0, seed: int = 0) -> MRIScan:
    """Scan ``image`` at the samples of ``mask``. A real image gives a real scan.

    ``noise`` is the standard deviation of each part of a sample, in the image's units.
    """
    truth = as_array(image, "image")
    sampled = as_mask(mask, truth.shape)
    parts = np.random.default_rng(seed).normal(0, check_number(noise, "noise"), (2, *truth.shape))
    kspace = fourier(torch.from_numpy(truth)).numpy() + parts[0] + 1j * parts[1]
    scan = MRIScan.__new__(MRIScan)  # centred by construction, wherever its peak lies
    scan._store(kspace, sampled, real=not np.iscomplexobj(truth))
    return scan


def _check_centred(kspace: Array) -> None:
    magnitude = np.abs(kspace)
    peak = np.unravel_index(magnitude.argmax(), magnitude.shape)
    reach = [max(side // 8, 1) for side in magnitude.shape]
    sides = list(zip(peak, magnitude.shape, reach, strict=True))
    middle = magnitude[tuple(slice(max(n // 2 - r, 0), n // 2 + r + 1) for _, n, r in sides)]
    axes = tuple(axis for axis, (at, n, r) in enumerate(sides) if min(at, n - at) <= r < n // 2)
    if axes and magnitude.max() > 4 * middle.max():
        raise ValueError(
            f"The k-space peaks at {tuple(map(int, peak))}, in a corner or at an edge, so it is"
            f" not centred. Apply numpy.fft.fftshift(..., axes={axes}) to it and to its mask; or,"
            " if it came from a plain fft2, use recon_kit.physics.mri.centre_kspace."
        )


def centre_kspace(kspace: ArrayInput) -> Array:
    """Convert the output of a plain ``fft2`` (DC in the corner, unnormalised) to our convention.

    Its mask needs only ``numpy.fft.fftshift``.
    """
    plain = torch.from_numpy(as_array(kspace, "k-space"))
    # Besides moving DC, move the image's origin from its corner to its centre.
    down, across = (fft.fftfreq(side, dtype=torch.float64) * (side // 2) for side in plain.shape)
    shift = torch.exp(2j * torch.pi * (down[:, None] + across))
    return fft.fftshift(plain * shift / math.sqrt(plain.numel())).numpy().astype(np.complex64)
