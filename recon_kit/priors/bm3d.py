"""BM3D (Dabov, Foi, Katkovnik and Egiazarian 2007): a thresholding stage, then a Wiener stage."""

from functools import cache

import numpy as np
import pywt
import torch
from torch import Tensor
from torch.nn import functional

from recon_kit.priors.frames import cosine_basis
from recon_kit.priors.groups import PATCH, Groups, filter_groups, find_groups

THRESHOLD = 2.7  # standard deviations
KAISER = torch.tensor(np.kaiser(PATCH, 2.0))


def bm3d(images: Tensor, sigmas: Tensor) -> Tensor:
    """Apply both stages to a batch of real images."""
    results = []
    for image, sigma in zip(images, sigmas.flatten(), strict=True):
        noisy = image / sigma  # from here on, the noise has a standard deviation of 1
        basic = threshold_stage(noisy, threshold_groups(noisy))
        results.append(sigma * wiener_stage(noisy, basic))
    return torch.stack(results)


def threshold_groups(noisy: Tensor, step: int = 3) -> Groups:
    # Two noisy copies of a patch have a mean squared difference of 2. The second term is the
    # paper's matching threshold, scaled by the image's range.
    return find_groups(noisy, 16, step, limit=2 + (0.12 * _contrast(noisy)) ** 2)


def threshold_stage(noisy: Tensor, groups: Groups) -> Tensor:
    def threshold(spectrum: Tensor) -> tuple[Tensor, Tensor]:
        kept = functional.hardshrink(spectrum, THRESHOLD)
        kept[:, 0, 0] = spectrum[:, 0, 0]
        return kept, 1 / kept.sign().abs_().sum((1, 2)).clamp_min(1)  # sparse groups count more

    return filter_groups([noisy], groups, _spline_wavelets(), threshold, KAISER)


def wiener_stage(noisy: Tensor, basic: Tensor) -> Tensor:
    """Group again, and take each coefficient's power from the first stage's ``basic`` estimate."""

    def wiener(spectrum: Tensor, pilot: Tensor) -> tuple[Tensor, Tensor]:
        power = pilot.square()
        gain = power / (power + 1)
        return gain * spectrum, 1 / gain.square().sum((1, 2)).clamp_min(1)

    groups = find_groups(basic, 32, 3, limit=(0.08 * _contrast(basic)) ** 2)
    return filter_groups([noisy, basic], groups, cosine_basis(PATCH), wiener, KAISER)


def _contrast(image: Tensor) -> float:
    return float(image.max() - image.min())


@cache
def _spline_wavelets() -> Tensor:
    """The periodic bior1.5 transform as a matrix, with rows of unit norm."""
    low, bands = np.eye(PATCH), []
    while len(low) > 1:
        low, high = pywt.dwt(low, "bior1.5", "periodization", axis=0)
        bands.append(high)
    return functional.normalize(torch.tensor(np.vstack([low, *reversed(bands)])))
