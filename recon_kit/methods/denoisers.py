"""Turn a name, a file, a network or a user's function into a denoiser for batches."""

import math
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from recon_kit.arrays import Array, ArrayInput, Denoiser, as_array, check_number
from recon_kit.devices import choose_device, memory_advice
from recon_kit.methods.augmentation import (
    InContext,
    by_parts,
    depends_on_position,
    dithered,
    flipped_and_shifted,
    on_images,
)
from recon_kit.methods.torch_denoiser import users_denoiser
from recon_kit.networks.ircnn import IRCNN
from recon_kit.networks.matconvnet import BlindDnCNN
from recon_kit.networks.mwcnn import CompactMWCNN, PaperMWCNN
from recon_kit.networks.pretrained import Bank, load_network, on_device, shipped_network
from recon_kit.physics.scan import Scan
from recon_kit.priors.frames import frame_denoiser
from recon_kit.priors.noise import pca_noise
from recon_kit.priors.patches import bm3d, dictionary_denoiser
from recon_kit.priors.variation import tv_denoiser

Model = str | os.PathLike[str] | Callable[..., Any] | InContext
OUR_DENOISERS = (CompactMWCNN, PaperMWCNN, IRCNN, BlindDnCNN, Bank)
SHIPPED = ("mwcnn", "mwcnn-large", "ircnn", "dncnn")
DOWNLOADED = "dncnn3"
CLASSICAL: dict[str, Denoiser] = {
    "bm3d": bm3d,
    "ddtf": frame_denoiser,
    "dictionary": dictionary_denoiser,
    "tv": tv_denoiser,
}


@memory_advice()
def denoise(
    noisy: ArrayInput,
    sigma: float | None = None,
    model: Model = "mwcnn",
    *,
    device: str | torch.device | None = None,
) -> Array:
    """Remove Gaussian noise of standard deviation ``sigma`` (per part, if complex) from an image.

    ``sigma`` is in the image's units, and is estimated when left out. ``model`` is ``"mwcnn"``,
    ``"mwcnn-large"``, ``"ircnn"``, ``"dncnn"``, ``"dncnn3"``, ``"bm3d"``, ``"ddtf"``,
    ``"dictionary"``, ``"tv"``, the path of trained weights or of a bank of them, a function
    ``(2-D array, sigma) → array``, or a torch module ``((1, 1, rows, cols), sigma) → tensor``.
    The images of a stack (count, rows, cols) are denoised independently.

    >>> import numpy as np
    >>> import recon_kit as rk
    >>> clean = rk.example_image("head")[::4, ::4]
    >>> noisy = clean + np.random.default_rng(0).normal(0, 0.1, clean.shape)
    >>> denoised = rk.denoise(noisy, sigma=0.1)
    >>> rk.psnr(denoised, clean) > rk.psnr(noisy, clean) + 3
    True
    """
    values = as_array(noisy, "image", (2, 3))
    images, device = values.reshape(-1, *values.shape[-2:]), choose_device(device)
    denoiser = as_denoiser(model, device)
    levels = [estimate_noise(x) if sigma is None else check_number(sigma, "sigma") for x in images]
    sigmas = torch.tensor(levels, dtype=torch.float32, device=device)[:, None, None]
    is_noisy = np.array(levels) > 1e-7 * np.abs(images).max((1, 2))  # above float32's rounding
    if is_noisy.any():
        with torch.no_grad():
            batch = torch.from_numpy(images[is_noisy]).to(device)
            images[is_noisy] = denoiser(batch, sigmas[is_noisy.tolist()]).cpu().numpy()
    return images.reshape(values.shape)


def estimate_noise(image: Array) -> float:
    parts = (image.real, image.imag) if np.iscomplexobj(image) else (image,)
    return max(pca_noise(part) for part in parts)


def as_denoiser(model: Model, device: torch.device) -> Denoiser:
    """A denoiser for real or complex (batch, rows, cols) tensors, with (batch, 1, 1) levels."""
    if model == "ddtf":  # it thresholds the two parts of a complex coefficient together
        return frame_denoiser
    return by_parts(_for_real_images(model, device))


def as_solver_denoiser(
    model: Model,
    scan: Scan,
    dither: float = 0.7,
    max_noise: Tensor | float = math.inf,
    augment: bool | None = None,
) -> Denoiser:
    """The same, with the flips, shifts and dithering that a solver gives to every denoiser."""
    is_augmented = augment is None or augment
    if isinstance(model, InContext):
        denoiser = in_context(model, scan, is_augmented)
    elif is_augmented:
        denoiser = _for_real_images(model, scan.measured.device)
        is_ours = isinstance(model, (str, os.PathLike, *OUR_DENOISERS))
        if is_ours or not depends_on_position(denoiser, scan.first_image().abs()):
            denoiser = flipped_and_shifted(denoiser)
        denoiser = by_parts(denoiser)
    else:
        denoiser = as_denoiser(model, scan.measured.device)
    if not is_augmented:
        return denoiser
    is_volume = isinstance(model, InContext) and model.neighbours is not None
    return dithered(
        denoiser, scan.noise_level() * scan.noise_is_white, dither, max_noise, is_volume
    )


def in_context(model: InContext, scan: Scan, flips: bool = True) -> Denoiser:
    """The network with its context, for the images of a solver that works on ``scan``."""
    network = on_images(model.network)
    network = flipped_and_shifted(network) if flips else network
    if not (model.neighbours or model.guide):
        return network
    return lambda image, sigma: network(model.inputs(scan, image, sigma), sigma)


def _for_real_images(model: Model, device: torch.device) -> Denoiser:
    if isinstance(model, str) and model in CLASSICAL:
        return CLASSICAL[model]
    model = opened(model, device)
    if not callable(model):
        raise TypeError(f"A denoiser is a name, a path or a function, not {type(model).__name__}.")
    if isinstance(model, OUR_DENOISERS):
        return on_images(on_device(model, device))
    return users_denoiser(model)


def opened(model: Model, device: torch.device) -> Model:
    """The network that a name or a path stands for. Any other denoiser is returned as it is."""
    if not isinstance(model, str | os.PathLike) or model in CLASSICAL:
        return model
    if model in (*SHIPPED, "pet-denoiser"):
        return shipped_network(str(model), device)
    if model == DOWNLOADED:
        return BlindDnCNN()
    if not Path(model).exists():
        names = ", ".join([*SHIPPED, DOWNLOADED, *CLASSICAL])
        raise ValueError(
            f"Unknown denoiser {str(model)!r}. Choose {names}, the path of trained weights, or"
            " a function (image, sigma) → image."
        )
    network = load_network(Path(model))
    if not isinstance(network, OUR_DENOISERS):
        raise ValueError(f"{model} holds no denoiser. Pass it as weights= to its own method.")
    return network
