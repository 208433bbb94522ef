"""Turn a name, a file, a network or a user's function into a denoiser for batches."""

import math
import os
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from recon_kit.arrays import Array, ArrayInput, as_array, check_number
from recon_kit.devices import choose_device, memory_advice
from recon_kit.methods.augmentation import depends_on_position, dithered, flipped_and_shifted
from recon_kit.methods.context import InContext
from recon_kit.networks.ircnn import IRCNN
from recon_kit.networks.matconvnet import BlindDnCNN
from recon_kit.networks.mwcnn import CompactMWCNN, PaperMWCNN
from recon_kit.networks.pretrained import Bank, load_network, on_device, shipped_network
from recon_kit.physics.fourier import smooth_phase
from recon_kit.physics.scan import Scan
from recon_kit.priors.bm3d import bm3d
from recon_kit.priors.dictionary import dictionary_denoiser
from recon_kit.priors.frames import frame_denoiser
from recon_kit.priors.noise import pca_noise
from recon_kit.priors.variation import tv_denoiser
from recon_kit.solvers.pam import Denoiser

Model = str | os.PathLike[str] | Callable[..., Any] | InContext
# These bound a network's memory. A CPU is fastest while the features fit into its cache.
PIXELS_AT_ONCE, PIXELS_AT_ONCE_ON_CPU = 8 * 256**2, 256**2
OUR_DENOISERS = (CompactMWCNN, PaperMWCNN, IRCNN, BlindDnCNN, Bank)
SHIPPED = ("mwcnn", "ircnn", "dncnn")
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
    ``"ircnn"``, ``"dncnn"``, ``"dncnn3"``, ``"bm3d"``, ``"ddtf"``, ``"dictionary"``, ``"tv"``, the
    path of trained weights or of a bank of them, a function ``(2-D array, sigma) → array``, or a
    torch module ``((1, 1, rows, cols), sigma) → tensor``.
    """
    image = as_array(noisy, "image")
    device = choose_device(device)
    denoiser = as_denoiser(model, device)
    if sigma is None:
        sigma = estimate_noise(image)
    if check_number(sigma, "sigma") <= 1e-7 * np.abs(image).max():  # below float32's rounding
        return image
    with torch.no_grad():
        batch = torch.from_numpy(image)[None].to(device)
        result = denoiser(batch, torch.full((1, 1, 1), float(sigma), device=device))
    return result[0].cpu().contiguous().numpy()


def estimate_noise(image: Array) -> float:
    parts = (image.real, image.imag) if np.iscomplexobj(image) else (image,)
    return max(pca_noise(part) for part in parts)


def as_denoiser(model: Model, device: torch.device) -> Denoiser:
    """A denoiser for real or complex (batch, rows, cols) tensors, with (batch, 1, 1) levels."""
    if model == "ddtf":  # it thresholds the two parts of a complex coefficient together
        return frame_denoiser
    return by_parts(_for_real_images(model, device))


def as_solver_denoiser(
    model: Model, scan: Scan, dither: float = 0.7, most: Tensor | float = math.inf
) -> Denoiser:
    """The same, with the flips, shifts and dithering that a solver gives to every denoiser."""
    if isinstance(model, InContext):
        network = flipped_and_shifted(_for_real_images(model.network, scan.measured.device))
        return dithered(
            lambda image, sigma: network(model.inputs(image, sigma), sigma),
            scan.white_noise(),
            dither,
            is_volume=model.is_volume,
        )
    denoiser = _for_real_images(model, scan.measured.device)
    is_ours = isinstance(model, (str, os.PathLike, *OUR_DENOISERS))
    if is_ours or not depends_on_position(denoiser, scan.first_image().abs()):
        denoiser = flipped_and_shifted(denoiser)
    return dithered(by_parts(denoiser), scan.white_noise(), dither, most)


def _for_real_images(model: Model, device: torch.device) -> Denoiser:
    if isinstance(model, str) and model in CLASSICAL:
        return CLASSICAL[model]
    if isinstance(model, str | os.PathLike):
        model = _look_up(model, device)
    if not callable(model):
        raise TypeError(f"A denoiser is a name, a path or a function, not {type(model).__name__}.")
    if isinstance(model, OUR_DENOISERS):
        return on_images(on_device(model, device))
    return _in_batches(model) if isinstance(model, nn.Module) else _one_by_one(model)


def on_images(network: nn.Module) -> Denoiser:
    """A network for batches that have no channel axis, unless they come with a context."""

    def apply(images: Tensor, sigmas: Tensor) -> Tensor:
        pixels = PIXELS_AT_ONCE_ON_CPU if images.is_cpu else PIXELS_AT_ONCE
        size = max(pixels // math.prod(images.shape[-2:]), 1)
        images = images if images.ndim == 4 else images[:, None]
        levels = sigmas.expand(len(images), 1, 1)
        parts = zip(images.split(size), levels[:, None].split(size), strict=True)
        return torch.cat([network(*part)[:, 0] for part in parts])

    return apply


def _look_up(model: str | os.PathLike[str], device: torch.device) -> Callable[..., Any]:
    if model in SHIPPED:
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


def _one_by_one(model: Callable[..., Any]) -> Denoiser:
    """Call a user's denoiser on a copy of each image, and check what comes back."""

    def call(image: Tensor, sigma: float) -> Tensor:
        if isinstance(model, nn.Module):
            home = next(model.parameters(), image).device
            output = model(image[None, None].to(home, copy=True), sigma)
            output = output[0, 0] if getattr(output, "ndim", 0) == 4 else output
        else:
            output = model(image.cpu().numpy().copy(), sigma)
        result = torch.from_numpy(as_array(output, "denoiser's output").real.copy())
        if result.shape != image.shape:
            raise ValueError(
                f"The denoiser returned shape {tuple(result.shape)} for an image of"
                f" {tuple(image.shape)}. It must keep the shape."
            )
        return result.to(image.device)

    return lambda images, sigmas: torch.stack(list(map(call, images, sigmas.flatten().tolist())))


def _in_batches(module: nn.Module) -> Denoiser:
    """Call a user's module on whole batches, if it gives what it gives for single images.

    A module only has to take one image and a float. The first batch shows whether it can do more.
    """
    singly = _one_by_one(module)
    chosen: Denoiser | None = None

    def together(images: Tensor, sigmas: Tensor) -> Tensor:
        home = next(module.parameters(), images).device
        output = module(images[:, None].to(home, copy=True), sigmas[:, None].to(home, copy=True))
        return output.reshape(images.shape).to(images)

    def apply(images: Tensor, sigmas: Tensor) -> Tensor:
        nonlocal chosen
        if len(images) == 1:
            return singly(images, sigmas)
        if chosen is not None:
            return chosen(images, sigmas)
        expected, chosen = singly(images, sigmas), singly
        with suppress(Exception):  # any failure means that it takes single images only
            if ((together(images, sigmas) - expected).abs() <= 0.1 * sigmas).all():
                chosen = together
        return expected

    return apply


def by_parts(denoiser: Denoiser) -> Denoiser:
    """Denoise a complex image as two real ones, after removing its slowly varying phase."""

    def apply(image: Tensor, sigma: Tensor) -> Tensor:
        if not image.is_complex():
            return denoiser(image, sigma)
        phase = smooth_phase(image)
        aligned = image * phase.conj()
        parts = denoiser(torch.cat([aligned.real, aligned.imag]), torch.cat([sigma, sigma]))
        return phase * torch.complex(*parts.chunk(2))

    return apply
