"""PET: counts along straight lines, with Poisson noise."""

from collections.abc import Hashable
from dataclasses import replace
from functools import partial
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
from recon_kit.physics.fbp import filtered_back_projection, low_pass
from recon_kit.physics.fourier import PLANE, blur
from recon_kit.physics.geometry import counts_per_unit, make_geometry
from recon_kit.physics.projector import Projector, projectors
from recon_kit.physics.scan import DataStep, Scan, check_weight
from recon_kit.physics.system import System

TINY = 1e-9  # expected counts; keeps a ray through empty space from dividing by zero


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
        offsets: The bins' positions; by default from −0.49 to 0.49.
        attenuation: For each ray, the share of pairs that get out.
        normalisation: Each ray's efficiency.
        psf: The Gaussian blur's full width at half maximum, in pixels.
        on_pixel: The centre is that of pixel (rows // 2, cols // 2), as in scikit-image.
    """

    real = True
    kind = "pet"
    non_negative = True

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
        on_pixel: bool = False,
    ) -> None:
        sinogram = as_real_array(counts, "sinogram")
        if sinogram.min() < 0:
            raise ValueError(
                f"The sinogram holds negative counts (down to {sinogram.min():g}). Pass the counts"
                " before any subtraction, and give what was subtracted as background."
            )
        bins, views = sinogram.shape
        self.geometry = make_geometry(
            (bins, bins) if shape is None else shape,
            views if angles is None else angles,
            bins if offsets is None else offsets,
        )
        self.geometry = replace(self.geometry, on_pixel=bool(on_pixel))
        expected = (len(self.geometry.offsets), len(self.geometry.angles))
        if expected != sinogram.shape:
            raise ValueError(
                f"The sinogram has shape {sinogram.shape}, but the offsets and angles make"
                f" (bins, angles) = {expected}. Transpose it, or correct the geometry."
            )
        self.shape = self.geometry.shape
        self.measured = torch.from_numpy(sinogram)
        self.gain = torch.full((1, 1), check_number(scale, "scale", positive=True))
        self.psf = check_number(psf, "psf")
        if np.ndim(background) == 0:
            self.background: Any = check_number(background, "background")
        else:
            self.background = read_only(self._per_ray(background, "background"))
        self.stray = torch.tensor(np.atleast_2d(self.background), dtype=torch.float32)
        self.factors: Tensor | None = None
        if normalisation is not None:
            self.factors = self._per_ray(normalisation, "normalisation")
        if attenuation is not None:
            survival = self._per_ray(attenuation, "attenuation")
            if survival.max() > 1.001:
                raise ValueError(
                    f"The attenuation reaches {survival.max():.3g}, but it is the share of pairs"
                    " that get out, from 0 to 1. Pass exp(−∫μ), or 1 over correction factors."
                )
            self.factors = survival if self.factors is None else self.factors * survival
        if self.factors is not None and not self.factors.any():
            raise ValueError("The attenuation or normalisation is 0 on every ray. Leave it out.")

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

    def _per_ray(self, values: Any, name: str) -> Tensor:
        array = as_real_array(values, name)
        if array.shape != self.measured.shape:
            raise ValueError(
                f"The {name} has shape {array.shape}, but needs one value for each ray:"
                f" (bins, angles) = {tuple(self.measured.shape)}."
            )
        if array.min() < 0:
            raise ValueError(f"The {name} is negative in places. Clip it at 0.")
        return torch.from_numpy(array)

    def __repr__(self) -> str:
        bins, angles = self.measured.shape[-2:]
        return f"PETScan({bins} bins × {angles} angles, {self.measured.sum():.3g} counts)"

    @property
    def scale(self) -> float:
        """Expected counts per unit of Au."""
        return self.gain.item()

    @property
    def projector(self) -> Projector:
        return projectors(self.geometry, 1, self.measured.device)[0][1]

    @property
    def operator(self) -> System:  # type: ignore[override]
        """The line integrals, with blur and factors but without scale and background."""
        return self.ordered_subsets(1)[0][1]

    def cost(self, image: ArrayInput) -> Any:
        """The negative log-likelihood over ``scale``, shifted so that a perfect fit costs 0."""
        counts, mean = self.measured, self.mean_counts(self.as_image(image))
        deviance = mean - counts + torch.xlogy(counts, counts / mean)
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
        flat = self.flat_image()
        return self.prox(flat, 0.0, flat, passes=10).cpu().numpy()

    def ordered_subsets(self, subsets: int) -> list[tuple[Tensor, System]]:
        """(sinogram columns, system) for each ordered subset."""
        parts = projectors(self.geometry, subsets, self.measured.device)
        return [
            (at, System(each, None if self.factors is None else self.factors[..., at], self.psf))
            for at, each in parts
        ]

    def mean_counts(self, image: Tensor) -> Tensor:
        """What each ray would count on average, if ``image`` were the activity."""
        return self.gain * self.operator.forward(image) + (self.stray + TINY)

    def ratios(self, image: Tensor, columns: Tensor, system: System) -> Tensor:
        """Measured over expected counts at some of the angles, back-projected."""
        stray = self.stray if self.stray.shape[-1] == 1 else self.stray[..., columns]
        mean = self.gain * system.forward(image) + (stray + TINY)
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
        """Uniform wherever a ray passes, and as bright as the counts demand."""
        sensitivity = self.operator.sensitivity
        return (sensitivity > 0) * total(self.measured) / (self.gain * total(sensitivity))

    def noise_level(self) -> Tensor:
        """The noise that back-projection leaves, up to its filter, in the image's units."""
        side, bins = max(self.shape), len(self.geometry.offsets)
        rays_per_pixel = len(self.geometry.angles) / self.geometry.spacing
        counts_per_bin = total(self.measured).clamp_min(1) / (bins * len(self.geometry.angles))
        return side / (self.gain * self._efficiency()) * (counts_per_bin / rays_per_pixel).sqrt()

    def _efficiency(self) -> float | Tensor:
        """The typical factor of the rays that have counts."""
        if self.factors is None:
            return 1.0
        weights = self.measured + 1e-6
        return total(weights * self.factors.sqrt()).square() / total(weights).square()

    def peak(self) -> Tensor:
        # Blur as much as the counts require, so that noise is not taken for the peak.
        cutoff = total(self.measured).clamp_min(1) ** (1 / 3) / (10 * max(self.shape))
        integrals = self.corrected(self.measured - self.stray) / self.gain
        image = filtered_back_projection(self.projector, integrals, low_pass(cutoff))
        return bright_level(image * self.geometry.field_of_view().to(image.device))

    def rescaled(self, peak: Tensor) -> Self:
        """A typical ray's factor becomes 1 too, which the methods' defaults assume."""
        factors = None if self.factors is None else self.factors / self._efficiency()
        return replaced(self, gain=self.gain * peak * self._efficiency(), factors=factors)

    def cost_unit(self) -> Tensor:
        return 1 / self.gain

    def white_noise(self) -> Tensor:
        """None: what the data step leaves is correlated."""
        return torch.zeros_like(self.gain)

    def sampling_rate(self) -> Tensor:
        return torch.ones_like(self.gain)

    def first_image(self, subsets: int | None = None) -> Tensor:
        """An image like :meth:`initial`'s, in a fifth of the time."""
        flat = self.flat_image()
        return self.prox(flat, 0.0, flat, passes=2, subsets=subsets or self.subsets)

    def given_start(self, image: ArrayInput) -> Tensor:
        start = super().given_start(image)
        return torch.where(start > 0, start, 0.05 * self.flat_image())  # EM never lifts a zero

    def data_step(self, subsets: int | None = None) -> DataStep:
        """:meth:`subset_step`, each time from its own last image, lest a rough start linger."""
        image = self.first_image(subsets)

        def step(anchor: Tensor, weight: float | Tensor, _start: Tensor) -> Tensor:
            nonlocal image
            image = self.subset_step(anchor, weight, image, subsets or self.subsets)
            return image

        return step

    def subset_step(
        self, anchor: Tensor, weight: float | Tensor, start: Tensor, subsets: int
    ) -> Tensor:
        """One pass of De Pierro's step over ordered subsets, with their disagreement taken out.

        Plain subsets end in a cycle that leans towards the last one's noise, and costs up to 1 dB.
        As in SVRG, a subset here only says how its gradient has changed since ``start``.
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

    def batch_key(self) -> Hashable:
        return type(self), self.geometry, self.stray.shape, self.factors is None, self.psf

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
            "on_pixel": geometry.on_pixel,
        }

    def describe(self) -> dict[str, str]:
        degrees = np.rad2deg(self.geometry.angles)
        return super().describe() | {
            "kind": "PET sinogram",
            "noise": f"Poisson, {self.data.sum():.3g} counts",
            "sampling": f"{len(self.data)} bins × {len(degrees)} angles,"
            f" from {degrees[0]:.4g}° to {degrees[-1]:.4g}°",
        }


def de_pierro(
    image: Tensor, ratios: Tensor, sensitivity: Tensor, anchor: Tensor, weight: float | Tensor
) -> Tensor:
    """Minimise EM's bound on the cost plus weight/2·(u − anchor)²: a quadratic for each pixel."""
    explained, slope = image * ratios, sensitivity - weight * anchor
    root = (slope * slope + 4 * weight * explained).sqrt()
    # Two forms of one root, each free of cancellation on its side.
    update = torch.where(slope > 0, 2 * explained / (slope + root), (root - slope) / (2 * weight))
    return torch.where((root > 0) | (weight > 0), update, image)  # unseen pixels stay


def simulate_pet(
    image: ArrayInput,
    scale: float | None = None,
    seed: int = 0,
    *,
    counts: float | None = None,
    background: float | ArrayInput = 0.0,
    angles: int | ArrayInput | None = None,
    offsets: int | ArrayInput | None = None,
    attenuation: ArrayInput | None = None,
    normalisation: ArrayInput | None = None,
    psf: float = 0.0,
) -> PETScan:
    """Scan the activity ``image`` (rows, cols), at ``scale`` or for so many ``counts``.

    ``scale`` is in counts per unit of line integral, 1000 by default. ``seed`` chooses the noise.
    ``counts`` is the expected total from the image, without the background. ``angles`` and
    ``offsets`` are as for :class:`PETScan`, or say how many; by default, the image's longer side.
    """
    activity = as_real_array(image, "image")
    if activity.min() < 0:
        raise ValueError(
            f"The image holds negative activity (down to {activity.min():g}). Clip it at 0."
        )
    if scale is not None and counts is not None:
        raise ValueError("Give simulate_pet either scale or counts, not both.")
    side = max(activity.shape)
    geometry = make_geometry(
        activity.shape, side if angles is None else angles, side if offsets is None else offsets
    )
    scale = check_number(1000 if scale is None else scale, "scale", positive=True)
    scanner = partial(
        PETScan,
        background=background,
        shape=geometry.shape,
        angles=geometry.angles,
        offsets=geometry.offsets,
        attenuation=attenuation,
        normalisation=normalisation,
        psf=psf,
    )
    blank = scanner(np.zeros((len(geometry.offsets), len(geometry.angles))))
    integrals = blank.forward(activity).astype(np.float64)
    if counts is not None:
        if not integrals.any():
            raise ValueError("No ray meets any activity, so no scale gives that many counts.")
        scale = check_number(counts, "counts", positive=True) / integrals.sum()
    return scanner(np.random.default_rng(seed).poisson(scale * integrals + blank.background), scale)
