"""The one method that looks at the truth."""

import numpy as np
import torch

from recon_kit.arrays import Array
from recon_kit.physics.pet import PETScan
from recon_kit.solvers.poisson import em
from recon_kit.study.metrics import psnr


def em_oracle_stop(scan: PETScan, truth: Array, limit: int = 200) -> Array:
    """The paper's EM column, which peeks at the truth: it stops one step after its best PSNR."""
    modelled = PETScan(
        scan.data,
        scan.scale,
        background=scan.scale * 1e-3,  # the paper's constant c
        shape=scan.shape,
        angles=scan.geometry.angles,
        offsets=scan.geometry.offsets,
    )
    best = -np.inf
    for _, image in zip(range(limit), em(modelled, torch.ones(scan.shape)), strict=False):
        score = psnr(image, truth)
        if score < best:
            break
        best = score
    return image.numpy().clip(0, 1)
