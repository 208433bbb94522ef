"""Calibration: the noise, the virtual coils and their maps, estimated once for each scan."""

import math
from collections.abc import Hashable
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from recon_kit.arrays import ArrayInput
from recon_kit.physics.batch import bright_level, replaced
from recon_kit.physics.fourier import blur, fourier, inverse_fourier
from recon_kit.physics.gaussian import GaussianScan
from recon_kit.physics.mri import corrections, whitening
from recon_kit.physics.mri.cartesian import Cartesian
from recon_kit.physics.mri.coils import Coils, Sampling
from recon_kit.physics.mri.espirit import (
    CALIBRATION,
    calibration_block,
    espirit,
    interpolated_maps,
    strongest_mix,
)
from recon_kit.physics.mri.trajectory import Trajectory
from recon_kit.physics.operator import Operator

MAP_ERROR = 0.015  # Maps from one side of k-space are wrong by about this share of the peak.
KEPT_NOISE = 0.01  # At most this share of the peak returns as noise with the measured samples.


class CalibratedScan(GaussianScan):
    """The scan that solvers see: virtual coils with their maps, and centred k-space.

    Its image may differ from the user's in its grid, its sets of maps and its phase.
    :meth:`result` converts it back.
    """

    mixing = torch.ones(1, 1, dtype=torch.complex64)  # from the real coils to virtual ones
    unmixing: Tensor | None = None  # from virtual coils to real ones, if the maps were estimated
    maps_were_given = False
    kept: Tensor  # the least share of each real coil's residual that the result keeps
    reference: Tensor  # the combination of the real coils that gives the image its phase

    def __init__(
        self, data: Tensor, operator: Operator, sigma: float, size: Any, ramp: Tensor
    ) -> None:
        self.measured, self.operator, self.size, self.ramp = data, operator, size, ramp
        self.shape, self.real = operator.shape, operator.real
        self.sigma = torch.full((1, 1), sigma)
        self.sampled_on = "grid" if getattr(operator, "sampling", operator).exact else "trajectory"
        on_grid = "one coil" if operator.exact else "coils"
        self.regime = on_grid if self.sampled_on == "grid" else "trajectory"

    def batch_key(self) -> Hashable:
        if self.sampled_on != "grid":
            return id(self)
        unmixing = None if self.unmixing is None else self.unmixing.shape
        layout = self.measured.shape, self.shape, self.size, self.ramp.shape, unmixing
        return layout, self.real, self.crop, self.caveat, self.maps_were_given

    def given_start(self, image: ArrayInput) -> Tensor:
        start = GaussianScan.given_start(replaced(self, shape=self.size), image)
        grid = self._rows(), self.shape[1]
        start = self._on_grid(start, grid) * self.ramp.conj()
        if self.sampled_on == "grid":
            start = start * math.sqrt(math.prod(grid) / math.prod(self.size))
        return functional.pad(start, (0, 0, 0, self.shape[0] - grid[0]))

    def result(self, image: Tensor) -> Tensor:
        if self.unmixing is not None:
            return middle(self._combined_coils(image), self.crop or self.size)
        if self.shape[0] > self._rows():
            first, second = image.chunk(2, -2)
            image = torch.polar(torch.hypot(first.abs(), second.abs()), first.angle())
            image = image.real if self.real else image
        return middle(middle(image, self.size) * self.ramp, self.crop or self.size)

    def residual_picture(self, image: Tensor) -> Tensor:
        """An image of the residual over all coils, at the size of the user's."""
        residual = (self.measured - self.forward(image)) * self.sample_weights()
        if isinstance(self.operator, Coils):
            size = residual.abs().max().clamp_min(1e-30)
            by_coil = self.operator.sampling.adjoint(residual / size) * self.ramp.unsqueeze(-3)
            picture = size * _root_sum_of_squares(self._on_grid(by_coil, self.size))
        else:
            picture = self.adjoint(residual).abs()
        return middle(picture, self.crop or self.size)

    def sample_weights(self) -> Tensor:
        """The samples in one cell of the grid together count as one, as they do for the image."""
        sampling = getattr(self.operator, "sampling", None)
        shares = sampling.density_weights if isinstance(sampling, Trajectory) else torch.ones(1)
        return shares.to(self.measured.device)

    def likely_causes(self) -> list[str]:
        causes = []
        if self.maps_were_given:
            causes.append(
                "sensitivities that do not fit, as when the body folds over (leave them out)"
            )
        if self.regime == "trajectory":
            return [
                *causes,
                "the trajectory's units or order",
                "gradient delays, which are fitted only for radial spokes",
                "slices or frames that were taken as coils or spokes (check axes)",
                "a body far larger than the image",
            ]
        return [*causes, "motion", "lines of different slices or echoes (check axes)"]

    def decisions(self) -> dict[str, Any]:
        if not isinstance(self.operator, Coils):
            return super().decisions()
        coils = {"virtual_coils": self.operator.maps.shape[-3], "map_sets": self.operator.sets}
        return super().decisions() | coils

    def sensitivities(self) -> Tensor:
        """The first set of estimated maps, for the real coils and the user's image."""
        assert isinstance(self.operator, Coils) and self.unmixing is not None
        maps = torch.tensordot(self.unmixing, self.operator.maps[:, : self._rows()], 1)
        on_grid = self.sampled_on == "grid"
        return interpolated_maps(maps, self.size) if on_grid else middle(maps, self.size)

    def _rows(self) -> int:
        return self.shape[0] // getattr(self.operator, "sets", 1)

    def _on_grid(self, images: Tensor, shape: tuple[int, int]) -> Tensor:
        """From the user's grid to the solver's, or back.

        The solver's has more of k-space for a Cartesian scan, and a wider view for a trajectory.
        """
        if images.shape[-2:] == shape or self.sampled_on != "grid":
            return middle(images, shape)
        return inverse_fourier(middle(fourier(images), shape))

    def _combined_coils(self, image: Tensor) -> Tensor:
        """The root sum of squares of the real coils, with their measured samples put back.

        Estimated maps never explain all of the data, which matters most where the noise is low.
        """
        coils = self.operator
        assert isinstance(coils, Coils) and self.unmixing is not None
        images = coils.coil_images(image)
        if isinstance(coils.sampling, Cartesian):
            residual = self.measured - coils.sampling.forward(images)
            sigma = self.data_noise()[..., None].clamp_min(1e-30)
            power = (residual.abs() / sigma).clamp_max(1e3).square().mean(1, keepdim=True) / 2
            # A Wiener filter in k-space finds the part of the residual that is signal.
            noise = blur(coils.sampling.density(), 6) / blur(power, 6).clamp_min(1e-30)
            signal = residual * (1 - noise).clamp(0, 1)
            rest = self.kept[..., None, None] * _mixed(self.unmixing, residual - signal)
            images = _mixed(self.unmixing, images) + inverse_fourier(
                _mixed(self.unmixing, signal) + rest
            )
        else:
            images = _mixed(self.unmixing, images)
        images = self._on_grid(images * self.ramp.unsqueeze(-3), self.size)
        phase = _mixed(self.reference.conj()[:, None], images)[:, 0].angle()
        return torch.polar(_root_sum_of_squares(images), phase)


