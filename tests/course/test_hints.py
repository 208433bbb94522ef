"""Answers that follow the hints pass, and what an exercise says of other answers is true."""

import re

import numpy as np
import pytest
from scipy import fft, ndimage
from skimage.restoration import denoise_tv_chambolle

import recon_kit as rk
from recon_kit import parts
from recon_kit.course import check
from recon_kit.course.checking import verdict
from recon_kit.course.judges import small

SHIFTS = list(np.ndindex(8, 8))


def fourier(image):
    return fft.fftshift(fft.fft2(fft.ifftshift(image), norm="ortho"))


def inverse(kspace):
    return fft.fftshift(fft.ifft2(fft.ifftshift(kspace), norm="ortho"))


def random_mask(seed):
    def mask(shape):
        distance = np.hypot(*(np.indices(shape) - shape[0] // 2))
        priority = distance * np.random.default_rng(seed).random(shape) ** 0.2
        return priority < np.quantile(priority, 0.124)

    return mask


def descent(f, A, At):
    u = np.zeros_like(At(f))
    for _ in range(400):
        u = u - At(A(u) - f)
    return u


def wiener(threshold, power=2):
    dct = 8 * parts.dct_filters().numpy().reshape(64, 64)

    def analyse(image):
        return dct @ np.stack([np.roll(image, (-i, -j), (0, 1)).ravel() for i, j in SHIFTS])

    def rebuild(V):
        layers = zip((dct.T @ V).reshape(64, 256, 256), SHIFTS, strict=True)
        return sum(np.roll(layer, shift, (0, 1)) for layer, shift in layers) / 64

    def denoiser(noisy, sigma):
        V = analyse(noisy)
        c = analyse(rebuild(np.vstack([V[:1], (V * (abs(V) > threshold * sigma))[1:]])))
        return rebuild(V * c**2 / (c**2 + sigma**power))

    return denoiser


def mri(forward=fourier, back=inverse):
    def reconstruction(kspace, mask):
        u = back(kspace).real
        for level in np.geomspace(30, 3, 30):
            u = back(np.where(mask, kspace, forward(rk.denoise(u, level / 255)))).real
        return u

    return reconstruction


def pet(rho, level, denoise_last=True):
    def reconstruction(f, A, At):
        sensitivity = At(np.ones_like(f))
        u = np.ones_like(sensitivity)
        for _ in range(20):
            u = u / sensitivity * At(f / (A(u) + 1e-12))
        for _ in range(20):
            b = sensitivity - rho * rk.denoise(u, level / 255)
            for _ in range(5):
                u = (np.sqrt(b**2 + 4 * rho * u * At(f / (A(u) + 1e-12))) - b) / (2 * rho)
        return rk.denoise(u, level / 255) if denoise_last else u

    return reconstruction


def total_variation(strength):
    return lambda image, sigma: denoise_tv_chambolle(image, weight=strength * sigma)


HINTED = [
    *[("better mask", random_mask(seed)) for seed in (1, 2)],
    ("least squares", descent),
    *[("better shrinkage", wiener(threshold)) for threshold in (2.5, 3)],
    *[("schedule", np.geomspace(first, last, 12)) for first in (15, 50) for last in (3, 5)],
    ("own mri", mri()),
    *[("own pet", pet(rho, level)) for rho, level in ((0.1, 10), (0.3, 10), (1, 5))],
    ("own pet", pet(1, 5, denoise_last=False)),
    *[("own denoiser", total_variation(strength)) for strength in (0.25, 2)],
]
# Each differs in one way from an answer above, and the advice must name that difference.
NEARLY = [
    ("better shrinkage", wiener(2), "threshold is too low"),
    ("better shrinkage", wiener(2.75, power=1), "σ², not σ"),
    ("schedule", np.geomspace(40, 8, 12), "between 3 and 5"),
    ("own mri", mri(fft.fft2, fft.ifft2), "look for a bug"),
    ("own mri", mri(fft.fft2, fft.ifft2), "were in the corner"),
    ("own pet", pet(0.1, 15, denoise_last=False), "Return the denoised image"),
]


@pytest.mark.parametrize(("name", "answer"), HINTED, ids=[row[0] for row in HINTED])
def test_following_the_hints_passes(name, answer):
    passed, message, _ = verdict(name, answer)
    assert passed, message


@pytest.mark.parametrize(("name", "answer", "advice"), NEARLY, ids=[row[2] for row in NEARLY])
def test_a_nearly_right_answer_is_told_what_differs(name, answer, advice):
    passed, message, _ = verdict(name, answer)
    assert not passed and advice in message, message


def test_a_mask_that_wins_by_symmetry_is_told_that_it_loses_the_fair_comparison():
    down, across = np.indices((128, 128)) - 64
    half_disc = (np.hypot(down, across) < 35) & (across >= 0)
    passed, message, _ = verdict("better mask", lambda _: half_disc)
    yours, _, fair = map(float, re.findall(r"([\d.]+) dB", message))
    assert passed and "covers 23." in message and fair > yours


def test_no_gaussian_blur_passes_for_a_guided_denoiser():
    for width in np.arange(1, 2.6, 0.25):
        passed, message, _ = verdict(
            "guided denoiser", lambda u, _, w=width: ndimage.gaussian_filter(u, w)
        )
        assert not passed and "need 25.5" in message


def test_no_iteration_of_em_passes_for_plug_and_play():
    truth, iterates = small("phantom", 64), []
    rk.reconstruct(
        rk.simulate_pet(truth, scale=1000), "em", iterations=300, callback=iterates.append
    )
    scores = [rk.psnr(image, truth) for image in iterates]
    assert scores[-1] < max(scores)
    assert not verdict("own pet", lambda *_: iterates[np.argmax(scores)]).passed


def test_our_data_step_equals_the_packages(head):
    spokes = rk.radial_mask(head.shape, lines=9)
    mask = spokes | np.roll(spokes[::-1, ::-1], 1, (0, 1))
    scan, anchor, ours = rk.simulate_mri(head, mask, 0.01), head.T, check("data step", ...)
    assert np.allclose(ours(anchor, 0.1, scan.data, mask), scan.prox(anchor, 0.1), atol=1e-5)
