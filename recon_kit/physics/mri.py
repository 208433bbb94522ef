"""MRI: samples of the Fourier transform, with Gaussian noise."""

import copy
import math
import warnings
from collections.abc import Hashable
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from recon_kit.arrays import Array, ArrayInput, as_array, check_number, check_shape
from recon_kit.physics.centring import centre_kspace as centre_kspace  # errors have named it here
from recon_kit.physics.centring import check_centred
from recon_kit.physics.fourier import PLANE, fourier, inverse_fourier, mirror
from recon_kit.physics.masks import as_mask, frequency_radius
from recon_kit.physics.scan import Scan, bright_level, like, read_only, stack, total

ENOUGH_SAMPLES = 32  # for a usable estimate of the noise


class MRIScan(Scan):
    """Centred, unitary ``kspace``, measured where ``mask`` is non-zero.

    It is (rows, cols), or (coils, rows, cols) with ``sensitivities`` given or estimated. Without a
    mask, the non-zero samples count as measured. ``real=True`` declares that the image has no
    phase, as the papers assume; otherwise reconstructions are complex. They keep only the middle
    ``crop`` = (rows, cols), if that is given.
    """

    _kind = "mri"

    def __new__(
        cls, kspace: Any = None, *_: Any, sensitivities: Any = None, **_options: Any
    ) -> "MRIScan":
        """Coils take away the exact data step, so they have a subclass."""
        from recon_kit.physics.coils import CoilScan

        shape = np.shape(kspace)
        has_coils = sensitivities is not None or (len(shape) == 3 and shape[0] > 1)
        return object.__new__(CoilScan if cls is MRIScan and has_coils else cls)

    def __init__(
        self,
        kspace: ArrayInput,
        mask: ArrayInput | None = None,
        real: bool = False,
        *,
        sensitivities: ArrayInput | None = None,
        crop: tuple[int, int] | None = None,
    ) -> None:
        samples = as_array(kspace, "k-space", (2, 3))
        coils = samples.reshape(-1, *samples.shape[-2:])
        sampled = as_mask(coils.any(0) if mask is None else mask, coils.shape[1:])
        self._store(samples, sampled, real, sensitivities)
        self._store_crop(crop)
        check_centred(self.data.reshape(coils.shape))
        if real and self.measured.ndim == 2:
            self._warn_of_phase()

    @classmethod
    def _unchecked(
        cls, kspace: Array, mask: Array, real: bool, sensitivities: Any = None, crop: Any = None
    ) -> "MRIScan":
        """For k-space that is centred by construction, wherever its peak lies."""
        scan = cls.__new__(cls, kspace, sensitivities=sensitivities)
        scan._store(kspace, as_mask(mask, kspace.shape[-2:]), real, sensitivities)
        scan._store_crop(crop)
        return scan

    def _store(
        self, kspace: Array, mask: Array, real: bool, sensitivities: ArrayInput | None = None
    ) -> None:
        self.shape, self.real = (mask.shape[0], mask.shape[1]), bool(real)
        self.sampled = torch.from_numpy(mask)
        self.measured = torch.from_numpy(kspace.astype(np.complex64).reshape(self.shape) * mask)

    def _store_crop(self, crop: tuple[int, int] | None) -> None:
        self.crop = None if crop is None else check_shape(crop, "crop")
        if self.crop and np.greater(self.crop, self.shape).any():
            raise ValueError(f"The crop {self.crop} is larger than the image, {self.shape}.")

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

    def _residual_spectrum(self, image: Tensor) -> Tensor:
        coverage, spectrum = self._known_spectrum()
        return (coverage > 0) * (spectrum - fourier(image))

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
                noise = kspace[sampled][outermost(radius[sampled])]
            estimates.append(noise.abs().median() / math.sqrt(2 * math.log(2)))  # Rayleigh's median
        return torch.stack(estimates)[:, None, None]

    def _rate(self) -> Tensor:
        """For a batch: the share of k-space that is known."""
        return self.sampled.float().mean(PLANE, keepdim=True)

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
        return type(self), self.shape, self.real, self.crop

    def _arguments(self) -> dict[str, Any]:
        return {"kspace": self.data, "mask": self.mask, "real": self.real, "crop": self.crop}

    def _warn_of_phase(self) -> None:
        asymmetry = (self.measured - mirror(self.measured).conj()).abs()
        worst = (asymmetry * (self.sampled & mirror(self.sampled))).max()
        if worst > 15 * stack([self])._noise() and worst > 1e-3 * self.measured.abs().max():
            warnings.warn(
                "This k-space is not that of a real image, and real=True drops the imaginary"
                " part. Pass real=False to keep the phase.",
                stacklevel=3,
            )


def simulate_mri(
    image: ArrayInput,
    mask: ArrayInput,
    noise: float = 0.0,
    seed: int = 0,
    *,
    coils: int | None = None,
) -> MRIScan:
    """Scan ``image`` at the samples of ``mask``. A real image gives a real scan.

    ``noise`` is the standard deviation of each part of a sample, in the image's units. ``coils``
    puts so many in a ring around the image, and the scan knows their sensitivities.
    """
    from recon_kit.physics.coils import simulated_coils

    truth = as_array(image, "image")
    sampled = as_mask(mask, truth.shape)
    maps = None if coils is None else simulated_coils(check_shape(truth.shape), coils)
    seen = truth if maps is None else maps * truth
    parts = np.random.default_rng(seed).normal(0, check_number(noise, "noise"), (2, *seen.shape))
    kspace = fourier(torch.from_numpy(seen)).numpy() + parts[0] + 1j * parts[1]
    return MRIScan._unchecked(kspace, sampled, not np.iscomplexobj(truth), maps)


def outermost(radius: Tensor, least: int = 0) -> Tensor:
    """The positions of the tenth of the samples that hold the least signal."""
    return radius.topk(min(max(len(radius) // 10, ENOUGH_SAMPLES, least), len(radius))).indices
