"""Lab 15: sampling from the posterior."""

from typing import Any

import numpy as np

import recon_kit as rk
from recon_kit.course import judges
from recon_kit.course.judges import NO_SOLVER, Exercise, Wrong, call, function, prediction

NOISE = 0.01


def _own_sampler(answer: Any) -> str:
    truth = judges.small("head", 64)
    scan = rk.simulate_mri(truth, rk.radial_mask(truth.shape, acceleration=3), NOISE)
    trials = [(scan, NOISE, np.random.default_rng(seed)) for seed in range(3)]
    samples = np.array([call(answer, *t, shape=truth.shape, without=NO_SOLVER) for t in trials])
    hint = "let the level fall, and give the data step the weight noise² / sigma²."
    remark = judges.reach(31.5, samples.mean(0), truth, scan.initial(), hint)
    if samples.std(0).mean() < NOISE / 10:
        raise Wrong("Your samples are the same. Add noise from rng before each denoising step.")
    if max(map(scan.cost, samples)) > 1.3 * scan.cost(truth):
        raise Wrong("A sample fits the data worse than the truth does. End with the data step.")
    return remark


def _step(noise: Any, power: int = 2) -> judges.Function:
    """Langevin's step, with ``noise(sigma, next_sigma, eta)`` as the factor of the white noise."""
    return lambda x, g, n, s, after, eta: x + eta * s**power * g + noise(s, after, eta) * n


def _missing(sigma: float, after: float, eta: float) -> Any:
    return np.sqrt(after**2 - (1 - eta) ** 2 * sigma**2)


def _factor(factors: Any, alpha: float, more: int = 1, shift: int = 0) -> Any:
    k = int(np.ceil((len(factors) + more) * (1 - alpha))) + shift
    return np.sort(factors)[k - 1] if k <= len(factors) else np.inf


# fmt: off
EXERCISES = {
    "tweedie": function(
        lambda denoiser, x, sigma: (denoiser(x, sigma) - x) / sigma**2,
        lambda rng: (lambda x, sigma: np.tanh(x / sigma), rng.normal(size=(4, 5)), rng.random()),
        {"Divide by the variance, σ².": [lambda D, x, s: (D(x, s) - x) / s,
                                         lambda D, x, s: D(x, s) - x],
         "Subtract x first, and divide the difference.": lambda D, x, s: D(x, s) - x / s**2},
    ),
    "stuck sampler": prediction("a", {
        "a": "The steps are small, and the score function pulls each copy back to the nearer peak.",
        "b": "That needs far more steps. Can a copy get from 0 to 0.5 against the score function?",
        "c": "The copies do not move freely. Below 0.5, the score function points back to 0.",
    }),
    "langevin step": function(
        _step(_missing),
        lambda rng: (*rng.normal(size=(3, 4, 5)), 0.5, 0.45, rng.uniform(0.3, 0.8)),
        {"That noise is for a small η and a fixed σ. Add only what is missing for next_sigma.":
            _step(lambda s, _, eta: np.sqrt(2 * eta) * s),
         "Some noise is still in x. Subtract its variance from that of the next level.": [
            _step(lambda s, after, eta: after), _step(lambda s, after, eta: after - (1 - eta) * s)],
         "That is the missing variance. Take its root.": _step(lambda *a: _missing(*a) ** 2),
         "Multiply the gradient by η σ².": [_step(_missing, 0), _step(_missing, 1)]},
    ),
    "conformal factor": function(
        _factor,
        lambda rng: (rng.random() ** 3, 1 + rng.random(12))[::-1],  # the last trial gives infinity
        {"Your k is too small. The new image counts too, so use m + 1, and round up.":
            [lambda x, alpha: _factor(x, alpha, more=0), lambda x, a: _factor(x, a, shift=-1)],
         "The k-th smallest factor has the index k − 1.": lambda x, a: _factor(x, a, shift=1),
         "If k is greater than m, no factor is safe. Return np.inf.":
            lambda x, alpha: min(_factor(x, alpha), x.max()),
         "That quantile is too low for a new image. Find k, and take the k-th smallest factor.":
            lambda x, alpha: np.quantile(x, 1 - alpha)},
    ),
    "own sampler": Exercise(_own_sampler),
}
# fmt: on
