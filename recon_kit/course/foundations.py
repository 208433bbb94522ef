"""The exercises of labs 00 to 03."""

from typing import Any

import numpy as np
import torch
from scipy import fft

import recon_kit as rk
from recon_kit.arrays import Array
from recon_kit.course.judges import Exercise, Wrong, call, function, prediction
from recon_kit.data.public import resized
from recon_kit.priors import frames


def small(name: str, side: int) -> Array:
    return resized(rk.example_image(name), (side, side))


def _mse(a: Array, b: Array) -> Any:
    return np.mean((a - b) ** 2)


def _better_mask(answer: Any) -> str:
    image = small("head", 128)
    mask = call(answer, image.shape, shape=image.shape) != 0
    if not 0 < mask.mean() <= 1 / 8:
        raise Wrong(f"Your mask keeps {mask.mean():.1%} of the samples. The budget is 12.5%.")
    scans = [rk.simulate_mri(image, m) for m in (mask, rk.radial_mask(image.shape, acceleration=8))]
    yours, radial = (rk.psnr(result.image, image) for result in rk.reconstruct(scans))
    scores = f"Your mask gives {yours:.1f} dB, and the radial one {radial:.1f} dB."
    if yours < radial + 1:
        raise Wrong(f"{scores} Most of an image's energy is near the middle of k-space.")
    return scores


def _complex(rng: np.random.Generator, shape: tuple[int, int]) -> Array:
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)


def _back(kspace: Array, transform: Any = fft.ifft2, norm: str = "ortho") -> Array:
    return fft.fftshift(transform(fft.ifftshift(kspace), norm=norm))


def _own_projector(answer: Any) -> str:
    image = small("phantom", 128) * np.linspace(0.3, 1, 128) * np.linspace(1, 0.5, 128)[:, None]
    degrees, offsets = np.array([0, 90, 30, -60]), (np.arange(128) - 63.5) / 128
    scan = rk.simulate_pet(image, angles=np.deg2rad(degrees), offsets=offsets)
    for angle, expected in zip(degrees, scan.forward(image).T, strict=True):
        found = call(answer, image, float(angle), shape=(128,))
        if np.linalg.norm(found - expected) < 0.03 * np.linalg.norm(expected):
            continue
        if found.sum() > 50 * expected.sum():
            raise Wrong("Your sums are in pixels. The image has side 1, so divide by its side.")
        if angle == 0:
            raise Wrong("At 0° the lines are the columns, from left to right.")
        raise Wrong(f"0° is right and {angle}° is not. Do you turn the image the wrong way?")
    return "It is within 3% of the exact line integrals."


def _keep_mean(rule: Any) -> Any:
    return lambda values, t: np.vstack([values[:1], rule(values[1:], t)])


def _hard(values: Array, threshold: float) -> Array:
    return values * (np.abs(values) > threshold)


def _polar(matrix: Array, transposed: bool = False) -> Array:
    left, _, right = np.linalg.svd(matrix)
    return left @ (right.T if transposed else right)


def _better_shrinkage(answer: Any) -> str:
    image, sigma = rk.example_image("head"), 0.08
    noisy = np.float32(image + np.random.default_rng(1).normal(0, sigma, image.shape))
    filters = frames.dct_filters()
    bands = frames.analyse(torch.tensor(noisy), filters)
    plain = frames.synthesise(frames.hard_threshold(bands, 2.6 * sigma / 8), filters)
    yours = rk.psnr(call(answer, noisy, sigma, shape=image.shape), image)
    scores = f"You reach {yours:.2f} dB, and the hard threshold {rk.psnr(plain, image):.2f} dB."
    if yours < rk.psnr(plain, image) + 0.1:
        raise Wrong(f"{scores} A first estimate can tell you how large each coefficient truly is.")
    return scores


def _bands(image: Array) -> Array:
    a, b, c, d = image[::2, ::2], image[::2, 1::2], image[1::2, ::2], image[1::2, 1::2]
    return np.stack([a + b + c + d, a - b + c - d, a + b - c - d, a - b - c + d]) / 2


