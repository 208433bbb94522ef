"""The exercises of labs 07 and 12."""

from typing import Any

import numpy as np
from scipy import stats

import recon_kit as rk
from recon_kit.arrays import Array
from recon_kit.course.judges import Exercise, Wrong, call, function, prediction


def _f_ratio(groups: Array) -> Any:
    return stats.f_oneway(*groups).statistic


def _paired_t(a: Array, b: Array) -> Any:
    return stats.ttest_rel(a, b).statistic


def _sound_test(answer: Any) -> str:
    rng, trials = np.random.default_rng(0), 200

    def alarms(lead: float) -> float:
        found = 0
        for _ in range(trials):
            # Images differ widely, methods suit some of them better, and starts hardly matter.
            shared = rng.normal(30, 2, (12, 1))
            a, b = shared + rng.normal(0, 0.2, (2, 12, 1)) + rng.normal(0, 0.02, (2, 12, 5))
            found += bool(call(answer, a + lead, b, shape=()) < 0.05)
        return found / trials

    if (false := alarms(0)) > 0.1:
        raise Wrong(
            f"With two equal methods you find a difference in {false:.0%} of studies, where 5% is"
            " promised. Five starts on one image are not five pieces of evidence."
        )
    if (power := alarms(0.3)) < 0.7:
        raise Wrong(
            f"You find a true lead of 0.3 dB in only {power:.0%} of studies. Compare the methods"
            " image by image, so that the spread between images drops out."
        )
    return f"False alarms in {false:.0%} of studies, and a true lead found in {power:.0%}."


def _unseen_lesion(answer: Any) -> str:
    mask = rk.cartesian_mask((64, 64), 4)
    spot = 1.0 * (np.hypot(*(np.indices(mask.shape) - 30)) < 1.6)
    change = call(answer, spot, mask, shape=mask.shape)
    if np.abs(change.imag).max() > 1e-6:
        raise Wrong(
            "Your change is complex. In a real image, a sample at k also measures −k, so both must"
            " be left alone."
        )
    scan = rk.simulate_mri(spot, mask)
    seen = np.linalg.norm(scan.forward(change.real)) / np.linalg.norm(scan.data)
    if seen > 1e-3:
        raise Wrong(
            f"The scan still sees {seen:.0%} of it. Remove what the mask measures; in a real image"
            " that includes each sample's mirror image at −k."
        )
    contrast = change.real[spot > 0].mean()
    if contrast < 0.2:
        raise Wrong(f"Only {contrast:.0%} of the contrast is left. Remove no more than you must.")
    return f"It has {contrast:.0%} of the contrast, and no method can tell that it is there."


# fmt: off
EXERCISES = {
    "f ratio": function(
        _f_ratio,
        lambda rng: (rng.normal(size=(3, 8)) + rng.normal(size=(3, 1)),),
        {
            "Multiply the variance of the means by n, the size of a group.":
                lambda g: _f_ratio(g) / g.shape[1],
            "Use ddof=1 in both variances.":
                lambda g: g.shape[1] * g.mean(1).var() / g.var(1).mean(),
            "The ratio is upside down.": lambda g: 1 / _f_ratio(g),
            "Each row is a group, so take means and variances along axis 1.":
                lambda g: _f_ratio(g.T),
        },
    ),
    "copied runs": prediction("a", {
        "a": "The test takes each copy for new evidence, so copying can make anything significant.",
        "b": "A sound test would not move. But this one counts rows, and there are now more.",
        "c": "The spread stays as it was, while n grows.",
    }),
    "paired t": function(
        _paired_t,
        lambda rng: (rng.normal(size=9) + 1, rng.normal(size=9)),
        {
            "That test is unpaired. Subtract image by image first.":
                lambda a, b: stats.ttest_ind(a, b).statistic,
            "That is Cohen's d. The t statistic is √n times as large.":
                lambda a, b: _paired_t(a, b) / len(a) ** 0.5,
            "Use ddof=1 in the standard deviation.":
                lambda a, b: (a - b).mean() / (a - b).std() * len(a) ** 0.5,
            "Subtract b from a, so that a lead of a is positive.": lambda a, b: _paired_t(b, a),
        },
    ),
    "sound test": Exercise(_sound_test),
    "kept contrast": function(
        lambda ill, well, lesion: np.vdot(ill - well, lesion) / np.vdot(lesion, lesion),
        lambda rng: (rng.random((6, 6)) + 1, rng.random((6, 6)), 0.3 * (rng.random((6, 6)) < 0.3)),
        {
            "Subtract the healthy image, or the tissue under the lesion counts too.":
                lambda ill, _, lesion: np.vdot(ill, lesion) / np.vdot(lesion, lesion),
            "That is the contrast itself. Divide by the true contrast.":
                lambda ill, well, lesion: (ill - well)[lesion > 0].mean(),
            "Look only where the lesion is.":
                lambda ill, well, lesion: (ill - well).sum() / lesion.sum(),
        },
    ),
    "erased lesion": prediction("c", {
        "a": "A lesion of a dozen pixels is a tiny share of the squared error of the whole image.",
        "b": "Work it out: a dozen pixels, each a little off, against the error in all the others.",
        "c": "PSNR averages over the image, so it cannot vouch for any small detail.",
    }),
    "unseen lesion": Exercise(_unseen_lesion),
}
# fmt: on