def calibrate(
    data: Tensor,
    sampling: Sampling,
    maps: Tensor | None,
    noise_scan: Tensor | None,
    real: bool,
    crop_maps: bool,
) -> CalibratedScan:
    """For ``data`` (coils, ...) and, if they are known, ``maps`` (sets, coils, rows, cols)."""
    size = sampling.shape
    # Squares of the user's units could leave float32's range. A power of two changes no digit.
    unit = 2.0 ** math.frexp(float(data.abs().max()))[1]
    data = data / unit
    if maps is None and isinstance(sampling, Trajectory):
        sampling = corrections.with_room_for_the_body(data, sampling)
        unit *= math.sqrt(math.prod(size) / math.prod(sampling.shape))
    noise_scan = None if noise_scan is None else noise_scan / unit
    if maps is None and len(data) > 1:
        return _with_estimated_maps(data, sampling, noise_scan, unit, size, crop_maps)
    if maps is None and isinstance(sampling, Cartesian):
        return _one_coil(data, sampling, noise_scan, unit, real)

    noise, independent = whitening.coil_noise(data, sampling, noise_scan)
    mixing, _, sigma = whitening.virtual_coils(data, noise, independent)
    known = torch.ones(1, 1, *sampling.shape, dtype=data.dtype) if maps is None else maps
    known = torch.einsum("vc,sc...->sv...", mixing, known)
    virtual = unit * torch.tensordot(mixing, data, 1)
    coils = Coils(sampling, torch.cat(list(known), -2), tuple(virtual.shape), real)
    scan = CalibratedScan(virtual, coils, unit * sigma, size, torch.ones(1, 1))
    scan.mixing = mixing
    scan.maps_were_given, scan.caveat = maps is not None, corrections.units_warning(sampling, size)
    return scan


