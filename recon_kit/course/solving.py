"""The exercises of labs 04 to 06."""

from typing import Any

import numpy as np
from scipy import fft, special

import recon_kit as rk
from recon_kit.arrays import Array
from recon_kit.course.foundations import small
from recon_kit.course.judges import Exercise, Wrong, call, function, prediction
from recon_kit.papers.wu2024.rician import rician_scan


def _spectra(rng: np.random.Generator) -> tuple[Any, ...]:
    mask = rng.random((8, 10)) < 0.4
    coverage = (1.0 * mask + np.roll(mask[::-1, ::-1], 1, (0, 1))) / 2
    measured = coverage * fft.fft2(rng.random((8, 10)))
    return rng.random((8, 10)), rng.uniform(0.1, 0.9), measured, coverage


def _toy_steps(rng: np.random.Generator) -> tuple[Any, ...]:
    """Stand-ins for the three steps, which do not commute, so that any wrong order shows."""
    steps = (lambda a, rho: np.sin(2 * a) + rho, lambda u: np.roll(u, 1) ** 2 / 3, np.cos)
    return rng.random(6), *steps, *rng.uniform(0.2, 0.6, 3), 3


def _loop(fault: str = "") -> Any:
    def run(start: Any, data: Any, frame: Any, denoise: Any, *numbers: Any) -> Any:
        mu, xi, alpha, count = numbers
        rho = mu + xi + alpha
        u, z, framed = start, start, frame(start)
        for _ in range(count):
            u = data((mu * framed + xi * z + alpha * u) / (1 if fault == "sum" else rho), rho)
            framed = frame(u)
            z = denoise(framed if fault == "chained" else u)
        return z if fault == "returns z" else u

    return run


def _good_schedule(answer: Any) -> str:
    levels = np.asarray(answer, float)
    if levels.shape != (12,) or not (levels > 0).all():
        raise Wrong("Give a list of 12 levels above zero, on the scale 0 to 255.")
    image = small("head", 96)
    scan = rk.simulate_mri(image, rk.radial_mask(image.shape, acceleration=4))

    def score(schedule: Any) -> float:
        u = scan.initial()
        for level in schedule:
            u = scan.prox(rk.denoise(u, level / 255), 0.01)
        return rk.psnr(u, image)

    yours, constant = score(levels), max(score([level] * 12) for level in (7, 10, 14))
    scores = f"You reach {yours:.2f} dB, and the best constant level {constant:.2f} dB."
    if yours < constant + 0.5:
        raise Wrong(f"{scores} A high level removes streaks, and a low one keeps detail.")
    return scores


def _tomography(rng: np.random.Generator) -> tuple[Any, ...]:
    matrix = rng.random((9, 5))
    return rng.random(5), rng.random(9), lambda u: matrix @ u, lambda f: matrix.T @ f


def _root(e: Array, b: Array, rho: float, sign: int = 1) -> Array:
    return (sign * np.sqrt(b**2 + 4 * rho * e) - b) / (2 * rho)


def _stopping_rule(answer: Any) -> str:
    image, report = small("brain-pet", 64), []
    for counts in (2e4, 2e5, 2e6):
        scan = rk.simulate_pet(image, counts=counts)
        iterates: list[Array] = []
        rk.reconstruct(scan, "em", iterations=150, callback=iterates.append)
        quality = [rk.psnr(u, image) for u in iterates]
        means = (scan.scale * scan.forward(u) for u in iterates)
        stop = next((k for k, m in enumerate(means) if call(answer, scan.data, m, shape=())), -1)
        best = int(np.argmax(quality))
        report.append(quality[best] - quality[stop])
        if report[-1] > 1:
            when = "never stop" if stop < 0 else f"stop at iteration {stop + 1}"
            raise Wrong(
                f"At {counts:,.0f} counts you {when}, and the best is {best + 1}: "
                f"{report[-1]:.1f} dB better. How far should counts lie from their true mean?"
            )
    return f"You lose at most {max(report):.2f} dB against a stop that knows the truth."


def _certainty(strength: Array) -> Array:
    return special.i1e(strength) / special.i0e(strength)


