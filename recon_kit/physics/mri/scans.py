"""MRI scans: they check the user's k-space, and choose its operator."""

import math
import warnings
from collections.abc import Hashable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from recon_kit.arrays import Array, ArrayInput, as_array, as_real_array, check_shape
from recon_kit.physics.batch import read_only, replaced
from recon_kit.physics.fourier import fourier, mirror
from recon_kit.physics.gaussian import GaussianScan
from recon_kit.physics.mri.calibration import CalibratedScan, calibrate
from recon_kit.physics.mri.cartesian import Cartesian
from recon_kit.physics.mri.coils import MAX_COILS, Coils, Sampling
from recon_kit.physics.mri.corrections import check_centred, gradient_shifts
from recon_kit.physics.mri.masks import as_mask
from recon_kit.physics.mri.trajectory import Trajectory
from recon_kit.physics.operator import Operator
from recon_kit.physics.scan import Scan

DEAD_COIL = 1e-3  # a coil is left out if its peak is below this share of the median coil's


class KSpaceScan(GaussianScan):
    """The base of Cartesian and non-Cartesian scans. Each is calibrated once, on first use."""

    calibration: CalibratedScan | None = None

    def __init__(
        self,
        samples: Array,
        sampling: Sampling,
        coils: int,
        sensitivities: ArrayInput | None,
        noise_scan: ArrayInput | None,
        real: bool,
    ) -> None:
        if coils > MAX_COILS:
            raise ValueError(
                f"The k-space has {coils} coils on its first axis; the limit is {MAX_COILS}."
                " If the coils are on the last axis, apply numpy.moveaxis(kspace, -1, 0)."
            )
        self.measured = torch.from_numpy(samples.astype(np.complex64, copy=False))
        self.sampling, self.coils = sampling, coils
        self.shape, self.real = sampling.shape, bool(real)
        self.given_maps = None if sensitivities is None else self._checked_maps(sensitivities)
        self.noise_scan = None if noise_scan is None else self._checked_noise(noise_scan)
        if real and coils > 1 and sensitivities is None:
            raise ValueError(
                "Estimated sensitivities leave the image's phase open, so it is not real."
                " Pass real=False, or give the sensitivities."
            )

    def calibrated(self) -> CalibratedScan:
        if self.calibration is None:
            self.calibration = self.new_calibration()
        return self.calibration

    def new_calibration(self, crop_maps: bool = True) -> CalibratedScan:
        """With ``crop_maps``, estimated maps are zero outside the body."""
        live = self._live_coils()
        by_coil = self.measured.reshape(self.coils, *self.sampling.data_shape)[live]
        maps = None if self.given_maps is None else torch.tensor(self.given_maps)
        maps = None if maps is None else maps.reshape(-1, self.coils, *self.shape)[:, live]
        noise = None if self.noise_scan is None else torch.tensor(self.noise_scan)[live]
        scan = calibrate(by_coil, self.sampling, maps, noise, self.real, crop_maps)
        mixing = scan.mixing @ torch.eye(self.coils, dtype=torch.complex64)[live]
        return replaced(scan, crop=self.crop, mixing=mixing)

    def _live_coils(self) -> Tensor:
        """A dead coil records almost nothing, and would spoil the estimate of the noise."""
        peaks = self.measured.reshape(self.coils, -1).abs().amax(1)
        live = peaks > DEAD_COIL * peaks.median()
        return live if live.sum() > 1 else torch.ones_like(live)

    @cached_property
    def operator(self) -> Operator:  # type: ignore[override]
        """From the user's image to the real coils' data, with one set of maps."""
        if self.given_maps is not None:
            maps = torch.tensor(self.given_maps).reshape(-1, self.coils, *self.shape)[0]
        elif self.coils > 1:
            maps = torch.zeros(self.coils, *self.shape, dtype=torch.complex64)
            maps[self._live_coils()] = self.calibrated().sensitivities()
        elif isinstance(self.sampling, Cartesian):
            return Cartesian(self.sampling.sampled[0], self.real)
        else:
            maps = torch.ones(1, *self.shape, dtype=torch.complex64)
        return Coils(self.sampling, maps, tuple(self.measured.shape), self.real)

    @property
    def sensitivities(self) -> Array:
        """(coils, rows, cols): the first set, as given or as estimated by ESPIRiT. Read-only."""
        uniform = torch.ones(1, *self.shape, dtype=torch.complex64)
        return read_only(getattr(self.operator, "maps", uniform))

    def data_picture(self) -> Array:
        """The logarithm of k-space's magnitude over all coils, on the grid."""
        by_coil = self.measured.reshape(self.coils, *self.sampling.data_shape)
        if isinstance(self.sampling, Trajectory):
            by_coil = fourier(self.sampling.adjoint(by_coil * self.sampling.density_weights))
        size = by_coil.abs().amax(0)
        return torch.log10(1 + 1e4 * size / size.max().clamp_min(1e-30)).numpy()

    def describe(self) -> dict[str, str]:
        seen = self.calibrated()
        origin = "by ESPIRiT" if self.given_maps is None else "as given"
        if getattr(seen.operator, "sets", 1) > 1:
            origin += ", in two sets for a body that folds over"
        if dead := int((~self._live_coils()).sum()):
            origin += f"; {dead} dead and left out"
        if len(seen.measured) < self.coils - dead:
            origin += f"; compressed to {len(seen.measured)}"
        return {
            "kind": f"MRI k-space of a {'real' if self.real else 'complex'} image",
            "size": self._size_in_words(),
            "coils": f"{self.coils}, with sensitivities {origin}" if self.coils > 1 else "1",
            "sampling": self._sampling_in_words(),
            "noise": f"about {seen.data_noise().item():.3g} in each part of a sample",
        }

    def _sampling_in_words(self) -> str:
        if isinstance(self.sampling, Cartesian):
            return f"{self.sampling.sampling_rate().item():.1%} of the grid"
        return f"{self.sampling.samples()} points on a trajectory"

    def _checked_maps(self, sensitivities: ArrayInput) -> Array:
        maps = as_array(sensitivities, "sensitivities", (2, 3, 4)).astype(np.complex64)
        maps = maps[None] if maps.ndim == 2 else maps
        if maps.shape[-3:] != (self.coils, *self.shape) or (maps.ndim == 4 and len(maps) > 2):
            raise ValueError(
                f"The sensitivities have shape {maps.shape}, but this scan needs (coils, rows,"
                f" cols) = {(self.coils, *self.shape)}, or two sets of those."
            )
        if not maps.any():
            raise ValueError("The sensitivities are all zero. Leave them out to estimate them.")
        return maps[0] if maps.ndim == 4 and not maps[1:].any() else maps

    def _checked_noise(self, noise_scan: ArrayInput) -> Array:
        noise = as_array(noise_scan, "noise scan", ()).astype(np.complex64)
        noise = noise.reshape(1, -1) if self.coils == 1 else noise
        if noise.ndim < 2 or len(noise) != self.coils or noise[0].size < 10 * self.coils:
            raise ValueError(
                f"The noise scan has shape {noise.shape}, but needs the {self.coils} coils on its"
                f" first axis, and at least {10 * self.coils} samples of each."
            )
        if not noise.any():
            raise ValueError("The noise scan is all zero. Leave it out to estimate the noise.")
        return noise.reshape(self.coils, -1)

    def _shared_arguments(self) -> dict[str, Any]:
        noise = {} if self.noise_scan is None else {"noise_scan": self.noise_scan}
        return {"sensitivities": self.given_maps, "real": self.real, **noise}


