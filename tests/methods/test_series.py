"""The frames of one slice as one unknown."""

import warnings

import numpy as np
import pytest
import torch
from scipy import ndimage, optimize

import recon_kit as rk
from recon_kit import study, viz
from recon_kit.data.public import resized
from recon_kit.data.simulation import simulated_coils
from recon_kit.physics.mri.series import calibrated_together
from recon_kit.priors import temporal

FRAMES, SIDE, NOISE = 8, 48, 0.01
SHAPE = (SIDE, SIDE)
CINE = rk.example_series("cine", FRAMES, SIDE)
UPTAKE = rk.example_series("brain-pet", FRAMES, SIDE)
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def images_of(results):
    return np.stack([each.image for each in results])


def quality(results, truth):
    return -10 * np.log10(np.mean((abs(images_of(results)) - abs(truth)) ** 2))


def grid_scans(truth, coils=4, acceleration=4, **mask):
    """Several coils come without their sensitivities."""
    masks = rk.cartesian_mask(SHAPE, acceleration, frames=len(truth), **mask)
    if coils is None:
        return rk.simulate_mri(truth, masks, NOISE)
    scans = rk.simulate_mri(truth + 0j, masks, NOISE, coils=coils)
    return [rk.MRIScan(each.data, each.mask, check=False) for each in scans]


def radial_scans(truth, spokes=8):
    rng, maps, scans = np.random.default_rng(0), simulated_coils(SHAPE, 4), []
    angles = np.arange(len(truth) * spokes).reshape(-1, spokes, 1) * np.pi * (5**0.5 - 1) / 2
    for image, k in zip(
        truth, np.exp(1j * angles) * np.linspace(-0.5, 0.49, 2 * SIDE), strict=True
    ):
        points = np.stack([k.real, k.imag], -1)
        known = rk.NonCartesianScan(np.ones((4, *k.shape)), points, SHAPE, sensitivities=maps)
        samples = known.forward(image) + rng.normal(0, NOISE, (4, *k.shape, 2)) @ [1, 1j]
        scans.append(rk.NonCartesianScan(samples, points, SHAPE))
    return scans


def unrelated_images():
    names = ("head", "brain-t1", "phantom", "brain-t2")
    images = [resized(rk.example_image(name), SHAPE) for name in names]
    return np.stack([np.rot90(image, turns) for turns in (0, 1) for image in images])


@pytest.mark.parametrize(
    ("make", "method"),
    [
        *((grid_scans, method) for method in ("auto", "tv")),
        (lambda truth: grid_scans(truth, coils=None), "auto"),
        (radial_scans, "auto"),
    ],
)
def test_a_beating_heart_gains_from_its_other_frames(make, method):
    scans = make(CINE)
    together = rk.reconstruct(scans, method, series=True)
    with warnings.catch_warnings(action="ignore"):
        assert quality(together, CINE) > quality(rk.reconstruct(scans, method), CINE) + 3
    assert all(each.settings["neighbour_weight"] == 1 for each in together)


@pytest.mark.parametrize("coils", [None, 4])
def test_interleaved_lines_of_a_still_object_fill_each_other(coils):
    masks = np.zeros((6, *SHAPE), bool)
    for frame, mask in enumerate(masks):
        mask[frame % 3 :: 3] = True
    truth = np.tile(CINE[0] + 0j, (6, 1, 1))
    scans = rk.simulate_mri(truth, masks, NOISE, coils=coils)
    assert quality(rk.reconstruct(scans, series=True), truth) > 38


def test_a_blank_frame_changes_neither_the_scale_nor_the_noise():
    scans = [rk.MRIScan(1e-5 * each.data, each.mask) for each in grid_scans(CINE + 0j, None)]
    scans[0] = rk.MRIScan(0 * scans[0].data, scans[0].mask)
    with warnings.catch_warnings(action="ignore"):
        results = rk.reconstruct(scans, series=True)
    assert results[4].settings["noise"] == pytest.approx(1e-5 * NOISE, rel=0.2)
    assert rk.psnr(1e5 * abs(images_of(results[2:])), CINE[2:]) > 30


