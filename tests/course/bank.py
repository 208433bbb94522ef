"""Answers that a student might give: (exercise, answer, words that must be in the advice)."""

import numpy as np
import torch
from scipy import linalg, ndimage, special, stats
from torch import nn

import recon_kit as rk
from recon_kit import parts
from recon_kit.physics.fourier import fourier, inverse_fourier

F = np.fft


def inverse(kspace):
    return F.fftshift(F.ifft2(F.ifftshift(kspace), norm="ortho"))


def soft(V, t):
    return np.sign(V) * np.maximum(abs(V) - t, 0)


def class_fit(image, classes):
    amounts = linalg.lstsq(np.stack([each.ravel() for each in classes], 1), image.ravel())[0]
    return np.tensordot(amounts, classes, 1)


def in_place(V, t):
    V[1:][abs(V[1:]) <= t] = 0
    return V


def project(image, degrees, sign=-1):
    return ndimage.rotate(image, sign * degrees, reshape=False).sum(0) / len(image)


def descend(step, count):
    def run(f, A, At):
        u = np.zeros_like(At(f))
        for _ in range(count):
            u = u - step / At(A(np.ones_like(u))).max() * At(A(u) - f)
        return u

    return run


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


def shifted_mean(denoiser, noisy, sigma, back=-1):
    shifts = [(n, 3 * n % 8) for n in range(8)]
    results = (denoiser(np.roll(noisy, s, (0, 1)), sigma) for s in shifts)
    return np.mean(
        [np.roll(x, back * np.array(s), (0, 1)) for x, s in zip(results, shifts, strict=True)], 0
    )


class Pooling(nn.Sequential):
    def __init__(self):
        super().__init__(nn.Conv2d(1, 4, 3, padding=1), nn.MaxPool2d(2), parts.IWT())


class NoPadding(nn.Module):
    def __init__(self):
        super().__init__()
        self.layers = nn.Sequential(parts.DWT(), nn.Conv2d(4, 4, 3), parts.IWT())

    def forward(self, noisy, sigma):
        return self.layers(noisy)


class LastReLU(nn.Module):
    def __init__(self):
        super().__init__()
        convolutions = nn.Conv2d(4, 24, 3, padding=1), nn.ReLU(), nn.Conv2d(24, 4, 3, padding=1)
        self.layers = nn.Sequential(parts.DWT(), *convolutions, nn.ReLU(), parts.IWT())

    def forward(self, noisy, sigma):
        return noisy - self.layers(noisy)


def power(maps):
    return (abs(maps) ** 2).sum(0)


def unrolled(start=torch.real, between=lambda u: u, rho=torch.exp, first=-4.605, **slips):
    class Unrolled(nn.Module):
        def __init__(self, denoiser, data_step, iterations):
            super().__init__()
            self.steps = (list if slips.get("hidden") else nn.ModuleList)([denoiser])
            self.fit, self.count = data_step, slips.get("count", iterations)
            self.r = (torch.clone if slips.get("fixed") else nn.Parameter)(torch.tensor([first]))

        def forward(self, kspace, mask):
            u = u0 = start(inverse_fourier(kspace))
            for _ in range(self.count):
                z = self.steps[0](u0 if slips.get("restart") else between(u))
                u = self.fit(z, rho(self.r), kspace, mask)
            return z if slips.get("return_z") else u

    return Unrolled


def ssdu(network, kspace, mask, withheld):
    given = mask ^ withheld
    error = withheld * (kspace - fourier(network(torch.where(given, kspace, 0), given)))
    return error.abs().sum() / withheld.sum()


