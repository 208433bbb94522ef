"""Answers that a student might give in lab 13."""

import numpy as np
import torch
from torch import nn

from recon_kit.physics.fourier import fourier, inverse_fourier


def unrolled(start=torch.real, between=lambda u: u, rho=torch.exp, first=(-4.605,), **slips):
    class Unrolled(nn.Module):
        def __init__(self, denoiser, data_step, iterations):
            super().__init__()
            self.steps = (list if slips.get("hidden") else nn.ModuleList)([denoiser])
            self.fit, self.count = slips.get("fit", data_step), slips.get("count", iterations)
            self.r = (torch.clone if slips.get("fixed") else nn.Parameter)(torch.tensor(first))

        def forward(self, kspace, mask):
            u = u0 = start(inverse_fourier(kspace))
            for _ in range(self.count):
                z = self.steps[0](u0 if slips.get("restart") else between(u))
                u = self.fit(z, rho(self.r), kspace, mask)
            return z if slips.get("return_z") else u

    return Unrolled


def the_labs_data_step(anchor, rho, kspace, mask):
    return inverse_fourier((mask * kspace + rho * fourier(anchor)) / (mask + rho)).real


def ssdu(network, kspace, mask, withheld):
    given = mask ^ withheld
    error = withheld * (kspace - fourier(network(torch.where(given, kspace, 0), given)))
    return error.abs().sum() / withheld.sum()


# fmt: off
WRONG = [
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
    ("unroll", unrolled(first=np.log(0.01)), "float64"),
    ("unroll", unrolled(fit=lambda z, *rest: the_labs_data_step(z.detach(), *rest)), "No gradient reaches"),
    ("ssdu loss", lambda n, f, m, w: (fourier(n(f * ~w, m ^ w)) - f * ~w)[w].abs().mean(), "target is zero"),
    ("ssdu loss", lambda n, f, m, w: (n(f * ~w, m ^ w) - f).abs()[w].mean(), "Take it to k-space"),
    ("ssdu loss", lambda n, f, m, w: (f - fourier(n(f * ~w, m ^ w)))[w].mean(), "errors are complex"),
    ("ssdu loss", lambda n, f, m, w: ssdu(n, f, m, m ^ w), "sets are swapped"),
]
RIGHT = [
    ("unroll", unrolled()),
    ("unroll", unrolled(rho=nn.functional.softplus)),
    ("unroll", unrolled(fit=the_labs_data_step)),
    ("unroll", unrolled(first=np.log(0.01), rho=lambda r: r.exp().float())),
    ("ssdu loss", ssdu),
]
# fmt: on
