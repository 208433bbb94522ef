"""What real coils do. NumPy and FINUFFT make the k-space, from coils unlike our simulated ones."""

import finufft
import numpy as np
import pytest
import torch
from scipy import linalg

import recon_kit as rk
from recon_kit.physics.mri.scans import calibrated_batch
from recon_kit.physics.scan import stack
from recon_kit.study.coil_scoring import columns

HEAD = rk.example_image("head")[32:224:2, 32:224:2]


def fourier(values, transform=np.fft.fft2):
    return np.fft.fftshift(transform(np.fft.ifftshift(values, (-2, -1)), norm="ortho"), (-2, -1))


def coil_images(image=HEAD, coils=8):
    """Each coil sees its own side, and together they shade the middle."""
    down, across = np.meshgrid(*(np.linspace(-1, 1, n) for n in image.shape), indexing="ij")
    turns = np.exp(2j * np.pi * np.arange(coils) / coils)[:, None, None]
    distance = abs(1.4 * turns - (across + 1j * down))
    return image * turns * np.exp(1j * distance) / (0.6 + distance**2) / np.sqrt(coils / 4)


def combined(coils):
    return np.linalg.norm(coils, axis=0)


def noise(rng, shape, sigma):
    return sigma * (rng.standard_normal(shape) + 1j * rng.standard_normal(shape))


