"""Lab 03: the network."""

from typing import Any

import numpy as np
import torch
from scipy import fft
from torch import Tensor, nn

import recon_kit as rk
from recon_kit.arrays import Array
from recon_kit.course.judges import (
    Exercise,
    Wrong,
    call,
    function,
    prediction,
    reach,
    small,
    unknown_cause,
)
from recon_kit.data.builtin import practice_images
from recon_kit.networks.mwcnn import CompactMWCNN
from recon_kit.networks.wavelets import DWT, IWT
from recon_kit.training.loop import train
from recon_kit.training.patches import draw_patches


def _bands(image: Array) -> Array:
    a, b, c, d = image[::2, ::2], image[::2, 1::2], image[1::2, ::2], image[1::2, 1::2]
    return np.stack([a + b + c + d, a - b + c - d, a + b - c - d, a - b - c + d]) / 2


def _with_d(image: Array, d: Array) -> Array:
    changed = image.copy()
    changed[1::2, 1::2] = d
    return changed


def _blocky_denoiser(noisy: Array, sigma: float) -> Array:
    """A threshold on separate 8×8 blocks: quick, and its result changes with a shift."""
    blocks = fft.dctn(noisy.reshape(len(noisy) // 8, 8, -1, 8), axes=(1, 3), norm="ortho")
    return fft.idctn(blocks * (abs(blocks) > 2.7 * sigma), axes=(1, 3), norm="ortho").reshape(
        noisy.shape
    )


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
    beside = {"yours": yours, "one call": once, "truth": image}
    if gain < 1:
        advice = unknown_cause(
            [
                "The image is shifted along both axes, by each of 0 to 7 pixels.",
                "Each denoised image is shifted back, and the results are averaged.",
            ]
        )
        if not np.allclose(idle, noisy, atol=1e-3):
            advice = (
                "Even with a denoiser that does nothing, you change the image. Move each result"
                " back by the same shift, and take the mean."
            )
        raise Wrong(f"You gain {gain:+.2f} dB, and need +1. {advice}", beside)
    return f"You gain {gain:.2f} dB. Averaging over shifts is called cycle spinning."


class SmallMWCNN(nn.Module):
    """Two wavelet levels and a skip, as the lab describes it."""

    def __init__(self) -> None:
        super().__init__()
        self.down = nn.Sequential(DWT(), nn.Conv2d(4, 24, 3, padding=1), nn.ReLU())
        self.middle = nn.Sequential(
            DWT(),
            nn.Conv2d(96, 32, 3, padding=1),
            nn.ReLU(),
            nn.Conv2d(32, 96, 3, padding=1),
            IWT(),
        )
        self.up = nn.Sequential(nn.ReLU(), nn.Conv2d(24, 4, 3, padding=1), IWT())

    def forward(self, noisy: Tensor, sigma: Any) -> Tensor:
        features = self.down(noisy)
        return noisy - self.up(features + self.middle(features))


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
        raise Wrong(
            f"Your network turns {tuple(given.shape)} into {shape}. It must keep the shape."
        )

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
    checklist = [
        "The layers are those of the drawing, with a ReLU between convolutions.",
        "The skip connection adds the features from before the second DWT.",
        "forward returns the noisy input minus the output of the last layer.",
    ]
    return reach(25, yours, truth, np.asarray(noisy), checklist=checklist)


# fmt: off
EXERCISES = {
    "haar bands": function(
        _bands,
        lambda rng: (rng.random((6, 8)),),
        {
            "Divide by 2, which keeps the image's energy.": lambda u: 2 * _bands(u),
            "Divide by 2 and not by 4, which keeps the image's energy.": lambda u: _bands(u) / 2,
            "b and c are swapped: b is right of a, and c below it.":
                lambda u: _bands(u)[[0, 2, 1, 3]],
            "The bands must be the first axis: np.stack, without axis=.":
                lambda u: np.moveaxis(_bands(u), 0, -1),
            "Join the bands with np.stack, which adds an axis.":
                [lambda u: np.concatenate(_bands(u)), lambda u: np.concatenate(_bands(u), axis=1)],
            "a, b, c and d are every second pixel, not the image's four quarters.":
                lambda u: _bands(u.reshape(2, 3, 2, 4).transpose(1, 0, 3, 2).reshape(6, 8)),
            "Those are a, b, c and d themselves. Combine them as in the formula.":
                lambda u: np.stack([u[::2, ::2], u[::2, 1::2], u[1::2, ::2], u[1::2, 1::2]]),
            "The last band has the wrong sign: it is a − b − c + d.":
                lambda u: _bands(u) * np.array([1, 1, 1, -1])[:, None, None],
            "d is a copy of b or c. It starts at row 1 and at column 1.":
                [lambda u, k=k: _bands(_with_d(u, u[k::2, 1 - k::2])) for k in (0, 1)],
            "c and d are swapped: c is below a, and d below b.":
                lambda u: _bands(u)[[0, 3, 2, 1]],
        },
    ),
    "own mwcnn": Exercise(_own_network, SmallMWCNN),
    "wrong level": prediction("a", {
        "a": "It treats most of the noise as detail, and keeps it.",
        "b": "Blur comes from a level that is too high.",
        "c": "The network sees only x/σ, so it relies on the level that it is given.",
    }),
    "boost a denoiser": Exercise(_boosted),
}
# fmt: on
