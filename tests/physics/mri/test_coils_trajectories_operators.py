"""Coils, trajectories and users' operators."""

import numpy as np
import pytest
from scipy import ndimage

import recon_kit as rk
from recon_kit.data.simulation import simulated_coils


def complex_noise(rng, shape):
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)


def with_phase(image):
    down, across = np.indices(image.shape) / len(image)
    return image * np.exp(2j * (down - across**2))


def radial(spokes, side):
    turns = np.exp(1j * np.pi * np.arange(spokes) / spokes)[:, None]
    points = turns * np.linspace(-0.5, 0.5, 2 * side, endpoint=False)
    return np.stack([points.real, points.imag], -1)


def small_scan(kind, rng):
    shape, maps = (7, 6), complex_noise(rng, (3, 7, 6))
    if kind == "operator":
        matrix = complex_noise(rng, (30, 42))
        pair = (lambda u: matrix @ u.ravel(), lambda f: (matrix.conj().T @ f).reshape(shape))
        return rk.OperatorScan(complex_noise(rng, 30), *pair, noise=0)
    if kind == "trajectory":
        points = rng.uniform(-0.5, 0.5, (20, 2))
        return rk.NonCartesianScan(complex_noise(rng, (3, 20)), points, shape, sensitivities=maps)
    return rk.MRIScan(complex_noise(rng, maps.shape), rng.random(shape) < 0.5, sensitivities=maps)


@pytest.mark.parametrize("kind", ["coils", "trajectory", "operator"])
def test_adjoint_and_prox_match_the_dense_matrix(kind, rng):
    scan = small_scan(kind, rng)
    matrix = np.stack([scan.forward(unit).ravel() for unit in np.eye(42).reshape(-1, 7, 6)], 1)
    pull, anchor = matrix.conj().T @ scan.data.ravel(), complex_noise(rng, scan.shape)
    np.testing.assert_allclose(scan.adjoint(scan.data).ravel(), pull, atol=2e-3)
    best = np.linalg.solve(matrix.conj().T @ matrix + 2 * np.eye(42), pull + 2 * anchor.ravel())
    np.testing.assert_allclose(scan.prox(anchor, 2).ravel(), best, atol=2e-3)


def test_a_trajectory_samples_the_centred_transform(rng):
    image, points = complex_noise(rng, (7, 6)), rng.uniform(-0.5, 0.5, (20, 2))
    places = np.indices(image.shape).reshape(2, -1) - [[3], [3]]
    exact = np.exp(-2j * np.pi * points @ places) @ image.ravel() / 42**0.5
    found = rk.NonCartesianScan(exact, points, image.shape).forward(image)
    np.testing.assert_allclose(found, exact, atol=1e-3)


@pytest.mark.parametrize("shape", [(64, 64), (61, 47)])
def test_espirit_finds_the_true_sensitivities(head, shape):
    truth = with_phase(head[: shape[0], -shape[1] :])
    known = rk.simulate_mri(truth, rk.cartesian_mask(shape, 2, centre=0.3), 0.003, coils=6)
    scan = rk.MRIScan(known.data)
    assert (scan.mask == known.mask).all()
    agreement = abs((scan.sensitivities.conj() * known.sensitivities).sum(0))
    assert agreement[abs(truth) > 0.1].mean() > 0.99


@pytest.mark.parametrize("method", ["auto", "pam", "tv"])
def test_coils_beat_one_coil_in_any_units(head, method):
    truth, mask = with_phase(head), rk.cartesian_mask(head.shape, 3, centre=0.2)
    options = {"iterations": 15} if method == "tv" else {}
    alone = rk.reconstruct(rk.simulate_mri(truth, mask, 0.005), method, **options).image
    kspace = rk.simulate_mri(truth, mask, 0.005, coils=6).data
    scans = [rk.MRIScan(gain * kspace) for gain in (1, 1e-6, 2000)]
    plain, faint, bright = (each.image for each in rk.reconstruct(scans, method, **options))
    assert rk.psnr(plain, truth) > rk.psnr(alone, truth) + 1
    assert min(rk.psnr(faint * 1e6, plain), rk.psnr(bright / 2000, plain)) > 45


@pytest.mark.parametrize("method", ["auto", "pam"])
@pytest.mark.parametrize("coils", [1, 4])
def test_radial_spokes_are_reconstructed(head, rng, coils, method):
    truth, points, maps = with_phase(head), radial(30, 64), simulated_coils(head.shape, coils)
    scanner = rk.NonCartesianScan(np.ones((coils, 30, 128)), points, head.shape, sensitivities=maps)
    samples = scanner.forward(truth) + 0.005 * complex_noise(rng, (coils, 30, 128))
    scan = rk.NonCartesianScan(samples, points, head.shape)
    image = rk.reconstruct(scan, method, **({} if method == "auto" else {"iterations": 15})).image
    assert rk.psnr(image, truth) > rk.psnr(scan.initial(), truth) + 1.5


@pytest.mark.parametrize("problem", ["blur", "gaps"])
def test_a_user_s_operator_is_inverted(head, rng, problem):
    kept = rng.random(head.shape) < 0.5

    def operator(image):
        return 50 * (ndimage.gaussian_filter(image, 1) if problem == "blur" else kept * image)

    data = operator(head) + rng.normal(0, 0.5, head.shape)
    scan = rk.OperatorScan(data, operator, operator)
    assert scan.sigma.item() == pytest.approx(0.5, rel=0.15)
    gain = rk.psnr(rk.reconstruct(scan).image, head) - rk.psnr(data / 50, head)
    assert gain > (3 if problem == "blur" else 10)


@pytest.mark.parametrize(
    "adjoint",
    [np.fft.ifft2, lambda f: np.fft.fft2(f, norm="ortho"), lambda f: 1.02 * np.fft.ifft2(f) * 16],
)
def test_a_wrong_adjoint_is_refused(adjoint):
    with pytest.raises(ValueError, match="not the adjoint"):
        rk.OperatorScan(np.ones((16, 16), complex), lambda u: np.fft.fft2(u, norm="ortho"), adjoint)


def test_bad_coils_and_trajectories_name_the_cause(head):
    kspace = rk.simulate_mri(head, np.ones_like(head), coils=2).data
    with pytest.raises(ValueError, match=r"needs \(coils, rows, cols\)"):
        rk.MRIScan(kspace, sensitivities=np.ones((3, 64, 64)))
    with pytest.raises(ValueError, match="fully sampled centre"):
        rk.reconstruct(rk.MRIScan(kspace, np.indices(head.shape)[1] % 2 == 0))
    with pytest.raises(ValueError, match="cycles per pixel"):
        rk.NonCartesianScan(np.ones((4, 16)), 64 * radial(4, 8), (8, 8))


def test_the_noise_of_one_coil_on_spokes_does_not_depend_on_the_units(head, rng):
    points = radial(24, len(head))
    clean = rk.NonCartesianScan(np.ones(points.shape[:2]), points, head.shape).forward(head + 0j)
    data = clean + 0.02 * complex_noise(rng, clean.shape)
    gains = np.linspace(1, 2, 12)
    scans = [rk.NonCartesianScan(gain * data, points, head.shape) for gain in gains]
    found = [rk.reconstruct(scan, "mwcnn", iterations=1).settings["noise"] for scan in scans]
    assert found / gains == pytest.approx(found[0], rel=1e-4)
