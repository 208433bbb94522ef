"""Corrections of where a scan's samples lie: its centre, its trajectory and its grid."""

import math
import warnings

import numpy as np
import torch
from scipy import linalg, optimize
from torch import Tensor, fft
from torch.nn import functional

from recon_kit.arrays import Array, ArrayInput, as_array
from recon_kit.physics.fourier import PLANE, blur, inverse_fourier
from recon_kit.physics.mri.cartesian import Cartesian
from recon_kit.physics.mri.coils import Sampling
from recon_kit.physics.mri.espirit import CALIBRATION
from recon_kit.physics.mri.trajectory import Trajectory
from recon_kit.physics.mri.whitening import covariance

SMALLEST = 16  # pixels along each side; a smaller image is too coarse to tell where the body is
CLEAR_PEAK = 5  # Smoothed noise stays below this many times the median power of the samples.
MIN_OVERLAP = 3  # The smooth phase needs this many lines beyond the centre.
MIN_ONE_SIDED = 8  # Fewer random lines than this may all lie on one side by chance.
CENTRE_RADIUS = 2.5  # A delay is fitted within this many cycles per image of the centre.
MAX_CENTRE_SAMPLES = 300
MAX_BODY_WIDTH = 1.5  # That fit allows the body to be this much wider than the image.
MAX_RESIDUAL = 0.6  # A delay is used if it leaves at most this fraction of the squared residual.
FIELDS_OF_VIEW = (1, 1.25, 1.5, 2)  # These are tried for a body that is larger than its image.
KSPACE_MARGIN = 4  # This many unmeasured samples are added on each side of a loud edge.
LOUD_EDGE = 3  # An edge of k-space is loud if it has this many times the power of the noise.


def check_centred(coils: Array) -> None:
    """Refuse (coils, rows, cols) k-space with DC in a corner, and warn of an image there."""
    peak, axes = off_centre(coils)
    if axes:
        raise ValueError(
            f"The k-space peaks at {peak}, in a corner or at an edge, so it is not centred. Apply"
            f" numpy.fft.fftshift(..., axes={axes}) to it and to its mask; or, if it came from a"
            " plain fft2, use recon_kit.physics.mri.centre_kspace. For a file, pass centre=True"
            " (--centre)."
        )
    if axes := split_axes(coils):
        how = "over its four corners" if len(axes) > 1 else "in two"
        warnings.warn(
            f"The image seems split {how}, as when it is shifted by half its size. K-space must be"
            " fftshift(fft2(ifftshift(image))). For a file, pass centre=True (--centre).",
            stacklevel=3,
        )


def centre_kspace(kspace: ArrayInput) -> Array:
    """Convert the output of a plain ``fft2`` (DC in the corner, unnormalised) to our convention.

    Its mask needs only ``numpy.fft.fftshift``.
    """
    plain = as_array(kspace, "k-space", (2, 3))
    shifted = np.fft.fftshift(plain, PLANE) / math.sqrt(math.prod(plain.shape[-2:]))
    return origin_to_centre(shifted)