@pytest.mark.parametrize("first_brightness", [1, 0])
def test_each_frames_own_noise_scan_counts(rng, first_brightness):
    levels = np.geomspace(0.003, 0.05, FRAMES)
    scans = [
        rk.MRIScan(each.data, each.mask, noise_scan=rng.normal(0, level, (2000, 2)) @ [1, 1j])
        for each, level in zip(grid_scans(CINE, None), levels, strict=True)
    ]
    first = scans[0]
    scans[0] = rk.MRIScan(first_brightness * first.data, first.mask, noise_scan=first.noise_scan)
    found = [frame.data_noise().item() for frame in calibrated_together(scans)]
    assert found == pytest.approx(levels, rel=0.05)


def test_a_results_settings_repeat_the_series():
    scans = grid_scans(CINE, None)
    first = rk.reconstruct(scans, "tv", series=True)
    again = rk.reconstruct(scans, first[0].method, **first[0].settings)
    np.testing.assert_allclose(images_of(again), images_of(first), atol=1e-4)


def test_pet_frames_may_differ_in_their_randoms(rng):
    def precorrected(scan, randoms):
        difference = rng.poisson(randoms, scan.data.shape) - rng.poisson(randoms, scan.data.shape)
        return rk.PETScan(scan.data + difference, scan.scale, precorrected=True)

    scans = list(map(precorrected, rk.simulate_pet(UPTAKE, counts=6e5), range(1, FRAMES + 1)))
    with pytest.warns(UserWarning, match="precorrected|one by one"):
        together, alone = (rk.reconstruct(scans, series=each) for each in (True, False))
    assert quality(together, UPTAKE) > quality(alone, UPTAKE) + 1


def test_frames_need_no_central_lines():
    scans = grid_scans(CINE, centre=0)
    with pytest.raises(ValueError, match="fully sampled centre"):
        rk.reconstruct(scans)
    assert quality(rk.reconstruct(scans, series=True), CINE) > 30


def test_the_maps_of_echoes_survive_their_turning_phase():
    field = np.linspace(-2, 2, SIDE)[:, None] + np.linspace(-1.5, 1.5, SIDE)
    echoes = CINE[0] * np.exp((1j * field - 0.1) * np.arange(FRAMES)[:, None, None])
    scans = grid_scans(echoes, acceleration=3)

    def error(maps):
        overlap = abs((np.conj(maps) * simulated_coils(SHAPE, 4)).sum(0))
        return np.mean(1 - overlap[CINE[0] > 0.2] ** 2) ** 0.5

    times = np.sum([scan.mask for scan in scans], 0)
    average = rk.MRIScan(sum(scan.data for scan in scans) / times.clip(1), check=False)
    found = calibrated_together(scans)[0].sensitivities().numpy()
    assert error(found) < min(0.06, error(average.sensitivities) / 2)


def test_lopsided_random_lines_are_no_half_echo():
    mask = np.isin(np.arange(SIDE), [5, 22, 23, 24, 25, 28, 31, 33, 44]) * np.ones(SHAPE, bool)
    data = rk.simulate_mri(CINE[0] + 0j, mask, NOISE, coils=4).data
    assert rk.MRIScan(data, mask, check=False).calibrated().caveat is None


def test_the_noise_is_measured_across_the_frames():
    frame = calibrated_together(grid_scans(CINE))[0]
    assert frame.data_noise().item() == pytest.approx(NOISE, rel=0.15)


def test_neither_units_nor_a_peak_off_centre_nor_a_dead_coil_matter():
    scans = grid_scans(CINE)
    expected = quality(rk.reconstruct(scans, series=True), CINE)
    dead = np.zeros((1, *SHAPE))
    changed = [
        rk.MRIScan(np.roll(1e-15 * np.concatenate([dead, each.data]), 5, 1), check=False)
        for each in scans
    ]
    found = 1e15 * abs(images_of(rk.reconstruct(changed, series=True)))
    assert rk.psnr(found, CINE) == pytest.approx(expected, abs=0.5)


