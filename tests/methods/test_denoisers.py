import numpy as np
import pytest
import torch
from scipy.ndimage import gaussian_filter
from torch import nn

import recon_kit as rk
from recon_kit.parts import load_network

MODELS = ["mwcnn", "ircnn", "bm3d", "ddtf", "dictionary", "tv"]


@pytest.fixture(scope="module")
def truth():
    return rk.example_image("head")[48:176, 48:176]


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize(("level", "gain"), [(2, 0.5), (25, 6), (50, 8)])
def test_noise_is_removed_at_every_level(rng, truth, model, level, gain):
    noisy = truth + rng.normal(0, level / 255, truth.shape)
    assert rk.psnr(rk.denoise(noisy, level / 255, model), truth) > 20 * np.log10(255 / level) + gain


@pytest.mark.parametrize("model", MODELS)
def test_sigma_is_in_the_images_units_and_can_be_estimated(rng, truth, model):
    noisy = truth + rng.normal(0, 0.1, truth.shape)
    known = rk.psnr(rk.denoise(noisy, 0.1, model), truth)
    assert rk.psnr(rk.denoise(2000 * noisy, 200, model) / 2000, truth) == pytest.approx(
        known, abs=0.02
    )
    assert rk.psnr(rk.denoise(1e-6 * noisy, model=model) / 1e-6, truth) == pytest.approx(
        known, abs=0.7
    )


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("shape", [(1, 1), (7, 9), (181, 217)])
@pytest.mark.parametrize("phase", [1, 1j])
def test_shape_and_kind_are_kept(rng, model, shape, phase):
    result = rk.denoise(rng.random(shape) * phase, 0.1, model)
    assert result.shape == shape and np.iscomplexobj(result) == (phase == 1j)


@pytest.mark.parametrize("sigma", [0, 1e-5])
def test_no_noise_means_no_change(truth, sigma):
    np.testing.assert_allclose(rk.denoise(truth, sigma), truth, atol=1e-4)


def test_float32_and_mixed_precision_agree(rng, truth, monkeypatch):
    noisy = truth + rng.normal(0, 0.1, truth.shape)
    default = rk.denoise(noisy, 0.1)
    monkeypatch.setenv("RECON_KIT_FLOAT32", "1")
    assert rk.psnr(rk.denoise(noisy, 0.1), default.clip(0, 1)) > 50


def test_dncnn3_leaves_a_black_background_black(public_data, head):
    assert abs(rk.denoise(head, 0.01, "dncnn3")[head < 0.005].mean()) < 0.005


class Halving(nn.Module):
    """Like a U-Net, it needs sides that divide by 16. It returns its input."""

    def forward(self, image, sigma):
        return image + 0 * nn.functional.interpolate(image[..., ::16, ::16], scale_factor=16)


class WithLevelMap(nn.Module):
    def forward(self, image, sigma):
        return torch.cat([image, sigma.expand_as(image)], 1)[:, :1]


class WithFloat(nn.Module):
    def forward(self, image, sigma: float):
        return image + 0 * sigma


def blind():
    """In evaluation mode it returns its input, and it takes no sigma."""
    return nn.Sequential(nn.BatchNorm2d(1, eps=1e-9), nn.Dropout(), nn.Dropout().eval())


@pytest.mark.filterwarnings("ignore:.*torch.jit")
@pytest.mark.parametrize(
    "make",
    [
        *(Halving, WithLevelMap, blind, lambda: blind().double()),
        *(lambda m=m: torch.jit.script(m()) for m in (blind, WithLevelMap, WithFloat)),
    ],
)
def test_a_users_module_works_as_it_is_and_is_left_unchanged(head, make):
    module, image = make(), head[:61, :37] * np.exp(0.5j)
    modes = [part.training for part in module.modules()]
    state = {name: value.clone() for name, value in module.state_dict().items()}
    scan = rk.simulate_mri(image, rk.radial_mask(image.shape, lines=20), 0.01)
    found, expected = (
        rk.reconstruct(scan, "mwcnn", denoiser=each, iterations=3).image
        for each in (module, lambda image, sigma: image)
    )
    np.testing.assert_allclose(found, expected, atol=1e-4)
    assert modes == [part.training for part in module.modules()]
    torch.testing.assert_close(dict(module.state_dict()), state, atol=0, rtol=0)


def test_our_network_may_be_cast_to_another_type(head):
    network = load_network("ircnn").double()
    assert np.array_equal(rk.denoise(head, 0.1, network), rk.denoise(head, 0.1, "ircnn"))
    assert network.tail.weight.dtype == torch.float64


def residual(image, sigma):
    return image - gaussian_filter(image, 1)


def in_bytes(image, sigma):
    return (255 * image).clip(0, 255).astype(np.uint8)


def without_sigma(image):
    return image


@pytest.mark.parametrize("kind", ["mri", "pet"])
@pytest.mark.parametrize(
    ("denoiser", "cause"),
    [
        (residual, "denoiser residual .* not the noise"),
        (in_bytes, "denoiser in_bytes .* 255"),
        (without_sigma, "denoiser without_sigma failed"),
        (nn.Conv2d(3, 3, 1), "denoiser Conv2d failed.*3 channels"),
        (nn.Conv2d(1, 1, 3), "denoiser Conv2d .*keep the shape"),
    ],
)
def test_a_denoiser_that_is_at_fault_is_named(head, kind, denoiser, cause):
    mask = rk.radial_mask(head.shape, lines=20)
    scan = rk.simulate_pet(head) if kind == "pet" else rk.simulate_mri(head + 0j, mask, 0.01)
    with pytest.raises(ValueError, match=cause):
        rk.reconstruct(scan, denoiser=denoiser)


@pytest.mark.parametrize("sigma", [0.01, 1])
def test_a_denoiser_may_remove_all_of_an_image_that_is_only_noise(rng, sigma):
    assert not rk.denoise(rng.normal(size=(32, 32)), sigma, lambda image, _: 0 * image).any()