# fmt: off
WRONG = [
    ("psnr", lambda a, b: -10 * np.log(np.mean((a - b) ** 2)), "natural logarithm"),
    ("psnr", lambda a, b: -10 * np.log10(np.mean(a - b) ** 2), "Square the errors"),
    ("psnr", lambda a, b: 20 * np.log10(255 / np.sqrt(np.mean((a - b) ** 2))), "not 255"),
    ("psnr", lambda a, b: "thirty", "number"),
    ("psnr", 30.0, "function itself"),
    ("better mask", lambda shape: np.ones(shape), "budget"),
    ("better mask", lambda shape: np.random.default_rng(0).random(shape) < 0.12, "of the middle"),
    ("no centre", "a", "far from the centre"),
    ("no centre", "outlines", "Answer with one of"),
    ("coil adjoint", lambda f, m, s: s * inverse(m * f), "conjugate is missing"),
    ("coil adjoint", lambda f, m, s: (s.conj() * inverse(m * f)).real, "imaginary"),
    ("coil adjoint", lambda f, m, s: s.conj() * F.ifftshift(F.ifft2(F.fftshift(m * f), norm="ortho")), "swapped"),
    ("coil adjoint", lambda f, m, s: inverse(s.conj() * m * f), "order is wrong"),
    ("own projector", lambda image, _: image.sum(0), "number of columns"),
    ("own projector", lambda image, _: image.mean(0), "do not rotate"),
    ("own projector", lambda image, d: project(image, d, sign=1), "wrong way"),
    ("own projector", lambda image, d: 1.04 * project(image, d), "1.04 times"),
    ("own projector", lambda image, d: project(image, d)[::-1], "backwards"),
    ("least squares", lambda f, A, At: At(f), "only 0 times"),
    ("least squares", descend(4, 30), "diverges"),
    ("least squares", descend(1, 10), "only 20 times"),
    ("least squares", descend(0.01, 300), "is too small"),
    ("coil adjoint", lambda f, m, s: m * inverse(s.conj() * f), "mask acts on k-space"),
    ("ramp filter", lambda f: F.ifft(abs(F.fftfreq(f.shape[1])) * F.fft(f)).real, "axis 0"),
    ("ramp filter", lambda f: F.ifft(F.fftfreq(len(f))[:, None] * F.fft(f, axis=0), axis=0).real, "magnitude"),
    ("ramp filter", lambda f: F.ifft(abs(F.fftfreq(len(f))) * F.fft(f, axis=0), axis=0).real, "shapes differ"),
    ("soft threshold", lambda x, t: np.sign(x) * np.max(abs(x) - t, 0), "np.maximum"),
    ("own mwcnn", LastReLU, "ReLU after your last convolution"),
    ("em step", lambda u, f, A, At: u * At(f) / At(A(u)), "on each line first"),
    ("stopping rule", lambda n, m: np.mean(((n - m) ** 2 / m)[m > 1]) > 1, "reversed"),
    ("soft threshold", lambda x, t: x * (abs(x) > t), "hard threshold"),
    ("soft threshold", lambda x, t: np.maximum(abs(x) - t, 0), "magnitude"),
    ("soft threshold", lambda x, t: np.sign(x) * (abs(x) - t), "stop at zero"),
    ("hard threshold", soft, "soft threshold"),
    ("hard threshold", lambda V, t: np.vstack([V[0], soft(V[1:], t)]), "soft threshold"),
    ("hard threshold", lambda V, t: np.where(abs(V) > t, V, 0), "Row 0"),
    ("hard threshold", in_place, "changes its input"),
    ("hard threshold", lambda V, t: V[1:], "shape"),
    ("hard threshold", lambda V, t: None, "returns nothing"),
    ("hard threshold", lambda V, t: V.nope, "AttributeError"),
    ("nearest orthogonal", lambda C: np.linalg.svd(C)[0] * np.linalg.svd(C)[2], "entry by entry"),
    ("nearest orthogonal", np.linalg.svd, "several things"),
    ("better shrinkage", lambda noisy, _: noisy, "started from"),
    ("better shrinkage", rk.denoise, "leave out rk.denoise"),
    ("better shrinkage", lambda x, s: parts.CompactMWCNN()(torch.tensor(x)[None, None], s), "No network"),
    ("haar bands", lambda u: np.stack([u[::2, ::2], u[::2, 1::2], u[1::2, ::2], u[1::2, 1::2]]), "themselves"),
    ("own mwcnn", Pooling, "DWT()"),
    ("own mwcnn", NoPadding, "keep the shape"),
    ("own mwcnn", NoPadding(), "class itself"),
    ("own mwcnn", lambda: parts.CompactMWCNN((8, 8, 8)), "for you to assemble"),
    ("boost a denoiser", lambda denoiser, noisy, s: denoiser(noisy, s), "+0.00 dB"),
    ("boost a denoiser", lambda *given: shifted_mean(*given, back=1), "Move each result back"),
    ("boost a denoiser", lambda _, noisy, s: rk.denoise(noisy, s), "does not come from"),
    ("data step", lambda a, r, f, m: inverse(f + r * inverse(a).conj() / (m + r)).real, "brackets"),
    ("data step", lambda a, r, kspace, m: F.ifft2((kspace + r * F.fft2(a)) / (m + r)).real, "Use fourier"),
    ("data step", lambda a, r, f, m: inverse((f + r * a) / (m + r)).real, "Take it to k-space"),
    ("plug and play", lambda *given: alternate(*given, fit_last=True), "Fit the data first"),
    ("pam loop", lambda *given: pam(*given, swapped=True), "swapped"),
    ("schedule", [10] * 12, "do not fall"),
    ("schedule", np.geomspace(18, 4, 12) / 255, "look like sigmas"),
    ("own mri", lambda k, m: inverse(k).real, "started from"),
    ("own mri", lambda k, m: F.ifft2(F.ifftshift(k), norm="ortho").real, "quarters are swapped"),
    ("own mri", lambda k, m: inverse(k).real / 96, "times as bright"),
    ("own mri", lambda k, m: rk.reconstruct(rk.MRIScan(k, m)).image, "leave out rk.reconstruct"),
    ("em step", lambda u, f, A, At: u * At(f / A(u)), "sensitivity"),
    ("em step", lambda u, f, A, At: u / At(f * 0 + 1) * At(f - A(u)), "not their difference"),
    ("stopping rule", lambda *_: True, "stop at iteration 1,"),
    ("stopping rule", lambda *_: False, "never stop"),
    ("de pierro", lambda e, b, r: (np.sqrt(b * b + 4 * r * e) - b) / r, "2 times"),
    ("de pierro", lambda e, b, r: (np.sqrt(b * b - 4 * r * e) - b) / (2 * r), "constant term"),
    ("noise from magnitude", lambda f: f[:30, :30].std(), "less than σ"),
    ("noise from magnitude", lambda f: f[:30, :30].mean(), "more than σ"),
    ("rician target", lambda f, a, s: f * special.i1(f * a / s**2) / special.i0(f * a / s**2), "overflow"),
    ("own rician", rk.denoise, "still grey"),
    ("f ratio", lambda g: len(g) * g.mean(1).var(ddof=1) / g.var(1, ddof=1).mean(), "size of a group"),
    ("paired t", lambda a, b: stats.ttest_ind(a, b).statistic, "unpaired"),
    ("sound test", lambda *_: 0.0, "two equal methods"),
    ("sound test", lambda a, b: stats.ttest_ind(a.mean(1), b.mean(1)).pvalue, "image by image"),
    ("joint threshold", lambda V, mu, lam: V * (np.tensordot(mu, V**2, 1) > 2 * lam), "Row 0"),
    ("guided prior", lambda u, c, _: class_fit(u, c), "fit alone"),
    ("guided prior", lambda u, c, D: D(u - class_fit(u, c)), "Add the fit back"),
    ("guided prior", lambda u, c, D: class_fit(u, c) + D(u), "Denoise the remainder"),
    ("guided prior", lambda u, c, D: class_fit(u, c) + D(class_fit(u, c) - u), "sign is reversed"),
    ("guided prior", lambda u, c, D: (m := sum(k * np.average(u, weights=k) for k in c)) + D(u - m), "overlap"),
    ("registration", lambda *_: (-2, 3), "sign"),
    ("registration", lambda *_: (-3, 2), "swapped"),
    ("guided denoiser", lambda pet, _: ndimage.gaussian_filter(pet, 1.7), "clean MR image"),
    ("noise ball", lambda z, r: z * r / np.linalg.norm(z), "must stay"),
    ("noise ball", lambda z, r: z * np.minimum(1, r / abs(z)), "whole array"),
    ("own denoiser", lambda image, _: image, "need +1"),
    ("own denoiser", rk.denoise, "leave out rk.denoise"),
    ("own admm", lambda y, A, At, _: At(y), "started from"),
    ("consensus", lambda f, z, b, rho: (f + rho * (z + b)) / (1 + rho), "not z + b"),
    ("own refiner", lambda _rough, _truth, new: new, "+0.00 dB"),
    ("combine coils", lambda x, s: (s.conj() * x).sum(0), "adjoint alone"),
    ("combine coils", lambda x, s: (x / s).mean(0), "Add over the coils first"),
    ("own sensitivities", lambda k: np.full(k.shape, 8**-0.5), "their phase"),
    ("own sensitivities", np.ones_like, "sum to 1"),
    ("own sense", lambda k, m, s: sum(c.conj() * inverse(x) for c, x in zip(s, k, strict=True)), "started from"),
    ("g-factor", lambda S: np.sqrt(np.diag(linalg.inv(S.T @ S)) * np.diag(S.T @ S)).real, "conjugate transpose"),
    ("g-factor", lambda S: np.sqrt(np.diag(1 / (S.conj().T @ S)) * np.diag(S.conj().T @ S)), "whole matrix"),
    ("g-factor", lambda S: np.sqrt(np.diag(linalg.inv(S.conj().T @ S))), "under the root"),
    ("unseen lesion", lambda spot, _: spot, "still sees"),
    ("unseen lesion", lambda spot, _: 0 * spot, "contrast is left"),
    ("unroll", unrolled()(nn.Identity(), None, 3), "the class itself"),
    ("unroll", unrolled(hidden=True), "cannot find the denoiser"),
    ("unroll", unrolled(fixed=True), "nn.Parameter"),
    ("unroll", unrolled(count=4), "Each of 3 iterations"),
    ("unroll", unrolled(start=torch.abs), "Start from"),
    ("unroll", unrolled(start=torch.clone), "Start from"),
    ("unroll", unrolled(restart=True), "the step before"),
    ("unroll", unrolled(return_z=True), "last image u"),
    ("unroll", unrolled(between=torch.detach), "gradient is cut"),
    ("unroll", unrolled(rho=lambda r: r.exp().item()), "No gradient reaches rho"),
    ("unroll", unrolled(first=0.01), "starts at 1.01"),
    ("unroll", unrolled(first=0.01, rho=torch.clone), "negative"),
    ("ssdu loss", lambda n, f, m, w: (fourier(n(f, m)) - f)[w].abs().mean(), "still sees"),
    ("ssdu loss", lambda n, f, m, w: (fourier(n(f, m ^ w)) - f)[w].abs().mean(), "still sees"),
    ("ssdu loss", lambda n, f, m, w: (fourier(n(f * ~w, m)) - f)[w].abs().mean(), "zeros for data"),
    ("ssdu loss", lambda n, f, m, w: (fourier(n(f * ~w, m ^ w)) - f)[m].abs().mean(), "withheld samples only"),
    ("ssdu loss", lambda n, f, m, w: ssdu(n, f, m, w) * w.sum(), "Divide the sum"),
    ("ssdu loss", lambda n, f, m, w: ssdu(n, f.mul_(~w), m, w), "changes its input"),
    ("ssdu loss", lambda *given: ssdu(*given).item(), "no gradient"),
]
RIGHT = [
    ("unroll", unrolled()),
    ("unroll", unrolled(rho=nn.functional.softplus)),
    ("ssdu loss", ssdu),
    ("psnr", lambda a, b: 20 * np.log10(a.size**0.5 / np.linalg.norm(a - b))),
    ("no centre", " B "),
    ("own projector", project),
    ("least squares", descend(1, 300)),
    ("soft threshold", lambda x, t: x - x.clip(-t, t)),
    ("hard threshold", lambda V, t: [V[0], *(torch.tensor(V[1:]).hardshrink(t).tolist())]),
    ("nearest orthogonal", lambda C: linalg.polar(C)[0]),
    ("boost a denoiser", shifted_mean),
    ("plug and play", alternate),
    ("ramp filter", lambda f: F.irfft(F.rfftfreq(len(f)) * F.rfft(f.T), len(f)).T),
    ("data step", lambda a, r, f, m: a + inverse(f / (1 + r)).real - inverse(m * inverse(a).conj() / (1 + r)).real),
    ("pam loop", lambda *given: pam(*given, level=[12 / 255])),
    ("schedule", np.r_[np.geomspace(40, 8, 9), 8, 8, 8]),
    ("de pierro", lambda e, b, r: 2 * e / (b + np.sqrt(b * b + 4 * r * e))),
    ("own rician", lambda f, s: np.sqrt(np.maximum(rk.denoise(f, s) ** 2 - 1.5 * s * s, 0))),
    ("sound test", lambda a, b: stats.wilcoxon((a - b).mean(1)).pvalue),
    ("combine coils", lambda x, s: np.einsum("cij,cij->ij", s.conj(), x) / power(s)),
    ("g-factor", lambda S: linalg.norm(linalg.pinv(S), axis=1) * linalg.norm(S, axis=0)),
    ("kept contrast", lambda i, h, spot: torch.tensor((i - h)[spot > 0].mean() / spot.max())),
]
# fmt: on