@pytest.mark.parametrize(
    "make",
    [
        grid_scans,
        lambda truth: grid_scans(truth, coils=None),
        lambda truth: rk.simulate_pet(truth, counts=3e6),
    ],
)
def test_unrelated_frames_are_no_worse_than_one_by_one(make):
    truth = unrelated_images()
    scans = make(truth)
    with warnings.catch_warnings(action="ignore"):
        together, alone = rk.reconstruct(scans, series=True), rk.reconstruct(scans)
    assert quality(together, truth) > quality(alone, truth) - 0.1


@pytest.mark.parametrize("coils", [None, 4])
def test_one_foreign_frame_is_named_and_reconstructed_alone(coils):
    truth = CINE.copy()
    truth[3] = unrelated_images()[0]
    scans = grid_scans(truth, coils)
    with warnings.catch_warnings(record=True, action="always") as caught:
        results, alone = rk.reconstruct(scans, series=True), rk.reconstruct(scans[3])
    assert "Frames [4] were reconstructed one by one" in str(caught[0].message)
    np.testing.assert_allclose(results[3].image, alone.image, atol=1e-4)


@pytest.mark.parametrize("coils", [None, 4])
def test_augment_also_applies_to_frames_that_go_alone(coils):
    scans = grid_scans(unrelated_images()[:4], coils)
    with pytest.warns(UserWarning, match="one by one"):
        found = rk.reconstruct(scans, series=True, augment=False)
    alone = rk.reconstruct(scans, denoiser="mwcnn", augment=False)
    np.testing.assert_allclose(images_of(found), images_of(alone), atol=0.01)


def test_an_event_in_one_frame_stays_there():
    spot = np.zeros_like(CINE)
    spot[4, 34:38, 30:34] = 0.4
    with_spot, without = (
        abs(images_of(rk.reconstruct(grid_scans(each), series=True)))
        for each in (CINE + spot, CINE)
    )
    shares = (with_spot - without)[:, spot[4] > 0].mean(1) / 0.4
    assert shares[4] > 0.6 and abs(np.delete(shares, 4)).max() < 0.15


def test_a_users_denoiser_sees_planes_through_time():
    shapes = set()

    def smooth(image, sigma):
        shapes.add(image.shape)
        return ndimage.gaussian_filter(image, min(8 * sigma, 1.0))

    scans = grid_scans(CINE, coils=None)
    results = rk.reconstruct(scans, series=True, denoiser=smooth)
    assert (FRAMES, SIDE) in shapes and results[0].settings["network"] == "smooth"
    assert quality(results, CINE) > quality(rk.reconstruct(scans, denoiser=smooth), CINE) + 2


