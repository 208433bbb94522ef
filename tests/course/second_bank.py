"""A second bank of answers, model-written from the students' copies alone, without the checks."""

import numpy as np
from scipy import linalg, ndimage, special, stats
from torch import nn

import recon_kit as rk
from recon_kit import parts


def fourier(x):
    axes = (-2, -1)
    return np.fft.fftshift(np.fft.fft2(np.fft.ifftshift(x, axes), norm="ortho"), axes)


def inverse(k):
    axes = (-2, -1)
    return np.fft.fftshift(np.fft.ifft2(np.fft.ifftshift(k, axes), norm="ortho"), axes)


def hard_in_place(V, threshold):
    V[1:][np.abs(V[1:]) <= threshold] = 0
    return V


def hard_column(V, threshold):
    out = V * (np.abs(V) > threshold)
    out[:, 0] = V[:, 0]
    return out


def hard_signed(V, threshold):
    return np.vstack([V[:1], np.where(V[1:] > threshold, V[1:], 0)])


def bands(a, b, c, d):
    return np.stack([a + b + c + d, a - b + c - d, a + b - c - d, a - b - c + d]) / 2


def bands_by_einsum(image):
    blocks = image.reshape(len(image) // 2, 2, -1, 2)
    return np.einsum("kab,iajb->kij", linalg.hadamard(4).reshape(4, 2, 2) / 2, blocks)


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


def em_in_place(u, f, A, At):
    u *= At(f / (A(u) + 1e-12)) / At(np.ones_like(f))
    return u


def keep_where(V, keep):
    keep[..., 0, :] = True
    return V * keep


def make_descent(sign=-1, step=None):
    def least_squares(f, A, At):
        u = np.zeros_like(At(f))
        tau = step or 1 / At(A(np.ones_like(u))).max()
        for _ in range(300):
            u = u + sign * tau * At(A(u) - f)
        return u

    return least_squares


class NoiseOnly(nn.Module):
    def __init__(self):
        super().__init__()
        self.down = nn.Sequential(parts.DWT(), nn.Conv2d(4, 24, 3, padding=1), nn.ReLU())
        self.middle = nn.Sequential(
            parts.DWT(),
            nn.Conv2d(96, 32, 3, padding=1),
            nn.ReLU(),
            nn.Conv2d(32, 96, 3, padding=1),
            parts.IWT(),
        )
        self.up = nn.Sequential(nn.ReLU(), nn.Conv2d(24, 4, 3, padding=1), parts.IWT())

    def forward(self, noisy, sigma):
        features = self.down(noisy)
        return self.up(features + self.middle(features))


class Drawn(NoiseOnly):
    def forward(self, noisy, sigma):
        return noisy - super().forward(noisy, sigma)


class Unpadded(Drawn):
    def __init__(self):
        super().__init__()
        self.up = nn.Sequential(nn.ReLU(), nn.Conv2d(24, 4, 3), parts.IWT())


def make_boost(back):
    def boost(denoiser, noisy, sigma):
        results = []
        for shift in np.ndindex(4, 4):
            clean = denoiser(np.roll(noisy, shift, (0, 1)), sigma)
            results.append(np.roll(clean, back * np.array(shift), (0, 1)))
        return np.mean(results, axis=0)

    return boost


def make_mri(unit):
    def my_reconstruction(kspace, mask):
        u = inverse(kspace).real
        for level in np.geomspace(30, 3, 25):
            u = inverse(np.where(mask, kspace, fourier(rk.denoise(u, level / unit)))).real
        return u

    return my_reconstruction


def make_pet(spring_sign):
    def my_pet(f, A, At):
        sensitivity, rho = At(np.ones_like(f)), 0.1
        u = np.ones_like(sensitivity)
        for _ in range(20):
            u = u * At(f / (A(u) + 1e-12)) / sensitivity
        for _ in range(20):
            b = sensitivity + spring_sign * rho * rk.denoise(u, 15 / 255)
            for _ in range(5):
                e = u * At(f / (A(u) + 1e-12))
                u = (np.sqrt(b**2 + 4 * rho * e) - b) / (2 * rho)
        return rk.denoise(u, 15 / 255)

    return my_pet


def sign_flips(d):
    signs = np.random.default_rng(0).choice([-1, 1], (1000, len(d)))
    return np.mean(np.abs(signs @ d) >= abs(d.sum()))


def make_registration(sign):
    def find_shift(pet, mri):
        edges, moved = (np.hypot(*np.gradient(ndimage.gaussian_filter(x, 1))) for x in (pet, mri))
        shifts = [(i, j) for i in range(-4, 5) for j in range(-4, 5)]
        return max(shifts, key=lambda s: np.sum(edges * np.roll(moved, sign * np.array(s), (0, 1))))

    return find_shift


def make_guided(normalise):
    def guided_denoiser(noisy_pet, mri):
        total = weights = 0
        for i, j in np.ndindex(7, 7):
            shift = (i - 3, j - 3)
            weight = np.exp(-((np.roll(mri, shift, (0, 1)) - mri) ** 2) / (2 * 0.12**2))
            total, weights = total + weight * np.roll(noisy_pet, shift, (0, 1)), weights + weight
        return total / (weights if normalise else 49)

    return guided_denoiser


def make_refiner(apply_to_new):
    def neighbours(image):
        windows = np.lib.stride_tricks.sliding_window_view(np.pad(image, 3, "wrap"), (7, 7))
        return windows.reshape(-1, 49)

    def learn_and_refine(rough, truth, new):
        weights = np.linalg.lstsq(neighbours(rough), truth.ravel(), rcond=None)[0]
        return (neighbours(new if apply_to_new else rough) @ weights).reshape(new.shape)

    return learn_and_refine


def maps_without_phase(kspace):
    window = np.pad(np.hanning(14), 57)
    blurred = np.abs(inverse(kspace * np.outer(window, window)))
    return (blurred / np.linalg.norm(blurred, axis=0)).astype(complex)


def sense_real(kspace, mask, maps):
    u = np.zeros(mask.shape)
    for _ in range(300):
        u -= 1.8 * np.sum(maps.conj() * inverse(mask * (fourier(maps * u) - kspace)), 0).real
    return u


# fmt: off
WRONG = [
    # Write
    ("psnr", lambda x, t: -20 * np.log10(np.mean((x - t) ** 2)), "20 goes with"),  # 20 with the squared error
    ("psnr", lambda x, t: -10 * np.log10(np.mean(x - t) ** 2), "Square the errors"),  # squares after the mean
    ("coil adjoint", lambda k, m, s: inverse(m * k) / s, "Dividing by s"),  # divides by the sensitivity
    ("coil adjoint", lambda k, m, s: np.conj(s * inverse(m * k)), "sensitivity alone"),  # conjugates the whole product
    ("coil adjoint", lambda k, m, s: s.conj().T * inverse(m * k), "stray .T"),  # transposes the sensitivity too
    ("soft threshold", lambda x, t: np.where(np.abs(x) > t, x - t, 0), "must move up"),  # negatives move outwards
    ("soft threshold", lambda x, t: np.sign(x) * max(np.abs(x) - t, 0), "take single numbers"),  # Python's max
    ("hard threshold", hard_in_place, "changes its input"),  # no copy
    ("hard threshold", hard_column, "first column"),  # keeps column 0, not row 0
    ("hard threshold", hard_signed, "negative coefficients"),  # no abs
    ("nearest orthogonal", lambda C: np.linalg.svd(C)[0] * np.linalg.svd(C)[2], "entry by entry"),  # * for @
    ("nearest orthogonal", lambda C: np.linalg.svd(C)[0] @ np.linalg.svd(C)[2].T, "already transposed"),  # transposes again
    ("haar bands", lambda x: bands(x[::2, ::2], x[1::2, ::2], x[::2, 1::2], x[1::2, 1::2]), "b and c are swapped"),  # b and c swapped
    ("haar bands", lambda x: bands(x[::2, ::2], x[::2, 1::2], x[1::2, ::2], x[1::2, ::2]), "d is a copy"),  # d is a copy of c
    ("data step", lambda a, rho, f, M: np.abs(inverse((f + rho * fourier(a)) / (M + rho))), "magnitude"),  # abs for real
    ("plug and play", pnp_restarts, "from the last z"),  # always anchors at the start
    ("plug and play", pnp_returns_early, "within the loop"),  # return inside the loop
    ("pam loop", make_pam("spring to start"), "not the start"),  # alpha pulls to the start, not the last u
    ("pam loop", make_pam("denoises z"), "not the old z"),  # denoises the old z
    ("em step", lambda u, f, A, At: u / At(np.ones_like(f)) * At(f) / At(A(u) + 1e-12), "on each line first"),  # divides after back-projecting
    ("em step", lambda u, f, A, At: u / At(np.ones_like(f)) * At(f / A(u) + 1e-12), "0/0"),  # 1e-12 outside the bracket
    ("em step", em_in_place, "changes its input"),  # overwrites u, though a new image is asked for
    ("de pierro", lambda e, b, rho: (-b + np.sqrt(b**2 + 4 * rho * e)) / 2 * rho, "in brackets"),  # no brackets round 2 rho
    ("de pierro", lambda e, b, rho: (-b + np.sqrt(b**2 - 4 * rho * e)) / (2 * rho), "constant term"),  # constant term +e
    ("rician target", lambda f, a, s: f * special.i1(f * a / s**2) / special.i0(f * a / s**2), "overflow"),  # overflows
    ("rician target", lambda f, a, s: f * special.i1e(f * a / s) / special.i0e(f * a / s), "Divide by σ²"),  # sigma not squared
    ("rician target", lambda f, a, s: special.i1e(f * a / s**2) / special.i0e(f * a / s**2), "ratio alone"),  # only the ratio
    ("f ratio", lambda g: len(g) * g.mean(1).var(ddof=1) / g.var(1, ddof=1).mean(), "size of a group"),  # n is the number of groups
    ("f ratio", lambda g: g.shape[1] * g.mean(1).var() / g.var(1, ddof=1).mean(), "lacks ddof"),  # one ddof missing
    ("paired t", lambda a, b: (a - b).mean() / (a - b).std(ddof=1) / np.sqrt(len(a)), "in brackets"),  # no brackets
    ("paired t", lambda a, b: (a - b).mean() / ((a - b).var(ddof=1) / np.sqrt(len(a))), "not the variance"),  # variance for sd
    ("joint threshold", lambda V, mu, lam: keep_where(V, (mu[0] * V[0]) ** 2 + (mu[1] * V[1]) ** 2 >= 2 * lam), "not its μ"),  # squares mu too
    ("joint threshold", lambda V, mu, lam: keep_where(V, (mu[0] * V[0] ** 2 >= 2 * lam) | (mu[1] * V[1] ** 2 >= 2 * lam)), "each by itself"),  # "either" as an or
    ("noise ball", lambda z, r: z * min(1, r / np.linalg.norm(z, 2)), "largest singular"),  # a matrix's 2-norm is spectral
    ("noise ball", lambda z, r: z if np.linalg.norm(z) <= r else z / np.linalg.norm(z), "ball's surface"),  # shortens to 1
    ("noise ball", lambda z, r: z * min(1, r / np.sqrt(np.sum(z**2))), "abs(z)**2"),  # complex squares without abs
    ("consensus", lambda x, z, b, rho: (x + rho * (z + b)) / (1 + rho), "not z + b"),  # sign of b
    ("consensus", lambda x, z, b, rho: (x + rho * z - b) / (1 + rho), "all of z − b"),  # b outside the bracket
    ("combine coils", lambda x, s: np.sum(s.conj() * x, 0) / np.sum(s**2, 0), "not the complex"),  # no abs below
    ("combine coils", lambda x, s: np.sum(s.conj() * x, 0) / np.sum(np.abs(s), 0) ** 2, "before you add"),  # squares after the sum
    ("kept contrast", lambda ill, well, spot: np.sum((ill - well) * spot) / np.sum(spot), "lesion's energy"),  # lesion not squared
    ("kept contrast", lambda ill, well, spot: np.sum((ill - well) @ spot) / np.sum(spot @ spot), "matrix product"),  # matrix products
    ("kept contrast", lambda ill, well, spot: np.sum(np.abs(ill - well) * spot) / np.sum(spot**2), "keep its sign"),  # abs of the response
    # Challenge and Build
    ("better mask", lambda shape: np.random.default_rng(0).random(shape) < 0.12, "of the middle"),  # uniform, ignores the centre
    ("own projector", lambda x, deg: ndimage.rotate(x, deg, reshape=False).sum(0) / len(x), "wrong way"),  # turns the wrong way
    ("least squares", make_descent(sign=1), "uphill"),  # walks uphill
    ("least squares", make_descent(step=1e-4), "too small"),  # a timid, guessed step
    ("own mwcnn", Unpadded, "padding=1"),  # one padding forgotten
    ("boost a denoiser", make_boost(1), "Move each result back"),  # shifts on, not back
    ("schedule", np.geomspace(40, 5, 12) / 255, "look like sigmas"),  # sigmas, not levels
    ("own mri", make_mri(1), "level / 255"),  # levels not divided by 255
    ("stopping rule", lambda n, m: np.mean((n - m) ** 2 / (m + 1e-12)) < 1, "less than one count"),  # counts the empty lines too
    ("own pet", make_pet(1), "signs in b"),  # b = sensitivity + rho a
    ("noise from magnitude", lambda f: f[:25, :25].std(), "less than σ"),  # air taken as Gaussian
    ("own rician", lambda f, s: rk.denoise(f, s) - 1.25 * s, "times as bright"),  # takes the air's bias off everywhere
    ("sound test", lambda a, b: sign_flips((a - b).ravel()), "five pieces"),  # flips runs, not images
    ("registration", make_registration(1), "sign is reversed"),  # returns the shift that undoes the move
    ("guided denoiser", make_guided(False), "times as bright"),  # divides by 49, not by the weights
    ("own refiner", make_refiner(False), "training image"),  # refines the training image
    ("own sensitivities", maps_without_phase, "their phase"),  # drops the coils' phases
    ("own sense", sense_real, "has a phase"),  # keeps lab 01's .real
    ("unseen lesion", lambda spot, mask: inverse(fourier(spot) * ~(mask | mask[::-1, ::-1])).real, "mirror the mask"),  # mirrors without the roll
]
RIGHT = [
    ("psnr", lambda x, t: 20 * np.log10(np.sqrt(x.size) / np.linalg.norm(x - t))),
    ("coil adjoint", lambda k, m, s: np.conj(s * fourier(np.conj(np.where(m, k, 0))))),
    ("soft threshold", lambda x, t: x - np.clip(x, -t, t)),
    ("hard threshold", lambda V, t: np.array([row if i == 0 else np.where(abs(row) > t, row, 0) for i, row in enumerate(V)])),
    ("nearest orthogonal", lambda C: linalg.polar(C)[0]),
    ("haar bands", bands_by_einsum),
    ("data step", lambda a, rho, f, M: a + inverse((f - M * fourier(a)) / (M + rho)).real),
    ("plug and play", pnp_recursive),
    ("pam loop", make_pam()),
    ("em step", lambda u, f, A, At: u - u / At(np.ones(f.shape)) * At(1 - f / (A(u) + 1e-12))),
    ("de pierro", lambda e, b, rho: np.hypot(b / (2 * rho), np.sqrt(e / rho)) - b / (2 * rho)),
    ("rician target", lambda f, a, s: f * special.ive(1, f * a / s**2) / special.ive(0, f * a / s**2)),
    ("f ratio", lambda g: stats.f_oneway(*g).statistic),
    ("paired t", lambda a, b: np.mean(a - b) / stats.sem(a - b)),
    ("joint threshold", lambda V, mu, lam: keep_where(V, np.tensordot(mu, V**2, 1) / 2 >= lam)),
    ("noise ball", lambda z, r: z / max(1, np.sqrt(np.vdot(z, z).real) / r)),
    ("consensus", lambda x, z, b, rho: x + rho / (1 + rho) * (z - b - x)),
    ("combine coils", lambda x, s: np.einsum("cij,cij->ij", s.conj(), x) / np.linalg.norm(s, axis=0) ** 2),
    ("kept contrast", lambda ill, well, spot: np.linalg.lstsq(spot.reshape(-1, 1), (ill - well).ravel(), rcond=None)[0][0]),
    ("own mwcnn", Drawn),
    ("boost a denoiser", make_boost(-1)),
    ("own mri", make_mri(255)),
    ("own pet", make_pet(-1)),
    ("sound test", lambda a, b: sign_flips((a - b).mean(axis=1))),
    ("guided denoiser", make_guided(True)),
    ("own refiner", make_refiner(True)),
]
# fmt: on
