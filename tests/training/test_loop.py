import itertools
import socket
import subprocess
import sys
import time
from dataclasses import replace

import numpy as np
import pytest
import torch

import recon_kit as rk
from recon_kit.cli import main
from recon_kit.devices import choose_device
from recon_kit.networks.mwcnn import CompactMWCNN, PaperMWCNN, StepNetwork
from recon_kit.networks.pretrained import read_tensors, shipped_file, shipped_network
from recon_kit.training import recipes, running
from recon_kit.training.denoising import denoising_loss
from recon_kit.training.images import own_files, own_pools
from recon_kit.training.loop import train
from recon_kit.training.step import orthogonalise

CPU = torch.device("cpu")
MADE_BY_PRESET = ["mwcnn", "mwcnn-large", "ircnn", "mri", "auto-mri", "auto-pet"]


def small_network():
    torch.manual_seed(0)
    return CompactMWCNN((8, 8, 8), (1, 1, 1))


def test_training_teaches_the_network_to_denoise(head, rng):
    network, noisy = small_network(), head.T + rng.normal(0, 0.1, head.shape)
    train(network, denoising_loss([(1, [head])], 4, 32, choose_device()), steps=120, progress=False)
    assert rk.psnr(rk.denoise(noisy, 0.1, network), head.T) > rk.psnr(noisy, head.T) + 1


def test_the_last_weights_are_averaged():
    network, seen = torch.nn.Linear(1, 1), []

    def loss(network, rng, device):
        seen.append(network.weight.item())
        return (network.weight - 100).square().sum()

    options = {"steps": 10, "adam_rate": 1, "progress": False, "device": "cpu"}
    start = {name: value.clone() for name, value in network.state_dict().items()}
    train(network, loss, **options)
    last_five = [*seen[6:], network.weight.item()]
    network.load_state_dict(start)
    train(network, loss, averaged=0.5, **options)
    assert network.weight.item() == pytest.approx(np.mean(last_five), abs=1e-6)


@pytest.mark.parametrize("averaged", [0, 0.7])
def test_an_interrupted_run_ends_exactly_where_an_unbroken_one_does(tmp_path, head, averaged):
    loss, calls = denoising_loss([(1, [head])], 2, 16, CPU), iter(range(5))

    def failing(*arguments):
        next(calls)
        return loss(*arguments)

    options = {"steps": 9, "progress": False, "checkpoint_seconds": 0, "device": "cpu"}
    options["averaged"] = averaged
    unbroken, resumed = small_network(), CompactMWCNN((8, 8, 8), (1, 1, 1))
    expected = train(unbroken, loss, **options)
    with pytest.raises(StopIteration):
        train(small_network(), failing, checkpoint=tmp_path / "run", **options)
    assert train(resumed, loss, checkpoint=tmp_path / "run", **options) == expected
    torch.testing.assert_close(resumed.state_dict(), unbroken.state_dict(), rtol=0, atol=0)


def test_the_command_resumes_after_a_kill(tmp_path, folder, capsys):
    arguments = ["train", "mwcnn", "--data", str(folder), "--out", str(tmp_path), "--patch", "16"]
    eager = "import sys, recon_kit.cli as c, recon_kit.training.loop as l;"
    eager += "l.Training.fit.__wrapped__.__defaults__ = (1, 0, True); c.main(sys.argv[1:])"
    checkpoint = tmp_path / "mwcnn.checkpoint"
    with subprocess.Popen([sys.executable, "-c", eager, *arguments, "--minutes", "3"]) as process:
        while process.poll() is None and not checkpoint.exists():
            time.sleep(0.1)
        process.kill()
    before = read_tensors(checkpoint)[0]["losses"]
    assert main([*arguments, "--steps", str(len(before) + 2)]) == 0
    after = read_tensors(checkpoint)[0]["losses"]
    assert "Resuming" in capsys.readouterr().out and torch.equal(after[:-2], before)
    assert rk.denoise(np.ones((8, 8)), 0.1, tmp_path / "mwcnn.safetensors").shape == (8, 8)


def test_pam_loads_a_trained_bank_of_25(tmp_path, folder, head, monkeypatch):
    narrow = replace(recipes.RECIPES["mwcnn-bank"], network=lambda: PaperMWCNN((2, 2, 2)))
    monkeypatch.setitem(recipes.RECIPES, "mwcnn-bank", narrow)
    bank = running.train_model(
        "mwcnn-bank",
        recipes.RECIPES["mwcnn-bank"],
        tmp_path,
        data=folder,
        steps=1,
        batch=2,
        patch=16,
    )
    levels = [
        read_tensors(file)[1]["notes"]["level"] for file in sorted(bank.glob("*.safetensors"))
    ]
    assert levels == list(range(2, 51, 2))
    scan = rk.simulate_mri(head, rk.radial_mask(head.shape, lines=20))
    ours, theirs = (rk.reconstruct(scan, "pam", denoiser=d, iterations=2) for d in ("mwcnn", bank))
    assert not np.allclose(ours.image, theirs.image, atol=1e-3)


@pytest.mark.parametrize("kind", ["mri", "pet"])
def test_training_through_the_solver_reaches_every_weight(tmp_path, folder, head, kind):
    path = running.train_model(
        f"auto-{kind}",
        recipes.RECIPES[f"auto-{kind}"],
        tmp_path,
        data=folder,
        steps=5,
        batch=1,
        patch=32,
    )
    torch.manual_seed(0)
    untrained = recipes.RECIPES[f"auto-{kind}"].network().state_dict()
    assert not any(torch.equal(v, untrained[k]) for k, v in read_tensors(path)[0].items())
    scans = [rk.simulate_mri(head, head >= 0), rk.simulate_pet(head)]
    right, wrong = scans if kind == "mri" else scans[::-1]
    assert rk.psnr(rk.reconstruct(right, weights=path).image, head) > 15
    with pytest.raises(ValueError, match="recon-kit train"):
        rk.reconstruct(wrong, weights=path)


