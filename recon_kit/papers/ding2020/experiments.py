"""The cases, methods and scores of Ding et al. 2020."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from recon_kit.arrays import Array
from recon_kit.data.builtin import example_image
from recon_kit.data.public import public_images, resized
from recon_kit.data.simulation import simulate_mri
from recon_kit.methods.result import Result
from recon_kit.metrics import nmse, ssim
from recon_kit.physics.masks import cartesian_mask
from recon_kit.physics.mri import MRIScan
from recon_kit.study.case import Case, is_quick

DING_SHAPE, QUICK_SHAPE = (320, 320), (80, 80)
METHODS: dict[str, dict[str, Any]] = {  # by their rows in Table 6
    "back-projection": {"method": "zero-filled"},
    "M1 ADMM": {"method": "admm"},
    "M2 U-Net": {"method": "unet"},
    "M3 PnP DnCNN": {"method": "pnp-admm", "denoiser": "dncnn"},
    "M4 PnP IRCNN": {"method": "pnp-admm", "denoiser": "ircnn"},
    "M4 PnP BM3D": {"method": "pnp-admm", "denoiser": "bm3d"},
}
FINISHED = "M4 PnP IRCNN + DnCNN3"


def ding_scan(image: Array, mask: Array | None = None, seed: int = 0) -> MRIScan:
    """By default a quarter of the columns, with a band of 8%. The noise follows the image."""
    mask = cartesian_mask(image.shape, 4) if mask is None else mask
    return simulate_mri(image, mask, 10**-1.5 * float(np.sqrt(np.mean(image**2))), seed)


def cases(profile: str, split: str) -> list[Case]:
    """The "test" or "validation" cases; in the quick profile, small built-in stand-ins."""
    if is_quick(profile):
        names = ("head", "brain-t2", "phantom") if split == "test" else ("brain-t1",)
        images = [resized(example_image(name), QUICK_SHAPE) for name in names]
    elif split == "test":
        images = public_images("flair-320", split)
    else:
        found = public_images("philips-t1", split)[5::20] + public_images("harvard-t1", split)[2::8]
        images = [resized(image, DING_SHAPE) for image in found]
    return [Case(f"{split} {n}", x, ding_scan(x, seed=n)) for n, x in enumerate(images, start=1)]


def snr(image: Array, truth: Array) -> float:
    """The truth's energy over the error's, in decibels."""
    return -10 * math.log10(nmse(image, truth))


def summary(results: Mapping[tuple[str, str], Result], cases: list[Case]) -> pd.DataFrame:
    """Each method's mean and standard deviation over the cases, in the columns of Table 6."""
    truths = {case.name: case.truth for case in cases}
    rows = pd.DataFrame(
        {
            "method": method,
            "snr": snr(result.image, truths[name]),
            "ssim": ssim(result.image, truths[name]),
            "seconds": result.history["seconds"].iloc[-1],
        }
        for (name, method), result in results.items()
    )
    table = rows.groupby("method", sort=False).agg(["mean", "std"])
    table.columns = [name + "_sd" * (kind == "std") for name, kind in table.columns]
    return table.reset_index()
