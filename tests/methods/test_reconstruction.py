import numpy as np
import pytest
import torch
from scipy.ndimage import gaussian_filter, median_filter

import recon_kit as rk
from recon_kit.data.public import resized
from recon_kit.parts import shipped_network

PRIORS = ["tv", "ddtf", "ircnn", "mwcnn", "pam", "auto"]
MRI_PRIORS = [*PRIORS, "l1-l2", "bm3d", "pano"]


def short(method):
    return {"iterations": 3} if method in MRI_PRIORS and method != "auto" else {}


@pytest.fixture
def mri(head):
    return rk.simulate_mri(head, rk.variable_density_mask(head.shape, 3), noise=0.005)


@pytest.fixture
def pet(head):
    return rk.simulate_pet(head, scale=3000)


@pytest.mark.parametrize("method", MRI_PRIORS)
def test_priors_beat_the_baselines(head, mri, pet, method):
    for scan, baseline in [(mri, "zero-filled")] + [(pet, "em")] * (method in PRIORS):
        ours, theirs = (rk.psnr(rk.reconstruct(scan, m).image, head) for m in (method, baseline))
        assert ours > theirs + 1


@pytest.mark.parametrize("method", MRI_PRIORS)
def test_an_image_with_phase_is_recovered(head, method):
    truth = head * np.exp(1j * np.add.outer(np.linspace(1, 3, 64), np.linspace(0, 1.5, 64) ** 2))
    scan = rk.simulate_mri(truth, rk.variable_density_mask(head.shape, 2.5))
    image = rk.reconstruct(scan, method).image
    assert image.dtype == np.complex64
    assert np.linalg.norm(image - truth) < 0.8 * np.linalg.norm(scan.initial() - truth)


@pytest.mark.parametrize("method", ["pam", "auto", "tv", "bm3d", "pano"])
@pytest.mark.parametrize("factor", [1e-6, 2000])
def test_units_do_not_matter(mri, pet, method, factor):
    pairs = [(mri, rk.MRIScan(mri.data * factor, mri.mask, real=True))]
    pairs += [(pet, rk.PETScan(pet.data, pet.scale / factor))] * (method in PRIORS)
    for plain, scaled in pairs:
        expected, found = (
            rk.reconstruct(s, method, **short(method)).image for s in (plain, scaled)
        )
        assert np.linalg.norm(found / factor - expected) < 5e-3 * np.linalg.norm(expected)


@pytest.mark.parametrize("method", [*MRI_PRIORS, "zero-filled"])
@pytest.mark.parametrize("shape", [(1, 5), (7, 9), (37, 53)])
@pytest.mark.parametrize("phase", [1, 1j])
def test_mri_keeps_any_shape(rng, method, shape, phase):
    scan = rk.simulate_mri(rng.random(shape) * phase, rk.radial_mask(shape, lines=5))
    assert rk.reconstruct(scan, method, **short(method)).image.shape == shape


@pytest.mark.parametrize("method", [*PRIORS, "fbp", "em", "osem"])
def test_starved_pet_scans_stay_finite_and_non_negative(head, method):
    scans = [rk.PETScan(np.zeros((16, 16))), rk.simulate_pet(head, counts=50)]
    scans.append(rk.simulate_pet(head[:37, :53], angles=2, offsets=9))  # most pixels are unseen
    scans.append(rk.PETScan(np.ones((16, 16)), shape=(4, 16)))  # counts on rays that miss
    images = [result.image for result in rk.reconstruct(scans, method, **short(method))]
    for scan, image in zip(scans, images, strict=True):
        assert image.shape == scan.shape and np.isfinite(image).all() and image.min() >= 0
    assert images[0].max() == 0


@pytest.mark.parametrize("method", MRI_PRIORS)
def test_blank_kspace_gives_a_blank_image(method):
    scan = rk.simulate_mri(np.zeros((16, 16)), rk.radial_mask((16, 16), lines=5))
    assert np.abs(rk.reconstruct(scan, method, **short(method)).image).max() == 0