class MRIScan(KSpaceScan):
    """K-space on the Cartesian grid. The cost is ½‖mask·F(maps·u) − kspace‖².

    Args:
        kspace: (rows, cols) or (coils, rows, cols), from the centred, unitary transform F. The
            image comes out in its units.
        mask: (rows, cols), non-zero where measured, or 1-D for whole lines. By default, the
            non-zero samples.
        real: True declares that the image has no phase, as the papers assume.
        sensitivities: The coils' maps, (coils, rows, cols) or two sets of those. By default
            ESPIRiT estimates them.
        noise_scan: (coils, samples) of noise alone, in the k-space's units. By default the
            coils' noise is read from the data.
        crop: (rows, cols) of the middle of the image, if results should keep only that.
        check: False skips the tests for k-space that is off centre, has empty lines inside the
            mask, or has a phase if ``real``.

    >>> kspace = np.zeros((64, 64), complex)
    >>> kspace[32, 32] = 64  # the zero frequency is in the middle
    >>> MRIScan(kspace, mask=np.ones((64, 64))).initial().real.mean().round(3).item()
    1.0
    """

    sampled_on = "grid"

    def __init__(
        self,
        kspace: ArrayInput,
        mask: ArrayInput | None = None,
        real: bool = False,
        *,
        sensitivities: ArrayInput | None = None,
        noise_scan: ArrayInput | None = None,
        crop: tuple[int, int] | None = None,
        check: bool = True,
    ) -> None:
        samples = as_array(kspace, "k-space", (2, 3))
        if check and samples.ndim == 3 and 2 in samples.shape[::2] and not np.iscomplexobj(samples):
            raise ValueError(
                f"The k-space is real, with shape {samples.shape}, so it seems to hold real and"
                " imaginary parts. Join them, as in kspace[0] + 1j * kspace[1]."
            )
        coils = samples.reshape(-1, *samples.shape[-2:])
        self.mask = as_mask(coils.any(0) if mask is None else mask, coils.shape[1:])
        self.mask.flags.writeable = False
        coils[:, ~self.mask] = 0
        plain = len(coils) == 1 and sensitivities is None
        self.regime = "one coil" if plain else "coils"
        sampling = Cartesian(torch.tensor(self.mask[None]))
        super().__init__(
            coils[0] if plain else coils, sampling, len(coils), sensitivities, noise_scan, real
        )
        self.crop = None if crop is None else check_shape(crop, "crop")
        if self.crop and np.greater(self.crop, self.shape).any():
            raise ValueError(f"The crop {self.crop} is larger than the image, {self.shape}.")
        if check:
            check_centred(coils)
            self._warn_of_gaps(np.abs(coils).max(0) > 0)
        if check and real and plain:
            self._warn_of_phase()

    def __repr__(self) -> str:
        facts = ["{}×{}".format(*self.shape), "real" if self.real else "complex"]
        facts.append(f"{self.mask.mean():.1%} sampled")
        if self.coils > 1 or self.given_maps is not None:
            facts.append(f"{self.coils} coil{'s' * (self.coils > 1)}")
        return f"MRIScan({', '.join(facts)})"

    def batch_key(self) -> Hashable:
        return type(self), self.measured.shape, self.real, self.crop

    def arguments(self) -> dict[str, Any]:
        given = {"kspace": self.data, "mask": self.mask, "crop": self.crop}
        return given | self._shared_arguments()

    def _warn_of_gaps(self, has_signal: Array) -> None:
        """A measured line is never exactly zero. The misfit cannot show this mistake in a mask."""
        gaps = self.mask & ~has_signal
        for axis in (0, 1):
            in_empty_lines = (gaps & ~has_signal.any(axis, keepdims=True)).sum()
            if 0.02 < in_empty_lines / self.mask.sum() < 0.9 and in_empty_lines > 0.99 * gaps.sum():
                warnings.warn(
                    "The k-space has empty lines that the mask counts as measured, which gives"
                    " ghosts or ringing. Leave the mask out, or take those lines out of it.",
                    stacklevel=3,
                )

    def _warn_of_phase(self) -> None:
        asymmetry = (self.measured - mirror(self.measured).conj()).abs()
        sampled = torch.tensor(self.mask)
        worst = (asymmetry * (sampled & mirror(sampled))).max()
        if worst > 15 * self.noise_level() and worst > 1e-3 * self.measured.abs().max():
            warnings.warn(
                "This k-space is not that of a real image, and real=True drops the imaginary"
                " part. Pass real=False to keep the phase.",
                stacklevel=3,
            )


