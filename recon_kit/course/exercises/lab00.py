"""Lab 00: start here."""

from typing import Any

import numpy as np

import recon_kit as rk
from recon_kit.arrays import Array
from recon_kit.course.judges import Exercise, Wrong, call, function, prediction, small


def _mse(a: Array, b: Array) -> Any:
    return np.mean((a - b) ** 2)


def _better_mask(answer: Any) -> str:
    truth = small("head", 128)
    mask = call(answer, truth.shape, shape=truth.shape) != 0
    if not 0 < mask.mean() <= 1 / 8:
        raise Wrong(f"Your mask keeps {mask.mean():.1%} of the samples. The budget is 12.5%.")
    # The sample at −k of a real image follows from the one at k.
    known = (mask | np.roll(mask[::-1, ::-1], 1, (0, 1))).mean()
    radial = [rk.radial_mask(truth.shape, acceleration=1 / kept) for kept in (1 / 8, known)]
    results = rk.reconstruct([rk.simulate_mri(truth, each) for each in (mask, *radial)])
    yours, theirs, fair = (rk.psnr(result.image, truth) for result in results)
    scores = f"Your mask gives {yours:.1f} dB, and the radial one {theirs:.1f} dB."
    if yours >= theirs + 1:
        return (
            f"{scores} With k and −k counted together, yours covers {known:.1%} of k-space."
            f" A radial mask that covers as much gives {fair:.1f} dB."
        )
    advice = "Use the whole budget, and measure some fine detail as well as the centre."
    if (middle := mask[58:70, 58:70].mean()) < 0.5:
        advice = f"You measure {middle:.0%} of the middle of k-space, which has most of the energy."
    beside = {"your mask": mask, "its image": results[0].image, "truth": truth}
    raise Wrong(f"{scores} {advice}", beside)


# fmt: off
EXERCISES = {
    "psnr": function(
        lambda a, b: -10 * np.log10(_mse(a, b)),
        lambda rng: (rng.random((9, 7)), rng.random((9, 7))),
        {
            "The sign is wrong: less error must score higher.":
                lambda a, b: 10 * np.log10(_mse(a, b)),
            "np.log is the natural logarithm. Use np.log10.": lambda a, b: -10 * np.log(_mse(a, b)),
            "20 goes with the root of the mean square. For the mean square itself, use 10.":
                lambda a, b: -20 * np.log10(_mse(a, b)),
            "You summed the squared errors. Take their mean.":
                lambda a, b: -10 * np.log10(a.size * _mse(a, b)),
            "Square the errors before you take their mean.": [
                lambda a, b: -10 * np.log10(np.mean(a - b) ** 2),
                lambda a, b: -10 * np.log10(np.mean(abs(a - b))),
                lambda a, b: -10 * np.log10(np.mean(a - b)),
                lambda a, b: -10 * np.log10(np.mean(a - b**2)),
                lambda a, b: -10 * np.log10(np.mean(a**2 - b**2)),
            ],
            "You take the root of the mean square. Leave the root out, or use the factor 20.":
                lambda a, b: -5 * np.log10(_mse(a, b)),
            "Take the mean first, and then its logarithm.":
                lambda a, b: -10 * np.mean(np.log10((a - b) ** 2)),
            "The peak here is 1, not 255.": lambda a, b: 10 * np.log10(255**2 / _mse(a, b)),
            "The peak here is 1, not the image's own maximum.": [
                lambda a, b: 10 * np.log10(b.max() ** 2 / _mse(a, b)),
                lambda a, b: 10 * np.log10(a.max() ** 2 / _mse(a, b)),
            ],
            "That is the mean square itself. Take −10 times its logarithm.": _mse,
        },
    ),
    "best fit": prediction("a", {
        "a": "Zero filling copies the measured samples with their noise, so it fits them best.",
        "b": "For the truth, the residual is the noise. Can another image have a smaller one?",
        "c": "auto gives the best picture, but the data term does not measure that.",
    }),
    "better mask": Exercise(_better_mask),
}
# fmt: on
