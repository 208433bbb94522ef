"""Sampling patterns for centred k-space: boolean arrays with DC at (rows // 2, cols // 2)."""

import numpy as np

from recon_kit.arrays import (
    Array,
    ArrayInput,
    as_real_array,
    check_count,
    check_number,
    check_shape,
)


def radial_mask(
    shape: tuple[int, int], lines: int | None = None, *, acceleration: float | None = None
) -> Array:
    """Evenly spaced lines through the centre: so many ``lines``, or one sample in ``acceleration``.

    >>> radial_mask((5, 5), lines=2).sum().item()
    9
    """
    shape = check_shape(shape, "mask")
    if (lines is None) == (acceleration is None):
        raise ValueError("Give radial_mask either lines or acceleration.")
    if acceleration is None:
        return _spokes(shape, check_count(lines, "lines"))
    budget = _budget(shape[0] * shape[1], acceleration)
    few, many = 0, 4 * max(shape)
    while many - few > 1:
        middle = (few + many) // 2
        few, many = (middle, many) if _spokes(shape, middle).sum() < budget else (few, middle)
    # Whole lines overshoot the budget, so the outermost samples are dropped.
    return _best(-frequency_radius(shape) - 2.0 * ~_spokes(shape, many), budget)


def variable_density_mask(
    shape: tuple[int, int], acceleration: float = 4, *, centre: float = 0.04, seed: int = 0
) -> Array:
    """Random samples that thin out with frequency, around a full disc ``centre`` of a side wide."""
    shape = check_shape(shape, "mask")
    radius = frequency_radius(shape)
    priority = (radius + 0.03) ** -2 / np.random.default_rng(seed).exponential(size=shape)
    core = radius <= check_number(centre, "centre") / 2
    return _best_with_core(priority, core, _budget(radius.size, acceleration), "samples")


def cartesian_mask(
    shape: tuple[int, int],
    acceleration: float = 4,
    *,
    centre: float | None = None,
    seed: int = 0,
    frames: int | None = None,
) -> Array:
    """Whole columns: a central band that is ``centre`` of the width, and others at random.

    The band takes 32% of the budget by default: 8% of the width at 4×, and 4% at 8×.
    With ``frames``, it is (frames, rows, cols). Each frame then takes the columns that were taken
    least often before it, for their distance from the centre, and ``centre`` may be 0.
    """
    rows, cols = check_shape(shape, "mask")
    budget, rng = _budget(cols, acceleration), np.random.default_rng(seed)
    band = round(0.32 * budget if centre is None else check_number(centre, "centre") * cols)
    distance = np.abs(np.arange(cols) - cols // 2)
    if frames is None:
        columns = _best_with_core(
            rng.random(cols), _best(-distance, max(band, 1)), budget, "columns"
        )
        return np.tile(columns, (rows, 1))
    chosen = np.zeros((check_count(frames, "frames"), cols), bool)
    for columns in chosen:
        overdue = 1 / (chosen.sum(0) + 2 * rng.random(cols)) / (distance + cols / 8)
        columns[:] = _best_with_core(overdue, _best(-distance, band), budget, "columns")
    return np.tile(chosen[:, None], (1, rows, 1))


def frequency_radius(shape: tuple[int, int]) -> Array:
    """Each sample's distance from the centre of k-space, in cycles per pixel."""
    down, across = (np.fft.fftshift(np.fft.fftfreq(side)) for side in shape)
    return np.hypot(down[:, None], across)


def _spokes(shape: tuple[int, int], lines: int) -> Array:
    rows, cols = shape
    angles = np.arange(lines)[:, None] * np.pi / lines
    down, across = rows * np.sin(angles), cols * np.cos(angles)
    # One sample per pixel along each line's longer direction, out to the edge of the array.
    steps = np.arange(-max(shape), max(shape) + 1) / np.maximum(np.abs(down), np.abs(across))
    row = np.rint(steps * down).astype(int) + rows // 2
    col = np.rint(steps * across).astype(int) + cols // 2
    inside = (row >= 0) & (row < rows) & (col >= 0) & (col < cols)
    mask = np.zeros(shape, bool)
    mask[row[inside], col[inside]] = True
    return mask


def _budget(size: int, acceleration: float) -> int:
    if check_number(acceleration, "acceleration") < 1:
        raise ValueError(
            f"acceleration must be at least 1, not {acceleration}. To keep 25% of k-space, pass 4."
        )
    return max(round(size / acceleration), 1)


def _best(priority: Array, count: int) -> Array:
    chosen = np.zeros(priority.size, bool)
    chosen[np.argsort(-priority, axis=None, kind="stable")[:count]] = True
    return chosen.reshape(priority.shape)


def _best_with_core(priority: Array, core: Array, budget: int, unit: str) -> Array:
    if core.sum() > budget:
        raise ValueError(
            f"The centre alone takes {core.sum()} {unit}, but this acceleration allows {budget}."
            " Lower centre or acceleration."
        )
    return _best(np.where(core, np.inf, priority), budget)


def as_mask(mask: ArrayInput, shape: tuple[int, ...]) -> Array:
    """A user's mask of 0/1, 0/255 or booleans, checked and as booleans. One of 1-D marks lines."""
    values = as_real_array(mask, "mask", ())
    if values.ndim == 1:  # columns, unless only the rows are as many
        values = values[:, None] if len(values) == shape[0] != shape[1] else values[None]
    if values.shape in ((shape[0], 1), (1, shape[1])):
        values = np.broadcast_to(values, shape)
    if values.shape != shape:
        raise ValueError(
            f"The mask has shape {values.shape}, but the image and its k-space have {shape}."
            " Make the mask for that shape."
        )
    if not values.any():
        raise ValueError("The mask is empty, so nothing was measured. Mark samples with True or 1.")
    if values.min() < 0 or np.ptp(values[values != 0]) > 0:
        raise ValueError(
            "The mask must hold 0 and one positive value, such as 1 or 255."
            " Threshold it, for example with mask > mask.max() / 2."
        )
    return values != 0
