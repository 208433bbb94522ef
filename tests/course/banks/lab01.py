"""Answers that a student might give in lab 01."""

import numpy as np
from numpy import fft
from scipy import ndimage

from .shared import fourier, inverse


def project(image, degrees, sign=-1):
    return ndimage.rotate(image, sign * degrees, reshape=False).sum(0) / len(image)


def descend(step, count):
    def run(f, A, At):
        u = np.zeros_like(At(f))
        for _ in range(count):
            u = u - step / At(A(np.ones_like(u))).max() * At(A(u) - f)
        return u

    return run


def make_descent(sign=-1, step=None):
    def least_squares(f, A, At):
        u = np.zeros_like(At(f))
        tau = step or 1 / At(A(np.ones_like(u))).max()
        for _ in range(300):
            u = u + sign * tau * At(A(u) - f)
        return u

    return least_squares


# fmt: off
WRONG = [
    ("no centre", "a", "far from the centre"),
    ("no centre", "outlines", "Answer with one of"),
    ("coil adjoint", lambda f, m, s: s * inverse(m * f), "conjugate is missing"),
    ("coil adjoint", lambda f, m, s: (s.conj() * inverse(m * f)).real, "imaginary"),
    ("coil adjoint", lambda f, m, s: s.conj() * fft.ifftshift(fft.ifft2(fft.fftshift(m * f), norm="ortho")), "swapped"),
    ("coil adjoint", lambda f, m, s: inverse(s.conj() * m * f), "order is wrong"),
    ("own projector", lambda image, _: image.sum(0), "number of columns"),
    ("own projector", lambda image, _: image.mean(0), "do not rotate"),
    ("own projector", lambda image, d: project(image, d, sign=1), "wrong way"),
    ("own projector", lambda image, d: 1.04 * project(image, d), "1.04 times"),
    ("own projector", lambda image, d: project(image, d)[::-1], "backwards"),
    ("least squares", lambda f, A, At: At(f), "call A 0 times"),
    ("least squares", descend(4, 30), "diverges"),
    ("least squares", descend(1, 10), "call A 20 times"),
    ("least squares", descend(0.01, 300), "is too small"),
    ("coil adjoint", lambda f, m, s: m * inverse(s.conj() * f), "mask acts on k-space"),
    ("ramp filter", lambda f: fft.ifft(abs(fft.fftfreq(f.shape[1])) * fft.fft(f)).real, "axis 0"),
    ("ramp filter", lambda f: fft.ifft(fft.fftfreq(len(f))[:, None] * fft.fft(f, axis=0), axis=0).real, "magnitude"),
    ("ramp filter", lambda f: fft.ifft(abs(fft.fftfreq(len(f))) * fft.fft(f, axis=0), axis=0).real, "shapes differ"),
    ("coil adjoint", lambda k, m, s: inverse(m * k) / s, "Dividing by s"),  # divides by the sensitivity
    ("coil adjoint", lambda k, m, s: np.conj(s * inverse(m * k)), "sensitivity alone"),  # conjugates the whole product
    ("coil adjoint", lambda k, m, s: s.conj().T * inverse(m * k), "stray .T"),  # transposes the sensitivity too
    ("own projector", lambda x, deg: ndimage.rotate(x, deg, reshape=False).sum(0) / len(x), "wrong way"),  # turns the wrong way
    ("least squares", make_descent(sign=1), "uphill"),  # walks uphill
    ("least squares", make_descent(step=1e-4), "too small"),  # a timid, guessed step
]
RIGHT = [
    ("no centre", " B "),
    ("own projector", project),
    ("least squares", descend(1, 300)),
    ("ramp filter", lambda f: fft.irfft(fft.rfftfreq(len(f)) * fft.rfft(f.T), len(f)).T),
    ("coil adjoint", lambda k, m, s: np.conj(s * fourier(np.conj(np.where(m, k, 0))))),
]
# fmt: on
