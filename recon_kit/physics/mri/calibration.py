"""What is learned once from a scan's own k-space, and the scan that solvers see as a result."""

import math
from collections.abc import Hashable
from typing import Any

import torch
from torch import Tensor

from recon_kit.arrays import ArrayInput
from recon_kit.physics.batch import bright_level, replaced
from recon_kit.physics.fourier import blur
from recon_kit.physics.gaussian import GaussianScan
from recon_kit.physics.mri import whitening
from recon_kit.physics.mri.cartesian import Cartesian
from recon_kit.physics.mri.coils import Coils, Sampling
from recon_kit.physics.mri.espirit import CALIBRATION, calibration_block, espirit, strongest_mix
from recon_kit.physics.mri.partial_fourier import partial_fourier_warning, peak_to_middle
from recon_kit.physics.mri.trajectory import Trajectory
from recon_kit.physics.operator import Operator

WIDER = (1, 1.25, 1.5, 2)  # fields of view to try for a body that is larger than its image
KEPT_NOISE = 0.01  # of the peak: the most noise that comes back with the measured samples


class CalibratedScan(GaussianScan):
    """Virtual coils with their maps, k-space with its peak in the middle, and room for the body.

    Its image may differ from the user's in size, sets and phase. :meth:`result` undoes that.
    """

    unmixing: Tensor | None = None  # from virtual coils to real ones, if the maps were estimated
    maps_were_given = False
    kept: Tensor  # the share of each real coil's residual that the result keeps at least
    reference: Tensor  # the mix of the real coils whose phase the image has

    def __init__(
        self, data: Tensor, operator: Operator, sigma: float | None, size: Any, ramp: Tensor
    ) -> None:
        self.measured, self.operator, self.size, self.ramp = data, operator, size, ramp
        self.shape, self.real = operator.shape, operator.real
        self.sigma = None if sigma is None else torch.full((1, 1), sigma)
        self.sampled_on = "grid" if getattr(operator, "sampling", operator).exact else "trajectory"
        on_grid = "one coil" if operator.exact else "coils"
        self.regime = on_grid if self.sampled_on == "grid" else "trajectory"

    def batch_key(self) -> Hashable:
        if self.sampled_on != "grid":
            return id(self)
        unmixing = None if self.unmixing is None else self.unmixing.shape
        layout = self.measured.shape, self.shape, self.ramp.shape, unmixing
        return layout, self.real, self.crop, self.sigma is None, self.caveat, self.maps_were_given

    def given_start(self, image: ArrayInput) -> Tensor:
        start = GaussianScan.given_start(replaced(self, shape=self.size), image) * self.ramp.conj()
        canvas = start.new_zeros(len(start), *self.shape)
        _middle(canvas[:, : self._rows()], self.size)[:] = start
        return canvas

    def result(self, image: Tensor) -> Tensor:
        if self.unmixing is not None:
            image = self._combined_coils(image)
        elif self.shape[0] > self._rows():
            first, second = image.chunk(2, -2)
            image = torch.polar(torch.hypot(first.abs(), second.abs()), first.angle())
            image = image.real if self.real else image
        return _middle(_middle(image, self.size) * self.ramp, self.crop or self.size)

    def residual_picture(self, image: Tensor) -> Tensor:
        """An image of the residual over all coils, at the size of the user's."""
        residual = (self.measured - self.forward(image)) * self.sample_weights()
        if isinstance(self.operator, Coils):
            size = residual.abs().max().clamp_min(1e-30)
            by_coil = self.operator.sampling.adjoint(residual / size)
            picture = size * torch.linalg.vector_norm(by_coil.abs(), dim=1)
        else:
            picture = self.adjoint(residual).abs()
        return _middle(picture, self.crop or self.size)

    def sample_weights(self) -> Tensor:
        """Samples that crowd one cell of the grid count as one, as they do for the image."""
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

    def sensitivities(self) -> Tensor:
        """The first set of estimated maps, for the real coils and the user's image."""
        assert isinstance(self.operator, Coils) and self.unmixing is not None
        maps = _middle(self.operator.maps[:, : self._rows()], self.size)
        return torch.tensordot(self.unmixing, maps, 1)

    def _rows(self) -> int:
        return self.shape[0] // getattr(self.operator, "sets", 1)

    def _combined_coils(self, image: Tensor) -> Tensor:
        """The root sum of squares of the real coils, with their measured samples put back.

        Estimated maps never explain all of the data, which matters most where noise is faint.
        """
        coils = self.operator
        assert isinstance(coils, Coils) and self.unmixing is not None
        images = coils.coil_images(image)
        residual = self.measured - coils.sampling.forward(images)
        if isinstance(coils.sampling, Cartesian):
            sampled = coils.sampling.density()
            sigma = self.data_noise()[..., None].clamp_min(1e-30)
            power = (
                blur((residual.abs() / sigma).clamp_max(1e3).square().mean(1, keepdim=True), 6) / 2
            )
            noise = blur(sampled, 6)
            signal = coils.sampling.adjoint(
                residual * (1 - noise / power.clamp_min(1e-30)).clamp(0, 1)
            )
            rest = _mixed(self.unmixing, coils.sampling.adjoint(residual) - signal)
            images = _mixed(self.unmixing, images + signal) + self.kept[..., None, None] * rest
        else:
            images = _mixed(self.unmixing, images)
        phase = _mixed(self.reference.conj()[:, None], images)[:, 0].angle()
        size = images.abs().amax((1, 2, 3), keepdim=True).clamp_min(1e-30)
        return torch.polar(torch.linalg.vector_norm(images.abs() / size, dim=1) * size[:, 0], phase)


