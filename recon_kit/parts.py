"""The building blocks that lessons and recipes use. These names stay in every later release."""

from recon_kit.data.builtin import practice_images
from recon_kit.data.public import public_images, resized
from recon_kit.methods.baselines import tv_start
from recon_kit.methods.torch_denoiser import TorchDenoiser
from recon_kit.networks.mwcnn import DWT, IWT, CompactMWCNN, PaperMWCNN
from recon_kit.networks.pretrained import (
    load_network,
    save_network,
    shipped_network,
    training_notes,
)
from recon_kit.physics.batch import replaced
from recon_kit.physics.gaussian import GaussianScan
from recon_kit.physics.operator import Operator
from recon_kit.physics.scan import stack
from recon_kit.priors.frames import (
    analyse,
    dct_filters,
    haar_filters,
    hard_threshold,
    joint_threshold,
    spline_filters,
    synthesise,
    update_filters,
)
from recon_kit.priors.noise import choose_level, immerkaer_noise, pca_noise
from recon_kit.training.loop import train
from recon_kit.training.patches import draw_patches
from recon_kit.training.running import train_preset

__all__ = [
    "DWT",
    "IWT",
    "CompactMWCNN",
    "GaussianScan",
    "Operator",
    "PaperMWCNN",
    "TorchDenoiser",
    "analyse",
    "choose_level",
    "dct_filters",
    "draw_patches",
    "haar_filters",
    "hard_threshold",
    "immerkaer_noise",
    "joint_threshold",
    "load_network",
    "pca_noise",
    "practice_images",
    "public_images",
    "replaced",
    "resized",
    "save_network",
    "shipped_network",
    "spline_filters",
    "stack",
    "synthesise",
    "train",
    "train_preset",
    "training_notes",
    "tv_start",
    "update_filters",
]
