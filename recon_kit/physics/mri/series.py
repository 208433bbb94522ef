"""The frames of one slice: one calibration from all of them, and their sampling as one operator."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from recon_kit.physics.batch import replaced
from recon_kit.physics.fourier import blur, fourier, inverse_fourier
from recon_kit.physics.mri import whitening
from recon_kit.physics.mri.calibration import CalibratedScan, middle, scaled_maps
from recon_kit.physics.mri.cartesian import Cartesian
from recon_kit.physics.mri.coils import Coils
from recon_kit.physics.mri.espirit import calibration_block, espirit
from recon_kit.physics.mri.scans import KSpaceScan
from recon_kit.physics.mri.trajectory import Trajectory
from recon_kit.physics.operator import conjugate_gradients
from recon_kit.physics.scan import Scan, selected, stack

VALUES_AT_ONCE = 8 * 256**2  # of all coils' images
SAMPLE_FRAMES = 4  # So many frames measure the noise, and choose between two kinds of maps.
MAP_SMOOTHNESS, MAP_PASSES = 0.03, 8  # the blur of a change in the maps, as a share of the side
CENTRE = 0.05  # cycles per pixel; no sample within this is withheld
WITHHELD = 0.2  # the share of the tiles of k-space that is withheld
TILE = 4  # the side of a tile, in cells of the grid


class Trajectories(Trajectory):
    """A trajectory for each frame of a batch. Only the samples that are ``sampled`` count."""

    def __init__(self, frames: Sequence[Trajectory], device: torch.device) -> None:
        vars(self).update(vars(stack(frames, device)))
        self.frames = [replaced(each, counts=each.counts.to(device)) for each in frames]
        self.sampled = torch.ones_like(self.density_weights, dtype=torch.bool)

    def forward(self, image: Tensor) -> Tensor:
        pairs = zip(self.frames, image, strict=True)
        return self.sampled * torch.stack([frame.forward(each) for frame, each in pairs])

    def adjoint(self, data: Tensor) -> Tensor:
        pairs = zip(self.frames, self.sampled * data, strict=True)
        return torch.stack([frame.adjoint(each) for frame, each in pairs])


def _in_parts(method: Callable[..., Tensor]) -> Any:
    """``method`` on a few frames at a time, which bounds the memory and fits a CPU's cache."""

    def apply(coils: Coils, values: Tensor, *others: Any) -> Tensor:
        size = max(VALUES_AT_ONCE // coils.maps[0].numel(), 1)
        if len(values) <= size or not values.is_cpu:
            return method(coils, values, *others)
        results = []
        for part in (slice(first, first + size) for first in range(0, len(values), size)):
            own = (each[part] if torch.is_tensor(each) and each.ndim else each for each in others)
            results.append(method(selected(coils, part), values[part], *own))
        return torch.cat(results) if results[0].ndim else results[0]

    return apply


class CoilsOfFrames(Coils):
    forward, adjoint, normal = map(_in_parts, (Coils.forward, Coils.adjoint, Coils.normal))
    solve, fit_to_noise = map(_in_parts, (Coils.solve, Coils.fit_to_noise))
    model_error = _in_parts(Coils.model_error)


def stacked_frames(frames: Sequence[Any], device: torch.device) -> Scan:
    series = stack(frames, device)
    if isinstance(coils := series.operator, Coils):
        sampling = coils.sampling
        if not sampling.exact:
            sampling = Trajectories([each.operator.sampling for each in frames], device)
        maps = coils.maps if series.maps_were_given else coils.maps[0].clone().expand_as(coils.maps)
        series.operator = CoilsOfFrames(sampling, maps, coils.data_shape, coils.real)
    return series


def calibrated_together(scans: Sequence[Any]) -> Sequence[Scan]:
    """The frames with one noise level, one set of virtual coils and one set of maps."""
    with_signal = [scan for scan in scans if scan.measured.any()] or scans
    pooled = _pooled(with_signal)
    frames = [_calibrated_as(pooled, scan) for scan in scans]
    if scans[0].noise_scan is not None:  # Frames with noise scans of their own may differ.
        pooled_level = with_signal[0].noise_scan.astype(complex).std()
        for frame, scan in zip(frames, scans, strict=True):
            factor = scan.noise_scan.astype(complex).std() / pooled_level
            frame.sigma = pooled.data_noise() * float(factor)
    if pooled.unmixing is None:
        return frames
    coils = pooled.operator
    assert isinstance(coils, Coils)
    shape, found = coils.sampling.shape, [coils.maps]
    # The average fails if the phase changes from frame to frame, as it does for echoes.
    with suppress(ValueError):  # Frames without central lines offer no such alternative.
        maps = espirit(_centres(frames), shape, pooled.data_noise().item(), crop=False)
        size = pooled.size if coils.sampling.exact else shape
        found.append(scaled_maps(maps, pooled.unmixing, pooled.reference, size))
    # Motion leaves ghosts in the average, which look like a body that folds over. So maps with one
    # set compete with those that have two.
    candidates = [
        each[:, : sets * shape[0]]
        for each in found
        for sets in range(1, each.shape[1] // shape[0] + 1)
    ]
    maps = min(candidates, key=partial(_error_of_a_withheld_coil, _sample_of(frames)))
    return [_with_maps(frame, maps) for frame in frames]


def _pooled(scans: Sequence[KSpaceScan]) -> CalibratedScan:
    """The calibration of all frames' samples as one scan. On the grid, that is their average."""
    first = scans[0]
    by_coil = [each.measured.reshape(each.coils, *each.sampling.data_shape) for each in scans]
    unit = float(max(each.abs().max() for each in by_coil)) or 1.0
    estimates = [
        whitening.noise_covariance(data / unit, scan.sampling)
        for data, scan in _sample_of(list(zip(by_coil, scans, strict=True)))
        if first.noise_scan is None
    ]
    if isinstance(first.sampling, Cartesian):
        masks = [scan.sampling.sampled[0] for scan in scans]  # type: ignore[union-attr]
        times = torch.stack(masks).sum(0)
        data, sampling = sum(by_coil) / times.clamp_min(1), Cartesian(times[None] > 0)
        repeated = (times > 1) & (first.sampling.radius() > 0.25)
        if repeated.sum() > 20 * first.coils:  # Fine detail that stays still cancels in these.
            scale = (times / (times - 1)).sqrt() / unit
            pairs = zip(by_coil, masks, strict=True)
            spread = [((each - data) * scale)[:, mask & repeated] for each, mask in pairs]
            estimates.append(whitening.covariance(torch.cat(spread, 1)))
    else:
        points = np.concatenate([scan.sampling.points for scan in scans])  # type: ignore[union-attr]
        data, sampling = torch.cat(by_coil, 1), Trajectory(points, first.shape)  # type: ignore[assignment]
    noise_scan = first.noise_scan
    if noise_scan is None:
        # Signal can only raise an estimate. Any samples with its covariance serve as a noise scan.
        variances, axes = torch.linalg.eigh(min(estimates, key=lambda each: each.trace().real))
        samples = unit * axes * (2 * len(axes) * variances.relu()).sqrt()
        noise_scan = samples.repeat(
            1, max(int(first.sampling.samples()) // 12 // len(axes), 1)
        ).numpy()
    pooled = replaced(first, measured=data, sampling=sampling, noise_scan=noise_scan)
    return pooled.new_calibration(crop_maps=False)  # The body may move.


def _calibrated_as(pooled: CalibratedScan, frame: KSpaceScan) -> CalibratedScan:
    """One frame, on the grid and with the virtual coils of the ``pooled`` scan."""
    coils = pooled.operator
    shape = coils.sampling.shape if isinstance(coils, Coils) else coils.shape
    data = frame.measured.reshape(frame.coils, *frame.sampling.data_shape)
    data = torch.tensordot(pooled.mixing, data, 1)
    sampling: Cartesian | Trajectory
    if isinstance(frame.sampling, Cartesian):
        data, sampled = middle(data, shape), middle(frame.sampling.sampled, shape)
        if pooled.ramp.numel() > 1:  # The peak of k-space was moved to the middle.
            moved = fourier(inverse_fourier(torch.cat([sampled, data])) * pooled.ramp.conj())
            sampled = moved[:1].abs() > 0.5
            data = sampled * moved[1:]
        if not isinstance(coils, Coils):
            return replaced(pooled, measured=data[0], operator=Cartesian(sampled[0], frame.real))
        sampling = Cartesian(sampled)
    else:
        sampling = Trajectory(frame.sampling.points, shape)
        data = data * math.sqrt(math.prod(frame.shape) / math.prod(shape))
    maps = coils.maps  # type: ignore[attr-defined]
    if frame.given_maps is not None:
        given = torch.tensor(frame.given_maps).reshape(-1, frame.coils, *shape)
        maps = torch.tensordot(pooled.mixing, torch.cat(list(given), -2), 1)
    operator = Coils(sampling, maps, tuple(data.shape), frame.real)
    return replaced(pooled, measured=data, operator=operator)


def _centres(frames: Sequence[Any]) -> Tensor:
    """The calibration blocks of single frames, (frames, coils, rows, cols)."""
    if frames[0].sampled_on == "trajectory":
        sample = _sample_of(frames)
        return torch.stack([calibration_block(f.measured, f.operator.sampling) for f in sample])
    shared = Cartesian(torch.stack([each.operator.sampling.sampled for each in frames]).all(0))
    return torch.stack([calibration_block(each.measured, shared) for each in frames])


def _with_maps(frame: Any, maps: Tensor) -> CalibratedScan:
    coils = Coils(frame.operator.sampling, maps, frame.operator.data_shape)
    return replaced(frame, operator=coils, shape=coils.shape)


def _error_of_a_withheld_coil(frames: Sequence[Any], maps: Tensor) -> float:
    """How badly the ``maps`` predict one coil of each frame from the others."""
    error, unit = 0.0, max(frame.measured.abs().max() for frame in frames)
    for number, frame in enumerate(frames):
        sampling, data = frame.operator.sampling, frame.measured / unit
        is_seen = torch.arange(len(maps)) != (number * len(maps)) // len(frames)
        seen, unseen = (Coils(sampling, maps[at], data[at].shape) for at in (is_seen, ~is_seen))
        image = seen.solve(seen.adjoint(data[is_seen]), 1e-3, 10)
        error += float((unseen.forward(image) - data[~is_seen]).abs().norm() ** 2)
    return error


def with_refined_maps(series: Any, images: Tensor) -> Scan:
    """Add to estimated maps the smooth change with which ``images`` best explain all frames.

    The average had ghosts of what moves, and the frames' centres are small. This is one step of
    joint estimation (Ying and Sheng 2007), by a few conjugate gradients.
    """
    if getattr(series, "unmixing", None) is None:
        return series
    coils, unit = series.operator, images.abs().max().clamp_min(1e-30)
    images, width = images / unit, MAP_SMOOTHNESS * min(coils.sampling.shape)
    frames = [selected(series, slice(n, n + 1)) for n in range(len(images))]
    power = images.abs().square().mean(0)
    weight = (blur(power, width).relu() + 0.01 * power.mean() + 1e-30).rsqrt()

    def smooth(change: Tensor) -> Tensor:
        return blur(weight * change, width)

    def back_projected(data_of: Callable[[Any, Tensor], Tensor]) -> Tensor:
        by_frame = (
            u.conj() * frame.operator.sampling.adjoint(data_of(frame, u))[0].tile(coils.sets, 1)
            for frame, u in zip(frames, images[:, None], strict=True)
        )
        return weight * blur(sum(by_frame) / len(frames), width)  # type: ignore[arg-type]

    def normal(change: Tensor) -> Tensor:
        maps = smooth(change)[None]
        return (
            back_projected(lambda frame, u: replaced(frame.operator, maps=maps).forward(u))
            + 1e-3 * change
        )

    gradient = back_projected(lambda frame, u: frame.measured / unit - frame.forward(u))
    maps = coils.maps[0] + smooth(conjugate_gradients(normal, gradient, MAP_PASSES))
    maps = maps * (coils.strength[0] / maps.abs().norm(dim=0).clamp_min(1e-30))
    return replaced(series, operator=replaced(coils, maps=maps.expand_as(coils.maps)))


def _sample_of(frames: Sequence[Any]) -> Sequence[Any]:
    return frames[:: math.ceil(len(frames) / SAMPLE_FRAMES)]


def without_some_samples(series: Any) -> tuple[Scan, Tensor]:
    """The stacked frames without some tiles of outer k-space, and where those were.

    What is withheld must resemble what is missing. So as far as the frames have the same gaps, they
    also lose the same tiles.
    """
    operator = series.operator
    sampling: Any = operator.sampling if isinstance(operator, Coils) else operator
    grid = np.moveaxis(np.indices(sampling.shape), 0, -1) / sampling.shape - 0.5
    is_gap, rng = sampling.density().cpu().numpy() < 0.5, np.random.default_rng(0)
    in_common = is_gap.all(0).mean() / max(is_gap.mean(), 1e-9)
    hidden, count = [], np.array(sampling.shape) // TILE + 2
    for_all = rng.random(count) < WITHHELD * in_common
    for number, sampled in enumerate(sampling.sampled.cpu().numpy()):
        points = grid if sampling.exact else sampling.frames[number].points
        tiles = ((points + 0.5) * sampling.shape / TILE).astype(int)
        is_chosen = for_all | (rng.random(count) < WITHHELD * (1 - in_common))
        is_outer = np.linalg.norm(points, axis=-1) > CENTRE
        hidden.append(sampled & is_outer & is_chosen[tiles[..., 0], tiles[..., 1]])
    is_withheld = torch.from_numpy(np.stack(hidden)).to(series.measured.device)
    rest = replaced(sampling, sampled=sampling.sampled & ~is_withheld)
    rest = replaced(operator, sampling=rest) if isinstance(operator, Coils) else rest
    return replaced(series, operator=rest, measured=series.measured * ~is_withheld), is_withheld
