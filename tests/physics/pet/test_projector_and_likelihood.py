import numpy as np
import pytest
import torch
from scipy.ndimage import center_of_mass
from scipy.optimize import minimize
from skimage.transform import iradon

import recon_kit as rk
from recon_kit.physics.batch import replaced
from recon_kit.physics.pet.system_matrix import projectors


def clipped_lengths(shape, angle, offset):
    """The ray's length in each pixel, by clipping it against every pixel's square."""
    side = max(shape)
    rows, cols = np.indices(shape)
    left, bottom = (cols - shape[1] / 2) / side, (shape[0] / 2 - rows - 1) / side
    x = (np.stack([left, left + 1 / side]) - offset * np.cos(angle)) / -np.sin(angle)
    y = (np.stack([bottom, bottom + 1 / side]) - offset * np.sin(angle)) / np.cos(angle)
    return np.maximum(np.minimum(x.max(0), y.max(0)) - np.maximum(x.min(0), y.min(0)), 0)


@pytest.mark.parametrize("seed", range(6))
def test_projector_matches_clipping_in_random_geometries(seed):
    rng = np.random.default_rng(seed)
    shape = tuple(rng.integers(3, 14, 2))
    angles = rng.uniform(-2 * np.pi, 2 * np.pi, 5)
    angles = np.append(angles, -angles[0])
    offsets = np.linspace(-0.6, 0.6 if seed % 2 else 0.3, 9)
    scan, image = (
        rk.PETScan(np.ones((9, 6)), shape=shape, angles=angles, offsets=offsets),
        rng.random(shape),
    )
    expected = [[np.sum(image * clipped_lengths(shape, a, s)) for a in angles] for s in offsets]
    np.testing.assert_allclose(scan.forward(image), expected, atol=1e-6)


def test_ray_along_a_pixel_edge_is_shared_by_both_sides():
    scan = rk.PETScan(
        np.ones((3, 2)), shape=(2, 2), angles=[0, np.pi / 2], offsets=[-0.25, 0, 0.25]
    )
    np.testing.assert_allclose(
        scan.forward([[1, 2], [4, 8]]), [[2.5, 6], [3.75, 3.75], [5, 1.5]], 1e-6
    )


@pytest.mark.parametrize(("shape", "sinogram"), [((7, 9), (11, 5)), ((256, 256), (256, 256))])
@pytest.mark.parametrize("batch", [1, 3])
def test_adjoint_identity(rng, shape, sinogram, batch):
    scan = rk.PETScan(np.ones(sinogram), shape=shape)
    images = rng.normal(size=(batch, *shape))
    data = scan.forward(images) + 0.01 * rng.normal(size=(batch, *sinogram))
    left, right = np.vdot(data, scan.forward(images)), np.vdot(scan.adjoint(data), images)
    assert left == pytest.approx(right, rel=1e-5)
    np.testing.assert_allclose(scan.forward(images)[-1], scan.forward(images[-1]), atol=1e-5)


def test_subsets_cover_each_angle_once(head):
    scan, image = rk.simulate_pet(head), torch.tensor(head)
    parts = projectors(scan.geometry, 8, torch.device("cpu"))
    assert sorted(torch.cat([columns for columns, _ in parts]).tolist()) == list(range(64))
    for columns, projector in parts:
        torch.testing.assert_close(projector.forward(image), scan.forward(image)[:, columns])


def test_gradient_flows_through_the_projector(head):
    scan, image = rk.simulate_pet(head), torch.tensor(head, requires_grad=True)
    (scan.forward(image) * scan.measured).sum().backward()
    np.testing.assert_allclose(image.grad, scan.adjoint(scan.data), rtol=1e-5)