def _blocky_denoiser(noisy: Array, sigma: float) -> Array:
    """A threshold on separate 8×8 blocks: quick, and far from alike under shifts and flips."""
    blocks = fft.dctn(noisy.reshape(len(noisy) // 8, 8, -1, 8), axes=(1, 3), norm="ortho")
    return fft.idctn(_hard(blocks, 2.7 * sigma), axes=(1, 3), norm="ortho").reshape(noisy.shape)


def _boosted(answer: Any) -> str:
    image, sigma = small("head", 128), 0.08
    noisy = image + np.random.default_rng(1).normal(0, sigma, image.shape)
    once = _blocky_denoiser(noisy, sigma)
    yours = call(answer, _blocky_denoiser, noisy, sigma, shape=image.shape)
    gain = rk.psnr(yours, image) - rk.psnr(once, image)
    if gain < 1:
        raise Wrong(
            f"You gain {gain:+.2f} dB. This denoiser's errors follow its grid of blocks, so they"
            " change when the image moves. Remember to move each result back."
        )
    return f"You gain {gain:.2f} dB, without touching the denoiser."


# fmt: off
EXERCISES = {
    "psnr": function(
        lambda a, b: -10 * np.log10(_mse(a, b)),
        lambda rng: (rng.random((9, 7)), rng.random((9, 7))),
        {
            "The sign is wrong: less error must score higher.":
                lambda a, b: 10 * np.log10(_mse(a, b)),
            "np.log is the natural logarithm. Use np.log10.": lambda a, b: -10 * np.log(_mse(a, b)),
            "20 goes with the root of the mean square, and 10 with the mean square itself.":
                lambda a, b: -20 * np.log10(_mse(a, b)),
            "You summed the squared errors. Take their mean.":
                lambda a, b: -10 * np.log10(a.size * _mse(a, b)),
        },
    ),
    "best fit": prediction("a", {
        "a": "Zero filling copies the measured samples, noise and all, so it fits them best.",
        "b": "The truth misses the data by the noise. Can an image get nearer than that?",
        "c": "auto gives the best picture, but that is not what the misfit measures.",
    }),
    "better mask": Exercise(_better_mask),
    "coil adjoint": function(
        lambda f, mask, coil: coil.conj() * _back(mask * f),
        lambda rng: (_complex(rng, (8, 6)), rng.random((8, 6)) < 0.5, _complex(rng, (8, 6))),
        {
            "A conjugate is missing: the adjoint of multiplying by s is multiplying by s.conj().":
                lambda f, mask, coil: coil * _back(mask * f),
            "Dividing by s would invert it. The adjoint multiplies by its conjugate.":
                lambda f, mask, coil: _back(mask * f) / coil,
            "The mask is missing. It is its own adjoint, and comes first.":
                lambda f, _, coil: coil.conj() * _back(f),
            "The adjoint of the Fourier transform is the inverse transform.":
                lambda f, mask, coil: coil.conj() * _back(mask * f, fft.fft2),
            "The shifts are missing: k-space and the image both have their origin in the middle.":
                lambda f, mask, coil: coil.conj() * fft.ifft2(mask * f, norm="ortho"),
            'Use norm="ortho", which makes the transform unitary.':
                lambda f, mask, coil: coil.conj() * _back(mask * f, norm="backward"),
        },
    ),
    "no centre": prediction("b", {
        "a": "Blur is a loss of fast waves, and those lie far from the centre.",
        "b": "Without slow waves, flat regions go dark and only their edges remain.",
        "c": "Every sample of k-space touches every pixel, so no single place is lost.",
    }),
    "own projector": Exercise(_own_projector),
    "hard threshold": function(
        _keep_mean(_hard),
        lambda rng: (rng.normal(size=(6, 20)), rng.uniform(0.5, 1)),
        {
            "That is a soft threshold, which shrinks what it keeps. A hard one leaves it as it is.":
                _keep_mean(lambda v, t: np.sign(v) * np.maximum(np.abs(v) - t, 0)),
            "That is a soft threshold. A hard one leaves large values, and row 0, as they are.":
                lambda v, t: np.sign(v) * np.maximum(np.abs(v) - t, 0),
            "You lose the large negative coefficients. Compare np.abs(V) with the threshold.":
                _keep_mean(lambda v, t: v * (v > t)),
            "Row 0 holds the patches' means. Keep it whole.": _hard,
            "You keep the small coefficients, and should keep the large ones.":
                _keep_mean(lambda v, t: v - _hard(v, t)),
        },
    ),
    "huge threshold": prediction("c", {
        "a": "One row of coefficients is never thresholded. What does it hold?",
        "b": "A patch starts at every pixel, and they are averaged, so no grid can show.",
        "c": "Only the patches' means are left, and averaging those is a blur.",
    }),
    "nearest orthogonal": function(
        _polar,
        lambda rng: (rng.normal(size=(5, 5)),),
        {
            "np.linalg.svd returns Y already transposed.": lambda c: _polar(c, transposed=True),
            "That is the transpose of the answer.": lambda c: _polar(c).T,
            "Leave the singular values out: with them, you only rebuild C.": lambda c: c,
            "QR gives an orthogonal matrix, but not the nearest.": lambda c: np.linalg.qr(c)[0],
        },
    ),
    "better shrinkage": Exercise(_better_shrinkage),
    "haar bands": function(
        _bands,
        lambda rng: (rng.random((6, 8)),),
        {
            "Divide by 2, which keeps the image's energy.": lambda u: 2 * _bands(u),
            "Divide by 2 and not by 4, which keeps the image's energy.": lambda u: _bands(u) / 2,
            "b and c are swapped: b is right of a, and c below it.":
                lambda u: _bands(u)[[0, 2, 1, 3]],
        },
    ),
    "wrong level": prediction("a", {
        "a": "It takes most of the noise for detail, and keeps it.",
        "b": "Blur comes from a level that is too high.",
        "c": "The network sees only x/σ, so it has to trust the level that it is told.",
    }),
    "boost a denoiser": Exercise(_boosted),
}
# fmt: on
