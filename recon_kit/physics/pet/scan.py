"""PET: counts along straight lines, with Poisson noise."""

from collections.abc import Hashable
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from recon_kit.arrays import (
    Array,
    ArrayInput,
    as_real_array,
    check_count,
    check_number,
    check_shape,
)
from recon_kit.physics.batch import bright_level, like, read_only, replaced, total
from recon_kit.physics.fourier import PLANE, blur
from recon_kit.physics.pet import scanner
from recon_kit.physics.pet.fbp import filtered_back_projection, low_pass
from recon_kit.physics.pet.geometry import Geometry, counts_per_unit, make_geometry
from recon_kit.physics.pet.system_matrix import Projector, SystemMatrix, system_matrices
from recon_kit.physics.scan import DataStep, ModelCheck, Scan, check_weight

TINY = 1e-9  # expected counts; keeps a ray through empty space from dividing by zero
MISFIT_LIMIT = 1.3
BODY_SHARE = 0.7  # the mean counts of all rays, over those of the rays through a typical body
PRECORRECTED = (
    "These counts were precorrected, so they are not Poisson, and their noise is only estimated."
    " For the best image, pass the counts before any subtraction, with a background."
)
MODEL_ERROR = 0.02  # a real scanner differs from its model by about this share of the counts


class PETScan(Scan):
    """A sinogram of Poisson counts with the mean scale·Au + background.

    The image's longer side has length 1. A ray is x·cos(angle) + y·sin(angle) = offset, from the
    image's centre with y pointing up. A blurs the image, sums it along each ray, and multiplies
    the sum by the ray's attenuation and normalisation.

    Args:
        counts: (bins, angles).
        scale: Expected counts per unit of Au. It sets the image's units.
        background: Expected scattered and random counts: one number, or one for each ray.
        shape: The image's (rows, cols); by default (bins, bins).
        angles: In radians; by default from −π/2 to π/2 with both ends, as in Wu et al.
        offsets: The bins' positions, evenly spaced or not; by default from −0.49 to 0.49.
        attenuation: For each ray, the share of photon pairs that leave the body.
        normalisation: Each ray's efficiency.
        psf: The Gaussian blur's full width at half maximum, in pixels.
        pixel_size, bin_size: In mm. Either stands for the other, and the bins are centred.
        offsets_mm: The bins' positions in mm, in place of ``bin_size``. They may be uneven.
        psf_mm: The blur in mm.
        attenuation_map: An image of μ in 1/cm, in place of ``attenuation``. It needs a size in mm.
        precorrected: Accepts counts from which randoms were subtracted, with negative bins.
        on_pixel: The centre is that of pixel (rows // 2, cols // 2), as in scikit-image.

    >>> counts = np.random.default_rng(0).poisson(50, (32, 48))  # 32 bins, 48 angles
    >>> PETScan(counts, scale=100, background=2).initial().shape
    (32, 32)
    """

    real = True
    regime = "pet"
    non_negative = noise_follows_uptake = True
    noise_is_white = False

    def __init__(
        self,
        counts: ArrayInput,
        scale: float = 1000,
        *,
        background: float | ArrayInput = 0.0,
        shape: tuple[int, int] | None = None,
        angles: ArrayInput | None = None,
        offsets: ArrayInput | None = None,
        attenuation: ArrayInput | None = None,
        normalisation: ArrayInput | None = None,
        psf: float = 0.0,
        pixel_size: float | None = None,
        bin_size: float | None = None,
        offsets_mm: ArrayInput | None = None,
        psf_mm: float | None = None,
        attenuation_map: ArrayInput | None = None,
        precorrected: bool = False,
        on_pixel: bool = False,
    ) -> None:
        sinogram = as_real_array(counts, "sinogram")
        if shape is None and attenuation_map is not None:
            shape = check_shape(np.shape(attenuation_map), "attenuation map")
        in_mm = bin_size is not None or offsets_mm is not None
        if offsets is not None and in_mm:
            raise ValueError("Give one of offsets, bin_size and offsets_mm.")
        if offsets is None and (in_mm or pixel_size is not None):
            sizes = pixel_size, bin_size, offsets_mm
            shape, offsets, pixel_size = scanner.in_image_units(len(sinogram), shape, *sizes)
        self.pixel_size = pixel_size and check_number(pixel_size, "pixel_size", positive=True)
        self.geometry = make_geometry(sinogram.shape, shape, angles, offsets, on_pixel)
        self.shape, self.psf = self.geometry.shape, scanner.blur_width(psf, psf_mm, self.pixel_size)

        self.shift = scanner.poisson_shift(sinogram, precorrected)
        self.caveat = PRECORRECTED if self.shift else None
        self.measured = self.recorded = (torch.from_numpy(sinogram) + self.shift).relu()
        self.gain = torch.full((1, 1), check_number(scale, "scale", positive=True))
        if np.ndim(background) == 0:
            self.background: Any = check_number(background, "background")
        else:
            self.background = read_only(scanner.per_ray(background, "background", sinogram.shape))
        expected = torch.tensor(np.atleast_2d(self.background), dtype=torch.float32)
        self.background_counts = expected + self.shift

        trues = self.measured - self.background_counts
        self.factors = scanner.ray_factors(
            trues, attenuation, normalisation, attenuation_map, self.geometry, self.pixel_size
        )
        if self.factors is not None and not (in_use := self.factors > 0).all():
            # A ray with a factor of 0 says nothing about the image, whatever it has counted.
            self.measured = self.measured * in_use
            self.background_counts = self.background_counts * in_use

    @classmethod
    def from_radon(
        cls,
        sinogram: ArrayInput,
        theta: ArrayInput | None = None,
        circle: bool = True,
        *,
        shape: tuple[int, int] | None = None,
        **options: Any,
    ) -> "PETScan":
        """The scan of ``skimage.transform.radon(image, theta, circle)``, in that image's units.

        Whole numbers are taken as counts. Other values get the dose that their noise suggests.
        ``shape`` is needed for an image that is not square. ``options`` are the constructor's.
        """
        values = as_real_array(sinogram, "sinogram")
        bins, views = values.shape
        side = bins if circle else max(int(bins / np.sqrt(2)), 1)
        shape = check_shape((side, side) if shape is None else shape)
        degrees = np.arange(views) * 180 / views if theta is None else np.asarray(theta, float)
        dose = counts_per_unit(values) if values.min() >= 0 else 1.0
        if "background" in options:
            options["background"] = dose * np.asarray(options["background"])
        return cls(
            on_pixel=True,
            counts=dose * values,
            scale=dose * max(shape),
            shape=shape,
            angles=np.deg2rad(degrees),
            offsets=(np.arange(bins) - bins // 2) / max(shape),
            **options,
        )

    def __repr__(self) -> str:
        bins, angles = self.measured.shape[-2:]
        return f"PETScan({bins} bins × {angles} angles, {self.measured.sum():.3g} counts)"

    @property
    def data(self) -> Array:
        return read_only(self.recorded - self.shift)

    @property
    def scale(self) -> float:
        """Expected counts per unit of Au."""
        return self.gain.item()

    @property
    def projector(self) -> Projector:
        return self.operator.projector

    @property
    def operator(self) -> SystemMatrix:  # type: ignore[override]
        """The line integrals, with blur and factors but without scale and background."""
        return self.ordered_subsets(1)[0][1]

    def cost(self, image: ArrayInput) -> Any:
        """The negative log-likelihood over ``scale``, shifted so that a perfect fit costs 0."""
        counts, mean = self.measured, self.mean_counts(self.as_image(image))
        # An empty bin takes the logarithm of 1, since that of 0 has no finite gradient.
        deviance = mean - counts + counts * torch.where(counts > 0, counts / mean, 1).log()
        return like((deviance / self.gain).sum(PLANE), image)

    def prox(
        self,
        anchor: ArrayInput,
        weight: float | Tensor,
        start: ArrayInput | None = None,
        *,
        passes: int = 200,
        subsets: int = 1,
    ) -> Any:
        """Approximate, over u ≥ 0: so many ``passes`` of De Pierro's penalised EM from ``start``.

        With a weight of zero this is EM, or OSEM with several ``subsets``.
        """
        target, weight = self.as_image(anchor), check_weight(weight)
        image = self.flat_image() if start is None else self.as_image(start)
        parts = self.ordered_subsets(check_count(subsets, "subsets"))
        for columns, system in parts * check_count(passes, "passes"):
            share = len(columns) / len(self.geometry.angles)
            ratios = self.ratios(image, columns, system)
            image = de_pierro(image, ratios, system.sensitivity, target, share * weight)
        return like(image, anchor)

    def initial(self) -> Array:
        """A few iterations of EM, from a flat image."""
        return self._osem(10, 1).cpu().numpy()

    def _osem(self, passes: int, subsets: int, start: Tensor | None = None) -> Tensor:
        start = self.flat_image() if start is None else start
        return self.prox(start, 0.0, start, passes=passes, subsets=subsets)

    def ordered_subsets(self, subsets: int) -> list[tuple[Tensor, SystemMatrix]]:
        """(sinogram columns, system) for each ordered subset."""
        return system_matrices(self.geometry, self.factors, self.psf, subsets, self.measured.device)

    def mean_counts(self, image: Tensor) -> Tensor:
        """What each ray would count on average, if ``image`` were the activity."""
        return self.gain * self.operator.forward(image) + (self.background_counts + TINY)

    def ratios(self, image: Tensor, columns: Tensor, system: SystemMatrix) -> Tensor:
        """Measured over expected counts at some of the angles, back-projected."""
        background = self.background_counts
        if background.shape[-1] > 1:
            background = background[..., columns]
        mean = self.gain * system.forward(image) + (background + TINY)
        return system.adjoint(self.measured[..., columns] / mean)

    def corrected(self, counts: Tensor) -> Tensor:
        """What a scanner without attenuation and normalisation would count."""
        if self.factors is None:
            return counts
        alive = self.factors > 0
        corrected = torch.where(alive, counts / self.factors, 0)
        neighbours = blur(corrected, 1) / blur(alive.float(), 1).clamp_min(0.05)
        return torch.where(alive, corrected, neighbours)

    @property
    def subsets(self) -> int:  # type: ignore[override]
        """As many ordered subsets as leave each a dozen angles, up to eight."""
        return min(max(len(self.geometry.angles) // 12, 1), 8)

    def flat_image(self) -> Tensor:
        """Uniform wherever a ray passes, and scaled to explain the total counts."""
        sensitivity = self.operator.sensitivity
        return (sensitivity > 0) * total(self.measured) / (self.gain * total(sensitivity))

    def noise_level(self) -> Tensor:
        """The noise that back-projection leaves, up to its filter, in the image's units."""
        rays = len(self.geometry.offsets) * len(self.geometry.angles)
        return self._noise_at(total(self.measured).clamp_min(1) / rays, self._efficiency())

    def local_noise(self, image: Tensor) -> Tensor:
        """:meth:`noise_level` at each pixel, from the Fisher information of the rays through it."""
        mean = self.mean_counts(image) + 1 / self.measured[0].numel()
        squared_factors = 1 if self.factors is None else self.factors**2
        information = self.projector.adjoint(squared_factors / mean)
        counts_per_bin = BODY_SHARE * self.projector.sensitivity / information.clamp_min(1e-30)
        return torch.where(information > 0, self._noise_at(counts_per_bin), self.noise_level())

    def _noise_at(self, counts_per_bin: Tensor, efficiency: float | Tensor = 1.0) -> Tensor:
        deviation = (counts_per_bin / self.geometry.rays_per_pixel).sqrt()
        return max(self.shape) / (self.gain * efficiency) * deviation

    def support(self) -> Tensor:
        """The pixels whose rays, at nearly every angle, count clearly more than the background."""
        width = 1.5  # in bins and in angles
        variance = blur(self.measured, width).relu() / (4 * torch.pi * width**2)
        has_trues = blur(self.measured - self.background_counts, width) > 3 * variance.sqrt() + 0.02
        return self.projector.adjoint(has_trues.float()) > 0.9 * self.projector.sensitivity

    def _efficiency(self) -> float | Tensor:
        """The typical factor of the rays that have counts."""
        if self.factors is None:
            return 1.0
        weights = self.measured + 1e-6
        return total(weights * self.factors.sqrt()).square() / total(weights).square()

    def peak(self) -> Tensor:
        # Blur as much as the counts require, so that noise is not taken for the peak.
        cutoff = total(self.measured).clamp_min(1) ** (1 / 3) / (10 * max(self.shape))
        integrals = self.corrected(self.measured - self.background_counts) / self.gain
        image = filtered_back_projection(self.projector, integrals, low_pass(cutoff))
        return bright_level(image * self.geometry.field_of_view(image.device))

    def rescaled(self, peak: Tensor) -> Self:
        """A typical ray's factor becomes 1 too, which the methods' defaults assume."""
        factors = None if self.factors is None else self.factors / self._efficiency()
        return replaced(self, gain=self.gain * peak * self._efficiency(), factors=factors)

    def cost_unit(self) -> Tensor:
        return 1 / self.gain

    def first_image(self, subsets: int | None = None) -> Tensor:
        """An image like :meth:`initial`'s, in a fifth of the time."""
        return self._osem(2, subsets or self.subsets)

    def given_start(self, image: ArrayInput) -> Tensor:
        start = super().given_start(image)
        return torch.where(start > 0, start, 0.05 * self.flat_image())  # EM cannot change a zero

    def data_step(self, subsets: int | None = None) -> DataStep:
        """:meth:`subset_step`, continuing from its own last image and not from the solver's."""
        # EM is slow to find fine detail, and passes of OSEM are cheaper than a solver's iterations.
        image = self._osem(12, subsets or self.subsets)

        def step(anchor: Tensor, weight: float | Tensor, _start: Tensor) -> Tensor:
            nonlocal image
            image = self.subset_step(anchor, weight, image, subsets or self.subsets)
            return image

        return step

    def subset_step(
        self, anchor: Tensor, weight: float | Tensor, start: Tensor, subsets: int
    ) -> Tensor:
        """One pass of De Pierro's step over ordered subsets, with variance reduction.

        Plain subsets end in a limit cycle, which fits the last subset's noise and costs up to 1 dB.
        As in SVRG, each subset here only corrects the full gradient that was taken at ``start``.
        """
        parts = self.ordered_subsets(subsets)
        sensitivity = torch.stack([system.sensitivity for _, system in parts]).sum(0)
        at_start = [self.ratios(start, *part) for part in parts]
        whole = torch.stack(at_start).sum(0)
        image = de_pierro(start, whole, sensitivity, anchor, weight)
        for part, before in zip(parts[1:], at_start[1:], strict=True):
            # The bounds matter where ``start`` was far off, such as zero along a ray with counts.
            correction = (whole - len(parts) * before).clamp(-2 * sensitivity, 2 * sensitivity)
            ratios = len(parts) * self.ratios(image, *part) + correction
            ratios = torch.maximum(ratios, torch.minimum(whole, sensitivity) / 2)
            image = de_pierro(image, ratios, sensitivity, anchor, weight)
        return image

    def normalised_residual(self, image: Tensor) -> Tensor:
        mean = self.mean_counts(image)
        expected = total(mean / (mean + 1)) + 1
        return total(_standardised(self.measured, mean).square()) / expected

    def residual_picture(self, image: Tensor) -> Tensor:
        """A sinogram, in standard deviations."""
        return _standardised(self.measured, self.mean_counts(image))

    def model_check(self) -> ModelCheck:
        def closer_fit(image: Tensor) -> Tensor:
            start = torch.maximum(image, 0.01 * self.flat_image())  # EM cannot change a zero
            return self._osem(24 // self.subsets, self.subsets, start)

        def causes(images: Tensor, n: int) -> list[str]:
            mean = self.mean_counts(images)[n]
            return _likely_causes(self.measured[n], mean, self.geometry)

        # With few counts, the misfit varies more by chance.
        values = total(self.measured).clamp(1, self.measured[0].numel())
        return ModelCheck(MISFIT_LIMIT + 8 / values.sqrt(), closer_fit, causes)

    def batch_key(self) -> Hashable:
        layout = self.geometry, self.background_counts.shape, self.factors is None
        return type(self), layout, self.psf, self.shift

    def arguments(self) -> dict[str, Any]:
        geometry = self.geometry
        return {
            "counts": self.data,
            "scale": self.scale,
            "background": self.background,
            "shape": self.shape,
            "angles": np.array(geometry.angles),
            "offsets": np.array(geometry.offsets),
            "normalisation": None if self.factors is None else read_only(self.factors),
            "psf": self.psf,
            "pixel_size": self.pixel_size,
            "precorrected": self.shift > 0,
            "on_pixel": geometry.on_pixel,
        }

    def describe(self) -> dict[str, str]:
        degrees = np.rad2deg(self.geometry.angles)
        return super().describe() | {
            "kind": "PET sinogram",
            **({"pixels": f"{self.pixel_size:.4g} mm"} if self.pixel_size else {}),
            "noise": f"Poisson, {self.data.sum():.3g} counts",
            "sampling": f"{len(self.data)} bins × {len(degrees)} angles,"
            f" from {degrees[0]:.4g}° to {degrees[-1]:.4g}°",
        }


def de_pierro(
    image: Tensor, ratios: Tensor, sensitivity: Tensor, anchor: Tensor, weight: float | Tensor
) -> Tensor:
    """Minimise EM's bound on the cost plus weight/2·(u − anchor)²: a quadratic for each pixel."""
    explained, slope = image * ratios, sensitivity - weight * anchor
    discriminant = slope * slope + 4 * weight * explained
    seen = (discriminant > 0) | (weight > 0)  # a pixel without rays or a penalty keeps its value
    root = discriminant.clamp_min(1e-36).sqrt()  # the root of 0 has no finite gradient
    # These are two forms of one solution. Each avoids cancellation for one sign of the slope.
    numerator = torch.where(slope > 0, 2 * explained, root - slope)
    denominator = torch.where(slope > 0, slope + root, 2 * weight)
    return torch.where(seen, numerator / torch.where(seen, denominator, 1), image)


def _standardised(counts: Tensor, mean: Tensor) -> Tensor:
    """The residual of each ray, in standard deviations."""
    typical = total(counts.square()) / total(counts).clamp_min(1)
    variance = (mean + counts) / 2 + 1 + (MODEL_ERROR * (typical - 1).relu()) ** 2
    return (counts - mean) / variance.sqrt()


def _likely_causes(counts: Tensor, mean: Tensor, geometry: Geometry) -> list[str]:
    """Why the best image's ``mean`` is far from one sinogram's ``counts``, the likeliest first."""
    scores = _standardised(counts, mean)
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
