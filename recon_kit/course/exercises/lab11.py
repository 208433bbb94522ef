"""Lab 11: parallel imaging and your own data."""

from typing import Any

import numpy as np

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


def _coil_inputs(rng: np.random.Generator) -> tuple[Array, Array]:
    images, maps = rng.normal(size=(2, 3, 5, 4)) + 1j * rng.normal(size=(2, 3, 5, 4))
    return images, maps


def _power(maps: Array) -> Array:
    return (np.abs(maps) ** 2).sum(0)


def _g_factor(gram: Array) -> Array:
    return np.sqrt(np.diag(np.linalg.inv(gram)) * np.diag(gram))


def _own_sensitivities(answer: Any) -> str:
    head = rk.example_image("head")[::2, ::2]
    scan: Any = rk.simulate_mri(head, rk.cartesian_mask(head.shape, 3), noise=0.02, coils=8)
    maps = call(answer, np.array(scan.data), shape=scan.data.shape)[:, head > 0.1]
    if not np.isfinite(maps).all() or np.abs(_power(maps) - 1).mean() > 0.05:
        raise Wrong("In the head, the squared magnitudes must sum to 1 over the coils.")
    agreement = np.abs((maps.conj() * scan.sensitivities[:, head > 0.1]).sum(0)).mean()
    if agreement < 0.99:
        raise Wrong(
            f"Your maps correlate with the true ones at {agreement:.3f}, and 0.99 is needed. Hint:"
            " keep their phase, and use only the centre of k-space, where no sample is missing."
        )
    return f"Your maps correlate with the true ones at {agreement:.3f}."


def _own_sense(answer: Any) -> str:
    truth = small("head", 64) * np.exp(1j * np.linspace(0, 2, 64))
    mask = np.zeros(truth.shape, bool)
    mask[:, ::3] = True
    scan = rk.simulate_mri(truth, mask, noise=0.001, coils=8)
    given = np.array(scan.data), mask, np.array(scan.sensitivities)
    yours = call(answer, *given, shape=truth.shape, without=NO_SOLVER)
    hint = "check the maps' conjugate, the sum over the coils, and the number and size of steps."
    return reach(38, yours, truth, scan.adjoint(scan.data), hint)


# fmt: off
EXERCISES = {
    "plain fft": prediction("b", {
        "a": "The two conventions put the image's origin in different places.",
        "b": "A plain FFT has the image's origin in the corner, and ours has it in the middle.",
        "c": "No sample is lost or mixed with another, so all detail is kept.",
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
            "The conjugate belongs on the maps, not on the images.":
                lambda images, maps: (maps * images.conj()).sum(0) / _power(maps),
            "Divide by the sum of the squared magnitudes, without a root.":
                lambda images, maps: (maps.conj() * images).sum(0) / _power(maps) ** 0.5,
            "Square the magnitudes of the maps before you add them.": [
                lambda images, maps: (maps.conj() * images).sum(0) / abs(maps).sum(0),
                lambda images, maps: (maps.conj() * images).sum(0) / abs(maps).sum(0) ** 2,
                lambda images, maps: (maps.conj() * images).sum(0) / abs(maps.sum(0)) ** 2,
            ],
            "Add over the coils first, and then divide. Otherwise a weak coil's noise grows.": [
                lambda images, maps: (images / maps).mean(0),
                lambda images, maps: (images / maps).sum(0),
            ],
            "Sum over the coils only, with axis=0, in the denominator too.":
                lambda images, maps: (maps.conj() * images).sum(0) / _power(maps).sum(),
        },
    ),
    "own sensitivities": Exercise(_own_sensitivities),
    "own sense": Exercise(_own_sense),
    "g-factor": function(
        lambda S: _g_factor(S.conj().T @ S).real,
        lambda rng: (_coil_inputs(rng)[1][0, :, :3],),
        {
            "Use the conjugate transpose, S.conj().T. NumPy's .T does not conjugate.": [
                lambda S: _g_factor(S.T @ S), lambda S: _g_factor(S.T @ S).real,
                lambda S: abs(_g_factor(S.T @ S)),
            ],
            "That is g². Take the square root.": lambda S: _g_factor(S.conj().T @ S) ** 2,
            "Invert the whole matrix, and not each of its entries.": lambda S: np.ones(S.shape[1]),
            "Multiply the diagonal of the inverse by the diagonal of SᴴS, under the root.":
                lambda S: _g_factor(S.conj().T @ S) / _power(S) ** 0.5,
            "Leave out √R. The g-factor is the noise's growth beyond that factor.":
                lambda S: _g_factor(S.conj().T @ S) * S.shape[1] ** 0.5,
        },
    ),
}
# fmt: on
