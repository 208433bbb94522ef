"""Answers that a student might give in lab 03."""

import numpy as np
import torch
from scipy import linalg
from torch import nn

import recon_kit as rk
from recon_kit import parts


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


def bands(a, b, c, d):
    return np.stack([a + b + c + d, a - b + c - d, a + b - c - d, a - b - c + d]) / 2


def bands_by_einsum(image):
    blocks = image.reshape(len(image) // 2, 2, -1, 2)
    return np.einsum("kab,iajb->kij", linalg.hadamard(4).reshape(4, 2, 2) / 2, blocks)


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


def training(slip=None):
    def train(network, next_batch, loss_of, validate, steps, device, mixed):
        if slip != "network stays":
            network = network.to(device)
        optimiser, scores = torch.optim.Adam(network.parameters(), 4e-3), []
        last_factor = 1 if slip == "constant rate" else 0
        schedule = torch.optim.lr_scheduler.LinearLR(optimiser, 1, last_factor, steps)
        scaler = torch.GradScaler(device.type, enabled=mixed and slip != "no scaler")
        for step in range(1, steps + 1):
            clean, sigma = next_batch()
            noisy = torch.normal(clean, sigma.mean() if slip == "one level" else sigma)
            if slip != "batch stays":
                clean, noisy, sigma = (
                    torch.as_tensor(x, device=device) for x in (clean, noisy, sigma)
                )
            with torch.amp.autocast(device.type, enabled=mixed and slip != "no autocast"):
                loss = loss_of(network(noisy, sigma), clean, sigma)
            scaler.scale(-loss if slip == "uphill" else loss).backward()
            scaler.step(optimiser)
            scaler.update()
            schedule.step()
            if slip != "never clears":
                optimiser.zero_grad(set_to_none=False)
            if step % 50 == 0 or slip == "validates always":
                scores += [validate(network)]
        return scores

    return train


# fmt: off
WRONG = [
    ("own mwcnn", LastReLU, "ReLU after your last convolution"),
    ("haar bands", lambda u: np.stack([u[::2, ::2], u[::2, 1::2], u[1::2, ::2], u[1::2, 1::2]]), "themselves"),
    ("own mwcnn", Pooling, "DWT()"),
    ("own mwcnn", NoPadding, "keep the shape"),
    ("own mwcnn", NoPadding(), "class itself"),
    ("own mwcnn", lambda: parts.CompactMWCNN((8, 8, 8)), "for you to assemble"),
    ("boost a denoiser", lambda denoiser, noisy, s: denoiser(noisy, s), "+0.00 dB"),
    ("boost a denoiser", lambda *given: shifted_mean(*given, back=1), "Move each result back"),
    ("boost a denoiser", lambda _, noisy, s: rk.denoise(noisy, s), "does not come from"),
    ("haar bands", lambda x: bands(x[::2, ::2], x[1::2, ::2], x[::2, 1::2], x[1::2, 1::2]), "b and c are swapped"),  # b and c swapped
    ("haar bands", lambda x: bands(x[::2, ::2], x[::2, 1::2], x[1::2, ::2], x[1::2, ::2]), "d is a copy"),  # d is a copy of c
    ("own mwcnn", Unpadded, "padding=1"),  # one padding forgotten
    ("boost a denoiser", make_boost(1), "Move each result back"),  # shifts on, not back
    ("training loop", training("network stays"), "fail on a GPU"),
    ("training loop", training("batch stays"), "fail on a GPU"),
    ("training loop", training("no autocast"), "torch.autocast"),
    ("training loop", training("no scaler"), "GradScaler"),
    ("training loop", training("one level"), "with its sigma"),
    ("training loop", training("never clears"), "zero_grad"),
    ("training loop", training("uphill"), "does not fall"),
    ("training loop", training("constant rate"), "learning rate"),
    ("training loop", training("validates always"), "every 50th step"),
]
RIGHT = [
    ("training loop", training()),
    ("boost a denoiser", shifted_mean),
    ("haar bands", bands_by_einsum),
    ("own mwcnn", Drawn),
    ("boost a denoiser", make_boost(-1)),
]
# fmt: on
