"""Partial Fourier: scans that measure one side of k-space and only a part of the other.

Once its peak is in the middle, such a scan is treated like any other with missing samples. The
denoiser works on the image without its smooth phase, which fills much of the missing side.
"""

import torch
from torch import Tensor

from recon_kit.physics.fourier import PLANE, blur
from recon_kit.physics.mri.cartesian import Cartesian

CLEAR_PEAK = 5  # times the median power of the samples; smoothed noise stays below this
LEAST_OVERLAP = 3  # lines beyond the centre, to determine the smooth phase
HALF_ECHO = (
    "This k-space ends at its peak, as a half echo does. That leaves the phase and the coils'"
    " sensitivities uncertain, so expect uneven shading. If you have the other half, join the two."
)


def peak_to_middle(data: Tensor, sampling: Cartesian) -> tuple[Tensor, Cartesian, Tensor]:
    """The shifted data and sampling, and the phase ramp that undoes the shift in the image.

    A scan that is stored without its empty lines peaks off centre. A slice of air has no peak.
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


def partial_fourier_warning(sampling: Cartesian) -> str | None:
    """A warning if, along either axis, sampling stops at the centre."""
    for lines in (sampling.sampled[0].any(0), sampling.sampled[0].any(1)):
        middle = len(lines) // 2
        sides = lines[:middle].flip(0), lines[middle + 1 :]
        if sorted(bool(side[LEAST_OVERLAP - 1 : middle // 2].any()) for side in sides) == [0, 1]:
            return HALF_ECHO
    return None
