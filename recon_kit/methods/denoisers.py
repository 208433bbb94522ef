"""Turn a name, a file, a network or a user's function into a denoiser for batches."""

import inspect
import math
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from recon_kit.arrays import Array, ArrayInput, NumericalError, as_array, check_count, check_number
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
PIXELS_AT_ONCE, PIXELS_AT_ONCE_ON_CPU = 32 * 256**2, 256**2
OUR_DENOISERS = (CompactMWCNN, PaperMWCNN, IRCNN, BlindDnCNN, Bank)
SHIPPED = ("mwcnn", "mwcnn-long", "mwcnn-large", "ircnn", "dncnn")
DOWNLOADED = "dncnn3"
CLASSICAL: dict[str, Denoiser] = {
    "bm3d": bm3d,
    "ddtf": frame_denoiser,
    "dictionary": dictionary_denoiser,
    "tv": tv_denoiser,
}
# A user's denoiser must keep the means of blocks of this side, to within these factors.
COARSE_BLOCK, MIN_GAIN, MAX_GAIN = 4, 0.2, 2.0
FUNCTION_ADVICE = "It is given a 2-D array, and sigma as a float."
MODULE_ADVICE = (
    "It is given a (1, 1, rows, cols) tensor, and sigma as a float unless forward declares"
    " `sigma: torch.Tensor`. If it needs sides that divide by 8, set its `side_multiple = 8`."
)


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
    ``"mwcnn-long"``, ``"mwcnn-large"``, ``"ircnn"``, ``"dncnn"``, ``"dncnn3"``, ``"bm3d"``,
    ``"ddtf"``, ``"dictionary"``, ``"tv"``, the path of trained weights or of a bank of them, a
    function ``(2-D array, sigma) → array``, or a torch module ``((1, 1, rows, cols), sigma) →
    tensor``.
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


def name_of(model: Any) -> str:
    """A name or a path as it is, or the name of a function, a ``partial`` or a module's class."""
    if isinstance(model, str | os.PathLike):
        return os.fspath(model)
    model = getattr(model, "func", model)
    return getattr(model, "__name__", type(model).__name__)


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
    return dithered(denoiser, scan.white_noise(), dither, max_noise, is_volume)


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
    if isinstance(model, str | os.PathLike):
        model = _look_up(model, device)
    if not callable(model):
        raise TypeError(f"A denoiser is a name, a path or a function, not {type(model).__name__}.")
    if isinstance(model, OUR_DENOISERS):
        return on_images(on_device(model, device))
    return users_denoiser(model)


def on_images(network: Callable[[Tensor, Tensor], Tensor]) -> Denoiser:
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


def users_denoiser(model: Callable[..., Any]) -> Denoiser:
    """A user's function or module as a denoiser for real batches, whose output is checked.

    A module only has to take one image. The first batch shows whether it can do more.
    """
    takes_batches = None if isinstance(model, nn.Module) else False

    def apply(images: Tensor, sigmas: Tensor) -> Tensor:
        nonlocal takes_batches
        if takes_batches and len(images) > 1:
            return _checked_gain(_call_module(model, images, sigmas), images, sigmas, model)
        pairs = zip(images, sigmas.flatten().expand(len(images)).tolist(), strict=True)
        results = torch.stack([_call_on_one(model, *pair) for pair in pairs])
        if takes_batches is None and len(images) > 1:
            takes_batches = False
            with suppress(Exception):  # Any failure means that it takes single images only.
                difference = _call_module(model, images, sigmas) - results
                takes_batches = bool((difference.abs() <= 0.1 * sigmas).all())
        return _checked_gain(results, images, sigmas, model)

    return apply


def _call_on_one(model: Callable[..., Any], image: Tensor, sigma: float) -> Tensor:
    if isinstance(model, nn.Module):
        output = _call_module(model, image[None], sigma)[0]
    else:
        with _naming(model, image):
            output = model(image.cpu().numpy().copy(), sigma)
    result = as_array(output, f"denoiser's output (from {name_of(model)})").real.copy()
    if result.shape != image.shape:
        raise ValueError(
            f"The denoiser {name_of(model)} returned shape {result.shape} for an image of"
            f" {tuple(image.shape)}. It must keep the shape."
        )
    return torch.from_numpy(result).to(image.device)


