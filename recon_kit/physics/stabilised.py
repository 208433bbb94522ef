"""Variance stabilisation, which makes the strength of any prior follow the local uptake.

The noise in a PET image grows with the uptake u, so no single level suits both a full bladder and
the tissue around it. In v = 2·√(u + offset), which is Anscombe's transform, the noise is nearly
even. A solver that is given a :class:`StabilisedScan` works on v, and needs no other change.
"""

from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor

from recon_kit.physics.fourier import PLANE, blur
from recon_kit.physics.pet.scan import PETScan
from recon_kit.physics.scan import DataStep, Scan

TISSUE = 0.5  # the typical tissue's value, in the units that the methods' defaults assume
MAX_OVER_MEDIAN = 3  # The typical tissue is at most this many times the median of the body.
OFFSET = 0.5  # in those units; it stands for the noise that comes from the rest of the body


class StabilisedScan(Scan):
    """A stacked ``scan`` whose image is v. Its ``last_step`` returns to the units of ``scan``."""

    noise_is_white = False

    def __init__(self, scan: Scan) -> None:
        first = scan.first_image()
        smooth, tissue = typical_tissue(first, hazy=isinstance(scan, PETScan))
        if isinstance(scan, PETScan):
            # A large organ can outweigh the body in the image, but it does not in the body's area.
            area = scan.support() + 1e-6 * (smooth >= tissue)
            tissue = tissue.minimum(MAX_OVER_MEDIAN * _weighted_median(blur(first, 1).abs(), area))
        # A hot organ sets the peak, so the unit comes from the tissue that fills the body.
        self.unit = (tissue / TISSUE).clamp(1e-4, 1)
        self.scan = scan.rescaled(self.unit)
        if isinstance(self.scan, PETScan):
            local_noise = self.scan.local_noise(smooth / self.unit)
            self.noise = _weighted_median(local_noise, smooth.minimum(tissue))
        else:
            self.noise = self.scan.noise_level()
        self.first = stabilise(first / self.unit)
        self.measured, self.operator = scan.measured, scan.operator
        self.shape, self.real, self.regime = scan.shape, scan.real, scan.regime
        self.subsets, self.non_negative = scan.subsets, scan.non_negative

    def cost(self, image: Tensor) -> Tensor:
        return self.scan.cost(uptake_of(image))

    def prox(self, anchor: Tensor, weight: float | Tensor) -> Tensor:
        step = in_stabilised_units(lambda anchor, weight, _start: self.scan.prox(anchor, weight))
        return step(anchor, weight, anchor)

    def initial(self) -> Any:
        return self.first_image()

    def noise_level(self) -> Tensor:
        """The noise in typical tissue, where the transform has a slope of 1."""
        return self.noise

    def rescaled(self, peak: Tensor) -> Self:
        raise TypeError("Rescale the scan before it is stabilised.")

    def cost_unit(self) -> Tensor:
        return self.scan.cost_unit()

    def first_image(self, subsets: int | None = None) -> Tensor:
        if subsets in (None, self.subsets):
            return self.first
        return stabilise(self.scan.first_image(subsets))

    def data_step(self, subsets: int | None = None) -> DataStep:
        return in_stabilised_units(self.scan.data_step(subsets))

    def last_step(self) -> Callable[[Tensor], Tensor]:
        return lambda image: self.unit * uptake_of(image).relu()


def stabilised(scan: Scan, start: Tensor | None = None) -> tuple[Scan, Tensor | None]:
    """The scan and the start image for a solver: stabilised if the noise follows the uptake."""
    if not scan.noise_follows_uptake:
        return scan, start
    wrapped = StabilisedScan(scan)
    return wrapped, None if start is None else stabilise(start / wrapped.unit)


def stabilise(uptake: Tensor) -> Tensor:
    """v for u. It is 0 at 0, and continues as a straight line below."""
    return 2 * uptake / (1 / slope(uptake) + (OFFSET / (TISSUE + OFFSET)) ** 0.5)


def uptake_of(image: Tensor) -> Tensor:
    """The inverse of :func:`stabilise`."""
    return image * ((OFFSET / (TISSUE + OFFSET)) ** 0.5 + image.relu() / (4 * (TISSUE + OFFSET)))


def slope(uptake: Tensor) -> Tensor:
    """dv/du."""
    return ((TISSUE + OFFSET) / (uptake.relu() + OFFSET)).sqrt()


def in_stabilised_units(step: DataStep) -> DataStep:
    """A data step for v, from one for u.

    The transform is replaced by its tangent at the anchor, which gives each pixel its own penalty
    weight. The curved transform itself would lower the mean of a noisy image.
    """

    def stabilised_step(anchor: Tensor, weight: float | Tensor, start: Tensor) -> Tensor:
        centre = uptake_of(anchor)
        tangent = slope(centre.detach())
        image = step(centre, weight * tangent**2, centre + (start - anchor) / tangent)
        return anchor + tangent * (image - centre)

    return stabilised_step


def typical_tissue(image: Tensor, hazy: bool = False) -> tuple[Tensor, Tensor]:
    """A smooth copy of ``image``, and its median within the body.

    A pixel counts by its uptake, so that air does not count. A limit on that weight keeps a small,
    hot organ from counting for more than its area. An early EM image is ``hazy``: its air is not
    yet empty, and would outweigh a small body. The haze is measured on the border, and removed.
    """
    smooth = blur(image, 1).abs()
    if hazy:
        border = torch.cat([smooth.select(axis, end) for axis in PLANE for end in (0, -1)], -1)
        haze = 5 * border.median(-1).values[..., None, None]
        smooth = smooth * (smooth >= haze.minimum(0.99 * smooth.mean(PLANE, keepdim=True)))
    limit = 4 * smooth.sqrt().mean(PLANE, keepdim=True).square()
    ordered = smooth.flatten(-2).sort().values
    for _ in range(3):
        tissue = _median(ordered, ordered.minimum(limit[..., 0]))
        limit = limit.minimum(tissue)
    return smooth, tissue


def _weighted_median(image: Tensor, weights: Tensor) -> Tensor:
    ordered, order = image.flatten(-2).sort()
    return _median(ordered, weights.flatten(-2).gather(-1, order))


def _median(ordered: Tensor, weights: Tensor) -> Tensor:
    sums = weights.cumsum(-1)
    return ordered.gather(-1, (sums < sums[..., -1:] / 2).sum(-1, keepdim=True))[..., None]
