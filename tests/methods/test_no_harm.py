"""``auto`` is never worse than the textbook method, on random scans from the whole range."""

import numpy as np
import pytest

import recon_kit as rk
from benchmarks import no_harm
from recon_kit.data.public import resized

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
IMAGES = no_harm.built_in_images()
WORST = {
    no_harm.fully_sampled: -0.5,
    no_harm.undersampled: 0,
    no_harm.without_a_noise_scan: -1,
    no_harm.magnitude_image: -0.5,
    no_harm.pet: 0,
    no_harm.with_a_guide: -0.1,
    no_harm.with_neighbours: -0.5,
    no_harm.ring: 0.7,
}


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("check", WORST, ids=lambda check: check.__name__)
def test_auto_does_no_harm(check, seed):
    value, scan = check(IMAGES, np.random.default_rng(seed))
    assert value >= WORST[check], scan


def test_every_check_of_the_benchmark_is_tested():
    assert set(WORST) == set(no_harm.CHECKS.values())


@pytest.mark.parametrize("coils", [2, 8, 32])
def test_quiet_coils_with_known_maps_are_no_worse_than_their_combination(head, coils):
    scan = rk.simulate_mri(head + 0j, np.ones(head.shape), 1e-5, coils=coils)
    found, plain = (no_harm.decibels(u, head) for u in (rk.reconstruct(scan).image, scan.initial()))
    assert found > plain - 0.5


@pytest.mark.parametrize("sigma", [0.002, 0.02, 0.2])
@pytest.mark.parametrize("acceleration", [1, 3])
def test_the_noise_of_one_complex_coil_is_measured(sigma, acceleration):
    image = resized(rk.example_image("head"), (128, 128))
    image = image * np.exp(2j * np.linspace(-1, 1, 128) ** 2)
    scan = rk.simulate_mri(image, rk.cartesian_mask(image.shape, acceleration), sigma)
    is_hidden = acceleration > 1 and sigma < 0.01  # Then aliasing leaves only an upper bound.
    assert 0.8 < scan.noise_level().item() / sigma < (2.5 if is_hidden else 1.2)


@pytest.mark.parametrize(("shape", "roughness"), [((30, 48), 0), ((48, 48), 7)])
def test_a_narrow_image_or_a_random_phase_is_not_taken_for_noise(rng, shape, roughness):
    truth = resized(rk.example_image("phantom"), shape) + 0.2
    image = truth * np.exp(1j * rng.uniform(0.5, 0.5 + roughness, shape))
    scan = rk.simulate_mri(image, np.ones(shape), 0.002)
    found, plain = (
        no_harm.decibels(u, truth) for u in (rk.reconstruct(scan).image, scan.initial())
    )
    assert found > plain - 0.5


def test_two_coils_are_no_worse_than_zero_filling_where_the_body_leaves_the_image():
    body = rk.example_image("brain-t1")[64:192, 64:192] + 0.05
    kspace = rk.simulate_mri(body + 0j, np.ones(body.shape), 0.003, coils=2).data[:, 32:96, 32:96]
    mask, truth = rk.cartesian_mask((64, 64), 3, centre=0.15), no_harm._sum_of_squares(kspace)
    found, plain = (
        rk.reconstruct(rk.MRIScan(kspace, mask)).image,
        no_harm._sum_of_squares(mask * kspace),
    )
    assert no_harm.decibels(found, truth) > no_harm.decibels(plain, truth)
