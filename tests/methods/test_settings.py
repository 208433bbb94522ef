"""A result says what ran, and an option that would have no effect is refused."""

import numpy as np
import pytest

import recon_kit as rk
from recon_kit.cli import main
from recon_kit.physics.reconstructed import CorrelatedImage


@pytest.fixture(scope="module")
def scans(head):
    small = head[::2, ::2]
    mask = rk.cartesian_mask(small.shape, 2, centre=0.3)
    return {
        "one coil": rk.simulate_mri(50 * small, mask, 1.0),
        "coils": rk.MRIScan(rk.simulate_mri(small + 0j, mask, 0.01, coils=14).data),
        "pet": rk.simulate_pet(small),
        "rician": rk.RicianScan(small, 0.05),
    }


@pytest.mark.parametrize(
    ("kind", "method", "options", "solver", "network"),
    [
        ("one coil", "auto", {"denoiser": "tv"}, "pam", "tv"),
        ("one coil", "unrolled", {}, "unrolled", "auto-mri"),
        ("coils", "unrolled", {}, "unrolled", "mri"),
        ("one coil", "ddtf", {"iterations": 1}, "pam", None),
        ("one coil", "pnp-admm", {"iterations": 1}, "pnp-admm", "dncnn"),
        ("pet", "auto", {}, "plug-and-play", "pet-denoiser"),
        ("pet", "osem", {}, "osem", None),
    ],
)
def test_the_solver_and_the_network_are_named(scans, kind, method, options, solver, network):
    settings = rk.reconstruct(scans[kind], method, **options).settings
    assert (settings["solver"], settings["network"]) == (solver, network)


def test_unrolled_says_when_pam_runs_in_its_place(scans):
    with pytest.warns(UserWarning, match="pam ran instead"):
        settings = rk.reconstruct(scans["rician"], "unrolled").settings
    assert (settings["solver"], settings["network"]) == ("pam", "mwcnn")


def test_the_noise_is_in_the_images_units_and_the_levels_are_the_historys(scans):
    result = rk.reconstruct(scans["one coil"], "mwcnn", first_level=40, level=10, iterations=6)
    assert result.settings["noise"] == pytest.approx(1, rel=0.15)
    assert result.settings["levels"] == pytest.approx((40, 10))


def test_the_virtual_coils_and_the_sets_of_maps_are_recorded(scans):
    settings = rk.reconstruct(scans["coils"], "zero-filled").settings
    assert (settings["virtual_coils"], settings["map_sets"]) == (8, 1)


@pytest.mark.parametrize(
    ("kind", "method", "options"),
    [
        ("pet", "auto", {"views": 4}),
        ("coils", "auto", {"views": 4}),
        ("rician", "unrolled", {"views": 4}),
        ("one coil", "auto", {"augment": False}),
        ("one coil", "pam", {"subsets": 4}),
        ("one coil", "auto", {"noise": 0.1}),
        ("one coil", "auto", {"solver": "pam"}),
    ],
)
def test_an_option_without_an_effect_is_refused(scans, kind, method, options):
    with pytest.raises(TypeError, match=next(iter(options))):
        rk.reconstruct(scans[kind], method, **options)


@pytest.mark.parametrize("kind", ["pet", "one coil", "rician"])
def test_without_augmentation_a_denoiser_sees_the_image_upright(scans, kind):
    seen = []

    def denoiser(image, sigma):
        seen.append(image)
        return image

    rk.reconstruct(scans[kind], denoiser=denoiser, augment=False)
    assert min(np.corrcoef(seen[0].ravel(), each.ravel())[0, 1] for each in seen) > 0.9


def test_a_callback_sees_a_reconstructed_image_in_its_own_units(head):
    seen, scan = [], CorrelatedImage(head**3)
    rk.reconstruct(scan, denoiser=lambda image, _: image, augment=False, callback=seen.append)
    np.testing.assert_allclose(seen[0], head**3, atol=1e-4)


def test_jupyter_shows_the_settings_as_text(scans):
    def denoiser(image, sigma):
        return image

    denoiser.__name__ = "<b>"
    page = rk.reconstruct(scans["pet"], denoiser=denoiser)._repr_html_()
    assert "solver plug-and-play, network &lt;b&gt;, noise " in page and "<img" in page


def test_the_command_prints_them(scans, tmp_path, capsys):
    rk.save(tmp_path / "scan.npz", scans["pet"])
    assert main(["reconstruct", str(tmp_path / "scan.npz"), "-o", str(tmp_path / "u.npy")]) == 0
    printed = capsys.readouterr().out
    assert all(word in printed for word in ("plug-and-play", "pet-denoiser", "levels"))
