"""The exercises of lab 11."""

from typing import Any

import numpy as np

import recon_kit as rk
from recon_kit.arrays import Array
from recon_kit.course.judges import Exercise, Wrong, call, function, prediction


def _coil_inputs(rng: np.random.Generator) -> tuple[Array, Array]:
    images, maps = rng.normal(size=(2, 3, 5, 4)) + 1j * rng.normal(size=(2, 3, 5, 4))
    return images, maps


def _power(maps: Array) -> Array:
    return (np.abs(maps) ** 2).sum(0)


def _own_sensitivities(answer: Any) -> str:
    head = rk.example_image("head")[::2, ::2]
    scan: Any = rk.simulate_mri(head, rk.cartesian_mask(head.shape, 3), noise=0.02, coils=8)
    maps = call(answer, np.array(scan.data), shape=scan.data.shape)[:, head > 0.1]
    if not np.isfinite(maps).all() or np.abs(_power(maps) - 1).mean() > 0.05:
        raise Wrong("In the head, the squared magnitudes must sum to 1 over the coils.")
    agreement = np.abs((maps.conj() * scan.sensitivities[:, head > 0.1]).sum(0)).mean()
    if agreement < 0.99:
        raise Wrong(
            f"Your maps agree with the true ones by {agreement:.3f}, and 0.99 is needed. Keep their"
            " phase, and use only the middle of k-space, where no sample is missing."
        )
    return f"Your maps agree with the true ones by {agreement:.3f}."


# fmt: off
EXERCISES = {
    "plain fft": prediction("b", {
        "a": "The two conventions put the image's origin in different places.",
        "b": "A plain FFT has the image's origin in the corner, and ours has it in the middle.",
        "c": "No sample is lost or mixed with another, so every detail survives.",
    }),
    "combine coils": function(
        lambda images, maps: (maps.conj() * images).sum(0) / _power(maps),
        _coil_inputs,
        {
            "The conjugate is missing, so the coils' phases add up and do not cancel.":
                lambda images, maps: (maps * images).sum(0) / _power(maps),
            "That is the adjoint alone. Divide by the sum of the squared magnitudes.":
                lambda images, maps: (maps.conj() * images).sum(0),
            "That is the root sum of squares, which loses the phase.":
                lambda images, _: _power(images) ** 0.5,
            "Square the magnitudes of the maps, not the complex values.":
                lambda images, maps: (maps.conj() * images).sum(0) / (maps**2).sum(0),
        },
    ),
    "own sensitivities": Exercise(_own_sensitivities),
}
# fmt: on
