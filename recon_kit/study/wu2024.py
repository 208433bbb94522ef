"""The test cases of Wu et al. 2024, their published table, and their way of stopping EM."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from scipy.io import loadmat

from data_fetch import fetch
from recon_kit.arrays import Array
from recon_kit.data.public import public_images
from recon_kit.physics.mri import MRIScan, centre_kspace
from recon_kit.physics.pet import PETScan, simulate_pet
from recon_kit.physics.scan import Scan
from recon_kit.solvers.poisson import em
from recon_kit.study.metrics import psnr


class Case(NamedTuple):
    name: str
    truth: Array
    scan: Scan


def mri_cases() -> list[Case]:
    """M01–M15, with the authors' k-space and mask. Test data: never tune on it."""
    files = {file.stem: file for file in fetch("wu-mri-kspace")}
    mask = np.fft.fftshift(loadmat(files["picks"])["picks"])
    return [
        Case(f"M{n:02}", truth, MRIScan(centre_kspace(loadmat(files[f"{n:02}"])["B"]), mask, True))
        for n, truth in enumerate(public_images("wu-mri-images", "test"), start=1)
    ]


def pet_cases() -> list[Case]:
    """P01–P15 with fresh noise, and P16–P30 with the authors' sinograms. Test data too."""
    truths = public_images("wu-pet-images", "test")
    scans = [simulate_pet(truth, seed=n) for n, truth in enumerate(truths[:15], start=1)]
    for file in fetch("wu-pet-sinograms"):
        scans.append(PETScan(np.rint(1000 * loadmat(file)["f"].reshape(256, 256))))
    return [Case(f"P{n:02}", *pair) for n, pair in enumerate(zip(truths, scans, strict=True), 1)]


def published_table2() -> pd.DataFrame:
    """The paper's PET scores. Cells that are unreadable in our copy of it are empty."""
    return pd.read_csv(Path(__file__).with_name("published") / "wu2024-table2.csv")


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
