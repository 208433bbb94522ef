"""Answers that a student might give in lab 04."""

import numpy as np
from numpy import fft

import recon_kit as rk

from .shared import fourier, inverse


def pam(start, fit, frame, denoise, mu, xi, alpha, count, level=(), swapped=False):
    mu, xi = (xi, mu) if swapped else (mu, xi)
    rho, u, z, framed = mu + xi + alpha, start, start, frame(start)
    for _ in range(count):
        u = fit((mu * framed + xi * z + alpha * u) / rho, rho)
        z, framed = denoise(u, *level), frame(u)
    return u


def alternate(start, fit, denoise, rho, sigmas, fit_last=False):
    for sigma in sigmas:
        start = fit(denoise(start, sigma), rho) if fit_last else denoise(fit(start, rho), sigma)
    return start


def pnp_restarts(start, fit_data, denoise, rho, sigmas):
    for sigma in sigmas:
        z = denoise(fit_data(start, rho), sigma)
    return z


def pnp_returns_early(start, fit_data, denoise, rho, sigmas):
    z = start
    for sigma in sigmas:
        z = denoise(fit_data(z, rho), sigma)
        return z


def pnp_recursive(start, fit_data, denoise, rho, sigmas):
    if len(sigmas) == 0:
        return start
    z = denoise(fit_data(start, rho), sigmas[0])
    return pnp_recursive(z, fit_data, denoise, rho, sigmas[1:])


def make_pam(slip=None):
    def pam(start, fit_data, frame_step, denoise, mu, xi, alpha, iterations):
        u, z, framed = start, start, frame_step(start)
        for _ in range(iterations):
            last = start if slip == "spring to start" else u
            anchor = np.average([framed, z, last], axis=0, weights=[mu, xi, alpha])
            u = fit_data(anchor, mu + xi + alpha)
            z = denoise(z if slip == "denoises z" else u)
            framed = frame_step(u)
        return u

    return pam


def admm(slip=None):
    def loop(start, fit_data, denoise, rho, sigmas):
        z, b = start, np.zeros_like(start)
        for sigma in sigmas:
            u = fit_data(z + b if slip == "sign" else z - b, rho)
            noisy = u if slip == "denoises u" else u + b
            z = denoise(noisy, sigma)
            b = u - z if slip == "forgets" else u + b - z
        return u if slip == "returns u" else z

    return loop


def make_mri(unit):
    def my_reconstruction(kspace, mask):
        u = inverse(kspace).real
        for level in np.geomspace(30, 3, 25):
            u = inverse(np.where(mask, kspace, fourier(rk.denoise(u, level / unit)))).real
        return u

    return my_reconstruction


# fmt: off
WRONG = [
    ("data step", lambda a, r, f, m: inverse(f + r * inverse(a).conj() / (m + r)).real, "brackets"),
    ("data step", lambda a, r, kspace, m: fft.ifft2((kspace + r * fft.fft2(a)) / (m + r)).real, "Use fourier"),
    ("data step", lambda a, r, f, m: inverse((f + r * a) / (m + r)).real, "Take it to k-space"),
    ("plug and play", lambda *given: alternate(*given, fit_last=True), "Fit the data first"),
    ("pam loop", lambda *given: pam(*given, swapped=True), "swapped"),
    ("schedule", [10] * 12, "do not fall"),
    ("schedule", np.geomspace(18, 4, 12) / 255, "look like sigmas"),
    ("own mri", lambda k, m: inverse(k).real, "started from"),
    ("own mri", lambda k, m: fft.ifft2(fft.ifftshift(k), norm="ortho").real, "quarters are swapped"),
    ("own mri", lambda k, m: inverse(k).real / 96, "times as bright"),
    ("own mri", lambda k, m: rk.reconstruct(rk.MRIScan(k, m)).image, "leave out rk.reconstruct"),
    ("data step", lambda a, rho, f, M: np.abs(inverse((f + rho * fourier(a)) / (M + rho))), "magnitude"),  # abs for real
    ("plug and play", pnp_restarts, "from the last z"),  # always anchors at the start
    ("plug and play", pnp_returns_early, "within the loop"),  # return inside the loop
    ("pam loop", make_pam("spring to start"), "not the start"),  # alpha pulls to the start, not the last u
    ("pam loop", make_pam("denoises z"), "not the old z"),  # denoises the old z
    ("schedule", np.geomspace(40, 5, 12) / 255, "look like sigmas"),  # sigmas, not levels
    ("own mri", make_mri(1), "level / 255"),  # levels not divided by 255
    ("dual variable", alternate, "stays zero"),
    ("dual variable", admm("sign"), "z − b"),
    ("dual variable", admm("denoises u"), "u + b"),
    ("dual variable", admm("forgets"), "running sum"),
    ("dual variable", admm("returns u"), "Return z"),
]
RIGHT = [
    ("dual variable", admm()),
    ("plug and play", alternate),
    ("data step", lambda a, r, f, m: a + inverse(f / (1 + r)).real - inverse(m * inverse(a).conj() / (1 + r)).real),
    ("pam loop", lambda *given: pam(*given, level=[12 / 255])),
    ("schedule", np.r_[np.geomspace(40, 8, 9), 8, 8, 8]),
    ("data step", lambda a, rho, f, M: a + inverse((f - M * fourier(a)) / (M + rho)).real),
    ("plug and play", pnp_recursive),
    ("pam loop", make_pam()),
    ("own mri", make_mri(255)),
]
# fmt: on
