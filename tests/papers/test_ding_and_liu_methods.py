import numpy as np
import pytest

import recon_kit as rk
from recon_kit.networks.pretrained import shipped_file
from recon_kit.papers.ding2020 import ding_scan

NAMES = ["admm", "pnp-admm", "unet", "admm-net", "scae", "snlae", "gan", "scae-unsplit"]
NAMES += ["split-identity"]
SHORT = {"pnp-admm": {"iterations": 12}}


def run(scan, name):
    return rk.reconstruct(scan, name, **SHORT.get(name, {}))


@pytest.mark.parametrize("name", NAMES)
def test_each_improves_a_scan_in_any_units_with_or_without_phase(head, name):
    truth, mask = head[:61, :50], rk.radial_mask((61, 50), 24)
    if name == "unet":  # it knows one kind of scan
        truth, mask = rk.example_image("head")[1:, 6:], rk.cartesian_mask((255, 250), 4)
    for image in (truth, truth * np.exp(1j + np.linspace(0, 1j, truth.shape[1]))):
        scan = rk.simulate_mri(image, mask, 0.002)
        result = run(scan, name).image
        assert rk.psnr(result, image) > rk.psnr(scan.initial(), image)
    larger = run(rk.MRIScan(1e4 * scan.data, mask), name).image
    assert rk.psnr(larger / 1e4, result) > 40


@pytest.mark.parametrize("name", NAMES)
def test_a_batch_equals_its_scans_and_a_blank_stays_blank(head, name):
    mask = rk.radial_mask((32, 32), 12)
    scans = [rk.simulate_mri(head[::2, ::2], mask, 0.02), rk.simulate_mri(np.zeros((32, 32)), mask)]
    first, blank = run(scans, name)
    assert rk.psnr(first.image, run(scans[0], name).image.clip(0, 1)) > 45
    assert not blank.image.any()


@pytest.mark.parametrize("name", [name for name in NAMES if name != "pnp-admm"])
def test_coils_are_refused_with_the_cause(head, name):
    with pytest.raises(ValueError, match=r"one coil on a Cartesian grid.*auto"):
        rk.reconstruct(rk.simulate_mri(head, np.ones(head.shape), coils=2), name)


def test_wavelet_admm_stops_by_its_rules_inside_the_ball(head):
    history = rk.reconstruct(ding_scan(head), "admm").history
    last, steps = history.iloc[-1], history["sparsity"].pct_change().abs()
    assert last["converged"] and history["converged"].sum() == 1 and last["misfit"] <= 1.001
    assert min(last["change"], steps.iloc[-1]) <= 1.01e-4
    settled = rk.reconstruct(ding_scan(head), "admm", tolerance=1).history
    assert settled["misfit"].iloc[-1] <= 1.001 < settled["misfit"].iloc[:-1].min()


def test_a_last_pass_is_one_more_denoising(head):
    scan, options = ding_scan(head), {"denoiser": "tv", "iterations": 5}
    before = rk.reconstruct(scan, "pnp-admm", **options).image
    after = rk.reconstruct(scan, "pnp-admm", finish=lambda image, _: image / 2, **options).image
    np.testing.assert_allclose(after, before / 2, atol=1e-6)


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("admm", {"rho": 0}, "rho"),
        ("pnp-admm", {"level": -1}, "level"),
        ("pnp-admm", {"denoiser": shipped_file("unet")}, "holds no denoiser"),
        ("scae", {"dual": "z"}, "dual must be"),
        ("snlae", {"weights": shipped_file("scae")}, "recon-kit train snlae"),
        ("unet", {"weights": shipped_file("mwcnn")}, "recon-kit train unet"),
    ],
)
def test_a_bad_option_is_named(head, name, options, message):
    with pytest.raises(ValueError, match=message):
        rk.reconstruct(ding_scan(head), name, **options)


def test_the_stretched_unet_finds_the_black_level_and_the_scale_again():
    truth = rk.example_image("head")
    scan = ding_scan(truth)
    stretched = (scan.initial() - scan.initial().min()) / np.ptp(scan.initial())
    found = rk.reconstruct(scan, "unet-stretched", peak=1).image
    assert rk.psnr(found, truth) > rk.psnr(stretched, truth) + 3
