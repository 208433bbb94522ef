"""Every program in docs/recipes.md runs, and improves its image."""

import re
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image

import recon_kit as rk
from recon_kit.cli import main
from recon_kit.parts import TorchDenoiser

PAGE = (Path(__file__).parents[1] / "docs/recipes.md").read_text(encoding="utf-8")
SECTIONS = {part.partition("\n")[0]: part for part in PAGE.split("\n## ") if "```python" in part}


def import_deepinv():
    """PyPI's torchvision cannot load its compiled operators beside a CPU build of torch.

    deepinv uses none of them, but torchvision's import needs two of them to be declared.
    """
    try:
        import_module("torchvision")
    except RuntimeError as error:
        assert "torchvision::nms" in str(error)
        for name in ("nms", "qnms"):
            schema = "(Tensor dets, Tensor scores, float iou_threshold) -> Tensor"
            torch.library.define(f"torchvision::{name}", schema)
    return import_module("deepinv")


@pytest.mark.parametrize("title", SECTIONS)
def test_a_recipe_improves_its_image(title, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    if "import deepinv" in SECTIONS[title]:
        import_deepinv()
    for command in re.findall(r"(?m)^recon-kit (train .*?) --minutes", SECTIONS[title]):
        Path("my_slices").mkdir()
        Image.fromarray(np.uint8(255 * rk.example_image("brain-t1"))).save("my_slices/brain.png")
        assert main([*command.split(), "--steps", "5", "--patch", "32", "--batch", "4"]) == 0
    (code,) = re.findall(r"```python\n(.*?)```", SECTIONS[title], re.S)
    exec(code, names := {})
    before, after = (rk.psnr(names[name], names["truth"]) for name in ("before", "after"))
    assert after > before + 0.3


def test_deepinv_unrolls_our_denoiser_on_its_own_two_channel_mri(head):
    deepinv, denoiser = import_deepinv(), TorchDenoiser()
    truth = (head * np.exp(1j * np.linspace(0, 2, 64))).astype(np.complex64)
    scan = rk.simulate_mri(truth, rk.radial_mask(head.shape, lines=20))
    physics = deepinv.physics.MRI(torch.tensor(scan.mask).float(), head.shape)
    image, data = (
        torch.view_as_real(torch.tensor(x)).movedim(-1, 0)[None] for x in (truth, scan.data)
    )
    torch.testing.assert_close(physics.A(image), data, atol=1e-5, rtol=0)

    prior = deepinv.optim.PnP(denoiser)
    solver = deepinv.optim.PGD(
        deepinv.optim.L2(), prior, sigma_denoiser=0.03, max_iter=6, unfold=True
    )
    error = (solver(data, physics) - image).square().sum()
    assert error < 0.8 * (physics.A_adjoint(data) - image).square().sum()
    error.backward()
    assert denoiser.network.head.weight.grad.abs().max() > 0
