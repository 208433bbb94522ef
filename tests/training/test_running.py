"""``recon-kit train`` on a user's images: fine-tuning, the curve, and what it refuses."""

import shutil
from dataclasses import replace
from pathlib import Path

import nibabel
import numpy as np
import pandas as pd
import pytest
import torch
from PIL import Image
from scipy import io

import recon_kit as rk
from recon_kit.cli import main
from recon_kit.networks.pretrained import read_tensors, write_tensors
from recon_kit.parts import load_network, practice_images
from recon_kit.training import images, running
from recon_kit.training.recipes import RECIPES


@pytest.fixture(autouse=True)
def in_a_folder_with_images(tmp_path, monkeypatch, head):
    monkeypatch.chdir(tmp_path)
    for name, image in {"heads": head, "others": head.T}.items():
        (tmp_path / name).mkdir()
        np.save(tmp_path / name / "a.npy", image)


def train(*flags, model="ircnn"):
    return main(["train", model, "--data=heads", "--steps=2", "--batch=1", "--patch=16", *flags])


def kspace_of(image):
    return np.fft.fftshift(np.fft.fft2(np.fft.ifftshift(image)))


@pytest.mark.parametrize(
    ("flag", "words"),
    [
        ("--data=others", "training data"),
        ("--seed=1", "seed"),
        ("--init=ircnn", "different --init"),
    ],
)
def test_another_run_in_the_same_folder_is_refused_and_nothing_is_lost(
    tmp_path, capsys, flag, words
):
    assert train() == 0
    files = {path: path.read_bytes() for path in tmp_path.glob("runs/*")}
    assert train(flag, "--steps=3") == 1 and words in capsys.readouterr().err
    assert files == {path: path.read_bytes() for path in tmp_path.glob("runs/*")}


def test_a_run_resumes_on_moved_data_and_says_when_nothing_is_left_to_do(capsys):
    assert train("--out=heads/runs") == 0  # Its own plot must not become a training image.
    shutil.move("heads", "moved")
    assert train("--data=moved", "--out=moved/runs", "--steps=3") == 0
    assert "used up" not in capsys.readouterr().err
    assert train("--data=moved", "--out=moved/runs", "--steps=3") == 0
    assert "used up" in capsys.readouterr().err


@pytest.mark.parametrize(
    "form",
    [
        lambda k: k,
        lambda k: k * rk.cartesian_mask(k.shape, 4),
        lambda k: np.fft.ifftshift(k),
        lambda k: np.stack([k, 2j * k, k.T]),
        lambda k: np.stack([k.real, k.imag]),
        np.abs,
    ],
    ids=["full", "undersampled", "corner", "stack", "parts", "magnitude"],
)
def test_kspace_is_never_trained_on(tmp_path, head, form):
    (tmp_path / "raw").mkdir()
    np.save("raw/a.npy", form(kspace_of(head)))
    io.savemat("raw/b.mat", {"data": kspace_of(head)})
    with pytest.raises(ValueError, match="k-space"):
        images.own_files(tmp_path / "raw")
    np.save("raw/c.npy", head)
    with pytest.warns(UserWarning, match="(?s)Skipped 2.*k-space"):
        assert len(images.own_files(tmp_path / "raw")) == 1


def test_the_run_lists_each_file_with_its_role_and_its_scale(head, capsys):
    nibabel.save(nibabel.Nifti1Image(np.dstack(9 * [2000 * head - 1000]), np.eye(4)), "heads/b.nii")
    np.save("heads/mask.npy", head > 0.5)
    assert train() == 0
    printed = capsys.readouterr()
    rows = {Path(row[0]).name: row[1:] for row in map(str.split, printed.out.splitlines()[1:3])}
    assert rows["a.npy"][:3] == ["1", "0", "0"] and rows["b.nii"][:2] == ["8", "1"]
    assert float(rows["b.nii"][2]) == pytest.approx(-1000, abs=5)
    assert "mask.npy" in printed.err and "mask.npy" not in printed.out


def test_a_signed_image_is_not_clipped(head):
    scaled = images.OwnFile(Path("a"), 2 * head - 1).scaled()
    assert np.corrcoef(scaled.ravel(), head.ravel())[0, 1] > 0.999


def test_a_tumour_at_the_origin_of_a_nifti_file_is_an_image(tmp_path):
    tumour = 1 + 300 * np.exp(-np.square(np.indices((32, 32)) - 16).sum(0) / 4)
    nibabel.save(nibabel.Nifti1Image(tumour, np.diag([4, 4, 3, 1])), "heads/b.nii")
    assert len(images.own_files(tmp_path / "heads")) == 2