@pytest.mark.parametrize(("method", "gain"), [("auto", 1.2), ("tv", 0.3)])
def test_dynamic_pet_gains_and_keeps_its_curves(method, gain):
    scans = rk.simulate_pet(UPTAKE, counts=4e5, durations=np.geomspace(1, 8, FRAMES), psf=1)
    together, alone = (rk.reconstruct(scans, method, series=each) for each in (True, False))
    assert quality(together, UPTAKE) > quality(alone, UPTAKE) + gain
    grey = UPTAKE[FRAMES // 2] > 0.7 * np.quantile(UPTAKE[FRAMES // 2], 0.99)

    def distortion(results):
        return np.ptp(images_of(results)[:, grey].mean(1) / UPTAKE[:, grey].mean(1))

    assert distortion(together) < distortion(alone)


def test_an_empty_first_frame_stays_empty():
    truth = np.concatenate([0 * UPTAKE[:1], UPTAKE[1:]])
    with warnings.catch_warnings(action="ignore"):
        results = rk.reconstruct(rk.simulate_pet(truth, counts=4e5), series=True)
    assert not results[0].image.any() and quality(results, truth) > 27


@pytest.mark.parametrize(
    ("options", "message"),
    [({"method": "pam"}, "'auto' or 'tv'"), ({"views": 2}, "takes no views")],
)
def test_what_a_series_cannot_use_is_refused(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        rk.reconstruct(grid_scans(CINE), series=True, **options)


def test_frames_that_differ_in_kind_are_refused():
    with pytest.raises(ValueError, match=r"frame 9.*data shape"):
        rk.reconstruct([*grid_scans(CINE), *grid_scans(CINE, coils=3)], series=True)


def test_tv_in_time_finds_the_minimiser_of_its_objective(rng):
    noisy, level, time_weight = rng.normal(size=(3, 3, 3)), 0.2, 1.5

    def objective(values):
        u = values.reshape(noisy.shape)
        time, down, across = (np.diff(u, axis=n, append=u.take([-1], n)) for n in range(3))
        penalty = np.sqrt(down**2 + across**2 + 1e-9) + time_weight * np.sqrt(time**2 + 1e-9)
        return ((u - noisy) ** 2).sum() / 2 + level * penalty.sum()

    found = temporal.tv_in_time(time_weight, 500)(torch.tensor(noisy), torch.tensor(level))
    np.testing.assert_allclose(
        found.ravel(), optimize.minimize(objective, noisy.ravel()).x, atol=5e-3
    )


@pytest.mark.parametrize("shift", [(0, 0), (3, 13)])
def test_low_rank_removes_noise_from_a_still_series_of_any_size(rng, shift):
    still = np.tile(rng.random((21, 30)), (12, 1, 1))
    noisy = torch.tensor(still + rng.normal(0, 0.05, still.shape))
    assert np.std(temporal.local_low_rank(noisy, torch.tensor(0.05), shift).numpy() - still) < 0.025


def test_the_masks_of_a_series_keep_their_budget_and_cover_k_space():
    masks = rk.cartesian_mask((8, 96), 8, frames=20)
    assert (masks.mean((1, 2)) == 1 / 8).all() and masks.any(0).mean() > 0.95


def test_a_stacked_unknown_keeps_its_shape(rng, tmp_path):
    mixing = np.linalg.qr(rng.normal(size=(5, 2)))[0]
    forward, adjoint = (lambda u, m=m: np.tensordot(m, u, 1) for m in (mixing, mixing.T))
    truth = unrelated_images()[:2]
    scan = rk.OperatorScan(forward(truth) + rng.normal(0, 0.1, (5, *SHAPE)), forward, adjoint)
    np.testing.assert_allclose(scan.adjoint(scan.forward(truth)), truth, atol=1e-5)
    np.testing.assert_allclose(scan.prox(truth, 1), (truth + adjoint(scan.data)) / 2, atol=1e-4)
    result = rk.reconstruct(scan, start=truth, method="mwcnn")
    assert rk.psnr(result.image, truth) > rk.psnr(scan.initial(), truth) + 3
    assert "2×48×48" in repr(result) and result._repr_png_()
    rk.save(tmp_path / "stack.npz", result)
    assert np.array_equal(rk.load_result(tmp_path / "stack.npz").image, result.image)


def test_a_stack_is_denoised_as_its_images_are(rng):
    noisy = unrelated_images()[:2] + rng.normal(0, [[[0.05]], [[0.1]]], (2, *SHAPE))
    np.testing.assert_allclose(rk.denoise(noisy), [rk.denoise(each) for each in noisy], atol=2e-3)


def test_the_benchmark_takes_a_users_function_of_the_frames():
    def zero_filled(scans):
        return rk.reconstruct(scans, "zero-filled")

    table = study.compare({"mine": zero_filled}, on="series", profile="quick")
    scores = table.summary.set_index("method")["psnr"]
    assert scores.idxmax() == "auto" and scores.idxmin() == "mine"
    assert table.figure().png()


def test_the_viewer_plays_every_frame(monkeypatch):
    played = []
    monkeypatch.setattr(
        "recon_kit.viz.series.animate",
        lambda pictures, *_, **__: played.extend(p.png() for p in pictures),
    )
    viz.show_series({"truth": CINE, "dim": CINE / 2})
    assert len(set(played)) == FRAMES
    with pytest.raises(ValueError, match="pixel must be"):
        viz.show_series(CINE, pixel=(0, SIDE))
