"""Learn, check and reuse plug-and-play MRI and PET reconstruction.

The names in ``__all__`` keep working in every later release; docs/api.md describes them.
"""

from recon_kit.data.builtin import example_image
from recon_kit.io.images import load_image
from recon_kit.io.scans import load_scan
from recon_kit.io.stored import load_result
from recon_kit.io.writing import save
from recon_kit.methods.denoisers import denoise
from recon_kit.methods.joint import reconstruct_joint
from recon_kit.methods.reconstruction import reconstruct
from recon_kit.methods.result import Result
from recon_kit.physics.masks import cartesian_mask, radial_mask, variable_density_mask
from recon_kit.physics.mri import MRIScan, simulate_mri
from recon_kit.physics.noncartesian import NonCartesianScan
from recon_kit.physics.operator import OperatorScan
from recon_kit.physics.pet import PETScan, simulate_pet
from recon_kit.physics.rician import RicianScan
from recon_kit.study.metrics import psnr, ssim

__version__ = "0.2.0"

__all__ = [
    "MRIScan",
    "NonCartesianScan",
    "OperatorScan",
    "PETScan",
    "Result",
    "RicianScan",
    "cartesian_mask",
    "denoise",
    "example_image",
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
