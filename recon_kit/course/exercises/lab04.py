"""Lab 04: plug-and-play and PAM."""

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


def _spectra(rng: np.random.Generator) -> tuple[Any, ...]:
    mask = rng.random((8, 10)) < 0.4
    coverage = (1.0 * mask + np.roll(mask[::-1, ::-1], 1, (0, 1))) / 2
    measured = coverage * fft.fft2(rng.random((8, 10)))
    return rng.random((8, 10)), rng.uniform(0.1, 0.9), measured, coverage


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

    hint = "a high level removes streaks, and a low one keeps detail. Spend most passes low."
    if levels[0] <= levels[-1]:
        hint = "your levels do not fall. Streaks are strongest at the start."
    return reach(30, reconstructed(levels), image, scan.initial(), hint)


def _own_mri(answer: Any) -> str:
    truth = small("head", 96)
    scan = rk.simulate_mri(truth, rk.variable_density_mask(truth.shape, 4), noise=0.002)
    kspace, mask = np.array(scan.data), np.array(scan.mask)
    yours = call(answer, kspace, mask, shape=truth.shape, without=NO_SOLVER)
    hint = "let the level fall geometrically to about 3, over 30 passes, and end with a data step."
    return reach(33.5, yours, truth, scan.initial(), hint)


# fmt: off
EXERCISES = {
    "data step": function(
        lambda a, rho, f, m: fft.ifft2((f + rho * fft.fft2(a)) / (m + rho)).real,
        _spectra,
        {
            "Divide by M + ρ. Where nothing was measured, the anchor must come through unchanged.":
                lambda a, rho, f, _: fft.ifft2((f + rho * fft.fft2(a)) / (1 + rho)).real,
            "The anchor is an image. Take it to k-space before you add it.":
                lambda a, rho, f, m: fft.ifft2((f + rho * a) / (m + rho)).real,
            "That is still k-space. Bring it back with np.fft.ifft2.":
                lambda a, rho, f, m: (f + rho * fft.fft2(a)) / (m + rho),
            "ρ is missing above the line.":
                lambda a, rho, f, m: fft.ifft2((f + fft.fft2(a)) / (m + rho)).real,
            "Mf holds the mask already, so do not multiply by M again.":
                lambda a, rho, f, m: fft.ifft2((m * f + rho * fft.fft2(a)) / (m + rho)).real,
            "Mf is on the scale of NumPy's plain transform, so leave out norm.":
                lambda a, rho, f, m: fft.ifft2(
                    (f + rho * fft.fft2(a, norm="ortho")) / (m + rho), norm="ortho").real,
            "Put M + rho in brackets.":
                lambda a, rho, f, m: fft.ifft2((f + rho * fft.fft2(a)) / m + rho).real,
            "Put the whole numerator in brackets.":
                lambda a, rho, f, m: fft.ifft2(f + rho * fft.fft2(a) / (m + rho)).real,
            "The division is missing: a weighted mean divides by the sum of its weights, M + ρ.":
                lambda a, rho, f, _: fft.ifft2(f + rho * fft.fft2(a)).real,
            "Divide by M + ρ in k-space, before the inverse transform.":
                lambda a, rho, f, m: fft.ifft2(f + rho * fft.fft2(a)).real / (m + rho),
            "Come back with ifft2, the inverse transform.":
                lambda a, rho, f, m: fft.fft2((f + rho * fft.fft2(a)) / (m + rho)).real,
            "Mf and M have their origin in the corner, so leave out the shifts.": [
                lambda a, rho, f, m: fft.ifft2(fft.ifftshift(
                    (f + rho * fft.fftshift(fft.fft2(a))) / (m + rho))).real,
                lambda a, rho, f, m: fft.fftshift(fft.ifft2(fft.ifftshift(
                    (f + rho * fft.fftshift(fft.fft2(fft.ifftshift(a)))) / (m + rho)))).real,
            ],
        },
    ),
    "plug and play": function(
        _alternate(),
        lambda rng: (rng.random(6), _toy_fit, _toy_denoise, 0.3, list(rng.random(3) / 3)),
        {
            "Fit the data first, and denoise second.": _alternate("order"),
            "Return z, the last denoised image.": _alternate("returns u"),
            "Each pass must go on from the last z, not from the start.": _alternate("restarts"),
            "Denoise u, the image that fit_data returns.": _alternate("unused fit"),
            "Each pass has its own sigma. You use the first for all.": _alternate("one level"),
            "You return within the loop, after one pass.":
                lambda *given: _alternate()(*given[:-1], given[-1][:1]),
            "The sigmas are in the image's units already, so do not divide by 255.":
                lambda *given: _alternate()(*given[:-1], [each / 255 for each in given[-1]]),
        },
    ),
    "pam loop": function(_loop(), _toy_steps, {
        "Both priors start from u. You fed the frame's image to the denoiser.": _loop("chained"),
        "The anchor is a weighted mean. Divide the sum by ρ.": _loop("sum"),
        "Return u, the image that fits the data.": _loop("returns z"),
        "You make one iteration too few.": lambda *given: _loop()(*given[:-1], given[-1] - 1),
        "You return within the loop, after one iteration.": lambda *given: _loop()(*given[:-1], 1),
        "μ weights the frame's image, and ξ the denoiser's. You have them swapped.":
            _loop("swapped"),
        "α·u is missing from the anchor.": _loop("no inertia"),
        "The first framed image is frame_step(start).": _loop("first frame"),
        "Renew both priors from the new u, which fit_data has just returned.":
            [_loop("anchor"), _loop("stale")],
        "You never renew the frame's image.": _loop("fixed frame"),
        "α pulls towards the last u, not towards the start.": _loop("inertia"),
        "Denoise the new u, not the old z.": _loop("old z"),
        "You never renew z.": _loop("fixed z"),
        "Return u, not the anchor.": _loop("returns anchor"),
        "You make one iteration too many.": lambda *given: _loop()(*given[:-1], given[-1] + 1),
    }),
    "where is the error": prediction("b", {
        "a": "The data step puts the measured samples back at every pass.",
        "b": "The measured samples are nearly exact. All else is the priors' guess.",
        "c": "The data step treats measured and unmeasured frequencies very differently.",
    }),
    "schedule": Exercise(_good_schedule),
    "own mri": Exercise(_own_mri),
}
# fmt: on
