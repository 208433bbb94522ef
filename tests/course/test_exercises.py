import re

import nbformat
import numpy as np
import pytest
import torch
from scipy import special

import recon_kit as rk
from recon_kit import parts
from recon_kit.course import check
from recon_kit.course.checking import EXERCISES, verdict
from recon_kit.course.labs import derive
from recon_kit.report.reproduce import select_lessons


def exercise_cells(solutions):
    """name → (the cell, the lab's code that defines helpers for it)."""
    found = {}
    for path in select_lessons(None):
        cells = derive(nbformat.read(path, 4), solutions).cells
        helpers = [cell.source for cell in cells if cell.source.startswith("shifts = ")]
        for cell in cells:
            if "exercise" in cell.metadata.get("tags", []):
                found[re.search(r'check\("(.+?)"', cell.source)[1]] = cell.source, helpers
    return found


def unscaled_ratio(x):
    return special.i1(x) / special.i0(x)


SOLVED, BLANK = exercise_cells(True), exercise_cells(False)


def run(source, helpers):
    verdicts = []
    names = {"np": np, "rk": rk, "parts": parts, "head": rk.example_image()}
    names["check"] = lambda *given: verdicts.append(verdict(*given))
    for code in (*helpers, source):
        exec(code, names)
    return verdicts[0]


def test_the_labs_use_every_exercise():
    assert SOLVED.keys() == EXERCISES.keys()


@pytest.mark.parametrize("name", EXERCISES)
def test_the_solution_passes_and_the_blank_fails(name):
    passed, message = run(*SOLVED[name])
    assert passed, message
    passed, message = run(*BLANK[name])
    assert not passed and "Not done yet" in message


def inverse(kspace):
    return np.fft.fftshift(np.fft.ifft2(np.fft.ifftshift(kspace), norm="ortho"))


def soft(V, t):
    return np.sign(V) * np.maximum(abs(V) - t, 0)


def in_place(V, t):
    V[1:][abs(V[1:]) <= t] = 0
    return V


@pytest.mark.parametrize(
    ("name", "answer", "advice"),
    [
        ("coil adjoint", lambda f, m, s: s * inverse(m * f), "conjugate is missing"),
        ("coil adjoint", lambda f, m, s: (s.conj() * inverse(m * f)).real, "imaginary"),
        ("hard threshold", soft, "soft threshold"),
        ("hard threshold", lambda V, t: np.vstack([V[0], soft(V[1:], t)]), "soft threshold"),
        ("hard threshold", lambda V, t: np.where(abs(V) > t, V, 0), "Row 0"),
        ("hard threshold", in_place, "changes its input"),
        ("hard threshold", lambda V, t: V[1:], "shape"),
        ("hard threshold", lambda V, t: None, "returns nothing"),
        ("hard threshold", lambda V, t: V.nope, "AttributeError"),
        ("psnr", lambda a, b: -10 * np.log(np.mean((a - b) ** 2)), "natural logarithm"),
        ("psnr", lambda a, b: "thirty", "number"),
        ("psnr", 30.0, "function itself"),
        ("de pierro", lambda e, b, r: (np.sqrt(b * b + 4 * r * e) - b) / r, "2 times"),
        ("rician target", lambda f, a, s: f * unscaled_ratio(f * a / s**2), "overflow"),
        ("no centre", "a", "far from the centre"),
        ("no centre", "outlines", "Answer with one of"),
        ("better mask", lambda shape: np.ones(shape), "budget"),
        ("better mask", lambda shape: rk.radial_mask(shape, acceleration=8.5), "middle of k-space"),
        ("own projector", lambda image, _: image.sum(0), "divide by its side"),
        ("own projector", lambda image, _: image.mean(0), "0° is right"),
        ("better shrinkage", lambda noisy, _: noisy, "first estimate"),
        ("boost a denoiser", lambda denoiser, noisy, s: denoiser(noisy, s), "+0.00 dB"),
        ("schedule", [10] * 12, "best constant"),
        ("stopping rule", lambda *_: True, "stop at iteration 1,"),
        ("stopping rule", lambda *_: False, "never stop"),
        ("noise from magnitude", lambda f: f[:30, :30].std(), "less than σ"),
        ("joint threshold", lambda V, mu, lam: V * (np.tensordot(mu, V**2, 1) > 2 * lam), "Row 0"),
        ("registration", lambda *_: (-2, 3), "sign"),
        ("noise ball", lambda z, r: z * r / np.linalg.norm(z), "must stay"),
        ("noise ball", lambda z, r: z * np.minimum(1, r / abs(z)), "whole array"),
        ("own denoiser", lambda image, _: image, "need +1"),
        ("consensus", lambda f, z, b, rho: (f + rho * (z + b)) / (1 + rho), "not z + b"),
        ("own refiner", lambda _rough, _truth, new: new, "+0.00 dB"),
        ("combine coils", lambda x, s: (s.conj() * x).sum(0), "adjoint alone"),
        ("own sensitivities", lambda k: np.full(k.shape, 8**-0.5), "Keep their phase"),
        ("own sensitivities", np.ones_like, "sum to 1"),
        ("sound test", lambda *_: 0.0, "two equal methods"),
        ("sound test", lambda *_: 1.0, "image by image"),
        ("unseen lesion", lambda spot, _: spot, "still sees"),
        ("unseen lesion", lambda spot, _: 0 * spot, "contrast is left"),
    ],
)  # fmt: skip
def test_a_typical_mistake_is_named(name, answer, advice):
    passed, message = verdict(name, answer)
    assert not passed and advice in message


@pytest.mark.parametrize(
    ("name", "answer"),
    [
        ("psnr", lambda a, b: 20 * np.log10(a.size**0.5 / np.linalg.norm(a - b))),
        ("hard threshold", lambda V, t: [V[0], *(torch.tensor(V[1:]).hardshrink(t).tolist())]),
        ("nearest orthogonal", lambda C: __import__("scipy.linalg").linalg.polar(C)[0]),
        ("de pierro", lambda e, b, r: 2 * e / (b + np.sqrt(b * b + 4 * r * e))),
        ("kept contrast", lambda i, h, spot: torch.tensor((i - h)[spot > 0].mean() / spot.max())),
        ("no centre", " B "),
    ],
)
def test_another_right_answer_passes(name, answer):
    assert verdict(name, answer)[0]


def test_a_wrong_answer_is_replaced_so_that_the_lab_goes_on(capsys):
    assert check("hard threshold", soft)(np.array([[0.1], [0.1], [2]]), 1).tolist() == [
        [0.1],
        [0],
        [2],
    ]
    assert "✗" in capsys.readouterr().out
