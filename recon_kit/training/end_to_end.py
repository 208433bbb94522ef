"""The losses of the U-Net and of ADMM-Net."""

import numpy as np
import torch
from torch import Tensor, nn

from recon_kit.networks.admm_net import ADMMNet
from recon_kit.physics.scan import stack
from recon_kit.training.conditions import DING_SHAPE, ding_scan, draw_liu_scans
from recon_kit.training.loop import Loss
from recon_kit.training.patches import Pool


def back_projection_loss(pool: Pool, batch: int, side: int) -> Loss:
    """The squared error on patches of back-projections, all through one mask."""
    images = [image for _, group in pool for image in group]
    shares = np.array([weight / len(group) for weight, group in pool for _ in group])

    def loss(network: nn.Module, rng: np.random.Generator, device: torch.device) -> Tensor:
        pairs = []
        for number in rng.choice(len(images), batch, p=shares / shares.sum()):
            truth = np.rot90(images[number], int(rng.integers(4)))[:: rng.choice([1, -1])]
            truth = truth * np.float32(rng.uniform(0.9, 1.4))  # back-projections peak lower
            pair = np.stack([ding_scan(truth, seed=int(rng.integers(2**31))).initial(), truth])
            top, left = (rng.integers(max(n - side, 0) + 1) for n in DING_SHAPE)
            pairs.append(pair[:, top : top + side, left : left + side])
        given, wanted = torch.from_numpy(np.stack(pairs)).to(device).split(1, dim=1)
        return (network(given) - wanted).square().mean()

    return loss


def admm_net_loss(pool: Pool, batch: int, side: int) -> Loss:
    def loss(network: nn.Module, rng: np.random.Generator, device: torch.device) -> Tensor:
        assert isinstance(network, ADMMNet)
        truth, scans = draw_liu_scans(pool, batch, side, rng)
        scan = stack(scans, device)
        zero_filled, coverage = scan.adjoint(scan.measured), scan._known_spectrum()[0]
        *_, image = network.iterates(zero_filled, coverage, scan._noise())
        return decibels(image - torch.from_numpy(truth).to(device))

    return loss


def decibels(errors: Tensor) -> Tensor:
    """In decibels every condition counts alike. The floor stops blank patches from dominating."""
    return 10 * (errors.square().flatten(1).mean(1) + 2e-4).log10().mean()
