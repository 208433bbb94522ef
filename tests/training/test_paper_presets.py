from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import torch

import recon_kit as rk
from recon_kit.cli import main
from recon_kit.commands.train import RECIPES
from recon_kit.networks.pretrained import read_tensors, shipped_network, training_notes
from recon_kit.papers.liu2018 import training as split
from recon_kit.papers.liu2018.networks import GAN
from recon_kit.training import running

VARIANTS = {"admm-net-blind": "admm-net", "scae-eq10": "scae"}
MODELS = ["dncnn", "unet", "unet-stretched", "admm-net", "scae", "snlae", "gan", "scae-unsplit"]


@pytest.mark.parametrize("model", [*MODELS, *VARIANTS])
def test_the_command_trains_weights_that_the_method_uses(tmp_path, folder, head, model):
    flags = ["--data", str(folder), "--out", str(tmp_path), "--steps", "3"]
    assert main(["train", model, *flags, "--batch", "2", "--patch", "32"]) == 0
    method, option = ("pnp-admm", "denoiser") if model == "dncnn" else (model, "weights")
    method = VARIANTS.get(method, method)
    scan = rk.simulate_mri(head[::2, ::2], rk.radial_mask((32, 32), 12), 0.01)
    own = rk.reconstruct(scan, method, **{option: tmp_path / f"{model}.safetensors"}).image
    assert np.abs(own - rk.reconstruct(scan, method).image).max() > 1e-3
    assert RECIPES[model].network().config == shipped_network(model, torch.device("cpu")).config


def test_split_training_resumes_exactly_and_moves_its_inputs(tmp_path, folder, monkeypatch):
    options = {"data": folder, "steps": 12, "batch": 2, "patch": 24, "device": "cpu"}
    unbroken, description = read_tensors(
        running.train_model("scae", RECIPES["scae"], tmp_path / "a", **options)
    )
    inputs = [row["input PSNR"] for row in description["notes"]["curve"]]
    assert len(inputs) == 6 and len(set(inputs)) == 6

    real, calls = split.consensus, iter(range(2))

    def failing(*arguments):
        next(calls)
        return real(*arguments)

    with monkeypatch.context() as patch, pytest.raises(StopIteration):
        patch.setattr(split, "consensus", failing)
        running.train_model("scae", RECIPES["scae"], tmp_path / "b", **options)
    resumed = read_tensors(running.train_model("scae", RECIPES["scae"], tmp_path / "b", **options))[
        0
    ]
    torch.testing.assert_close(resumed, unbroken, rtol=0, atol=0)


def test_eq10_fits_only_the_latest_inputs_and_a_small_rho_leaks_the_truth(
    tmp_path, folder, monkeypatch
):
    counts, real = [], split.refining_loss
    monkeypatch.setattr(split, "refining_loss", lambda *a: counts.append(len(a[0])) or real(*a))
    gains = []
    for rho in (1, 1000):
        procedure = partial(split.split_training, loops=1, eq10_rho=rho)
        recipe = replace(RECIPES["scae-eq10"], procedure=procedure)
        path = running.train_model(
            "scae-eq10", recipe, tmp_path / str(rho), data=folder, steps=2, batch=2, patch=24
        )
        before, after = read_tensors(path)[1]["notes"]["curve"]
        gains.append(after["input PSNR"] - before["input PSNR"])
    assert counts == 4 * [split.CHUNK] and gains[0] > 5 and abs(gains[1]) < 1


def test_a_finished_run_goes_on_with_a_larger_budget(tmp_path, folder):
    for steps in (20, 24):
        path = running.train_model(
            "dncnn", RECIPES["dncnn"], tmp_path, data=folder, steps=steps, batch=1, patch=16
        )
    curve = read_tensors(path)[1]["notes"]["curve"]
    assert [row["step"] for row in curve] == [*range(25)]


def test_the_critic_and_the_generator_pull_opposite_ways():
    torch.manual_seed(0)
    critic, made = GAN().critic, torch.randn(2, 1, 32, 32, requires_grad=True)
    true = torch.randn(2, 1, 32, 32)
    split._adversarial_loss(critic, made, true).backward()
    with torch.no_grad():
        assert critic(made - 10 * made.grad).mean() > critic(made).mean()
        gap = (critic(true) - critic(made)).mean()
        for weight in critic.parameters():
            weight -= 1e-3 * weight.grad
        assert (critic(true) - critic(made)).mean() > gap


@pytest.mark.parametrize("name", ["scae", "scae-eq10", "snlae", "gan"])
def test_the_shipped_split_training_improved_its_inputs_and_outputs(name):
    curve = training_notes(name)["curve"]
    assert curve[-1]["input PSNR"] > curve[0]["input PSNR"]
    assert curve[-1]["output PSNR"] > curve[0]["output PSNR"] + 0.3
    images, truth = split.watched_images(curve)
    assert rk.psnr(images[-1], truth) > rk.psnr(images[0], truth)
