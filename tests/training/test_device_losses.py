"""The losses that a GPU replays as CUDA graphs must never read from it, or copy to it."""

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import recon_kit as rk
from recon_kit.physics.mri.cartesian import Cartesian
from recon_kit.training import through_solver
from recon_kit.training.patches import Draw, ImageBank
from recon_kit.training.recipes import RECIPES

CPU = torch.device("cpu")
TRANSFERS = {"_local_scalar_dense", "equal", "lift_fresh", "nonzero", "masked_select", "_unique2"}


class Transfers(TorchDispatchMode):
    """Collects the operations that on a GPU would pass values between it and the host."""

    def __init__(self):
        super().__init__()
        self.found = set()

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        name = operation.overloadpacket.__name__
        is_masking = name.startswith("index") and isinstance(args[1], list | tuple)
        is_masking = is_masking and any(at is not None and at.dtype == torch.bool for at in args[1])
        if name in TRANSFERS or is_masking or name == "_linalg_check_errors":
            self.found.add(name)
        return operation(*args, **(kwargs or {}))


def test_transfers_are_noticed():
    with Transfers() as seen:
        (torch.tensor([1.0]) > 0).item()
    assert seen.found == {"lift_fresh", "_local_scalar_dense"}


@pytest.mark.parametrize("model", ["mwcnn", "mri", "pet-denoiser"])
def test_a_step_passes_nothing_between_the_device_and_the_host(model, head, monkeypatch):
    # Only on the CPU does it look at the mask, to save a transform.
    monkeypatch.setattr(Cartesian, "normal", lambda self, x: self.adjoint(self.forward(x)))
    network = RECIPES[model].network().requires_grad_()
    variant = RECIPES[model].loss([(1, [head])], 2, 32, CPU).choose(np.random.default_rng(0))
    variant(network)  # This fills the caches, as the steps before a graph's capture do.
    with Transfers() as seen:
        (value := variant(network)).backward()
    assert not seen.found and value.isfinite()
    assert all(weight.grad.isfinite().all() for weight in network.parameters())


def test_patches_are_crops_in_all_eight_views_and_follow_the_groups_weights():
    ramp = (100 + np.arange(20 * 30.0)).reshape(20, 30)
    torch.manual_seed(0)
    patches = ImageBank([(3, [ramp]), (1, [np.ones((4, 4))])], CPU).patches(8000, 6).values[:, 0, 0]
    crops = patches[patches[:, 0, 0] > 1]
    assert len(crops) == pytest.approx(6000, abs=120)
    down, across = crops.diff(dim=1), crops.diff(dim=2)
    assert not (down.std((1, 2)).any() or across.std((1, 2)).any())
    steps = set(zip(down[:, 0, 0].tolist(), across[:, 0, 0].tolist(), strict=True))
    assert steps == {p for a in (1, -1) for b in (30, -30) for p in ((a, b), (b, a))}
    assert (crops.min(), crops.max()) == (ramp.min(), ramp.max())


@pytest.mark.parametrize("seed", range(3))
def test_the_gradient_of_the_coils_data_step_agrees_with_finite_differences(head, seed):
    """The weight is so small that the passes are far from an exact solve."""
    torch.manual_seed(seed)
    patterns = torch.from_numpy(rk.cartesian_mask((32, 32), 4, centre=0.1))[None]
    bank, draw = ImageBank([(1, [head])], CPU), Draw(1, 32, CPU)
    problem, truth, _ = through_solver._many_coils(bank, draw, patterns, coils=8)
    image, weight = (truth / 2).requires_grad_(), torch.full((1, 1, 1), 1e-3)
    probe = torch.randn_like(truth)

    def value(at):
        return (problem.change(at, weight) * probe).real.sum()

    (gradient,) = torch.autograd.grad(value(image), image)
    step = 0.003 * gradient / gradient.norm()
    slope = (value(image + step) - value(image - step)) / 0.006
    assert slope.item() == pytest.approx(gradient.norm().item(), rel=0.02)
