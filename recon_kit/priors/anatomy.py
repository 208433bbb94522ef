"""A prior from a guide: near each pixel, the uptake is some function of the guide's intensity.

The function is fitted anew in each neighbourhood, so the guide may have any contrast.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from recon_kit.physics.fourier import blur

CLASS_WIDTH = 0.6  # as a share of the distance between two classes
RANK_SHARE = 0.3  # moves the classes towards the intensities that are common
RIDGE = 2e-3  # a class that hardly varies in a neighbourhood gets no weight there


def tissue_classes(guide: Tensor, uptake: Tensor, count: int) -> Tensor:
    """Each pixel's shares in ``count`` classes of intensity, as (batch, count, rows, cols).

    The classes span the intensities that the guide has where there is ``uptake``.
    """
    values = guide.flatten(1).contiguous()
    ordered, order = values.sort()
    shares = (uptake.flatten(1) + 1e-12).gather(1, order).cumsum(1)
    shares = shares / shares[:, -1:]
    low, high = (ordered.gather(1, (shares < end).sum(1, keepdim=True)) for end in (0.02, 0.98))
    linear = ((values - low) / (high - low).clamp_min(1e-30)).clamp(0, 1)
    rank = shares.gather(1, torch.searchsorted(ordered, values))
    position = (count - 1) * torch.lerp(linear, rank, RANK_SHARE).view(guide.shape)[:, None]
    centres = torch.arange(count, device=guide.device)[:, None, None]
    return (-(((position - centres) / CLASS_WIDTH) ** 2) / 2).softmax(1)


def local_fit(classes: Tensor, window: float) -> Callable[[Tensor], Tensor]:
    """A function that fits an image by the ``classes``, in a Gaussian ``window`` at each pixel."""
    means = blur(classes, window)
    covariance = blur(classes[:, :, None] * classes[:, None], window)
    covariance -= means[:, :, None] * means[:, None]
    ridge = RIDGE * torch.eye(classes.shape[1], device=classes.device)[..., None, None]
    # Ridge regression is linear in the image, so its equations are solved only once.
    gains = solve_positive(covariance + ridge, (classes - means)[:, :, None])[:, :, 0]

    def fit(image: Tensor) -> Tensor:
        mean = blur(image, window)
        with_classes = blur(classes * image[:, None], window) - means * mean[:, None]
        return mean + (gains * with_classes).sum(1)

    return fit


def solve_positive(matrices: Tensor, targets: Tensor) -> Tensor:
    """Solve positive definite (batch, n, n, ...) systems for ``targets`` (batch, n, m, ...).

    Gauss–Jordan elimination needs no pivoting for them. Unlike torch's solvers, it never waits for
    a GPU, and it takes a small system at every pixel without a copy into another layout.
    """
    size = matrices.shape[1]
    table = torch.cat([matrices, targets], 2)
    for n in range(size):
        row = table[:, n] / table[:, n, n, None]
        table = table - table[:, :, n, None] * row[:, None]
        table[:, n] = row
    return table[:, :, size:]
