"""Our denoisers as a torch module, and a user's module or function as one of our denoisers."""

import inspect
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from itertools import chain, product
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from recon_kit.arrays import Denoiser, NumericalError, as_array
from recon_kit.devices import memory_advice
from recon_kit.methods.augmentation import by_parts, on_images
from recon_kit.networks.ircnn import IRCNN
from recon_kit.networks.mwcnn import CompactMWCNN, PaperMWCNN
from recon_kit.networks.pretrained import Bank, load_network

SMALLEST_SIGMA = 1e-12  # The networks divide by sigma.
# A user's denoiser must keep the means of blocks of this side, to within these factors.
COARSE_BLOCK, MIN_GAIN, MAX_GAIN = 4, 0.2, 2.0
FUNCTION_ADVICE = "It is given a 2-D array, and sigma as a float."
MODULE_ADVICE = "It is given a (1, 1, rows, cols) tensor, and sigma as a float or as a tensor."
SIDE_MULTIPLES = (1, 8, 16, 32, 64)  # A user's module gets the least padding that it accepts.


class TorchDenoiser(nn.Module):
    """A trainable copy of a denoiser: "mwcnn", "ircnn", "dncnn", or the path of trained weights.

    Gradients reach the images, ``sigma`` and the weights, which are in ``self.network``.
    A complex image is denoised as two real ones after its smooth phase is removed, and
    the gradients treat that phase as a constant. Autocast and the type of the weights or images do
    not change the precision of the arithmetic; the result has the images' type.

    >>> TorchDenoiser()(torch.rand(3, 2, 16, 16), 0.1).shape
    torch.Size([3, 2, 16, 16])
    """

    def __init__(self, model: str | os.PathLike[str] = "mwcnn") -> None:
        super().__init__()
        self.network = load_network(model).requires_grad_()
        if not isinstance(self.network, CompactMWCNN | PaperMWCNN | IRCNN | Bank):
            raise ValueError(f"{model} holds no denoiser. Pass it as weights= to its own method.")
        self.eval()

    def forward(self, images: Tensor, sigma: float | Tensor) -> Tensor:
        """Remove Gaussian noise of standard deviation ``sigma``, in the images' units.

        ``images`` is real or complex, of shape (batch, rows, cols) or (batch, 1, rows, cols). Or it
        is (batch, 2, rows, cols), with the real and imaginary parts as channels. ``sigma`` is
        one number, or one for each image.
        """
        channels = images.shape[1] if images.ndim == 4 else 1
        if channels == 2 and images.is_floating_point():
            denoised = self.forward(torch.complex(*images.float().unbind(1)), sigma)
            return torch.stack([denoised.real, denoised.imag], dim=1).to(images.dtype)
        is_integer = not (images.is_floating_point() or images.is_complex())
        if images.ndim not in (3, 4) or channels != 1 or is_integer:
            raise ValueError(
                "The images must be a float or complex batch, of shape (batch, rows, cols) or"
                " (batch, 1, rows, cols), or have two float channels for the real and imaginary"
                f" parts. These are {images.dtype} of shape {tuple(images.shape)}."
            )
        sigmas = torch.as_tensor(sigma).to(images.device, torch.float32).reshape(-1, 1, 1)
        if len(sigmas) not in (1, len(images)) or not (sigmas >= 0).all():
            raise ValueError("sigma must be one number, or one for each image, and at least 0.")
        sigmas = sigmas.clamp_min(SMALLEST_SIGMA).expand(len(images), 1, 1)
        batch = images.flatten(0, -3).to(torch.complex64 if images.is_complex() else torch.float32)
        # The network chooses which of its layers can bear 16 bits, so the caller's choice is off.
        with torch.autocast(images.device.type, enabled=False):
            denoised = by_parts(on_images(self._in_float32))(batch, sigmas)
        return denoised.reshape(images.shape).to(images.dtype)

    def _in_float32(self, images: Tensor, sigmas: Tensor) -> Tensor:
        """Run the network as it was trained, whatever type its weights have been cast to."""
        state = self.network.state_dict(keep_vars=True)
        cast = {
            name: value.float()
            for name, value in state.items()
            if value.is_floating_point() and value.dtype != torch.float32
        }
        return torch.func.functional_call(self.network, cast, (images, sigmas))


