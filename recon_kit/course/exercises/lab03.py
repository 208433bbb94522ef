"""Lab 03: the network."""

from contextlib import suppress
from functools import partial
from typing import Any
from unittest.mock import patch

import numpy as np
import torch
from scipy import fft
from torch import Tensor, nn

import recon_kit as rk
from recon_kit.arrays import Array
from recon_kit.course.judges import Exercise, Wrong, call, function, prediction, reach, small
from recon_kit.parts import DWT, IWT, CompactMWCNN, draw_patches, practice_images, train


def _bands(image: Array, order: str = "abcd") -> Array:
    corners = image[::2, ::2], image[::2, 1::2], image[1::2, ::2], image[1::2, 1::2]
    a, b, c, d = (corners["abcd".index(letter)] for letter in order)
    return np.stack([a + b + c + d, a - b + c - d, a + b - c - d, a - b - c + d]) / 2


def _blocky_denoiser(noisy: Array, sigma: float) -> Array:
    """A threshold on separate 8×8 blocks: quick, and its result changes with a shift."""
    blocks = fft.dctn(noisy.reshape(len(noisy) // 8, 8, -1, 8), axes=(1, 3), norm="ortho")
    kept = blocks * (abs(blocks) > 2.7 * sigma)
    return fft.idctn(kept, axes=(1, 3), norm="ortho").reshape(noisy.shape)


def _boosted(answer: Any) -> str:
    image, sigma = small("head", 128), 0.08
    noisy = image + np.random.default_rng(1).normal(0, sigma, image.shape)
    once = _blocky_denoiser(noisy, sigma)
    yours = call(answer, _blocky_denoiser, noisy, sigma, shape=image.shape)
    gain = rk.psnr(yours, image) - rk.psnr(once, image)
    # If the gain comes from the given denoiser, one that does nothing gives no gain.
    idle = call(answer, lambda image, sigma: image, noisy, sigma, shape=image.shape)
    if rk.psnr(idle, image) > rk.psnr(once, image):
        raise Wrong("Your gain does not come from the denoiser that you are given. Call that one.")
    if gain < 1:
        advice = "Use more different shifts, along both axes."
        if not np.allclose(idle, noisy, atol=1e-3):
            advice = "Your steps alone change the image. Move each result back, and take the mean."
        beside = {"yours": yours, "one call": once, "truth": image}
        raise Wrong(f"You gain {gain:+.2f} dB, and need +1. {advice}", beside)
    return f"You gain {gain:.2f} dB. Averaging over shifts is called cycle spinning."


def _own_network(answer: Any) -> str:
    if isinstance(answer, nn.Module) or not callable(answer):
        raise Wrong("Give check the class itself, without calling it.")
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        network = answer()
    if not isinstance(network, nn.Module):
        raise Wrong("Your class must derive from torch.nn.Module.")
    layers = [type(layer) for layer in network.modules()]
    weights = sum(weight.numel() for weight in network.parameters())
    if CompactMWCNN in layers:
        raise Wrong("This one is for you to assemble, so leave out CompactMWCNN.")
    if not 0 < weights <= 100_000:
        raise Wrong(f"Your network has {weights:,} weights, and must have between 1 and 100,000.")
    if DWT not in layers or IWT not in layers:
        raise Wrong("An MWCNN changes size by DWT() and IWT(). Create both in __init__.")
    truth, pool = small("head", 96), [(1.0, practice_images())]
    noisy = np.float32(truth + np.random.default_rng(1).normal(0, 0.1, truth.shape))
    given, sigma = torch.tensor(noisy)[None, None], torch.full((1, 1, 1, 1), 0.1)
    if (shape := tuple(network(given, sigma).shape)) != given.shape:
        raise Wrong(f"Your network must keep the shape {tuple(given.shape)}, but returns {shape}.")

    def loss(network: nn.Module, rng: np.random.Generator, device: torch.device) -> Tensor:
        clean = torch.tensor(draw_patches(pool, 8, 32, rng))[:, None]
        noise = torch.tensor(rng.normal(0, 0.1, clean.shape)).float()
        return (network(clean + noise, sigma) - clean).square().mean()

    train(network, loss, steps=150, muon_rate=None, device="cpu", progress=False)
    yours = network(given, sigma).detach().numpy()[0, 0]
    correction = noisy - yours
    # A last ReLU before the IWT makes the bands of the correction non-negative, and not its pixels.
    if rk.psnr(yours, truth) < 25 and max(correction.min(), _bands(correction).min()) > -1e-5:
        raise Wrong(
            "What your network subtracts is never negative, but noise has both signs. If there is"
            " a ReLU after your last convolution, remove it. A ReLU whose input is negative"
            " everywhere also stops all learning, and is called a dead ReLU."
        )
    return reach(25, yours, truth, np.asarray(noisy))


def _train(
    network: Any, next_batch: Any, loss_of: Any, validate: Any, steps: int, device: Any, mixed: bool
) -> list[float]:
    optimiser, scores = torch.optim.Adam(network.to(device).parameters()), []
    scaler = torch.amp.GradScaler(device.type, enabled=mixed)
    for step in range(steps):
        clean, sigma = (each.to(device) for each in next_batch())
        with torch.autocast(device.type, torch.float16, enabled=mixed):
            denoised = network(clean + sigma * torch.randn_like(clean), sigma)
        optimiser.zero_grad()
        scaler.scale(loss_of(denoised, clean, sigma)).backward()
        optimiser.param_groups[0]["lr"] = 0.004 * (1 - step / steps)
        scaler.step(optimiser)
        scaler.update()
        if (step + 1) % 50 == 0:
            scores.append(validate(network))
    return scores


def _try_training(answer: Any, device: torch.device, mixed: bool) -> Array:
    """Train a network of one weight on black patches. Its score is how far that weight fell."""
    network: Any = nn.Module()
    network.gain = nn.Parameter(torch.ones(()))

    def forward(noisy: Tensor, sigma: Tensor) -> Tensor:
        if {network.gain.device, noisy.device, sigma.device} != {device}:
            raise Wrong("That would fail on a GPU. Move the network, clean and sigma to `device`.")
        if noisy.is_meta:
            raise StopIteration
        if torch.is_autocast_enabled("cpu") != mixed:
            raise Wrong("Call the network inside torch.autocast for device.type, enabled if mixed.")
        if not torch.allclose(noisy.std((1, 2, 3), keepdim=True), sigma, rtol=0.2):
            raise Wrong("Add Gaussian noise to each patch, with its sigma as standard deviation.")
        return network.gain * noisy

    def check_gradient(gradient: Tensor) -> None:
        if network.gain.grad:
            raise Wrong("The gradients of all steps add up. Clear them with optimiser.zero_grad().")
        if mixed and abs(gradient) < 100:
            raise Wrong("Small gradients vanish in float16. Let a GradScaler scale the loss.")

    network.forward = forward
    network.gain.register_hook(check_gradient)
    batch = torch.zeros(2, 1, 32, 32), torch.tensor([0.1, 0.2]).view(2, 1, 1, 1)
    steps = lambda: batch, lambda x, y, s: ((x - y) / s).abs().mean(), lambda n: 1 - n.gain.item()
    return call(answer, network, *steps, 100, device, mixed)


def _training_loop(answer: Any) -> str:
    for mixed in (False, True):
        scores = _try_training(answer, torch.device("cpu"), mixed)
        if scores.shape != (2,):
            raise Wrong("Return a list, with one score from validate after every 50th step.")
        if scores[1] <= 0:
            raise Wrong("The loss does not fall. Call backward, and then let the optimiser step.")
        if not np.allclose(scores, [0.15, 0.2], rtol=0.1):  # Adam steps by its learning rate.
            raise Wrong("Use Adam, and let its learning rate fall in a line from 0.004 to 0.")
    # The device "meta" stands in for a GPU. It holds no numbers, and has no autocast.
    idle: Any = dict.fromkeys(["__init__", "__enter__", "__exit__"], lambda *_, **__: None)
    with suppress(StopIteration), patch.multiple(torch.autocast, **idle):
        _try_training(answer, torch.device("meta"), mixed=False)
    return ""


# fmt: off
EXERCISES = {
    "haar bands": function(_bands, lambda rng: (rng.random((6, 8)),), {
        "Divide by 2, which keeps the image's energy.":
            [lambda u: 2 * _bands(u), lambda u: _bands(u) / 2],
        "b and c are swapped: b is right of a, and c below it.": lambda u: _bands(u, "acbd"),
        "Join the bands along a new first axis: np.stack, without axis=.": [
            lambda u: np.moveaxis(_bands(u), 0, -1),
            lambda u: np.concatenate(_bands(u)), lambda u: np.concatenate(_bands(u), axis=1)],
        "a, b, c and d are every second pixel, not the image's four quarters.":
            lambda u: _bands(u.reshape(2, 3, 2, 4).transpose(1, 0, 3, 2).reshape(6, 8)),
        "Those are a, b, c and d themselves. Combine them as in the formula.":
            lambda u: np.stack([u[::2, ::2], u[::2, 1::2], u[1::2, ::2], u[1::2, 1::2]]),
        "The last band has the wrong sign: it is a − b − c + d.":
            lambda u: _bands(u) * np.array([1, 1, 1, -1])[:, None, None],
        "d is a copy of b or c. It starts at row 1 and at column 1.":
            [lambda u: _bands(u, "abcb"), lambda u: _bands(u, "abcc")],
        "c and d are swapped: c is below a, and d below b.": lambda u: _bands(u, "abdc"),
    }),
    "own mwcnn": Exercise(_own_network, partial(CompactMWCNN, widths=(24, 32), blocks=(1, 1))),
    "training loop": Exercise(_training_loop, _train),
    "wrong level": prediction("a", {
        "a": "It treats most of the noise as detail, and keeps it.",
        "b": "Blur comes from a level that is too high.",
        "c": "The network sees only x/σ, so it relies on the level that it is given.",
    }),
    "boost a denoiser": Exercise(_boosted),
}
# fmt: on