def test_prox_matches_a_general_minimiser(rng):
    scan = rk.simulate_pet(rng.random((5, 5)), scale=50, background=2)
    anchor = rng.normal(0.3, 0.6, 25)
    matrix = np.stack([scan.forward(unit.reshape(5, 5)).ravel() for unit in np.eye(25)], 1).astype(
        float
    )

    def value(u):
        mean = matrix @ u + 2 / 50
        return np.sum(mean - scan.data.ravel() / 50 * np.log(mean)) + 0.4 * np.sum(
            (u - anchor) ** 2
        )

    exact = minimize(value, np.ones(25), bounds=[(0, None)] * 25, tol=1e-12).x
    np.testing.assert_allclose(scan.prox(anchor.reshape(5, 5), 0.8).ravel(), exact, atol=2e-3)
    a, b = rng.random((2, 25))
    prior = 0.4 * (np.sum((a - anchor) ** 2) - np.sum((b - anchor) ** 2))
    difference = scan.cost(a.reshape(5, 5)) - scan.cost(b.reshape(5, 5))
    assert difference + prior == pytest.approx(value(a) - value(b), abs=1e-4)


def test_counts_sets_the_expected_total(head):
    assert rk.simulate_pet(head, counts=1e6).data.sum() == pytest.approx(1e6, rel=0.005)


def test_fbp_agrees_with_scikit_image():
    down, across = np.indices((65, 65)) - 32
    image = np.exp(-((down - 8) ** 2 + (across + 5) ** 2) / 40)
    degrees = np.arange(90) * 2.0
    scan = rk.simulate_pet(image, 1e8, angles=np.deg2rad(degrees), offsets=np.arange(-32, 33) / 65)
    theirs = iradon(scan.data * 65 / scan.scale, degrees)
    ours = rk.reconstruct(scan, "fbp", cutoff=None).image
    assert np.linalg.norm(ours - theirs) < 0.04 * np.linalg.norm(theirs)


@pytest.mark.parametrize("method", ["fbp", "osem", "auto"])
@pytest.mark.parametrize("shape", [(41, 41), (40, 56)])
def test_a_spot_is_reconstructed_in_place(method, shape):
    down, across = np.indices(shape)
    spot = np.exp(-((down - 14) ** 2 + (across - 25) ** 2) / 8)
    image = rk.reconstruct(rk.simulate_pet(spot, counts=1e7, angles=42, offsets=100), method).image
    assert center_of_mass(image**2) == pytest.approx((14, 25), abs=0.25)
    assert image.max() == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: rk.PETScan(-np.ones((8, 8))), "negative counts"),
        (lambda: rk.PETScan(np.full((8, 8), np.nan)), "NaN"),
        (lambda: rk.PETScan(np.ones((8, 8)) * 1j), "real"),
        (lambda: rk.PETScan(np.ones((8, 8)), scale=0), "scale"),
        (lambda: rk.PETScan(np.ones((8, 8)), angles=np.arange(8) * 20), "radians"),
        (lambda: rk.PETScan(np.ones((8, 8)), angles=[0, 1]), "Transpose"),
        (lambda: rk.PETScan(np.ones((3, 8)), offsets=[0, 0.4, 0.1]), "order"),
        (lambda: rk.PETScan(np.ones((3, 8)), offsets=[-1, 0, 1]), "units"),
        (lambda: rk.PETScan(np.ones((1000, 8))), "640"),
        (lambda: rk.PETScan(np.ones((600, 3000))), "limit"),
        (lambda: rk.PETScan(np.ones((8, 8))).forward(np.ones((8, 9))), "shape"),
        (lambda: rk.simulate_pet(-np.ones((8, 8))), "negative activity"),
        (lambda: rk.simulate_pet(np.ones((8, 8)), 10, counts=10), "not both"),
        (lambda: rk.simulate_pet(np.zeros((8, 8)), counts=10), "No ray"),
    ],
)
def test_bad_input_names_the_cause(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()


def test_the_operator_is_kept_but_follows_a_copys_factors(rng):
    factors = rng.uniform(0.5, 1, (24, 24))
    scan = rk.simulate_pet(np.ones((24, 24)), normalisation=factors, psf=1.37)
    with torch.inference_mode():
        operator, sensitivity = scan.operator, scan.operator.sensitivity
    assert scan.operator is operator and scan.operator.sensitivity is sensitivity
    doubled = replaced(scan, factors=2 * scan.factors)
    torch.testing.assert_close(doubled.operator.sensitivity, 2 * sensitivity)
    # What a reconstruction has cached must also serve a gradient.
    image = torch.ones(24, 24, requires_grad=True)
    scan.prox(image, 1.0, image, passes=2).sum().backward()
    assert image.grad.isfinite().all() and image.grad.any()
