"""Lab 04: plug-and-play and PAM."""

from functools import partial
from typing import Any

import numpy as np
from scipy import fft

import recon_kit as rk
from recon_kit.arrays import Array
from recon_kit.course.judges import (
    NO_SOLVER,
    Exercise,
    Wrong,
    call,
    function,
    prediction,
    reach,
    small,
)

# Stand-ins for the steps. They do not commute, so that any wrong order shows.
_FIT, _FRAME = lambda anchor, rho: np.sin(2 * anchor) + rho, lambda u: np.roll(u, 1) ** 2 / 3


def _fourier(image: Array) -> Array:
    return fft.fftshift(fft.fft2(fft.ifftshift(image), norm="ortho"))


def _inverse(kspace: Array) -> Array:
    return fft.fftshift(fft.ifft2(fft.ifftshift(kspace), norm="ortho"))


def _spectra(rng: np.random.Generator) -> tuple[Any, ...]:
    mask = rng.random((8, 10)) < 0.4
    return rng.random((8, 10)), rng.uniform(0.1, 0.9), mask * _fourier(rng.random((8, 10))), mask


def _solve(forward: Any, back: Any) -> Any:
    return lambda a, rho, f, m: back((f + rho * forward(a)) / (m + rho)).real


def _data_step() -> Exercise:
    forward, back = _fourier, _inverse
    unitary = partial(fft.fft2, norm="ortho"), partial(fft.ifft2, norm="ortho")
    shifted = lambda a: fft.fftshift(fft.fft2(a)), lambda f: fft.ifft2(fft.ifftshift(f))
    # fmt: off
    return function(_solve(forward, back), _spectra, {
        "Divide by M + ρ. Where nothing was measured, the result must equal the anchor.":
            lambda a, rho, f, _: back((f + rho * forward(a)) / (1 + rho)).real,
        "The anchor is an image. Take it to k-space before you add it.": _solve(np.asarray, back),
        "That is still k-space. Transform it back to an image.": [
            lambda a, rho, f, m: (f + rho * forward(a)) / (m + rho), _solve(forward, np.asarray),
        ],
        "Return the real part, with .real.":
            lambda a, rho, f, m: back((f + rho * forward(a)) / (m + rho)),
        "Return the real part, with .real. The magnitude would add the imaginary part to it.":
            lambda a, rho, f, m: abs(back((f + rho * forward(a)) / (m + rho))),
        "ρ is missing from the numerator.":
            lambda a, rho, f, m: back((f + forward(a)) / (m + rho)).real,
        "Put M + ρ in brackets.": lambda a, rho, f, m: back((f + rho * forward(a)) / m + rho).real,
        "Put the whole numerator in brackets.":
            lambda a, rho, f, m: back(f + rho * forward(a) / (m + rho)).real,
        "The division is missing: a weighted mean divides by the sum of its weights, M + ρ.":
            lambda a, rho, f, _: back(f + rho * forward(a)).real,
        "Divide by M + ρ in k-space, before the inverse transform.":
            lambda a, rho, f, m: back(f + rho * forward(a)).real / (m + rho),
        "Go back to the image with the inverse transform.": _solve(forward, forward),
        "Use fourier and inverse_fourier. NumPy's own transforms lack their shifts and scale.":
            [_solve(*pair) for pair in (unitary, shifted, (fft.fft2, fft.ifft2))],
    })
    # fmt: on


def _pam_steps(rng: np.random.Generator) -> tuple[Any, ...]:
    return rng.random(6), _FIT, _FRAME, lambda u, sigma=0: np.cos(u), *rng.uniform(0.2, 0.6, 3), 3


def _steps(rng: np.random.Generator) -> tuple[Any, ...]:
    return rng.random(6), _FIT, lambda u, sigma=0: np.cos(u) + sigma, 0.3, list(rng.random(3) / 3)


def _alternate(fault: str = "", with_dual: bool = False) -> Any:
    def run(start: Array, fit: Any, denoise: Any, rho: float, sigmas: list[float]) -> Array:
        z, b = start, 0  # b is the dual variable
        for sigma in sigmas:
            sigma = sigmas[0] if fault == "one level" else sigma
            if fault == "order":
                z = u = fit(denoise(z, sigma), rho)
            else:
                u = fit({"restarts": start, "anchor": z, "plus": z + b}.get(fault, z - b), rho)
                z = denoise({"unused fit": z, "input": u}.get(fault, u + b), sigma)
            if with_dual:
                b = {"no sum": u - z, "minus": b + z - u}.get(fault, b + u - z)
        return u if fault == "returns u" else z

    return run


def _loop(fault: str = "") -> Any:
    def run(start: Any, data: Any, frame: Any, denoise: Any, *numbers: Any) -> Any:
        mu, xi, alpha, count = numbers
        mu, xi = (xi, mu) if fault == "swapped" else (mu, xi)
        alpha = 0 if fault == "no inertia" else alpha
        rho = mu + xi + alpha
        u, z, framed = start, start, start if fault == "first frame" else frame(start)
        for _ in range(count):
            total = mu * framed + xi * z + alpha * (start if fault == "inertia" else u)
            anchor = total if fault == "sum" else total / rho
            before, u = u, data(anchor, rho)
            source = {"anchor": anchor, "stale": before}.get(fault, u)
            framed = framed if fault == "fixed frame" else frame(source)
            noisy = {"chained": framed, "old z": z}.get(fault, source)
            z = z if fault == "fixed z" else denoise(noisy)
        return {"returns z": z, "returns anchor": anchor}.get(fault, u)

    return run


