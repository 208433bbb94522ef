"""Magnitude MR images, whose noise is Rician."""

from collections.abc import Callable, Hashable
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, special

from recon_kit.arrays import Array, ArrayInput, as_real_array, check_count, check_number
from recon_kit.physics.batch import bright_level, like, read_only, replaced
from recon_kit.physics.fourier import PLANE, blur, fourier, inverse_fourier, mirror
from recon_kit.physics.mri.masks import as_mask
from recon_kit.physics.operator import Operator
from recon_kit.physics.scan import DataStep, Scan, check_weight

# The squared haze that the iteration leaves in the air, in units of the noise's variance.
# It was chosen on validation images.
HAZE = 0.2


class ZeroFilling(Operator):
    """From a real image to the complex, zero-filled one, before its magnitude is taken."""

    real = True

    def __init__(self, sampled: Tensor) -> None:
        self.sampled = sampled
        self.shape = self.data_shape = (sampled.shape[-2], sampled.shape[-1])

    def forward(self, image: Tensor) -> Tensor:
        return inverse_fourier(self.sampled * fourier(image))

    def adjoint(self, data: Tensor) -> Tensor:
        return self.forward(data).real


class RicianScan(Scan):
    """The ``magnitude`` (rows, cols) of an image that had noise ``sigma`` in each part.

    ``sigma`` is in the image's units, and the cost is the Rician negative log-likelihood.
    With a centred ``mask``, it is the magnitude of the zero-filled image, and ``sigma`` is the
    noise per part of each sample, as in :func:`simulate_mri`. The true image has no phase.

    >>> RicianScan(np.ones((32, 32)), sigma=0.05).shape
    (32, 32)
    """

    operator: ZeroFilling
    non_negative = True

    def __init__(self, magnitude: ArrayInput, sigma: float, mask: ArrayInput | None = None) -> None:
        image = as_real_array(magnitude, "magnitude image")
        if image.min() < 0:
            raise ValueError(
                f"The magnitude image holds negative values (down to {image.min():g}), so its"
                " noise is not Rician. For Gaussian noise, use denoise."
            )
        sampled = np.ones(image.shape, bool) if mask is None else as_mask(mask, image.shape)
        super().__init__(image, ZeroFilling(torch.from_numpy(sampled)))
        self.noise = torch.full((1, 1), check_number(sigma, "sigma", positive=True))
        if not self.operator.sampled[self.shape[0] // 2, self.shape[1] // 2]:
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
        return read_only(self.operator.sampled)

    def cost(self, image: ArrayInput) -> Any:
        """σ² times the negative log-likelihood. For weak noise it tends to ``½‖|Au| − f‖²``."""
        signal, variance = self.forward(self.as_image(image)).abs(), self._pixel_variance()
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
        """``passes`` of EM from ``start``: estimate the phase, then take a Gaussian step."""
        weight = check_weight(weight)
        target = fourier(self.as_image(anchor))
        image = self.measured if start is None else self.as_image(start)
        coverage = (self.operator.sampled.float() + mirror(self.operator.sampled.float())) / 2
        for _ in range(check_count(passes, "passes")):
            signal = self.forward(image)
            expected = self.adjoint(self.measured * self.phase_certainty(signal) * signal.sgn())
            change = (fourier(expected) - coverage * target) / (coverage + weight)
            image = inverse_fourier(target + torch.where(coverage > 0, change, 0)).real.relu()
        return like(image, anchor)

    def initial(self) -> Array:
        """A blurred image without the bias, since noise adds 2σ² to the mean square."""
        power = blur(self.measured.square(), 2) - 2 * self._pixel_variance()
        return power.relu().sqrt().cpu().contiguous().numpy()

    def phase_certainty(self, signal: Tensor) -> Tensor:
        """The mean cosine between the measured phase and the signal's: I₁/I₀, from 0 to 1."""
        strength = self.measured * signal.abs() / self._pixel_variance()
        return special.i1e(strength) / special.i0e(strength)

    def _pixel_variance(self) -> Tensor:
        """Zero filling spreads the noise of the measured samples over all pixels."""
        rate = self.operator.sampled.float().mean(PLANE, keepdim=True)
        return (self.noise**2 * rate).clamp_min(1e-30)

    def noise_level(self) -> Tensor:
        return self.noise

    def peak(self) -> Tensor:
        return bright_level(blur(self.measured, 0.7))

    def rescaled(self, peak: Tensor) -> Self:
        return replaced(self, measured=self.measured / peak, noise=self.noise / peak)

    def data_step(self, subsets: int | None = None) -> DataStep:
        """One EM step, with the phase estimated from the anchor.

        The exact step would estimate it from each noisy pixel, which leaves half of the bias.
        """
        lift = 0.02 * self.noise  # EM cannot move a pixel away from exactly zero
        return lambda anchor, weight, _: self.prox(anchor, weight, anchor.relu() + lift, passes=1)

    def last_step(self) -> Callable[[Tensor], Tensor]:
        """Subtract the haze that remains in the air. This also sets a signal below 0.45σ to zero.

        The likelihood is flat at zero, so after k steps of EM the air is still near σ/√k.
        """
        return lambda image: (image.relu().square() - HAZE * self._pixel_variance()).relu().sqrt()

    def normalised_residual(self, image: Tensor) -> Tensor:
        """χ² per pixel of f², whose mean is |Au|² + 2σ² and whose variance is 4σ²(|Au|² + σ²)."""
        variance, power = self._pixel_variance(), self.forward(image).abs().square()
        deviation = 2 * variance.sqrt() * (power + variance).sqrt()
        residual = self.measured.square() - power - 2 * variance
        return (residual / deviation).square().mean(PLANE, keepdim=True)

    def batch_key(self) -> Hashable:
        return type(self), self.shape

    def arguments(self) -> dict[str, Any]:
        return {"magnitude": self.data, "sigma": self.sigma, "mask": self.mask}