def lines(count, step, middle=None, central=20):
    offsets = np.arange(count) - (count // 2 if middle is None else middle)
    return (offsets % step == 0) | (abs(offsets + 0.5) < central / 2)


def error(scan, truth, method="auto"):
    """In the data's own units, with no scale factor to hide a wrong one."""
    body = truth > 0.1 * truth.max()
    image = abs(rk.reconstruct(scan, method).image)
    return np.linalg.norm((image - truth)[body]) / np.linalg.norm(truth[body])


@pytest.mark.parametrize("fault", ["one loud coil", "unequal", "correlated"])
@pytest.mark.parametrize("has_noise_scan", [False, True])
def test_noise_is_whitened_as_well_as_by_hand(rng, fault, has_noise_scan):
    colour = {
        "one loud coil": np.diag([8.0] + [1] * 7),
        "unequal": np.diag(np.geomspace(0.4, 3, 8)),
        "correlated": linalg.sqrtm(linalg.toeplitz(0.85 ** np.arange(8))).real,
    }[fault]
    coils, white = coil_images(), np.linalg.inv(colour)
    kspace = (fourier(coils) + np.tensordot(colour, noise(rng, coils.shape, 0.01), 1)) * lines(
        96, 3
    )
    noise_scan = colour @ noise(rng, (8, 2000), 0.01) if has_noise_scan else None
    by_hand = error(
        rk.MRIScan(np.tensordot(white, kspace, 1)), combined(np.tensordot(white, coils, 1))
    )
    assert error(rk.MRIScan(kspace, noise_scan=noise_scan), combined(coils)) < 1.2 * by_hand


@pytest.mark.parametrize("method", ["auto", "tv"])
@pytest.mark.parametrize("overlap", [0, 16])
def test_a_second_set_of_maps_appears_only_where_the_body_folds(rng, overlap, method):
    coils = coil_images(np.pad(HEAD, ((8, 8), (0, 0))))  # A neck at the border counts as folded.
    folded = coils[..., overlap : 96 - overlap].copy()
    if overlap:
        folded[..., :overlap] += coils[..., -overlap:]
        folded[..., -overlap:] += coils[..., :overlap]
    kspace = fourier(folded) + noise(rng, folded.shape, 0.002)
    scan = rk.MRIScan(kspace * lines(folded.shape[-1], 2))
    assert ("two sets" in scan.describe()["coils"]) == bool(overlap)
    assert error(scan, combined(folded), method) < 0.05
    assert rk.reconstruct(scan, "zero-filled").residual.shape == scan.shape


def test_maps_are_estimated_once(rng, monkeypatch):
    from recon_kit.physics.mri import calibration

    calls, espirit = [], calibration.espirit
    monkeypatch.setattr(calibration, "espirit", lambda *a: calls.append(1) or espirit(*a))
    scan = rk.MRIScan(fourier(coil_images()) * lines(96, 2))
    scan.initial(), scan.describe(), scan.sensitivities, rk.reconstruct(scan, "tv", iterations=2)
    assert len(calls) == 1


@pytest.fixture
def three_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(3)
    yield
    torch.set_num_threads(before)


def test_a_batch_is_calibrated_as_its_scans_are_alone(rng, three_threads):
    full = fourier(coil_images())
    kspaces = [
        (each + noise(rng, each.shape, sigma)) * lines(96, 2)
        for each, sigma in [(full, 0.001), (full[:4], 0.02), (full[0], 0.005), (5 * full, 0.3)]
    ]
    scans = [rk.MRIScan(each) for each in kspaces]
    for scan, found, kspace in zip(scans, calibrated_batch(scans), kspaces, strict=True):
        alone = rk.MRIScan(kspace).calibrated()
        assert found is scan.calibrated()
        torch.testing.assert_close(found.sigma, alone.sigma, rtol=1e-3, atol=0)
        torch.testing.assert_close(found.first_image(), alone.first_image(), rtol=0, atol=1e-3)
    assert torch.get_num_threads() == 3


def test_a_batch_reports_the_scan_that_cannot_be_calibrated(three_threads):
    full = fourier(coil_images())
    scans = [rk.MRIScan(full * mask) for mask in (lines(96, 2), np.arange(96) % 2 == 0)]
    with pytest.raises(ValueError, match="fully sampled centre"):
        rk.reconstruct(scans, "zero-filled")
    assert torch.get_num_threads() == 3


@pytest.mark.parametrize("axis", [1, 2])
@pytest.mark.parametrize("kept", [slice(0, 60), slice(42, 96)])
@pytest.mark.parametrize("has_empty_lines", [False, True])
def test_partial_fourier_on_either_side_of_either_axis(rng, axis, kept, has_empty_lines):
    full = fourier(coil_images()) + noise(rng, (8, 96, 96), 0.003)
    index = (slice(None),) * axis + (kept,)
    if has_empty_lines:
        kspace = np.zeros_like(full)
        kspace[index] = full[index]
    else:
        kspace = full[index]
    middle = 48 - kept.start * (axis == 2 and not has_empty_lines)
    scan = rk.MRIScan(kspace * lines(kspace.shape[-1], 2, middle))
    assert error(scan, combined(fourier(kspace, np.fft.ifft2))) < 0.13


@pytest.mark.parametrize("method", ["auto", "tv"])
@pytest.mark.parametrize("side", [64, 48])
@pytest.mark.parametrize("path", ["radial", "spiral"])
@pytest.mark.filterwarnings("error::UserWarning")
def test_a_trajectory_fits_its_data_also_if_the_body_is_larger(rng, path, side, method):
    coils = coil_images(rk.example_image("head")[::4, ::4], 4)
    if path == "radial":
        k = np.linspace(-0.5, 0.5, 128)[:, None] * np.exp(1j * np.pi * np.arange(50) / 50)
    else:
        radius = 0.5 * np.linspace(0, 1, 800)[:, None] ** 1.5
        k = radius * np.exp(1j * (16 * np.pi * radius + np.arange(8) * np.pi / 4))
    k = k.ravel()
    samples = finufft.nufft2d2(2 * np.pi * k.real, 2 * np.pi * k.imag, coils) / side
    samples += noise(rng, samples.shape, 0.003)
    scan = rk.NonCartesianScan(samples, np.stack([k.real, k.imag], -1), (side, side))
    middle = slice(32 - side // 2, 32 + side // 2)
    assert error(scan, combined(coils)[middle, middle], method) < 0.15


def test_many_coils_are_compressed_and_lose_nothing(rng):
    errors = {}
    for count in (8, 48):
        coils = coil_images(coils=count)
        scan = rk.MRIScan((fourier(coils) + noise(rng, coils.shape, 0.005)) * lines(96, 3))
        assert len(scan.calibrated().measured) <= 16 and len(scan.sensitivities) == count
        errors[count] = error(scan, combined(coils))
    assert errors[48] < 1.1 * errors[8]


def test_a_doubled_coil_does_no_harm(rng):
    coils = coil_images()
    kspace = (fourier(coils) + noise(rng, coils.shape, 0.005)) * lines(96, 2)
    before = error(rk.MRIScan(kspace), combined(coils))
    kspace[1], coils[1] = kspace[2], coils[2]
    assert error(rk.MRIScan(kspace), combined(coils)) < 1.3 * before


@pytest.mark.parametrize("left", [0, 1e-6, 0.002], ids=["zeros", "faint noise", "noise"])
def test_a_dead_coil_is_as_good_as_none(rng, left):
    coils = coil_images(HEAD[::2, ::2])
    kspace = (fourier(coils) + noise(rng, coils.shape, 0.002)) * lines(48, 3)
    scan = rk.MRIScan(np.insert(kspace, 3, noise(rng, (48, 48), left) * lines(48, 3), 0))
    assert error(scan, combined(coils)) < 1.03 * error(rk.MRIScan(kspace), combined(coils))
    assert (
        len(scan.sensitivities) == 9
        and abs(scan.sensitivities[3])[HEAD[::2, ::2] > 0.3].max() < 0.05
    )
    assert ("1 dead" in scan.describe()["coils"]) == (left < 1e-3)


@pytest.mark.parametrize("shape", [(96, 80), (80, 80)])
def test_a_mask_of_one_dimension_marks_whole_columns(rng, shape):
    kspace = fourier(HEAD[: shape[0], : shape[1]])
    np.testing.assert_array_equal(
        rk.MRIScan(kspace, lines(80, 3)).data != 0, [lines(80, 3)] * shape[0]
    )


@pytest.mark.parametrize("axis", [0, 2])
def test_real_and_imaginary_parts_are_not_taken_for_coils(axis):
    kspace = fourier(HEAD)
    with pytest.raises(ValueError, match="imaginary"):
        rk.MRIScan(np.stack([kspace.real, kspace.imag], axis))


def test_a_trajectory_in_other_units_is_named(rng):
    places, samples = rng.uniform(-0.5, 0.5, (500, 2)), noise(rng, 500, 1)
    with pytest.raises(ValueError, match="radians"):
        rk.NonCartesianScan(samples, 2 * np.pi * places, (32, 32))
    with pytest.warns(UserWarning, match="cycles per mm"):
        rk.NonCartesianScan(samples, places / 10, (32, 32))


@pytest.mark.parametrize("kept", [slice(48, 96), slice(0, 49)])
@pytest.mark.parametrize("coils", [2, 8])
def test_a_half_echo_has_no_holes(rng, kept, coils):
    kspace = np.zeros((coils, 96, 96), complex)
    kspace[:, kept] = (fourier(coil_images(coils=coils)) + noise(rng, kspace.shape, 0.002))[:, kept]
    scan = rk.MRIScan(kspace * lines(96, 2))
    assert combined(scan.sensitivities)[HEAD > 0.1].min() > 0.9
    with pytest.warns(UserWarning, match="half echo"):
        assert error(scan, combined(fourier(kspace, np.fft.ifft2))) < 0.4


def test_many_quiet_coils_unfold_almost_exactly(rng):
    coils = coil_images(coils=16)
    scan = rk.MRIScan((fourier(coils) + noise(rng, coils.shape, 1e-4)) * lines(96, 3))
    assert error(scan, combined(coils)) < 0.012


@pytest.mark.parametrize("method", ["zero-filled", "auto"])
@pytest.mark.filterwarnings("error::UserWarning")
def test_a_stack_with_air_gives_what_single_calls_give(rng, monkeypatch, method):
    monkeypatch.setenv("RECON_KIT_FLOAT32", "1")
    clean = fourier(coil_images(HEAD[::2, ::2], 4))
    slices = [(0, 0.01), (1, 0.01), (1, 0.001), (0, 0.01), (0, 0.01), (0, 0)]
    scans = [
        rk.MRIScan((brightness * clean + noise(rng, clean.shape, sigma)) * mask, mask)
        for brightness, sigma in slices
        for mask in [lines(48, 3)]
    ]
    together = [result.image for result in rk.reconstruct(scans, method)]
    for scan, image, (brightness, _) in zip(scans, together, slices, strict=True):
        np.testing.assert_allclose(image, rk.reconstruct(scan, method).image, atol=1e-3)
        assert abs(image).max() > 0.3 if brightness else abs(image).max() < 0.06


def test_several_half_echoes_make_a_stack(rng):
    clean = fourier(coil_images(HEAD[::2, ::2], 4))
    measured = (np.arange(48) >= 24)[:, None]
    scans = [rk.MRIScan((clean + noise(rng, clean.shape, s)) * measured) for s in (1e-3, 0.02, 0.1)]
    with pytest.warns(UserWarning, match="half echo"):
        assert len(rk.reconstruct(scans, "zero-filled")) == 3


def coarse_scan(coils, side):
    """The middle of a finer image's k-space, as a scanner measures it. Its edge is still signal."""
    first = 96 - side // 2
    kspace = fourier(coil_images(rk.example_image("head")[32:224, 32:224], coils))
    return kspace[:, first : first + side, first : first + side] * side / 192


@pytest.mark.parametrize(("coils", "side"), [(12, 128), (16, 96), (32, 64)])
@pytest.mark.parametrize("central", [12, 24])
@pytest.mark.parametrize("sigma", [1e-4, 1e-3, 1e-2])
def test_the_noise_is_found_under_the_signal(rng, coils, side, central, sigma):
    kspace = coarse_scan(coils, side) + noise(rng, (coils, side, side), sigma)
    scan = rk.MRIScan(kspace * lines(side, 3, central=central))
    assert scan.calibrated().data_noise().item() == pytest.approx(sigma, rel=0.2)


@pytest.mark.parametrize(
    ("coils", "side", "step", "central", "most"), [(16, 96, 2, 24, 0.002), (32, 64, 3, 12, 0.017)]
)
def test_quiet_coils_need_no_noise_scan_and_few_central_lines(
    rng, coils, side, step, central, most
):
    """Without a margin around k-space, both errors are above their bounds."""
    full = coarse_scan(coils, side) + noise(rng, (coils, side, side), 2e-4)
    kspace, truth = full * lines(side, step, central=central), combined(fourier(full, np.fft.ifft2))
    told = error(rk.MRIScan(kspace, noise_scan=noise(rng, (coils, 4000), 2e-4)), truth)
    assert error(rk.MRIScan(kspace), truth) < min(1.06 * told, most)


def test_quiet_coils_do_not_amplify_the_maps_error_where_the_body_leaves_the_image(rng):
    """The maps are periodic, so they are wrong at the border."""
    head = rk.example_image("head")[10:138, 60:188]
    down, across = np.mgrid[-1:1:128j, -1:1:128j]
    centres = 1.15 * np.exp(2j * np.pi * np.arange(16) / 16)[:, None, None]
    maps = (centres - across - 1j * down) ** -2
    full = fourier(maps / combined(maps).clip(4) * head * (abs(across) < 0.8))[:, 32:96, 32:96]
    scan = rk.MRIScan((full + noise(rng, full.shape, 2e-4)) * columns(64, "random"))
    truth = combined(fourier(full, np.fft.ifft2))
    assert error(scan, truth) < error(scan, truth, "tv")


@pytest.mark.parametrize("rows", [slice(0, 64), slice(0, 63), slice(0, 44)])
def test_the_margin_does_not_show_in_what_the_user_gets(rng, rows):
    kspace = (coarse_scan(8, 64) + noise(rng, (8, 64, 64), 1e-4))[:, rows]
    scan, coils = rk.MRIScan(kspace), fourier(kspace, np.fft.ifft2)
    assert scan.calibrated().shape[1] > 64
    result = rk.reconstruct(scan, "tv", iterations=5)
    assert result.residual.shape == scan.shape
    missed = (scan.sensitivities * result.image - coils)[:, combined(coils) > 0.1]
    assert np.linalg.norm(missed) < 0.03 * np.linalg.norm(coils)
    solvers = scan.calibrated()
    start = stack([solvers]).given_start(result.image)
    assert solvers.cost(start).item() < 3e-3 * solvers.cost(0 * start).item()


@pytest.mark.parametrize("mask_shape", [(1, 15), (12, 1), (12, 15), (1, 1)])
def test_the_normal_operator_of_whole_lines_is_the_adjoint_of_the_forward(rng, mask_shape):
    mask = np.broadcast_to(rng.random(mask_shape) < 0.5, (12, 15)) | (mask_shape == (1, 1))
    maps = noise(rng, (2, 3, 12, 15), 1)
    scan = rk.MRIScan(noise(rng, (3, 12, 15), 1), mask, sensitivities=maps, check=False)
    operator = scan.calibrated().operator
    image = torch.tensor(noise(rng, (2, 24, 15), 1), dtype=torch.complex64)
    expected = operator.adjoint(operator.forward(image))
    torch.testing.assert_close(operator.normal(image), expected, atol=1e-4, rtol=1e-4)
