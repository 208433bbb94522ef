"""Learn, check and reuse plug-and-play MRI and PET reconstruction.

The names in ``__all__`` keep working in every later release; docs/api.md describes them.
"""

from typing import Any

from recon_kit.threads import share_cores as _share_cores

_share_cores()  # before the imports below load torch

from recon_kit.data.builtin import example_image
from recon_kit.data.series import example_series
from recon_kit.data.simulation import simulate_mri, simulate_pet
from recon_kit.devices import keep_freed_memory as _keep_freed_memory
from recon_kit.io.images import load_image
from recon_kit.io.scans import load_scan
from recon_kit.io.stored import load_result
from recon_kit.io.writing import save
from recon_kit.loading import load as _load
from recon_kit.methods.denoisers import denoise
from recon_kit.methods.reconstruction import reconstruct
from recon_kit.methods.result import Result
from recon_kit.metrics import psnr, ssim
from recon_kit.physics.gaussian import OperatorScan
from recon_kit.physics.mri.masks import cartesian_mask, radial_mask, variable_density_mask
from recon_kit.physics.mri.rician import RicianScan
from recon_kit.physics.mri.scans import MRIScan, NonCartesianScan
from recon_kit.physics.pet.scan import PETScan
from recon_kit.physics.scan import Scan

__version__ = "0.2.0"

__all__ = [
    "MRIScan",
    "NonCartesianScan",
    "OperatorScan",
    "PETScan",
    "Result",
    "RicianScan",
    "Scan",
    "cartesian_mask",
    "denoise",
    "example_image",
    "example_series",
    "load_image",
    "load_result",
    "load_scan",
    "psnr",
    "radial_mask",
    "reconstruct",
    "reconstruct_joint",
    "save",
    "simulate_mri",
    "simulate_pet",
    "ssim",
    "variable_density_mask",
]

_keep_freed_memory()


def __getattr__(name: str) -> Any:
    if name == "reconstruct_joint":  # a paper is loaded on first use
        return _load("recon_kit.papers.choi2018.joint:reconstruct_joint")
    raise AttributeError(f"module 'recon_kit' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
