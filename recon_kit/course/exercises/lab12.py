"""Lab 12: trust."""

from typing import Any

import numpy as np

import recon_kit as rk
from recon_kit.course.judges import (
    Exercise,
    Wrong,
    call,
    function,
    prediction,
)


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
            f"The scan still sees {seen:.1%} of it. Both the measured samples and their mirror"
            " images at −k must be zero. When you mirror the mask, k = 0 must stay in place."
        )
    contrast = change.real[spot > 0].mean()
    if contrast < 0.2:
        raise Wrong(f"Only {contrast:.0%} of the contrast is left. Remove only what is measured.")
    return f"It has {contrast:.0%} of the contrast, and lies in the null space of this scan."


# fmt: off
EXERCISES = {
    "kept contrast": function(
        lambda new, old, lesion: np.vdot(new - old, lesion) / np.vdot(lesion, lesion),
        lambda rng: (rng.random((6, 6)) + 0.2, rng.random((6, 6)), 0.3 * np.tri(6, k=-2)),
        {
            "Subtract the healthy image, or the tissue under the lesion counts too.":
                lambda new, _, lesion: np.vdot(new, lesion) / np.vdot(lesion, lesion),
            "That is the contrast itself. Divide by the lesion's energy, ⟨ℓ, ℓ⟩.":
                lambda new, old, lesion: (new - old)[lesion > 0].mean(),
            "A response can be negative, so keep its sign.":
                lambda new, old, lesion: np.vdot(abs(new - old), lesion) / np.sum(lesion**2),
            "@ is the matrix product. Multiply entry by entry, with *.":
                lambda new, old, lesion: np.sum((new - old) @ lesion) / np.sum(lesion @ lesion),
            "Weight the difference by the lesion, so that only its pixels count.":
                lambda new, old, lesion: (new - old).sum() / lesion.sum(),
            "Divide by the lesion's energy, the sum of its squares.": [
                lambda new, old, lesion: np.vdot(new - old, lesion),
                lambda new, old, lesion: np.vdot(new - old, lesion) / lesion.sum(),
                lambda new, old, lesion: np.vdot(new - old, lesion) / np.linalg.norm(lesion),
                lambda new, old, lesion: np.vdot(new - old, lesion) / lesion.sum() ** 2,
            ],
            "Subtract the healthy image from the one with the lesion, not the other way.":
                lambda new, old, lesion: np.vdot(old - new, lesion) / np.vdot(lesion, lesion),
        },
    ),
    "erased lesion": prediction("c", {
        "a": "A lesion of a dozen pixels is a tiny part of the squared error of the whole image.",
        "b": "Compare 13 × 0.08² with the squared error of about 9,000 pixels.",
        "c": "PSNR averages over the image, so it says little about any small detail.",
    }),
    "unseen lesion": Exercise(_unseen_lesion),
}
# fmt: on