def test_weights_without_a_checkpoint_are_replaced_only_on_request(capsys):
    assert train() == 0
    Path("runs/ircnn.checkpoint").unlink()
    before = Path("runs/ircnn.safetensors").read_bytes()
    assert train("--steps=1") == 1 and "--overwrite" in capsys.readouterr().err
    assert Path("runs/ircnn.safetensors").read_bytes() == before
    assert train("--steps=1", "--overwrite") == 0
    assert Path("runs/ircnn.safetensors").read_bytes() != before


def test_images_are_not_taken_for_kspace(tmp_path, head):
    hot_spot = head.copy()
    hot_spot[40:42, 30:32] = 200
    given = [*practice_images(), head * np.exp(3j * head), hot_spot, 0 * head]
    for number, image in enumerate(given):
        np.save(f"heads/{number}.npy", image)
    assert len(images.own_files(tmp_path / "heads")) == len(given) + 1


@pytest.mark.parametrize(("model", "init"), [("ircnn", "ircnn"), ("auto-mri", "one-coil")])
def test_fine_tuning_starts_from_the_given_weights(model, init):
    assert train(f"--init={init}", "--patch=32", model=model) == 0
    start, tuned = load_network(init), load_network(f"runs/{model}.safetensors")
    assert tuned.config == start.config and not torch.equal(tuned.tail.weight, start.tail.weight)
    torch.testing.assert_close(tuned.state_dict(), start.state_dict(), atol=1e-3, rtol=0)


def test_fine_tuning_resumes_after_a_release_has_changed_the_shipped_network():
    assert train("--init=ircnn") == 0
    checkpoint = Path("runs/ircnn.checkpoint")
    tensors, description = read_tensors(checkpoint)
    description["origin"]["--init"] = images.digest([np.ones(1)])  # as release 10fd4c1 stored it
    write_tensors(checkpoint, tensors, description)
    assert train("--init=ircnn", "--steps=3") == 0
    assert torch.equal(read_tensors(checkpoint)[0]["losses"][:-1], tensors["losses"])


def test_fine_tuning_does_not_resume_from_other_initial_weights(capsys):
    assert train("--out=first") == 0 and train("--init=first/ircnn.safetensors") == 0
    assert train("--init=first/ircnn.safetensors", "--steps=3") == 0
    assert train("--init=ircnn", "--steps=4") == 1 and "different --init" in capsys.readouterr().err


def test_mwcnn_takes_small_batches_of_a_users_images(head):
    np.save("heads/a.npy", np.kron(head, np.ones((2, 2)))[:64, :64])
    shapes = []

    def recording(pool, batch, side, device):
        shapes.append((batch, side))
        return recipe.loss(pool, 1, 16, device)

    recipe = RECIPES["mwcnn"]
    running.train_model("mwcnn", replace(recipe, loss=recording), Path(), data="heads", steps=1)
    assert shapes == [(8, 64)]


def test_unsuitable_initial_weights_are_refused(capsys):
    assert train() == 0
    for model, init, words in [
        ("ircnn", "mwcnn", "not the kind"),
        ("auto-mri", "auto-pet", "not the kind"),
        ("ircnn", "missing.safetensors", "neither a file"),
        ("ircnn", "runs/ircnn.checkpoint", "finished network"),
        ("ircnn", "runs/ircnn.safetensors", "overwrite"),
    ]:
        assert train(f"--init={init}", model=model) == 1 and words in capsys.readouterr().err


def test_the_curve_shows_what_fine_tuning_gains_on_images_that_it_never_saw():
    for phase, name in enumerate("abcdefghij"):
        stripes = np.sin(2.5 * np.arange(24) + phase) * np.ones((24, 1))
        np.save(f"heads/{name}.npy", 0.9 + 0.1 * stripes)
    seen = {True: set(), False: set()}

    def recording(pool, *sizes):
        loss = recipe.loss(pool, *sizes)

        def recorded(*arguments):
            seen[torch.is_grad_enabled()] |= {image.tobytes() for image in pool[0][1]}
            return loss(*arguments)

        return recorded

    recipe = RECIPES["ircnn"]
    options = {"data": "heads", "init": "ircnn", "steps": 40, "batch": 2, "patch": 16}
    path = running.train_model("ircnn", replace(recipe, loss=recording), Path("runs"), **options)
    assert (len(seen[True]), len(seen[False])) == (9, 1) and not seen[True] & seen[False]
    curve = pd.read_csv(path.with_suffix(".curve.csv"))
    assert curve["step"].tolist() == list(range(0, 41, 2))
    assert curve["validation"].iloc[-1] < curve["validation"].iloc[0] - 1
    with Image.open(path.with_suffix(".curve.png")) as picture:
        assert picture.width > 600


def test_public_validation_images_are_not_training_images(public_data):
    training, validation = images.public_pools({"chest": 2, "prostatex-t2": 1, "ixi-brain": 1})
    used = {image.tobytes() for _, group in training for image in group}
    assert [share for share, _ in validation] == [2, 1]
    assert not any(image.tobytes() in used for _, group in validation for image in group)