def _good_schedule(answer: Any) -> str:
    levels = np.asarray(answer, float)
    if levels.shape != (12,) or not (levels > 0).all():
        raise Wrong("Give a list of 12 levels above zero, on the scale 0 to 255.")
    if levels.max() < 1:
        raise Wrong("Your levels look like sigmas. Give them on the scale 0 to 255.")
    image = small("head", 96)
    scan = rk.simulate_mri(image, rk.radial_mask(image.shape, acceleration=4))
    u = scan.initial()
    for level in levels:
        u = scan.prox(rk.denoise(u, level / 255), 0.01)
    hint = "high levels blur, so end between 3 and 5." if levels[-1] > 5 else "vary both ends."
    if levels[0] <= levels[-1]:
        hint = "your levels do not fall, but the streaks are strongest at first."
    # The answer is only a list of settings, so a low score cannot be a bug.
    return reach(30.5, u, image, np.zeros_like(image), hint)


def _own_mri(answer: Any) -> str:
    truth = small("head", 96)
    scan = rk.simulate_mri(truth, rk.variable_density_mask(truth.shape, 4), noise=0.002)
    kspace, mask = np.array(scan.data), np.array(scan.mask)
    run = partial(call, answer, shape=truth.shape, without=NO_SOLVER)

    def in_corner(scale: float) -> Array:
        """What the answer gives on the data that NumPy's fft2 would make of the image."""
        return run(scale * fft.fft2(_inverse(kspace), norm="ortho"), fft.ifftshift(mask))

    advice = (
        "Your code would be right if the origin of k-space were in the corner, but it is at the"
        ' centre. Each transform needs ifftshift before it, fftshift after it, and norm="ortho".'
    )
    repairs = {advice: lambda: max(in_corner(1), in_corner(96), key=lambda u: rk.psnr(u, truth))}
    return reach(33.5, run(kspace, mask), truth, scan.initial(), repairs=repairs)


# fmt: off
EXERCISES = {
    "data step": _data_step(),
    "plug and play": function(_alternate(), _steps, {
        "Fit the data first, and denoise second.": _alternate("order"),
        "Return z, the last denoised image.": _alternate("returns u"),
        "Continue from the last z, and not from the start.": _alternate("restarts"),
        "Denoise u, the image that fit_data returns.": _alternate("unused fit"),
        "Each iteration has its own sigma. You use the first for all.": _alternate("one level"),
        "You return within the loop, after one iteration.":
            lambda *given: _alternate()(*given[:-1], given[-1][:1]),
        "The sigmas are in the image's units already, so do not divide by 255.":
            lambda *given: _alternate()(*given[:-1], [each / 255 for each in given[-1]]),
    }),
    "dual variable": function(_alternate(with_dual=True), _steps, {
        "Your b stays zero. Set it to zero before the loop, and update it inside.": _alternate(),
        "The anchor of the data step is z − b.": [_alternate(x, True) for x in ("anchor", "plus")],
        "The denoiser's input is u + b.": _alternate("input", True),
        "b is a running sum: add u − z to it.": [_alternate(x, True) for x in ("no sum", "minus")],
        "Return z, the last denoised image.": _alternate("returns u", True),
    }),
    "pam loop": function(_loop(), _pam_steps, {
        "Both priors start from u. You give the frame's image to the denoiser.": _loop("chained"),
        "The anchor is a weighted mean. Divide the sum by ρ.": _loop("sum"),
        "Return u, the image that fits the data.": [_loop("returns z"), _loop("returns anchor")],
        "You make one iteration too few.": lambda *given: _loop()(*given[:-1], given[-1] - 1),
        "You return within the loop, after one iteration.": lambda *given: _loop()(*given[:-1], 1),
        "μ weights the frame's image, and ξ the denoiser's. You have them swapped.":
            _loop("swapped"),
        "α·u is missing from the anchor.": _loop("no inertia"),
        "The first Wᵀv is frame_step(start).": _loop("first frame"),
        "Apply both priors to the new u, which fit_data has just returned.":
            [_loop("anchor"), _loop("stale")],
        "You never update the frame's image.": _loop("fixed frame"),
        "α weights the last u, and not the start.": _loop("inertia"),
        "Denoise the new u, not the old z.": _loop("old z"),
        "You never update z.": _loop("fixed z"),
        "You make one iteration too many.": lambda *given: _loop()(*given[:-1], given[-1] + 1),
    }),
    "where is the error": prediction("b", {
        "a": "The data step restores the measured samples in every iteration.",
        "b": "The measured samples are nearly exact. The others are the denoiser's estimates.",
        "c": "The data step treats measured and unmeasured frequencies very differently.",
    }),
    "schedule": Exercise(_good_schedule),
    "own mri": Exercise(_own_mri),
}
# fmt: on