@pytest.mark.parametrize("noise", [0, 0.01, 0.1])
def test_auto_fits_kspace_to_the_noise_level(rng, head, noise):
    for image in (head, rng.normal(size=head.shape)):  # anatomy, and nothing like it
        scan = rk.simulate_mri(image, rk.cartesian_mask(head.shape, 3), noise)
        assert scan.cost(rk.reconstruct(scan).image) <= 1.15 * scan.cost(image) + 1e-6


@pytest.mark.parametrize("counts", [1e3, 1e5, 1e7])  # at 256², 64 times as many
def test_networks_fit_counts_to_the_noise_level(rng, head, counts):
    for image in (head, rng.random(head.shape) ** 8):
        scan = rk.simulate_pet(image, counts=counts)
        assert scan.cost(rk.reconstruct(scan, "unrolled").image) <= 1.25 * scan.cost(image)
        assert rk.reconstruct(scan).misfit < 1.3


@pytest.mark.parametrize("method", ["pam", "auto", "tv", "bm3d"])
def test_a_batch_gives_each_scan_its_own_result(head, mri, pet, method):
    scans = [mri, pet, rk.simulate_mri(9 * head.T, rk.cartesian_mask(head.shape, 2), 0.4)]
    scans += [rk.simulate_pet(5 * head.T, counts=1e5), rk.simulate_mri(head[:40], head[:40] >= 0)]
    scans = [scan for scan in scans if method in PRIORS or isinstance(scan, rk.MRIScan)]
    for scan, result in zip(scans, rk.reconstruct(scans, method, **short(method)), strict=True):
        alone = rk.reconstruct(scan, method, **short(method)).image
        assert np.linalg.norm(result.image - alone) < 5e-3 * np.linalg.norm(alone)


def test_tolerance_stops_each_image_of_a_batch_on_its_own(head, mri):
    scans = [mri, rk.simulate_mri(head, head >= 0)]
    options = {"method": "ddtf", "plain": True, "tolerance": 2e-3}
    lengths = [len(result.history) for result in rk.reconstruct(scans, **options)]
    assert lengths == [len(rk.reconstruct(scan, **options).history) for scan in scans]
    assert 500 > lengths[0] > lengths[1]


def test_result_has_a_history_and_a_picture(mri):
    seen = []
    result = rk.reconstruct(mri, "ddtf", iterations=4, callback=seen.append)
    assert result.image.dtype == np.float32 and np.array_equal(seen[-1], result.image)
    assert result.history["cost"].tolist() == pytest.approx([mri.cost(u) for u in seen], 1e-3)
    assert result._repr_png_().startswith(b"\x89PNG")


def test_a_start_image_is_in_the_scans_units(pet):
    halfway = rk.reconstruct(pet, "ddtf", plain=True, iterations=1).image
    given = rk.reconstruct(pet, "ddtf", plain=True, iterations=1, start=pet.initial()).image
    np.testing.assert_allclose(given, halfway, atol=1e-3)


def test_functions_and_modules_both_serve_as_denoisers(mri):
    class Blur(torch.nn.Module):
        def forward(self, image, sigma):
            return torch.tensor(gaussian_filter(image.cpu().numpy(), (0, 0, 9 * sigma, 9 * sigma)))

    def blur_in_place(image, sigma):
        return gaussian_filter(image, 9 * sigma, output=image)

    a, b = (rk.reconstruct(mri, "pam", denoiser=d, iterations=3) for d in (Blur(), blur_in_place))
    np.testing.assert_allclose(a.image, b.image, atol=1e-5)


class Wrapped(torch.nn.Module):
    """Our network as a user's own module, which records the sizes of its batches."""

    def __init__(self):
        super().__init__()
        self.network, self.batches = shipped_network("mwcnn", torch.device("cpu")), []

    def forward(self, image, sigma):
        self.batches.append(len(image))
        return self.network(image, torch.as_tensor(sigma).expand(len(image), 1, 1, 1))


