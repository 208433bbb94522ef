"""Split Bregman and ADMM, for total variation and its non-convex cousin."""

from collections.abc import Callable, Iterator
from itertools import count

import torch
from torch import Tensor

from recon_kit.physics.fourier import fourier, inverse_fourier
from recon_kit.physics.gaussian import GaussianScan
from recon_kit.physics.operator import conjugate_gradients
from recon_kit.physics.scan import DataStep
from recon_kit.priors.variation import (
    gradient,
    gradient_adjoint,
    laplacian_spectrum,
    lengths,
    shrink,
    tv_prox,
)

CONVEX_STEPS = 20  # between two linearisations


def split_bregman(
    scan: GaussianScan,
    weight: Tensor,
    threshold: float,
    isotropic_share: float | None = None,
    near: tuple[Tensor, float | Tensor] | None = None,
) -> Iterator[Tensor]:
    """Lower ½‖Au − f‖² + weight·TV(u) (Goldstein and Osher 2009). ``threshold`` sets the pace.

    With ``isotropic_share`` α the penalty is ‖∇u‖₁ − α·TV(u) (Lou, Zeng, Osher and Xin 2015): a
    difference of convex terms, whose second is linearised anew now and then.
    For one coil, ``near`` = (a, w) adds w/2·‖u − a‖².
    """
    update = _image_step(scan, weight / threshold, near)
    u = scan.first_image() if near is None else near[0]
    slope = gradient(u)
    dual, direction = torch.zeros_like(slope), torch.zeros_like(slope)
    for k in count(1):
        if isotropic_share is None:
            sparse = shrink(slope + dual, lengths(slope + dual), threshold)
        else:
            if k % CONVEX_STEPS == 0:
                direction = slope / lengths(slope).clamp_min(1e-10)
            pushed = slope + dual + isotropic_share * threshold * direction
            sparse = shrink(pushed, pushed.abs(), threshold)
        dual = dual + slope - sparse
        u = update(sparse - dual, u)
        slope = gradient(u)
        yield u


def _image_step(
    scan: GaussianScan, penalty: Tensor, near: tuple[Tensor, float | Tensor] | None
) -> Callable[[Tensor, Tensor], Tensor]:
    """(field, u) → the minimiser of ½‖Au − f‖² + penalty/2·‖∇u − field‖², or a step towards it."""
    if not scan.operator.exact:
        data = scan.adjoint(scan.measured)

        def matrix(image: Tensor) -> Tensor:
            return scan.operator.normal(image) + penalty * gradient_adjoint(gradient(image))

        def approach(field: Tensor, u: Tensor) -> Tensor:
            residual = data + penalty * gradient_adjoint(field) - matrix(u)
            return u + conjugate_gradients(
                matrix, residual, 3, scan.operator.preconditioner(penalty)
            )

        return approach
    coverage, spectrum = scan.operator.known_spectrum(scan.measured)
    known = coverage * spectrum
    if near is not None:
        coverage, known = coverage + near[1], known + near[1] * fourier(near[0])
    curvature = coverage + penalty * laplacian_spectrum(scan.shape, spectrum.device)

    def solve(field: Tensor, _u: Tensor) -> Tensor:
        pull = known + penalty * fourier(gradient_adjoint(field))
        u = inverse_fourier(torch.where(curvature > 0, pull / curvature, 0))
        return u.real if scan.real else u

    return solve


def tv_admm(
    start: Tensor, data_step: DataStep, weight: Tensor, penalty: Tensor
) -> Iterator[Tensor]:
    """Lower Φ(u) + weight·TV(u) for any likelihood, with both inner steps warm-started.

    ``data_step`` stands for Φ, ``start`` is (batch, rows, cols), and ``penalty`` is ADMM's ρ.
    """
    u, dual, inner = start, torch.zeros_like(start), None
    while True:
        z, inner = tv_prox(u + dual, weight / penalty, 4, inner)
        dual = dual + u - z
        u = data_step(z - dual, penalty, u)
        yield z