def _one_coil(
    data: Tensor, sampling: Cartesian, noise_scan: Tensor | None, unit: float, real: bool
) -> CalibratedScan:
    ramp = torch.ones(1, 1)
    if not real:
        data, sampling, ramp = corrections.peak_to_middle(data, sampling)
    operator = Cartesian(sampling.sampled[0], real)
    if noise_scan is None:
        sigma = operator.noise(data[0])
    else:
        sigma = whitening.covariance(noise_scan).real.sqrt()
    return CalibratedScan(unit * data[0], operator, unit * float(sigma), sampling.shape, ramp)


def _with_estimated_maps(
    data: Tensor,
    sampling: Sampling,
    noise_scan: Tensor | None,
    unit: float,
    size: tuple[int, int],
    crop_maps: bool,
) -> CalibratedScan:
    as_stored, ramp = (data, sampling), torch.ones(1, 1)
    if isinstance(sampling, Cartesian):
        data, sampling, ramp = corrections.peak_to_middle(data, sampling)
    noise, independent = whitening.coil_noise(data, sampling, noise_scan)
    # A scan no larger than the calibration block has no outer k-space that shows its noise.
    knows_noise = noise_scan is not None or max(size) > CALIBRATION
    padded = corrections.with_margin(*as_stored, noise) if knows_noise else None
    if padded:
        data, sampling, ramp = corrections.peak_to_middle(*padded)
    block = calibration_block(data, sampling)
    is_overstated = padded is not None and noise_scan is None
    mixing, unmixing, sigma = whitening.virtual_coils(block, noise, independent, is_overstated)
    white = torch.tensordot(mixing, block, 1)
    maps = espirit(white, sampling.shape, sigma if knows_noise else None, crop_maps)
    reference = strongest_mix(block)
    maps = scaled_maps(maps, unmixing, reference, size if sampling.exact else sampling.shape)
    caveat = corrections.units_warning(sampling, size)
    if isinstance(sampling, Cartesian):
        caveat = corrections.half_echo_warning(sampling)
    virtual = unit * torch.tensordot(mixing, data, 1)
    coils = Coils(sampling, maps, tuple(virtual.shape))
    scan = CalibratedScan(virtual, coils, unit * sigma, size, ramp)
    scan.mixing, scan.unmixing, scan.reference, scan.caveat = mixing, unmixing, reference, caveat

    deviations = noise.diagonal().real.relu().sqrt() * unit
    peak = bright_level(scan.first_image().abs())[0]
    max_noise = torch.minimum(KEPT_NOISE * peak, 2 * deviations.median())
    scan.kept = (max_noise / deviations.clamp_min(1e-30)).clamp_max(1) ** 2
    if caveat:  # The maps are then inexact, and their error counts as noise.
        scan.sigma = (MAP_ERROR * peak).clamp_min(unit * sigma).view(1, 1)
    return scan


def scaled_maps(maps: Tensor, unmixing: Tensor, reference: Tensor, size: tuple[int, int]) -> Tensor:
    """ESPIRiT's sets of maps, one below the other.

    The image keeps the shading, the phase and the units that it has for the real coils, on a grid
    of that ``size``.
    """
    seen = torch.einsum("cv,sv...->sc...", unmixing, maps)
    maps *= _root_sum_of_squares(seen)[:, None].clamp_min(1e-6).reciprocal()
    maps[0] *= torch.tensordot(reference.conj(), seen[0], 1).sgn().conj()
    return torch.cat(list(maps), -2) * math.sqrt(math.prod(size) / math.prod(maps.shape[-2:]))


def _mixed(matrix: Tensor, images: Tensor) -> Tensor:
    return (matrix @ images.flatten(-2)).unflatten(-1, images.shape[-2:])


def _root_sum_of_squares(images: Tensor) -> Tensor:
    """Over the coils of (batch, coils, rows, cols), in any units that float32 can hold."""
    parts = torch.view_as_real(images.resolve_conj())
    size = parts.abs().amax((1, 2, 3, 4), keepdim=True).clamp_min(1e-30)
    return (parts / size).square_().sum(1).sum(-1).sqrt() * size[:, 0, :, :, 0]


def middle(image: Tensor, shape: tuple[int, int]) -> Tensor:
    """Cropped, or padded with zeros, to ``shape``."""
    rows, cols = (have - want for have, want in zip(image.shape[-2:], shape, strict=True))
    return functional.pad(image, (-(cols // 2), cols // 2 - cols, -(rows // 2), rows // 2 - rows))