@pytest.mark.parametrize("method", ["mwcnn", "auto"])
def test_the_same_network_scores_the_same_however_it_is_passed(head, mri, pet, method):
    scans, module = [mri, mri, pet], Wrapped()
    options = {"iterations": 9} if method == "mwcnn" else {}
    scores = [
        [rk.psnr(r.image, head) for r in rk.reconstruct(scans, method, denoiser=each, **options)]
        for each in ("mwcnn", module, lambda image, sigma: rk.denoise(image, sigma))
    ]
    np.testing.assert_allclose(scores[1:], [scores[0]] * 2, atol=0.03)
    assert module.batches.count(2) >= 8


def test_a_module_for_single_images_is_not_given_batches(head, mri):
    class Normalising(torch.nn.Module):
        def forward(self, image, sigma):
            return torch.nn.functional.avg_pool2d(image, 3, 1, 1) / image.mean().abs().add(1)

    scans = [mri, rk.simulate_mri(head**3, mri.mask, 0.005)]
    together = rk.reconstruct(scans, "mwcnn", denoiser=Normalising(), iterations=4)
    alone = rk.reconstruct(scans[1], "mwcnn", denoiser=Normalising(), iterations=4)
    np.testing.assert_allclose(together[1].image, alone.image, atol=1e-4)


@pytest.mark.parametrize("cols", [64, 50])
def test_a_denoiser_with_a_mask_of_its_own_is_never_flipped(head, cols):
    body = np.zeros((64, cols))
    body[8:30, 20:45] = 1
    scan = rk.simulate_mri(head[:, :cols] * body, rk.radial_mask(body.shape, lines=20))
    result = rk.reconstruct(scan, "mwcnn", denoiser=lambda u, s: body * rk.denoise(u, s, "tv"))
    assert rk.psnr(result.image, head[:, :cols] * body) > 35


def test_without_augmentation_the_denoiser_sees_the_iterate_itself(mri):
    seen = []
    options = {"denoiser": lambda u, s: seen.append(u) or u, "iterations": 1, "peak": 1}
    rk.reconstruct(mri, "mwcnn", augment=False, **options)
    assert len(seen) == 1 and mri.cost(seen[0]) < mri.cost(mri.initial()) + 1e-3


@pytest.mark.parametrize(
    ("options", "error", "cause"),
    [
        ({"method": "magic"}, ValueError, "Unknown method 'magic'.*pam"),
        ({"method": "em"}, ValueError, "not for MRIScan.*zero-filled"),
        ({"method": "pam", "lamda": 1}, TypeError, "no option 'lamda'"),
        ({"method": "ddtf", "denoiser": "mwcnn"}, TypeError, "no option 'denoiser'"),
        ({"method": "bm3d", "plain": True}, TypeError, "no option 'plain'"),
        ({"method": "tv", "weight": 0}, ValueError, "weight"),
        ({"iterations": 3}, TypeError, "no option 'iterations'"),
        ({"method": "pam", "iterations": 0}, ValueError, "iterations"),
        ({"method": "pam", "mu": float("nan")}, ValueError, "mu"),
        ({"method": "pam", "mu": 0, "xi": 0}, ValueError, "no prior"),
        ({"method": "pam", "momentum": 1}, ValueError, "momentum"),
        ({"method": "pam", "frame": "db4"}, ValueError, "Unknown frame"),
        ({"method": "pam", "denoiser": "nope"}, ValueError, "Unknown denoiser"),
        ({"method": "pam", "denoiser": lambda u, s: u[1:]}, ValueError, "keep the shape"),
        ({"method": "pam", "denoiser": lambda u, s: u * np.nan}, ValueError, "denoiser's.*NaN"),
        ({"method": "pam", "start": np.ones((3, 3))}, ValueError, "shape"),
        ({"device": "tpu"}, ValueError, "not available"),
    ],
)
def test_bad_options_name_the_cause(mri, options, error, cause):
    with pytest.raises(error, match=cause):
        rk.reconstruct(mri, **options)


