"""What an array is, where no header says so. It is used only if that is beyond doubt."""

import numpy as np
from scipy import fft, ndimage

from recon_kit.arrays import Array
from recon_kit.io.stacks import Stack
from recon_kit.physics.mri.corrections import SMALLEST

SPOKES = (
    "Its lines all go through the peak of k-space, as spokes and spirals do and lines on a grid do"
    " not. Pass their trajectory= (--trajectory)."
)


def evident_kind(data: Stack, is_placed: bool) -> str:
    """The kind, or an error that asks. Data that ``is_placed`` has a position in the patient."""
    coils = max(data.finite(), key=np.linalg.norm) if data.partitions > 1 else data.brightest
    if np.iscomplexobj(coils) and (coils.imag.any() or len(coils) > 1):
        if is_spokes(coils):
            raise ValueError(f"{SPOKES} If they are something else, pass kind= (--kind).")
        if looks_like_kspace(coils):
            return "kspace"
        if is_placed or looks_like_kspace(fft.fft2(coils)):
            return "image"
        raise ValueError(
            "its complex values could be k-space or an image. Say which, with kind='kspace' or"
            " kind='image' (--kind). For spokes or spirals, pass trajectory= (--trajectory)."
        )
    if is_placed:
        return "image"
    total = data.total
    if is_sinogram(total) or is_sinogram(total.T):
        return "sinogram"
    if coils.real.min() < 0 and min(total.shape) >= SMALLEST and looks_like_kspace(coils):
        raise ValueError(
            "its values may be the real or imaginary parts of k-space. Call an axis of the two"
            " 'parts' in axes= (--axes), or name two arrays as variable='REAL,IMAG'. Otherwise,"
            " pass kind= (--kind)."
        )
    if _is_picture(total):
        return "image"
    raise ValueError(
        "its real values could be an image or a sinogram. Say which, with kind='image' or"
        " kind='sinogram' (--kind)."
    )


def looks_like_kspace(coils: Array) -> bool:
    """Whether (coils, rows, cols) peaks at its origin, and far more sharply than its transform.

    The peak of a partial scan is off centre along one axis. An array that is empty, or too small to
    show a body, passes too.
    """
    if min(coils.shape[1:]) < SMALLEST or not coils.any():
        return True
    coils = coils / np.abs(coils).max()

    def occupied_samples(values: Array) -> float:
        energy = np.square(np.abs(values)).sum(0, dtype=float)
        return energy.sum() ** 2 / np.square(energy).sum()

    peak = np.unravel_index(np.abs(coils).argmax(), coils.shape)[1:]
    is_at_origin = any(
        min(at, side - at, abs(at - side // 2)) <= max(side // 32, 3)
        for at, side in zip(peak, coils.shape[1:], strict=True)
    )
    return is_at_origin and bool(4 * occupied_samples(coils) < occupied_samples(fft.fft2(coils)))


def is_spokes(coils: Array) -> bool:
    """Whether nearly all rows, or columns, of (coils, rows, cols) share one high, narrow peak."""
    magnitude = np.abs(coils).max(0)
    for lines in (magnitude, magnitude.T) if min(magnitude.shape) >= 4 else ():
        profile = lines.mean(0)
        centre = int(profile.argmax())
        peaks = lines[:, max(centre - 2, 0) : centre + 3].max(1)  # Gradient delays move the peak.
        if np.percentile(peaks, 10) > max(0.4 * peaks.max(), 3 * np.median(profile)):
            return True
    return False


def is_sinogram(plane: Array) -> bool:
    """Whether (bins, angles) has one sum at every angle, as it does without attenuation."""
    by_angle, by_bin = plane.sum(0, dtype=float), plane.sum(1, dtype=float)
    if by_angle.mean() <= 0:
        return False
    is_counts = (plane == plane.round()).all()
    allowed = 0.03 + 1.5 * is_counts / by_angle.mean() ** 0.5  # with the Poisson noise of a sum
    angle_spread, bin_spread = (sums.std() / sums.mean() for sums in (by_angle, by_bin))
    return bool(angle_spread < allowed and bin_spread > 3 * allowed)


def has_empty_columns(plane: Array) -> bool:
    """Whether a column holds only faint noise. Every angle of a sinogram crosses the body."""
    smooth = ndimage.gaussian_filter1d(plane, len(plane) / 20, axis=0)
    heights = ndimage.gaussian_filter1d(smooth.max(0), plane.shape[1] / 100) - smooth.min()
    typical = np.percentile(heights, 75)
    is_noise = smooth.std(0) < 0.4 * plane.std(0)
    # Interpolation and filters leave a little structure in the air of a clean image.
    return bool((heights < np.where(is_noise, 0.3, 0.02) * typical).any())


def _is_picture(plane: Array) -> bool:
    """Whether there is air along both axes. Lines of zeros may be angles that were not measured."""
    return all(each.any() and has_empty_columns(each[:, each.any(0)]) for each in (plane, plane.T))