def _noise_from_magnitude(answer: Any) -> str:
    for name, sigma in (("phantom", 0.03), ("brain-t1", 0.08), ("brain-t2", 0.15)):
        magnitude = np.array(rician_scan(rk.example_image(name), sigma).data)
        ratio = float(call(answer, magnitude, shape=())) / sigma
        if not abs(ratio - 1) <= 0.05:
            advice = "In air, the mean square of the magnitude is 2σ²."
            if abs(ratio - 0.655) < 0.04:
                advice = "The spread of a magnitude in air is less than σ. " + advice
            raise Wrong(f"Your estimate is {ratio:.2f} times the true σ of {sigma}. {advice}")
    return "All three estimates are within 5%."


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
        },
    ),
    "pam loop": function(_loop(), _toy_steps, {
        "Both priors start from u. You fed the frame's image to the denoiser.": _loop("chained"),
        "The anchor is a weighted mean. Divide the sum by ρ.": _loop("sum"),
        "Return u, the image that fits the data.": _loop("returns z"),
        "You make one iteration too few.": lambda *given: _loop()(*given[:-1], given[-1] - 1),
        "You return within the loop, after one iteration.": lambda *given: _loop()(*given[:-1], 1),
    }),
    "where is the error": prediction("b", {
        "a": "The data step puts the measured samples back at every pass.",
        "b": "The measured samples are nearly exact. All else is the priors' guess.",
        "c": "The data step treats measured and unmeasured frequencies very differently.",
    }),
    "schedule": Exercise(_good_schedule),
    "em step": function(
        lambda u, f, a, at: u / at(np.ones_like(f)) * at(f / (a(u) + 1e-12)),
        _tomography,
        {
            "Divide by the sensitivity, At(np.ones_like(f)).": lambda u, f, a, at: u * at(f / a(u)),
            "The ratio is upside down: it is measured over predicted.":
                lambda u, f, a, at: u / at(np.ones_like(f)) * at(a(u) / f),
            "That is the factor. Multiply u by it.":
                lambda u, f, a, at: at(f / a(u)) / at(np.ones_like(f)),
            "Take the ratio on each line first, and back-project that.":
                lambda u, f, a, at: u / at(np.ones_like(f)) * at(f) / at(a(u)),
        },
    ),
    "em from zero": prediction("c", {
        "a": "Look at the update again: what does it multiply?",
        "b": "The counts do ask for more there, but the update can only multiply.",
        "c": "Zero times any ratio is zero. So EM starts from a positive image.",
    }),
    "de pierro": function(
        _root,
        lambda rng: (rng.random(7), rng.normal(size=7), rng.uniform(0.2, 0.9)),
        {
            "That is the negative root, and activity cannot be negative.":
                lambda e, b, rho: _root(e, b, rho, -1),
            "The sign of b is wrong: the roots are (−b ± √…) / 2ρ.":
                lambda e, b, rho: _root(e, -b, rho),
            "The constant term is −e, so the root holds b² + 4ρe.":
                lambda e, b, rho: _root(-e, b, rho),
            "Put 2 * rho in brackets.": lambda e, b, rho: _root(e, b, rho) * rho**2,
        },
    ),
    "stopping rule": Exercise(_stopping_rule),
    "mean of air": prediction("c", {
        "a": "Each part averages to zero, but a magnitude is never negative.",
        "b": "One part alone has a mean size of 0.8σ. The magnitude holds two.",
        "c": "The mean is √(π/2)·σ, and no amount of averaging removes it.",
    }),
    "rician target": function(
        lambda f, a, s: f * _certainty(f * a / s**2),
        lambda rng: (rng.random(40), rng.random(40) ** 3, rng.uniform(0.01, 0.02)),
        {
            "Divide by σ², not by σ.": lambda f, a, s: f * _certainty(f * a / s),
            "That is the ratio alone. Multiply f by it.": lambda f, a, s: _certainty(f * a / s**2),
            "The ratio is upside down: it must lie between 0 and 1.":
                lambda f, a, s: f / _certainty(f * a / s**2),
            "I₀ and I₁ overflow. Their scaled forms, i0e and i1e, have the same ratio.":
                lambda f, a, s: f * special.i1(f * a / s**2) / special.i0(f * a / s**2),
        },
    ),
    "noise from magnitude": Exercise(_noise_from_magnitude),
}
# fmt: on
