import numpy as np
import pytest
import torch

import recon_kit as rk
from recon_kit.parts import TorchDenoiser, load_network, save_network, shipped_network


@pytest.fixture(autouse=True)
def float32(monkeypatch):
    monkeypatch.setenv("RECON_KIT_FLOAT32", "1")


@pytest.fixture
def noisy(head, rng):
    """Two complex images whose sides are odd."""
    images = np.stack([head, head.T])[:, 16:39, 16:43] * np.exp(1j * np.linspace(0, 2, 27))
    return torch.tensor(images + rng.normal(0, 0.05, (*images.shape, 2)) @ [1, 1j])


@pytest.mark.parametrize("model", ["mwcnn", "ircnn"])
def test_every_layout_gives_what_denoise_gives(noisy, model):
    denoiser, sigmas = TorchDenoiser(model), torch.tensor([0.05, 0.1])
    for batch in (noisy.real, noisy):
        pairs = zip(batch.numpy(), sigmas.tolist(), strict=True)
        expected = torch.tensor(
            np.stack([rk.denoise(*pair, model, device="cpu") for pair in pairs])
        ).to(batch)
        layouts = [lambda x: x, lambda x: x[:, None]]
        if batch.is_complex():
            layouts.append(lambda x: torch.view_as_real(x).movedim(-1, 1).float())
        for layout in layouts:
            found = denoiser(layout(batch), sigmas)
            torch.testing.assert_close(found, layout(expected), atol=1e-5, rtol=0)
    torch.testing.assert_close(denoiser(noisy, 0), noisy, atol=1e-6, rtol=0)


@pytest.mark.parametrize("is_complex", [False, True])
def test_gradients_agree_with_finite_differences(noisy, is_complex):
    images = (noisy if is_complex else noisy.real).clone().requires_grad_()
    denoiser, sigma = TorchDenoiser(), torch.tensor(0.05, requires_grad=True)

    def loss():
        return (denoiser(images, sigma) - 0.3).abs().square().sum()

    loss().backward()
    assert all(weight.grad.abs().max() > 0 for weight in denoiser.parameters())
    for value in (images, sigma, denoiser.network.tail.weight):
        slope = value.grad.norm().item()
        step = 1e-3 * value.grad / slope
        with torch.no_grad():
            value += step
            above = loss().item()
            value -= 2 * step
            below = loss().item()
            value += step
        assert (above - below) / 2e-3 == pytest.approx(slope, rel=0.03)


def test_fine_tuned_weights_are_a_copy_and_can_be_saved(tmp_path, noisy):
    denoiser, images = TorchDenoiser(), noisy.real.float()
    before = denoiser(images, 0.1)
    before.square().sum().backward()
    torch.optim.SGD(denoiser.parameters(), 1e-3).step()
    save_network(denoiser.network, tmp_path / "mine.safetensors")
    after = TorchDenoiser(tmp_path / "mine.safetensors")(images, 0.1)
    assert torch.equal(after, denoiser(images, 0.1)) and not torch.allclose(after, before)
    shipped = shipped_network("mwcnn", torch.device("cpu"))
    assert torch.equal(load_network("mwcnn").tail.weight, shipped.tail.weight)
    assert torch.equal(TorchDenoiser()(images, 0.1), before)


@pytest.mark.parametrize(
    ("images", "sigma", "words"),
    [
        (torch.ones(1, 3, 8, 8), 0.1, r"shape \(1, 3, 8, 8\)"),
        (torch.ones(8, 8), 0.1, r"shape \(8, 8\)"),
        (torch.ones(1, 8, 8, dtype=torch.uint8), 0.1, "uint8"),
        (torch.ones(3, 8, 8), torch.ones(2), "one for each image"),
        (torch.ones(1, 8, 8), -0.1, "at least 0"),
        (torch.ones(1, 8, 8), np.nan, "at least 0"),
    ],
)
def test_a_bad_batch_is_explained(images, sigma, words):
    with pytest.raises(ValueError, match=words):
        TorchDenoiser("ircnn")(images, sigma)


@pytest.mark.parametrize(("model", "words"), [("one-coil", "no denoiser"), ("mwcn", "mwcnn")])
def test_a_bad_model_is_explained(model, words):
    with pytest.raises(ValueError, match=words):
        TorchDenoiser(model)


@pytest.mark.parametrize("model", ["mwcnn", "ircnn"])
@pytest.mark.parametrize("dtype", [torch.float64, torch.float16, torch.bfloat16])
def test_it_trains_in_any_type_and_under_autocast(noisy, model, dtype):
    images = torch.view_as_real(noisy).movedim(-1, 1).float()
    expected, denoiser = TorchDenoiser(model)(images, 0.05), TorchDenoiser(model).to(dtype)
    with torch.autocast("cpu"):
        found = denoiser(images.to(dtype), 0.05)
    found.sum().backward()
    assert found.dtype == dtype and denoiser.network.tail.weight.grad.abs().max() > 0
    torch.testing.assert_close(found.float(), expected, atol=0.01, rtol=0)