def calibrate(
    data: Tensor, sampling: Sampling, maps: Tensor | None, noise_scan: Tensor | None, real: bool
) -> CalibratedScan:
    """For ``data`` (coils, ...) and, if they are known, ``maps`` (sets, coils, rows, cols)."""
    size, ramp, given = sampling.shape, torch.ones(1, 1), maps is not None
    # Squares of the user's units could leave float32's range. A power of two changes no digit.
    unit = 2.0 ** math.frexp(float(data.abs().max()))[1]
    data = data / unit
    if maps is None and not real and isinstance(sampling, Cartesian):
        data, sampling, ramp = peak_to_middle(data, sampling)
    if maps is None and isinstance(sampling, Trajectory):
        sampling = _with_room_for_the_body(data, sampling)
        unit *= math.sqrt(math.prod(size) / math.prod(sampling.shape))
    known = None if noise_scan is None else whitening.covariance(noise_scan / unit)
    if len(data) == 1 and maps is None and isinstance(sampling, Cartesian):
        sigma = None if known is None else unit * float(known.real.sqrt())
        return CalibratedScan(
            unit * data[0], Cartesian(sampling.sampled[0], real), sigma, size, ramp
        )

    noise = whitening.noise_covariance(data, sampling) if known is None else known
    independent = int(sampling.samples()) / 12 if noise_scan is None else noise_scan.shape[1]
    mixing, sigma = whitening.whitening(noise, independent)
    block = None if maps is not None or len(data) == 1 else calibration_block(data, sampling)
    unmixing = torch.linalg.inv(mixing)
    fewer = whitening.compression(
        torch.tensordot(mixing, data if block is None else block, 1), sigma
    )
    if fewer is not None:
        mixing, unmixing = fewer @ mixing, unmixing @ fewer.mH

    if block is None:
        maps = torch.ones(1, 1, *sampling.shape, dtype=data.dtype) if maps is None else maps
        maps = torch.einsum("vc,sc...->sv...", mixing, maps)
    else:
        maps = espirit(torch.tensordot(mixing, block, 1), sampling.shape)
        # The image keeps the shading and the phase that it has for the real coils.
        seen = torch.einsum("cv,sv...->sc...", unmixing, maps)
        reference = strongest_mix(block)
        maps /= torch.linalg.vector_norm(seen.abs(), dim=1, keepdim=True).clamp_min(1e-6)
        maps[0] *= torch.tensordot(reference.conj(), seen[0], 1).sgn().conj()
    virtual = unit * torch.tensordot(mixing, data, 1)
    coils = Coils(sampling, torch.cat(list(maps), -2), tuple(virtual.shape), real)
    scan = CalibratedScan(virtual, coils, unit * sigma, size, ramp)
    scan.maps_were_given = given
    if block is not None:
        deviations = noise.diagonal().real.relu().sqrt() * unit
        peak = bright_level(scan.first_image().abs())[0]
        most = torch.minimum(KEPT_NOISE * peak, 2 * deviations.median())
        scan.unmixing, scan.reference = unmixing, reference
        scan.kept = (most / deviations.clamp_min(1e-30)).clamp_max(1) ** 2
        if isinstance(sampling, Cartesian):
            scan.caveat = partial_fourier_warning(sampling)
    return scan


def _with_room_for_the_body(data: Tensor, sampling: Trajectory) -> Trajectory:
    """The least field of view that explains the centre of k-space about as well as any does."""
    cycles = sampling.points * sampling.shape
    central = torch.from_numpy((abs(cycles) < CALIBRATION / 3).all(1))
    if central.sum() < CALIBRATION:
        return sampling
    samples, misfits = data[:, central], []
    for wider in WIDER:
        coarse = Trajectory(
            (cycles[central] / CALIBRATION).astype("f"), (round(wider * CALIBRATION),) * 2
        )
        fitted = coarse.forward(coarse.solve(coarse.adjoint(samples), 1e-3, 40))
        misfits.append(float((samples - fitted).abs().square().sum()))
    enough = max(2 * min(misfits), 1e-5 * float(samples.abs().square().sum()))
    wider = next(each for each, misfit in zip(WIDER, misfits, strict=True) if misfit <= enough)
    rows, cols = (side + 2 * math.ceil((wider - 1) * side / 2) for side in sampling.shape)
    return sampling if wider == 1 else Trajectory(sampling.points, (rows, cols))


def _mixed(matrix: Tensor, images: Tensor) -> Tensor:
    return (matrix @ images.flatten(-2)).unflatten(-1, images.shape[-2:])


def _middle(image: Tensor, shape: tuple[int, int]) -> Tensor:
    top, left = (image.shape[-2] - shape[0]) // 2, (image.shape[-1] - shape[1]) // 2
    return image[..., top : top + shape[0], left : left + shape[1]]