def test_an_array_is_not_a_scan(head):
    with pytest.raises(TypeError, match="MRIScan"):
        rk.reconstruct(head)


def test_pam_clears_the_streaks_of_a_very_sparse_scan():
    image = resized(rk.example_image("brain-t1"), (128, 128))
    scan = rk.simulate_mri(image, rk.radial_mask(image.shape, acceleration=14))
    low = rk.reconstruct(scan, "pam", first_level=50, dual=False).image
    assert rk.psnr(rk.reconstruct(scan, "pam").image, image) > rk.psnr(low, image) + 2


def test_the_first_level_follows_the_aliasing_and_not_the_acceleration(head):
    masks = [draw(head.shape, 3) for draw in (rk.cartesian_mask, rk.variable_density_mask)]
    scans = [rk.simulate_mri(head, mask) for mask in masks]
    levels = [r.settings["first_level"] for r in rk.reconstruct(scans, "mwcnn", iterations=1)]
    errors = [np.std(scan.initial() - head) for scan in scans]
    assert errors[0] > 1.4 * errors[1]
    assert levels[0] / levels[1] == pytest.approx(errors[0] / errors[1], rel=0.5)


def test_pam_is_as_good_as_admm_with_the_same_network_on_columns():
    """On one small image, either may lead by a few tenths of a decibel."""
    leads = []
    for name in ("head", "brain-t1", "brain-t2"):
        image = resized(rk.example_image(name), (64, 64))
        scan = rk.simulate_mri(image, rk.cartesian_mask(image.shape, 3), 0.005)
        ours, theirs = (rk.reconstruct(scan, m, denoiser="mwcnn") for m in ("pam", "pnp-admm"))
        leads.append(rk.psnr(ours.image, image) - rk.psnr(theirs.image, image))
    assert np.mean(leads) > -0.1, leads


def test_the_dual_variable_stays_bounded_for_a_median_filter(head, mri):
    image = rk.reconstruct(mri, "mwcnn", denoiser=lambda u, sigma: median_filter(u, 3)).image
    assert rk.psnr(image, head) > rk.psnr(mri.initial(), head) - 1


def smeared(image, sign=1):
    return sum(np.roll(image, sign * shift, axis=1) for shift in range(9)) / 9


@pytest.mark.parametrize("method", ["pam", "mwcnn", "ircnn", "ddtf", "bm3d", "pano"])
@pytest.mark.parametrize("kind", ["dense", "coils", "blur"])
def test_a_falling_level_does_not_let_the_noise_back_in(rng, head, method, kind):
    if kind == "blur":
        data = smeared(head) + rng.normal(0, 0.05, head.shape)
        scan = rk.OperatorScan(data, smeared, lambda image: smeared(image, -1), noise=0.05)
    else:
        mask = rk.variable_density_mask(head.shape, 2)
        scan = rk.simulate_mri(head, mask, 0.08, coils=4 if kind == "coils" else None)
    quality = []
    rk.reconstruct(scan, method, callback=lambda image: quality.append(rk.psnr(abs(image), head)))
    assert quality[-1] > max(quality) - 1


def test_pano_does_not_overshoot_on_a_flat_image():
    phantom = resized(rk.example_image("phantom"), (128, 128))
    scan = rk.simulate_mri(phantom, rk.radial_mask(phantom.shape, acceleration=5))
    quality = []
    rk.reconstruct(scan, "pano", callback=lambda image: quality.append(rk.psnr(image, phantom)))
    assert quality[-1] > max(quality) - 0.2  # a momentum of 0.98 loses 2 dB