def name_of(model: Any) -> str:
    """A name or a path as it is, or the name of a function, a ``partial`` or a module's class."""
    if isinstance(model, str | os.PathLike):
        return os.fspath(model)
    model = getattr(model, "func", model)
    return getattr(model, "__name__", type(model).__name__)


def users_denoiser(model: Callable[..., Any]) -> Denoiser:
    """A user's function or module as a denoiser for real batches, whose output is checked.

    A module only has to take one image. The first batch shows whether it can do more.
    """
    takes_batches = None if isinstance(model, nn.Module) else False
    ways = list(product((False, True), SIDE_MULTIPLES))

    def call_module(images: Tensor, sigma: float | Tensor) -> Tensor:
        errors = []
        for way in ways:
            try:
                output = _call_module(model, images, sigma, *way)
            except ValueError as error:
                errors.append(error)
            else:
                ways.insert(0, ways.pop(ways.index(way)))  # The next call tries this way first.
                return output
        raise errors[0]

    def call_on_one(image: Tensor, sigma: float) -> Tensor:
        if isinstance(model, nn.Module):
            return _checked_output(call_module(image[None], sigma)[0], image, model)
        with _naming(model, image):
            output = model(image.cpu().numpy().copy(), sigma)
        return _checked_output(output, image, model)

    def apply(images: Tensor, sigmas: Tensor) -> Tensor:
        nonlocal takes_batches
        if takes_batches and len(images) > 1:
            return _checked_gain(call_module(images, sigmas), images, sigmas, model)
        levels = sigmas.flatten().expand(len(images)).tolist()
        results = torch.stack(list(map(call_on_one, images, levels)))
        if takes_batches is None and len(images) > 1:
            takes_batches = False
            with suppress(Exception):  # Any failure means that it takes single images only.
                difference = call_module(images, sigmas) - results
                takes_batches = bool((difference.abs() <= 0.1 * sigmas).all())
        return _checked_gain(results, images, sigmas, model)

    return apply


def _checked_output(output: Any, image: Tensor, model: Any) -> Tensor:
    result = as_array(output, f"denoiser's output (from {name_of(model)})").real.copy()
    if result.shape != image.shape:
        raise ValueError(
            f"The denoiser {name_of(model)} returned shape {result.shape} for an image of"
            f" {tuple(image.shape)}. It must keep the shape."
        )
    return torch.from_numpy(result).to(image.device)


def _call_module(
    module: Any, images: Tensor, sigma: float | Tensor, as_tensor: bool, multiple: int
) -> Tensor:
    """Run it on a padded copy of (batch, rows, cols), in its own type and on its own device."""
    rows, cols = images.shape[-2:]
    below, right = -rows % multiple, -cols % multiple
    mode = "reflect" if below < rows and right < cols else "replicate"
    weights = chain(module.parameters(), module.buffers())
    like = next((each for each in weights if each.is_floating_point()), images)
    padded = functional.pad(images[:, None], (0, right, 0, below), mode).to(like, copy=True)
    if as_tensor or isinstance(sigma, Tensor):
        sigma = torch.as_tensor(sigma).to(padded, copy=True).view(-1, 1, 1, 1)
    with _naming(module, images), evaluating(module):
        output = torch.as_tensor(module(padded, sigma) if _takes_sigma(module) else module(padded))
        if output.shape[-2:] != padded.shape[-2:] or output.numel() != padded.numel():
            raise ValueError(f"It must keep the shape, but returned {tuple(output.shape)}.")
    return output.reshape(padded.shape)[:, 0, :rows, :cols].real.to(images)


def _takes_sigma(module: nn.Module) -> bool:
    """False for a blind denoiser, whose ``forward`` takes the image alone."""
    if isinstance(module, torch.jit.ScriptModule):
        _itself, _image, *others = module.graph.inputs()
        return bool(others)
    with suppress(TypeError):
        return bool(inspect.signature(module.forward).bind_partial("image", "sigma"))
    return False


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