def origin_to_centre(kspace: Array, axes: tuple[int, ...] = PLANE) -> Array:
    """The k-space of the image shifted by half its size along ``axes``."""
    down, across = (
        fft.fftshift(fft.fftfreq(side, dtype=torch.float64)).numpy() * (side // 2) * (axis in axes)
        for axis, side in zip(PLANE, kspace.shape[-2:], strict=True)
    )
    return kspace * np.exp(2j * np.pi * (down[:, None] + across)).astype(np.complex64)


def off_centre(coils: Array) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """The peak, and the axes along which it lies at an edge."""
    magnitude = np.abs(coils).max(0)
    peak = tuple(map(int, np.unravel_index(magnitude.argmax(), magnitude.shape)))
    reach = [max(side // 8, 1) for side in magnitude.shape]
    sides = list(zip(peak, magnitude.shape, reach, strict=True))
    middle = magnitude[tuple(slice(max(n // 2 - r, 0), n // 2 + r + 1) for _, n, r in sides)]
    axes = [axis - 2 for axis, (at, n, r) in enumerate(sides) if min(at, n - at) <= r < n // 2]
    axes = [axis for axis in axes if _wraps_round(magnitude.max(-3 - axis), peak[axis])]
    return peak, tuple(axes) if magnitude.max() > 4 * middle.max() else ()


def _wraps_round(profile: Array, at: int) -> bool:
    """Whether the signal near one edge goes on at the other. In a partial scan it just ends."""
    if at > len(profile) // 2:
        profile, at = profile[::-1], len(profile) - 1 - at
    return bool(at < 4 or profile[-3:].max() > profile[2 * at + 1 : 2 * at + 4].max() / 2)


def split_axes(coils: Array, is_expected: bool = False) -> tuple[int, ...]:
    """The axes along which the image's middle looks much more like a border than its ends do.

    If a split ``is_expected``, less evidence is enough, and an unclear axis follows the other.
    """
    if min(coils.shape[-2:]) < SMALLEST or not coils.any():
        return ()
    image = np.sum([inverse_fourier(torch.tensor(coil)).abs().numpy() for coil in coils], 0, float)
    ratios = [_like_a_border(np.fft.ifftshift(x, 0)) / _like_a_border(x) for x in (image, image.T)]
    if is_expected and not all(max(ratio, 1 / ratio) > 2 for ratio in ratios):
        return PLANE if math.prod(ratios) > 1 else ()
    is_cut = [x[[0, -1]].mean() > 0.5 * image.mean() for x in (image, image.T)]
    limits = [1 if is_expected else 3 if each else math.inf for each in is_cut]
    return tuple(axis for axis in PLANE if ratios[axis] > limits[axis])


def _like_a_border(image: Array) -> float:
    """High if the first and last rows are dark, or if the body does not continue across them."""
    reach = max(len(image) // 32, 2)
    band = np.roll(image, reach, 0)[: 2 * reach] + 0.01 * image.mean()
    jump = np.abs(np.diff(band[reach - 2 : reach + 2], axis=0)).mean(1).max() / band.mean()
    return float((jump + 0.05) / band.mean())


def peak_to_middle(data: Tensor, sampling: Cartesian) -> tuple[Tensor, Cartesian, Tensor]:
    """The shifted data and sampling, and the phase ramp that undoes the shift in the image.

    A partial Fourier scan that is stored without its empty lines peaks off centre. Once shifted, it
    is like any other scan with missing samples. A slice of air has no peak.
    """
    rows, cols = sampling.shape
    power = data.abs().square().sum(0)
    height, peak = blur(power, 1).flatten().max(0)
    shifts = [n // 2 - at for n, at in zip((rows, cols), divmod(int(peak), cols), strict=True)]
    shifts = [each if abs(each) > 3 else 0 for each in shifts]
    if not any(shifts) or height <= CLEAR_PEAK * power[sampling.sampled[0]].median():
        return data, sampling, torch.ones(1, 1)
    down, across = (
        (torch.arange(n) - n // 2) * each / n for n, each in zip((rows, cols), shifts, strict=True)
    )
    ramp = torch.exp(-2j * torch.pi * (down[:, None] + across))
    return data.roll(shifts, PLANE), Cartesian(sampling.sampled.roll(shifts, PLANE)), ramp


def half_echo_warning(sampling: Cartesian) -> str | None:
    """A warning if, along either axis, sampling stops at the centre."""
    for lines in (sampling.sampled[0].any(0), sampling.sampled[0].any(1)):
        middle = len(lines) // 2
        near = slice(MIN_OVERLAP - 1, middle // 2)
        before, after = lines[:middle].flip(0)[near], lines[middle + 1 :][near]
        fewer, more = sorted((int(before.sum()), int(after.sum())))
        if fewer == 0 and more >= max(min(MIN_ONE_SIDED, len(after)), 1):
            return (
                "This k-space ends at its peak, as a half echo does. That leaves the phase and the"
                " coils' sensitivities uncertain, so expect uneven shading. If you have the other"
                " half, join the two."
            )
    return None


def gradient_shifts(samples: Array, trajectory: Array, shape: tuple[int, int]) -> Array:
    """What to add to the (..., 2) trajectory of (coils, ...) samples; 0 without a clear delay.

    A gradient delay shifts a radial spoke with the direction n by S·n, where S is a symmetric 2×2
    matrix (Peters et al. 2003). The spokes overlap near the centre, and agree only for the right S.
    """
    cycles, shifts = trajectory.reshape(-1, 2) * np.array(shape, float), np.zeros(trajectory.shape)
    spokes, values = _spokes(cycles, trajectory.shape[:-1]), samples.reshape(-1, len(cycles))
    if spokes is None or not values.any():
        return shifts
    directions = cycles[spokes[:, -1]] - cycles[spokes[:, 0]]
    normals = np.empty_like(cycles)
    normals[spokes] = (directions / np.linalg.norm(directions, axis=1, keepdims=True))[:, None]
    radii, values = (cycles * normals).sum(1), values / np.abs(values).max()
    peaks = np.take_along_axis(spokes, np.linalg.norm(values, axis=0)[spokes].argmax(1)[:, None], 1)
    guess = -float(np.median(radii[peaks]))
    is_central = np.abs(radii[spokes] + guess) <= CENTRE_RADIUS
    count = max(len(spokes) * MAX_CENTRE_SAMPLES // max(is_central.sum(), 1), 1)
    some = np.unique(np.linspace(0, len(spokes) - 1, count).astype(int))
    used = spokes[some][is_central[some]]
    if len(used) < 40:
        return shifts
    data = np.vstack([values[:, used].real, values[:, used].imag]).T.astype(float)

    def moves(delay: Array) -> Array:
        return normals @ np.array([[delay[0], delay[2]], [delay[2], delay[1]]])

    def residual(delay: Array) -> Array:
        """The part of the data that no image of the allowed width explains."""
        points = MAX_BODY_WIDTH * (cycles + moves(delay))[used]
        gram = np.prod([np.sinc(axis[:, None] - axis) for axis in points.T], axis=0)
        return linalg.solve(gram + 1e-3 * np.eye(len(used)), data, assume_a="pos").ravel()

    starts = [np.array([each, each, 0]) for each in guess + np.array([-0.5, 0, 0.5])]
    start = min(starts, key=lambda each: np.square(residual(each)).sum())
    fit = optimize.least_squares(
        lambda x: residual(start + x - 1), np.ones(3), ftol=1e-3, max_nfev=10
    )
    limit = MAX_RESIDUAL ** max(150 / len(used), 1)  # Few samples can fit a wrong delay by chance.
    if 2 * fit.cost > limit * np.square(residual(np.zeros(3))).sum():
        return shifts
    return (moves(start + fit.x - 1) / shape).reshape(trajectory.shape)


def _spokes(cycles: Array, places: tuple[int, ...]) -> Array | None:
    """The samples' indices as (spokes, samples), if they lie on lines through the centre."""
    indices, steps = np.arange(len(cycles)), np.diff(cycles, axis=0)
    orders = [np.moveaxis(indices.reshape(places), axis, -1) for axis in range(len(places))]
    # In a flat list, the first spoke ends where the step changes.
    length = 1 + np.argmax(np.r_[np.abs(steps - steps[:1]).max(1) > 0.01, True])
    if len(cycles) % length == 0:
        orders.append(indices.reshape(-1, length))
    for order in (each.reshape(-1, each.shape[-1]) for each in orders):
        points = cycles[order] @ [1, 1j]
        span = points[:, -1:] - points[:, :1]
        if min(order.shape) >= 8 and np.abs(span).min() > 2 * CENTRE_RADIUS:
            distances = (points * span.conj()).imag / np.abs(span)
            if np.abs(distances).max() < 0.02:
                return order
    return None


def with_margin(data: Tensor, sampling: Sampling, noise: Tensor) -> tuple[Tensor, Cartesian] | None:
    """K-space with a margin of unmeasured samples, if its edge still holds signal.

    A coil's map convolves k-space. On the user's grid that convolution wraps around at the edge,
    where the scanner's takes in frequencies from beyond it. The margin holds those frequencies.
    """
    if not isinstance(sampling, Cartesian):
        return None
    edge = sampling.sampled[0].clone()
    edge[2:-2, 2:-2] = False
    if not edge.any() or covariance(data[:, edge]).trace().real <= LOUD_EDGE * noise.trace().real:
        return None
    margin = (KSPACE_MARGIN,) * 4
    return functional.pad(data, margin), Cartesian(functional.pad(sampling.sampled, margin))


def with_room_for_the_body(data: Tensor, sampling: Trajectory) -> Trajectory:
    """The smallest field of view that fits the centre of k-space nearly as well as the best."""
    cycles = sampling.points * sampling.shape
    central = torch.from_numpy((abs(cycles) < CALIBRATION / 3).all(1))
    if central.sum() < CALIBRATION:
        return sampling
    samples, misfits = data[:, central], []
    for wider in FIELDS_OF_VIEW:
        coarse = Trajectory(
            (cycles[central] / CALIBRATION).astype("f"), (round(wider * CALIBRATION),) * 2
        )
        fitted = coarse.forward(coarse.solve(coarse.adjoint(samples), 1e-3, 40))
        misfits.append(float((samples - fitted).abs().square().sum()))
    enough = max(2 * min(misfits), 1e-5 * float(samples.abs().square().sum()))
    wider = next(
        each for each, misfit in zip(FIELDS_OF_VIEW, misfits, strict=True) if misfit <= enough
    )
    rows, cols = (side + 2 * math.ceil((wider - 1) * side / 2) for side in sampling.shape)
    return sampling if wider == 1 else Trajectory(sampling.points, (rows, cols))


def units_warning(sampling: Sampling, size: tuple[int, int]) -> str | None:
    """Frequencies that are too low by a factor magnify the body beyond the image's ``size``."""
    if not isinstance(sampling, Trajectory) or sampling.shape == size:
        return None
    reach = float(abs(sampling.points).max())
    if reach > 0.45:
        return None
    return (
        f"The body is larger than the image, and the trajectory reaches only {reach:.3g} of its 0.5"
        " cycles per pixel. If its units are cycles per mm, multiply it by the pixel size."
    )
