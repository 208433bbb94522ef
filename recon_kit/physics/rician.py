"""Magnitude MR images, whose noise is Rician."""

import copy
from collections.abc import Hashable
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, special

from recon_kit.arrays import Array, ArrayInput, as_real_array, check_count, check_number
from recon_kit.physics.fourier import PLANE, blur, fourier, inverse_fourier, mirror
from recon_kit.physics.masks import as_mask
from recon_kit.physics.scan import Scan, bright_level, like, read_only


class RicianScan(Scan):
    """The ``magnitude`` of an image that had noise ``sigma`` in its real and its imaginary part.

    With a centred ``mask``, it is the magnitude of the zero-filled image, and ``sigma`` is the
    noise per part of each sample, as in :func:`simulate_mri`. The true image has no phase.
    """

    real = True
    _kind = "rician"

    def __init__(self, magnitude: ArrayInput, sigma: float, mask: ArrayInput | None = None) -> None:
        image = as_real_array(magnitude, "magnitude image")
        if image.min() < 0:
            raise ValueError(
                f"The magnitude image holds negative values (down to {image.min():g}), so its"
                " noise is not Rician. For Gaussian noise, use denoise."
            )
        self.shape = (image.shape[0], image.shape[1])
        self.measured = torch.from_numpy(image)
        everything = np.ones(self.shape, bool)
        self.sampled = torch.from_numpy(everything if mask is None else as_mask(mask, self.shape))
        self.noise = torch.full((1, 1), check_number(sigma, "sigma", positive=True))
        if not self.sampled[self.shape[0] // 2, self.shape[1] // 2]:
            raise ValueError(
                "The mask leaves out the centre of k-space, without which a magnitude means little."
                " If it has DC in a corner, apply numpy.fft.fftshift to it."
            )

    def __repr__(self) -> str:
        rows, cols = self.shape
        return f"RicianScan({rows}×{cols}, sigma {self.sigma:.3g}, {self.mask.mean():.1%} sampled)"

    @property
    def sigma(self) -> float:
        return self.noise.item()

    @property
    def mask(self) -> Array:
        """Which samples were measured, read-only."""
        return read_only(self.sampled)

    def forward(self, image: ArrayInput) -> Any:
        """The complex, zero-filled image, before noise and before its magnitude is taken."""
        return like(inverse_fourier(self.sampled * fourier(self._image(image))), image)

    def adjoint(self, data: ArrayInput) -> Any:
        return like(self.forward(self._image(data)).real, data)

    def cost(self, image: ArrayInput) -> Any:
        """σ² times the negative log-likelihood. For faint noise it tends to ½‖|Au| − f‖²."""
        signal, variance = self.forward(self._image(image)).abs(), self._pixel_variance()
        bessel = variance * special.i0e(self.measured * signal / variance).log()
        return like(((signal - self.measured).square() / 2 - bessel).sum(PLANE), image)

    def prox(
        self,
        anchor: ArrayInput,
        weight: float | Tensor,
        start: ArrayInput | None = None,
        *,
        passes: int = 200,
    ) -> Any:
        """``passes`` of EM from ``start``: guess the lost phase, then take a Gaussian step."""
        weight = self._weight(weight)
        target = fourier(self._image(anchor))
        image = self.measured if start is None else self._image(start)
        coverage = (self.sampled.float() + mirror(self.sampled.float())) / 2
        for _ in range(check_count(passes, "passes")):
            signal = self.forward(image)
            expected = self.adjoint(self.measured * self._phase_certainty(signal) * signal.sgn())
            change = (fourier(expected) - coverage * target) / (coverage + weight)
            image = inverse_fourier(target + torch.where(coverage > 0, change, 0)).real.relu()
        return like(image, anchor)

    def initial(self) -> Array:
        """A blurred image without the bias, since noise adds 2σ² to the mean square."""
        power = blur(self.measured.square(), 2) - 2 * self._pixel_variance()
        return power.relu().sqrt().cpu().contiguous().numpy()

    def _phase_certainty(self, signal: Tensor) -> Tensor:
        """The mean cosine between the measured phase and the signal's: I₁/I₀, from 0 to 1."""
        strength = self.measured * signal.abs() / self._pixel_variance()
        return special.i1e(strength) / special.i0e(strength)

    def _pixel_variance(self) -> Tensor:
        """Zero filling spreads the noise of the measured samples over all pixels."""
        return (self.noise**2 * self.sampled.float().mean(PLANE, keepdim=True)).clamp_min(1e-30)

    def _noise(self) -> Tensor:
        return self.noise

    def _peak(self) -> Tensor:
        return bright_level(blur(self.measured, 0.7))

    def _divided_by(self, peak: Tensor) -> Self:
        scan = copy.copy(self)
        scan.measured, scan.noise = self.measured / peak, self.noise / peak
        return scan

    def _geometry(self) -> Hashable:
        return type(self), self.shape

    def _arguments(self) -> dict[str, Any]:
        return {"magnitude": self.data, "sigma": self.sigma, "mask": self.mask}
