"""Lab 01: forward models."""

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


def _complex(rng: np.random.Generator, shape: tuple[int, int]) -> Array:
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)


def _back(kspace: Array, transform: Any = fft.ifft2, norm: str = "ortho") -> Array:
    return fft.fftshift(transform(fft.ifftshift(kspace), norm=norm))


def _plain(kspace: Array) -> Array:
    return fft.ifft2(kspace, norm="ortho")


def _own_projector(answer: Any) -> str:
    image = small("phantom", 128) * np.linspace(0.3, 1, 128) * np.linspace(1, 0.5, 128)[:, None]
    offsets = (np.arange(128) - 63.5) / 128

    def exact(degrees: float) -> Array:
        angle = np.deg2rad((degrees + 180) % 360 - 180)
        scan = rk.simulate_pet(image, angles=[angle, angle + 0.1], offsets=offsets)
        return scan.forward(image)[:, 0]

    for angle in (0, 90, 30, -60):
        found, right = call(answer, image, float(angle), shape=(128,)), exact(angle)
        if (gap := _gap(found, right)) < 0.03:
            continue
        lookalikes = {
            "You rotate the image the wrong way.": exact(-angle),
            "The angle comes in degrees, and you treat it as radians.": exact(np.rad2deg(angle)),
            "You do not rotate the image, or you rotate it by far too little.": exact(0),
        }
        if angle == 0:
            lookalikes = {
                "Your sums are in pixels. Divide by the number of columns.": 128 * right,
                "At 0° the lines are the columns. Yours are the rows.": exact(90),
                "At 0° the lines are the columns, and not the rows.": exact(-90),
                "Your offsets run backwards.": right[::-1],
            }
        closest = min(lookalikes, key=lambda advice: _gap(found, lookalikes[advice]))
        advice = closest if _gap(found, lookalikes[closest]) < min(0.03, gap / 2) else ""
        factor = found.sum() / right.sum()
        if not advice and factor and _gap(found, factor * right) < gap / 2:
            advice = f"The shape is right, but your sums are {factor:.3g} times the true ones."
        message = f"At {angle}° your error is {gap:.1%}. The limit is 3%. {advice}"
        raise Wrong(message.strip(), {"yours": found, "right": right})
    return "It is within 3% of the exact line integrals."


def _gap(found: Array, right: Array) -> float:
    return float(np.linalg.norm(found - right) / np.linalg.norm(right))


def _filtered(sinogram: Array, ramp: Any = np.abs, real: bool = True) -> Array:
    gain = ramp(fft.fftfreq(len(sinogram)))[:, None]
    filtered = fft.ifft(gain * fft.fft(sinogram, axis=0), axis=0)
    return filtered.real if real else filtered


def _least_squares(answer: Any) -> str:
    truth = small("phantom", 48)
    scan = rk.simulate_pet(truth)
    calls = 0

    def project(image: Array) -> Array:
        nonlocal calls
        calls += 1
        return scan.forward(image)

    given = scan.forward(truth), project, scan.adjoint
    yours = call(answer, *given, shape=truth.shape, without=NO_SOLVER)
    hint = f"you call A {calls} times. Either that is too few, or your step size is too small."
    return reach(26, yours, truth, np.zeros_like(truth), hint)


# fmt: off
EXERCISES = {
    "coil adjoint": function(
        lambda f, mask, coil: coil.conj() * _back(mask * f),
        lambda rng: (_complex(rng, (7, 5)), rng.random((7, 5)) < 0.5, _complex(rng, (7, 5))),
        {
            "A conjugate is missing: the adjoint of multiplying by s is multiplying by s.conj().":
                lambda f, mask, coil: coil * _back(mask * f),
            "Dividing by s would invert it. The adjoint multiplies by its conjugate.":
                lambda f, mask, coil: _back(mask * f) / coil,
            "The mask is missing. It is its own adjoint, and comes first.":
                lambda f, _, coil: coil.conj() * _back(f),
            "The adjoint of the Fourier transform is the inverse transform.":
                lambda f, mask, coil: coil.conj() * _back(mask * f, fft.fft2),
            "The shifts are missing: k-space and the image both have their origin in the middle.":
                lambda f, mask, coil: coil.conj() * _plain(mask * f),
            'Use norm="ortho", which makes the transform unitary.':
                lambda f, mask, coil: coil.conj() * _back(mask * f, norm="backward"),
            "The two shifts are swapped: ifftshift comes first. They differ for an odd size.":
                lambda f, mask, coil: coil.conj() * fft.ifftshift(_plain(fft.fftshift(mask * f))),
            "One shift is wrong: ifftshift comes before the transform, and fftshift after it.": [
                lambda f, mask, coil, before=before, after=after:
                    coil.conj() * after(_plain(before(mask * f)))
                for before, after in ((fft.fftshift, fft.fftshift), (fft.ifftshift, fft.ifftshift),
                                      (np.asarray, fft.fftshift), (fft.ifftshift, np.asarray))
            ],
            "The order is wrong. The coil acts on the image, so its adjoint comes last.":
                lambda f, mask, coil: _back(coil.conj() * mask * f),
            "The order is wrong. The mask acts on k-space, so it comes first.": [
                lambda f, mask, coil: coil.conj() * mask * _back(f),
                lambda f, mask, coil: mask * _back(coil.conj() * f),
            ],
            "Conjugate the sensitivity alone, not the whole product.":
                lambda f, mask, coil: (coil * _back(mask * f)).conj(),
            "The coil is missing. Multiply by its conjugate last.":
                lambda f, mask, _: _back(mask * f),
            "The image is complex here, so keep its imaginary part.":
                lambda f, mask, coil: coil.conj() * _back(mask * f).real,
        },
    )._replace(fallback=None),  # no later cell needs it
    "no centre": prediction("b", {
        "a": "Blur is a loss of high frequencies, and those lie far from the centre.",
        "b": "Without low frequencies, flat regions become dark and only their edges remain.",
        "c": "Every sample of k-space depends on every pixel, so no single position is lost.",
    }),
    "own projector": Exercise(_own_projector),
    "ramp filter": function(
        _filtered,
        lambda rng: (rng.random((12, 7)),),
        {
            "You filter along the angles. The offsets are axis 0.": lambda f: _filtered(f.T).T,
            "Multiply by the magnitude |k|. Half of the frequencies are negative.":
                [lambda f, real=real: _filtered(f, np.asarray, real) for real in (True, False)],
            "The ramp is |k|, and not its square.": lambda f: _filtered(f, np.square),
            "fftfreq is in the same order as fft's output, so leave out the shift.":
                lambda f: _filtered(f, lambda k: abs(fft.fftshift(k))),
            "Transform back with ifft, along the same axis.": [
                lambda f: fft.fft(_filtered(f), axis=0),
                lambda f: fft.fft(_filtered(f), axis=0).real,
                lambda f: fft.ifft(fft.fft(_filtered(f), axis=0)).real,
                lambda f: fft.fft(fft.fft(_filtered(f), axis=0), axis=0).real,
            ],
            "The ramp multiplies the Fourier transform of a projection, not the projection itself.":
                lambda f: f * abs(fft.fftfreq(len(f)))[:, None],
        },
    ),
    "least squares": Exercise(_least_squares),
}
# fmt: on