class NonCartesianScan(KSpaceScan):
    """K-space along any trajectory. The cost is ½‖F(maps·u) − samples‖². It needs FINUFFT.

    Args:
        samples: (...) for one coil, or (coils, ...), from the unitary transform F.
        trajectory: (..., 2): each sample's frequency down the rows and across the columns, in
            cycles per pixel, within ±0.5. The gradient delay of radial spokes is fitted.
        shape: The image's (rows, cols).
        sensitivities, noise_scan, real: As for :class:`MRIScan`.
    """

    regime = sampled_on = "trajectory"

    def __init__(
        self,
        samples: ArrayInput,
        trajectory: ArrayInput,
        shape: tuple[int, int],
        *,
        sensitivities: ArrayInput | None = None,
        noise_scan: ArrayInput | None = None,
        real: bool = False,
    ) -> None:
        values = as_array(samples, "k-space", ())
        self.trajectory = as_real_array(trajectory, "trajectory", ())
        *places, axes = self.trajectory.shape
        if axes != 2 or tuple(places) not in (values.shape, values.shape[1:]):
            raise ValueError(
                f"The k-space has shape {values.shape} and the trajectory {self.trajectory.shape}."
                " For a trajectory of (..., 2), the k-space must be (...) or (coils, ...)."
            )
        reach = np.abs(self.trajectory).max()
        if reach > 0.501:
            raise ValueError(
                f"The trajectory reaches {reach:.3g}, but must be in cycles per pixel, within ±0.5."
                " Divide radians by 2π, or cycles per image (as in BART and SigPy) by the shape."
            )
        if reach < 0.12:
            warnings.warn(
                f"The trajectory reaches only {reach:.3g} of the 0.5 cycles per pixel that this"
                " image holds. If its units are cycles per mm, multiply it by the pixel size.",
                stacklevel=2,
            )
        self.trajectory.flags.writeable = False
        shifts = gradient_shifts(values, self.trajectory, shape := check_shape(shape))
        self.delay = float(np.linalg.norm(shifts * shape, axis=-1).max())  # in cycles per image
        sampling = Trajectory((self.trajectory + shifts).astype("f").reshape(-1, 2), shape)
        super().__init__(
            values, sampling, values.size // math.prod(places), sensitivities, noise_scan, real
        )

    def __repr__(self) -> str:
        kind = "real" if self.real else "complex"
        return (
            f"NonCartesianScan({self.shape[0]}×{self.shape[1]}, {kind},"
            f" {self.trajectory.size // 2} samples, {self.coils} coil{'s' * (self.coils > 1)})"
        )

    def describe(self) -> dict[str, str]:
        delay = f"the gradients' delay moved spokes by up to {self.delay:.2f} cycles per image"
        return super().describe() | ({"delay": f"corrected; {delay}"} if self.delay else {})

    def arguments(self) -> dict[str, Any]:
        given = {"samples": self.data, "trajectory": self.trajectory, "shape": self.shape}
        return given | self._shared_arguments()


def calibrated_batch(scans: Sequence[Scan]) -> list[Scan]:
    """Each scan's :meth:`calibrated`. New Cartesian scans are done side by side, one on each core.

    Each has its own noise, rank, margin and sets of maps, so their tensors cannot be stacked. And
    one calibration is too small to keep several cores busy.
    """
    new = [each for each in scans if isinstance(each, MRIScan) and each.calibration is None]
    cores = torch.get_num_threads()
    if min(len(new), cores) > 1:
        try:
            with ThreadPoolExecutor(cores, initializer=partial(torch.set_num_threads, 1)) as pool:
                list(pool.map(MRIScan.calibrated, new))
        finally:
            torch.set_num_threads(cores)
    return [each.calibrated() for each in scans]
