"""The oracle stopping rules of the released code, which use the true image."""

import time
from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import torch

from recon_kit.arrays import Array
from recon_kit.methods.result import Result, as_history
from recon_kit.metrics import psnr
from recon_kit.physics.pet.scan import PETScan
from recon_kit.solvers.poisson import em


def oracle_result(scan: PETScan, truth: Array) -> Result:
    started, image = time.perf_counter(), em_oracle_stop(scan, truth)
    row = {"seconds": time.perf_counter() - started, "psnr": psnr(image, truth)}
    return Result(image, as_history([row]), "em-oracle")


def em_oracle_stop(scan: PETScan, truth: Array, limit: int = 200) -> Array:
    """The paper's EM column, which uses the true image: it stops one step after its best PSNR."""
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


def truth_seeing_stop(quality: Sequence[float], when: str) -> float:
    """The PSNR at the first iteration in which it "falls" or "rises"; else the last.

    >>> truth_seeing_stop([20, 22, 21.5, 23], "falls"), truth_seeing_stop([20, 22, 23], "rises")
    (21.5, 22)
    """
    sign = {"falls": -1, "rises": 1}[when]
    return next((new for old, new in pairwise(quality) if sign * (new - old) > 0), quality[-1])
