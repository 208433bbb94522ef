"""PET: counts along straight lines, with Poisson noise."""

import copy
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
from recon_kit.physics.fbp import filtered_back_projection, low_pass
from recon_kit.physics.fourier import PLANE
from recon_kit.physics.projector import Geometry, Projector, projectors
from recon_kit.physics.scan import Scan, bright_level, like, total

MAX_PET_SIDE = 640
MAX_RAY_STEPS = 300_000_000  # bins × angles × side, which sets the projector's memory
TINY = 1e-9  # expected counts; keeps a ray through empty space from dividing by zero


class PETScan(Scan):
    """A sinogram of ``counts``, shaped (bins, angles), whose mean is scale·Au + background.

    The image has ``shape``, by default (bins, bins), and its longer side has length 1. A ray is
    x·cos(angle) + y·sin(angle) = offset, from the image's centre with y pointing up. By default
    the ``angles`` run from −π/2 to π/2 and the ``offsets`` from −0.49 to 0.49, as in Wu et al.
    """

    real = True
    _kind = "pet"

    def __init__(
        self,
        counts: ArrayInput,
        scale: float = 1000,
        *,
        background: float = 0.0,
        shape: tuple[int, int] | None = None,
        angles: ArrayInput | None = None,
        offsets: ArrayInput | None = None,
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
        expected = (len(self.geometry.offsets), len(self.geometry.angles))
        if expected != sinogram.shape:
            raise ValueError(
                f"The sinogram has shape {sinogram.shape}, but the offsets and angles make"
                f" (bins, angles) = {expected}. Transpose it, or correct the geometry."
            )
        self.shape = self.geometry.shape
        self.measured = torch.from_numpy(sinogram)
        self.gain = torch.full((1, 1), check_number(scale, "scale", positive=True))
        self.background = check_number(background, "background")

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

    def forward(self, image: ArrayInput) -> Any:
        """Au: the line integrals, without scale and background."""
        return like(self.projector.forward(self._image(image)), image)

    def adjoint(self, data: ArrayInput) -> Any:
        sinogram = self._tensor(data, "sinogram", self.measured.shape[-2:])
        return like(self.projector.adjoint(sinogram), data)

    def cost(self, image: ArrayInput) -> Any:
        """The negative log-likelihood over ``scale``, shifted so that a perfect fit costs 0."""
        counts, mean = self.measured, self._mean_counts(self._image(image))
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
        target, weight = self._image(anchor), self._weight(weight)
        image = self._flat_image() if start is None else self._image(start)
        parts = projectors(self.geometry, check_count(subsets, "subsets"), self.measured.device)
        for columns, projector in parts * check_count(passes, "passes"):
            share = len(columns) / len(self.geometry.angles)
            ratios = self._ratios(image, columns, projector)
            image = de_pierro(image, ratios, projector.sensitivity, target, share * weight)
        return like(image, anchor)

    def initial(self) -> Array:
        """A few iterations of EM, from a flat image."""
        flat = self._flat_image()
        return self.prox(flat, 0.0, flat, passes=10).cpu().numpy()

    def _mean_counts(self, image: Tensor) -> Tensor:
        return self.gain * self.projector.forward(image) + (self.background + TINY)

    def _ratios(self, image: Tensor, columns: Tensor, projector: Projector) -> Tensor:
        """Measured over expected counts at some of the angles, back-projected."""
        mean = self.gain * projector.forward(image) + (self.background + TINY)
        return projector.adjoint(self.measured[..., columns] / mean)

    def _subsets(self) -> int:
        """As many ordered subsets as leave each a dozen angles, up to eight."""
        return min(max(len(self.geometry.angles) // 12, 1), 8)

    def _flat_image(self) -> Tensor:
        """Uniform wherever a ray passes, and as bright as the counts demand."""
        sensitivity = self.projector.sensitivity
        return (sensitivity > 0) * total(self.measured) / (self.gain * total(sensitivity))

    def _noise(self) -> Tensor:
        """The noise that back-projection leaves, up to its filter, in the image's units."""
        side, bins = max(self.shape), len(self.geometry.offsets)
        rays_per_pixel = len(self.geometry.angles) / self.geometry.spacing
        counts_per_bin = total(self.measured).clamp_min(1) / (bins * len(self.geometry.angles))
        return side / self.gain * (counts_per_bin / rays_per_pixel).sqrt()

    def _peak(self) -> Tensor:
        # Blur as much as the counts require, so that noise is not taken for the peak.
        cutoff = total(self.measured).clamp_min(1) ** (1 / 3) / (10 * max(self.shape))
        integrals = (self.measured - self.background) / self.gain
        image = filtered_back_projection(self, integrals, low_pass(cutoff))
        return bright_level(image * self.geometry.field_of_view().to(image.device))

    def _divided_by(self, peak: Tensor) -> Self:
        scan = copy.copy(self)
        scan.gain = self.gain * peak
        return scan

    def _geometry(self) -> Hashable:
        return type(self), self.geometry, self.background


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
    background: float = 0.0,
    angles: int | ArrayInput | None = None,
    offsets: int | ArrayInput | None = None,
) -> PETScan:
    """Scan the activity ``image``, at ``scale`` (1000 by default) or for so many ``counts``.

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
    background = check_number(background, "background")
    projector = projectors(geometry, 1, torch.device("cpu"))[0][1]
    integrals = projector.forward(torch.from_numpy(activity)).double().numpy()
    if counts is not None:
        if not integrals.any():
            raise ValueError("No ray meets any activity, so no scale gives that many counts.")
        scale = check_number(counts, "counts", positive=True) / integrals.sum()
    return PETScan(
        np.random.default_rng(seed).poisson(scale * integrals + background),
        scale,
        background=background,
        shape=geometry.shape,
        angles=geometry.angles,
        offsets=geometry.offsets,
    )


def make_geometry(shape: Any, angles: int | ArrayInput, offsets: int | ArrayInput) -> Geometry:
    """A checked geometry. A number of angles or offsets is spread as in Wu et al."""
    shape = check_shape(shape, "PET image", MAX_PET_SIDE)
    angles, offsets = _positions(angles, "angles", np.pi / 2), _positions(offsets, "offsets", 0.49)
    if np.abs(angles).max() > 2 * np.pi + 1e-6:
        raise ValueError("The angles exceed 2π. Give radians, for example with numpy.deg2rad.")
    gaps = np.diff(offsets)
    if len(gaps) == 0 or gaps[0] == 0 or not np.allclose(gaps, gaps[0], rtol=1e-2, atol=0):
        raise ValueError("The offsets must be at least two, distinct and evenly spaced.")
    if np.abs(offsets).min() >= 0.5 or abs(gaps[0]) >= 1:
        raise ValueError("The offsets miss the image. Give them in units of its longer side.")
    if len(angles) * len(offsets) * max(shape) > MAX_RAY_STEPS:
        raise ValueError(
            f"{len(offsets)} bins × {len(angles)} angles × a side of {max(shape)} is over the"
            f" limit of {MAX_RAY_STEPS:.0e}. Rebin the sinogram, or choose a smaller shape."
        )
    return Geometry(shape, tuple(angles.tolist()), tuple(offsets.tolist()))


def _positions(given: int | ArrayInput, name: str, end: float) -> Array:
    if np.ndim(given) == 0:
        return np.linspace(-end, end, check_count(given, f"The number of {name}"))
    positions = np.asarray(given, dtype=np.float64)
    if positions.ndim != 1 or not positions.size or not np.isfinite(positions).all():
        raise ValueError(f"The {name} must be a 1-D list of numbers, without NaN or infinity.")
    return positions
