import numpy as np
import pytest
import torch

import recon_kit as rk
from recon_kit.physics.mri import centre_kspace
from recon_kit.physics.scan import stack


def random_scan(rng, shape, real):
    image = rng.random(shape) + (0 if real else 1j * rng.random(shape))
    return rk.simulate_mri(image, rng.random(shape) < 0.4, noise=0.1)


@pytest.mark.parametrize("real", [True, False])
@pytest.mark.parametrize("shape", [(7, 9), (16, 11), (256, 256)])
def test_adjoint_identity(rng, shape, real):
    scan = random_scan(rng, shape, real)
    image = rng.normal(size=shape) + (0 if real else 1j * rng.normal(size=shape))
    data = scan.forward(image) + rng.normal(size=shape) + 1j * rng.normal(size=shape)
    left, right = np.vdot(data, scan.forward(image)).real, np.vdot(scan.adjoint(data), image).real
    assert left == pytest.approx(right, rel=1e-5)


@pytest.mark.parametrize("real", [True, False])
@pytest.mark.parametrize("shape", [(5, 6), (6, 7), (4, 4)])
def test_prox_solves_the_dense_least_squares_problem(rng, shape, real):
    scan, anchor, weight = random_scan(rng, shape, real), rng.random(shape), 0.3
    identity = np.eye(anchor.size)
    matrix = np.stack([scan.forward(unit.reshape(shape)).ravel() for unit in identity], axis=1)
    gram, right = matrix.conj().T @ matrix, matrix.conj().T @ scan.data.ravel()
    if real:
        gram, right = gram.real, right.real
    exact = np.linalg.solve(gram + weight * identity, right + weight * anchor.ravel())
    np.testing.assert_allclose(scan.prox(anchor, weight).ravel(), exact, atol=1e-5)
    residual = matrix @ anchor.ravel() - scan.data.ravel()
    assert scan.cost(anchor) == pytest.approx(np.vdot(residual, residual).real / 2, rel=1e-5)


def test_centred_point_has_real_constant_kspace():
    point = np.zeros((17, 19))
    point[8, 9] = 1
    np.testing.assert_allclose(
        rk.simulate_mri(point, point >= 0).data, (17 * 19) ** -0.5, atol=1e-7
    )


def test_noise_is_per_part_on_the_unitary_scale():
    data = rk.simulate_mri(np.zeros((128, 128)), np.ones((128, 128)), noise=0.2).data
    assert [data.real.std(), data.imag.std()] == pytest.approx([0.2, 0.2], rel=0.03)


@pytest.mark.parametrize("phase", [1, 1j])
@pytest.mark.parametrize("make", [rk.radial_mask, rk.cartesian_mask, rk.variable_density_mask])
def test_noise_is_read_from_the_data(make, phase):
    image = rk.example_image("head") * phase
    scan = rk.simulate_mri(image, make(image.shape, acceleration=4), noise=0.05)
    assert stack([scan]).noise_level().item() == pytest.approx(0.05, rel=0.1)


@pytest.mark.parametrize("shape", [(32, 32), (17, 24), (33, 19)])
def test_uncentred_kspace_is_reported_and_can_be_converted(rng, shape):
    image = rng.random(shape)
    plain = np.fft.fft2(image)
    for wrong in (plain, np.fft.fftshift(plain, 0)):
        with pytest.raises(ValueError, match="not centred"):
            rk.MRIScan(wrong, np.ones(shape))
    np.testing.assert_allclose(rk.MRIScan(centre_kspace(plain)).initial(), image, atol=1e-5)


def test_peak_a_little_off_centre_is_accepted(head):
    kspace = np.roll(rk.simulate_mri(head, head >= 0).data, (-3, 2), (0, 1))
    np.testing.assert_allclose(np.abs(rk.MRIScan(kspace).initial()), head, atol=1e-5)


def test_phase_is_never_dropped_silently(head):
    scan = rk.simulate_mri(head * np.exp(0.5j), rk.radial_mask(head.shape, lines=20), 0.01)
    assert np.iscomplexobj(scan.initial())
    with pytest.warns(UserWarning, match="imaginary"):
        rk.MRIScan(scan.data, scan.mask, real=True)


def test_any_spelling_of_the_inputs_gives_the_same_scan(head):
    image, mask = np.rint(head * 1000), rk.cartesian_mask(head.shape, 2)
    frozen = image.copy()
    frozen.flags.writeable = False
    images = [image.astype(">f8"), image.astype(">u2"), image[::-1].copy()[::-1], frozen]
    images += [torch.tensor(image, requires_grad=True), image.tolist()]
    masks = [mask * 1, mask * np.uint8(255), mask * 1.0, torch.tensor(mask), mask, mask.tolist()]
    for each_image, each_mask in zip(images, masks, strict=True):
        expected = rk.simulate_mri(image, mask).data
        assert np.array_equal(rk.simulate_mri(each_image, each_mask).data, expected)


@pytest.mark.parametrize(
    ("kspace", "mask", "cause"),
    [
        (np.full((4, 4), np.nan), np.ones((4, 4)), "NaN"),
        (np.ones((4, 4)), np.full((4, 4), np.inf), "infinity"),
        (np.ones((4, 4)), np.ones((4, 5)), "shape"),
        (np.ones((4, 4)), np.zeros((4, 4)), "empty"),
        (np.ones((4, 4)), np.arange(16).reshape(4, 4), "Threshold"),
        (np.ones(4), np.ones(4), "2-D"),
        (np.ones((2, 2, 4, 4)), np.ones((4, 4)), "2-D or 3-D"),
    ],
)
def test_bad_input_names_the_cause(kspace, mask, cause):
    with pytest.raises(ValueError, match=cause):
        rk.MRIScan(kspace, mask)