def _call_module(module: Any, images: Tensor, sigma: float | Tensor) -> Tensor:
    """Run it on a padded copy of (batch, rows, cols), in its own type and on its own device."""
    multiple = check_count(getattr(module, "side_multiple", 1), "The denoiser's side_multiple")
    rows, cols = images.shape[-2:]
    below, right = -rows % multiple, -cols % multiple
    mode = "reflect" if below < rows and right < cols else "replicate"
    weights = chain(module.parameters(), module.buffers())
    like = next((each for each in weights if each.is_floating_point()), images)
    padded = functional.pad(images[:, None], (0, right, 0, below), mode).to(like, copy=True)
    sigma_type = _sigma_type(module)
    if sigma_type is Tensor or isinstance(sigma, Tensor):
        sigma = torch.as_tensor(sigma).to(padded, copy=True).view(-1, 1, 1, 1)
    with _naming(module, images), evaluating(module):
        output = torch.as_tensor(module(padded, sigma) if sigma_type else module(padded))
        if output.shape[-2:] != padded.shape[-2:] or output.numel() != padded.numel():
            raise ValueError(f"It must keep the shape, but returned {tuple(output.shape)}.")
    return output.reshape(padded.shape)[:, 0, :rows, :cols].real.to(images)


def _sigma_type(module: nn.Module) -> type | None:
    """Tensor if ``forward`` declares that, and else float. None if it takes the image alone."""
    if isinstance(module, torch.jit.ScriptModule):
        declared = [str(each.type()) for each in module.graph.inputs()][2:]
        return None if not declared else float if declared[0] == "float" else Tensor
    signature = inspect.signature(module.forward)
    try:
        *_, name = signature.bind_partial("image", "sigma").arguments
    except TypeError:
        return None
    is_tensor = signature.parameters[name].annotation in (Tensor, "Tensor", "torch.Tensor")
    return Tensor if is_tensor else float


@contextmanager
def evaluating(model: object) -> Iterator[None]:
    """Put a torch module into evaluation mode, and each of its parts back into its own mode."""
    modes = (
        {part: part.training for part in model.modules()} if isinstance(model, nn.Module) else {}
    )
    for part in modes:
        part.training = False
    try:
        yield
    finally:
        for part, mode in modes.items():
            part.training = mode


@contextmanager
def _naming(model: Callable[..., Any], image: Tensor) -> Iterator[None]:
    """Say that an error comes from the user's denoiser, and not from the scan or the solver."""
    try:
        with memory_advice():
            yield
    except (MemoryError, torch.OutOfMemoryError, FloatingPointError):
        raise
    except Exception as error:
        advice = MODULE_ADVICE if isinstance(model, nn.Module) else FUNCTION_ADVICE
        raise ValueError(
            f"The denoiser {name_of(model)} failed on an image of {tuple(image.shape[-2:])}."
            f" {advice} {type(error).__name__}: {error}"
        ) from error


def _checked_gain(results: Tensor, images: Tensor, sigmas: Tensor, model: Any) -> Tensor:
    """The ``results``, if they keep the brightness of the images' coarse structure.

    An image that is mostly noise or fine detail shows nothing, since a denoiser may remove it all.
    """
    before, after = (
        functional.avg_pool2d(each[:, None], COARSE_BLOCK, ceil_mode=True)[:, 0].flatten(1)
        for each in (images, results)
    )
    energy = before.square().mean(1)
    is_clear = energy > torch.maximum(images.square().mean((1, 2)) / 2, sigmas.flatten().square())
    clipped = before.clamp_max(1)  # A denoiser may clip at 1, which a hot organ far exceeds.
    gains = [(each * after).mean(1) / each.square().mean(1) for each in (before, clipped)]
    for gain, gain_if_clipping in torch.stack(gains, 1)[is_clear].tolist():
        if not (MIN_GAIN < gain < MAX_GAIN or MIN_GAIN < gain_if_clipping < MAX_GAIN):
            raise NumericalError(
                f"The output of the denoiser {name_of(model)} has diverged from its input: it is"
                f" {gain:.3g} times as bright. It must return the clean image, not the noise, and"
                " in its input's units, not scaled to 255."
            )
    return results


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
