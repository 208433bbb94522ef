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


def _toy_fit(anchor: Array, rho: float) -> Array:
    """Stand-ins for the steps, which do not commute, so that any wrong order shows."""
    return np.sin(2 * anchor) + rho


def _toy_frame(image: Array) -> Array:
    return np.roll(image, 1) ** 2 / 3


def _toy_denoise(image: Array, sigma: float = 0) -> Array:
    return np.cos(image) + sigma


def _toy_steps(rng: np.random.Generator) -> tuple[Any, ...]:
    def denoise(image: Array, sigma: float = 0) -> Array:
        return _toy_denoise(image)  # the lab's has its level built in, but may be given one

    return rng.random(6), _toy_fit, _toy_frame, denoise, *rng.uniform(0.2, 0.6, 3), 3


def _alternate(fault: str = "") -> Any:
    def run(start: Array, fit: Any, denoise: Any, rho: float, sigmas: list[float]) -> Array:
        z = start
        for sigma in sigmas:
            sigma = sigmas[0] if fault == "one level" else sigma
            if fault == "order":
                z = u = fit(denoise(z, sigma), rho)
            else:
                u = fit(start if fault == "restarts" else z, rho)
                z = denoise(z if fault == "unused fit" else u, sigma)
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
            anchor = (mu * framed + xi * z + alpha * (start if fault == "inertia" else u)) / (
                1 if fault == "sum" else rho
            )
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

    def reconstructed(schedule: Any) -> Array:
        u = scan.initial()
        for level in schedule:
            u = scan.prox(rk.denoise(u, level / 255), 0.01)
        return u

    hint = "start between 15 and 50, and fall by a constant factor to between 3 and 5."
    if levels[0] <= levels[-1]:
        hint = f"your levels do not fall, but the streaks are strongest at first. So {hint}"
    # The answer is only a list of settings, so a low score cannot be a bug.
    return reach(30, reconstructed(levels), image, np.zeros_like(image), hint)


def _own_mri(answer: Any) -> str:
    truth = small("head", 96)
    scan = rk.simulate_mri(truth, rk.variable_density_mask(truth.shape, 4), noise=0.002)
    kspace, mask = np.array(scan.data), np.array(scan.mask)
    run = partial(call, answer, shape=truth.shape, without=NO_SOLVER)

    def in_corner(scale: float) -> Array:
        """What the answer gives on the data that NumPy's fft2 would make of the image."""
        return run(scale * fft.fft2(_inverse(kspace), norm="ortho"), fft.ifftshift(mask))

    repairs = {
        "Your code would be right if the origin of k-space were in the corner, but it is at the"
        ' centre. Each transform needs ifftshift before it, fftshift after it, and norm="ortho".': (
            lambda: max(in_corner(1), in_corner(96), key=lambda image: rk.psnr(image, truth))
        )
    }
    checklist = [
        'Each transform has ifftshift before it, fftshift after it, and norm="ortho".',
        "The data step keeps the measured samples, and takes all others from the denoised image.",
        "The level falls geometrically from 30 to 3, over 30 iterations.",
        "The last step is a data step, and the result is real.",
    ]
    return reach(
        33.5, run(kspace, mask), truth, scan.initial(), repairs=repairs, checklist=checklist
    )


# fmt: off
EXERCISES = {
    "data step": _data_step(),
    "plug and play": function(
        _alternate(),
        lambda rng: (rng.random(6), _toy_fit, _toy_denoise, 0.3, list(rng.random(3) / 3)),
        {
            "Fit the data first, and denoise second.": _alternate("order"),
            "Return z, the last denoised image.": _alternate("returns u"),
            "Continue from the last z, and not from the start.": _alternate("restarts"),
            "Denoise u, the image that fit_data returns.": _alternate("unused fit"),
            "Each iteration has its own sigma. You use the first for all.": _alternate("one level"),
            "You return within the loop, after one iteration.":
                lambda *given: _alternate()(*given[:-1], given[-1][:1]),
            "The sigmas are in the image's units already, so do not divide by 255.":
                lambda *given: _alternate()(*given[:-1], [each / 255 for each in given[-1]]),
        },
    ),
    "pam loop": function(_loop(), _toy_steps, {
        "Both priors start from u. You give the frame's image to the denoiser.": _loop("chained"),
        "The anchor is a weighted mean. Divide the sum by ρ.": _loop("sum"),
        "Return u, the image that fits the data.": _loop("returns z"),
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
        "Return u, not the anchor.": _loop("returns anchor"),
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
