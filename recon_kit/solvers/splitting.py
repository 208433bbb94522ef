"""Split Bregman and ADMM, for total variation and a non-convex variant of it."""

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
    """Minimise ½‖Au − f‖² + weight·TV(u) by split Bregman (Goldstein and Osher 2009).

    ``threshold`` affects only the speed of convergence.
    With ``isotropic_share`` α the penalty is ‖∇u‖₁ − α·TV(u) (Lou, Zeng, Osher and Xin 2015): a
    difference of convex terms, of which the second is linearised every ``CONVEX_STEPS`` steps.
    For one coil, ``near`` = (a, w) adds w/2·‖u − a‖².
    """
    update = _image_step(scan, weight / threshold, near)
    u = scan.first_image() if near is None else near[0]
    grad = gradient(u)
    dual, direction = torch.zeros_like(grad), torch.zeros_like(grad)
    for k in count(1):
        if isotropic_share is None:
            sparse = shrink(grad + dual, lengths(grad + dual), threshold)
        else:
            if k % CONVEX_STEPS == 0:
                direction = grad / lengths(grad).clamp_min(1e-10)
            shifted = grad + dual + isotropic_share * threshold * direction
            sparse = shrink(shifted, shifted.abs(), threshold)
        dual = dual + grad - sparse
        u = update(sparse - dual, u)
        grad = gradient(u)
        yield u


def _image_step(
    scan: GaussianScan, penalty: Tensor, near: tuple[Tensor, float | Tensor] | None
) -> Callable[[Tensor, Tensor], Tensor]:
    """(field, u) → the minimiser of ½‖Au − f‖² + penalty/2·‖∇u − field‖², or a step towards it."""
    if not scan.operator.exact:
        data = scan.adjoint(scan.measured)

        def matrix(image: Tensor) -> Tensor:
            return scan.operator.normal(image) + penalty * gradient_adjoint(gradient(image))

        def approximate(field: Tensor, u: Tensor) -> Tensor:
            residual = data + penalty * gradient_adjoint(field) - matrix(u)
            return u + conjugate_gradients(
                matrix, residual, 3, scan.operator.preconditioner(penalty)
            )

        return approximate
    coverage, spectrum = scan.operator.known_spectrum(scan.measured)
    known = coverage * spectrum
    if near is not None:
        coverage, known = coverage + near[1], known + near[1] * fourier(near[0])
    curvature = coverage + penalty * laplacian_spectrum(scan.shape, spectrum.device)

    def solve(field: Tensor, _u: Tensor) -> Tensor:
        numerator = known + penalty * fourier(gradient_adjoint(field))
        u = inverse_fourier(torch.where(curvature > 0, numerator / curvature, 0))
        return u.real if scan.real else u

    return solve


def tv_admm(
    start: Tensor, data_step: DataStep, weight: Tensor, penalty: Tensor
) -> Iterator[Tensor]:
    """Minimise Φ(u) + weight·TV(u) for any likelihood, with both inner steps warm-started.

    ``data_step`` is Φ's prox, ``start`` is (batch, rows, cols), and ``penalty`` is ADMM's ρ.
    """
    u, dual, inner = start, torch.zeros_like(start), None
    while True:
        z, inner = tv_prox(u + dual, weight / penalty, 4, inner)
        dual = dual + u - z
        u = data_step(z - dual, penalty, u)
        yield z
