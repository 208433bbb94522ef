import numpy as np
import pytest
import torch
from scipy.optimize import minimize

from recon_kit.physics.fourier import fourier
from recon_kit.priors.variation import gradient, gradient_adjoint, laplacian_spectrum, tv_prox


def total_variation(u):
    """From the definition, with a hair of smoothing for the minimiser's sake."""
    steps = [(np.roll(u, a, 0) - u, np.roll(u, b, 1) - u) for a in (1, -1) for b in (1, -1)]
    return np.mean([np.sqrt(down**2 + across**2 + 1e-9).sum() for down, across in steps])


@pytest.mark.parametrize("shape", [(1, 4), (5, 8), (6, 7)])
def test_the_adjoint_and_the_spectrum_belong_to_the_gradient(shape):
    torch.manual_seed(0)
    u, field = torch.randn(shape, dtype=torch.cfloat), torch.randn(4, 2, *shape, dtype=torch.cfloat)
    left, right = (gradient(u).conj() * field).sum() / 4, (u.conj() * gradient_adjoint(field)).sum()
    torch.testing.assert_close(left, right, atol=1e-4, rtol=0)
    product = laplacian_spectrum(shape, u.device) * fourier(u)
    torch.testing.assert_close(fourier(gradient_adjoint(gradient(u))), product, atol=1e-4, rtol=0)


def test_tv_prox_is_the_brute_force_minimiser(rng):
    image = rng.random((5, 4))

    def objective(u):
        return np.sum((u - image.ravel()) ** 2) / 2 + 0.06 * total_variation(u.reshape(5, 4))

    found, _ = tv_prox(torch.tensor(image), torch.tensor(0.06), 400)
    np.testing.assert_allclose(found.ravel(), minimize(objective, image.ravel()).x, atol=2e-3)