def test_the_mri_preset_makes_weights_for_one_coil_and_for_many(tmp_path, folder, head):
    options = {"data": folder, "steps": 1, "batch": 1, "patch": 16}
    path = running.train_model("mri", recipes.RECIPES["mri"], tmp_path, **options)
    mask = rk.cartesian_mask(head.shape, 3)
    for image, coils in itertools.product((head, head * 1j), (None, 4)):
        scan = rk.simulate_mri(image, mask, 0.01, coils=coils)
        result = rk.reconstruct(scan, weights=path)
        assert (
            result.settings["solver"] == "unrolled" and np.iscomplexobj(result.image) != scan.real
        )
        assert rk.psnr(abs(result.image), head) > rk.psnr(abs(scan.initial()), head)


@pytest.mark.parametrize("shape", [(16, 40), (40, 16)])
def test_muon_keeps_the_singular_vectors_and_levels_the_values(rng, shape):
    matrix = torch.tensor(rng.normal(size=shape)).float()
    left, _, right = torch.linalg.svd(matrix, full_matrices=False)
    torch.testing.assert_close(
        left.T @ orthogonalise(matrix[None])[0] @ right.T, torch.eye(16), atol=0.35, rtol=0
    )


def test_a_folder_without_images_is_one_clear_message(tmp_path, capsys):
    assert main(["train", "mwcnn", "--data", str(tmp_path)]) == 1
    assert "no readable" in capsys.readouterr().err


def test_two_processes_under_torchrun_equal_one_with_both_batches(tmp_path, folder, monkeypatch):
    monkeypatch.setenv("RECON_KIT_FLOAT32", "1")
    if sys.platform == "linux":
        monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo")
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = str(free.getsockname()[1])
    launch = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node", "2"]
    launch += ["--master-addr", "127.0.0.1", "--master-port", port, "-m", "recon_kit.cli"]
    options = ["--data", folder, "--out", tmp_path, "--patch", "16", "--device", "cpu"]
    for _ in range(2):  # the second run finds the first one's checkpoint
        done = subprocess.run(
            [*launch, "train", "ircnn", *options, "--steps", "3"],
            check=True,
            stdout=subprocess.PIPE,
            text=True,
        )
        assert done.stdout.count("Saved") == 1

    recipe, step = recipes.RECIPES["ircnn"], itertools.count()
    one = denoising_loss(own_pools(own_files(folder))[0], 8, 16, CPU)

    def both(network, _rng, device):
        k = next(step)
        return sum(one(network, np.random.default_rng([0, k, n]), device) for n in (0, 1)) / 2

    torch.manual_seed(0)
    network, rates = (
        recipe.network(),
        {"adam_rate": recipe.adam_rate, "muon_rate": recipe.muon_rate},
    )
    train(network, both, steps=3, **rates, progress=False, device="cpu")
    found = read_tensors(tmp_path / "ircnn.safetensors")[0]
    torch.testing.assert_close(found, dict(network.state_dict()), atol=2e-6, rtol=0)


@pytest.mark.parametrize("model", [*MADE_BY_PRESET, "one-coil", "pet-denoiser"])
def test_a_preset_builds_the_network_that_is_shipped(model):
    shipped = shipped_network(model, torch.device("cpu"))
    assert recipes.RECIPES[model].network().config == shipped.config


@pytest.mark.parametrize("model", MADE_BY_PRESET)
def test_a_preset_trains_for_as_long_as_the_shipped_network_was_trained(model):
    recipe, notes = recipes.RECIPES[model], read_tensors(shipped_file(model))[1]["notes"]
    budgets = (recipe.steps, recipe.for_small_runs.get("steps"))
    assert pytest.approx(notes["steps"], rel=0.01) in budgets


@pytest.mark.parametrize(
    ("model", "first_release"),
    [("mwcnn", CompactMWCNN), ("auto-pet", lambda: StepNetwork(4, 1, 2, 5))],
)
def test_a_checkpoint_of_the_first_release_resumes(tmp_path, folder, model, first_release):
    recipe, checkpoint = recipes.RECIPES[model], tmp_path / f"{model}.checkpoint"
    loss = recipe.loss(own_pools(own_files(folder))[0], 1, 16, choose_device())
    before = train(first_release(), loss, steps=1, checkpoint=checkpoint, progress=False)
    path = running.train_model(
        model, recipes.RECIPES[model], tmp_path, data=folder, steps=2, batch=1, patch=16
    )
    assert read_tensors(checkpoint)[0]["losses"].tolist()[:-1] == before
    assert read_tensors(path)[1]["config"] == first_release().config


def test_patches_that_would_be_largely_padding_are_refused(tmp_path, folder, capsys):
    flags = ["--data", str(folder), "--out", str(tmp_path), "--patch", "240"]
    assert main(["train", "mwcnn-paper", *flags]) == 1
    assert "would be padding" in capsys.readouterr().err


def test_the_full_size_recipe_has_the_papers_pixels_in_patches_that_fit():
    (stage,) = recipes.RECIPES["mwcnn-paper"].stages
    assert stage.batch * stage.side**2 == pytest.approx(24 * 240**2, rel=0.01)
    assert 8 * (180 - stage.side + 1) ** 2 > 20_000  # distinct patches in one photograph
