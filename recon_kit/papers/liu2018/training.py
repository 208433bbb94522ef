"""Split training (Liu et al. 2018, Eq. 10–12): the network's inputs are unknowns too."""

import base64
import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from recon_kit.arrays import Array
from recon_kit.data.builtin import example_image
from recon_kit.data.public import resized
from recon_kit.data.simulation import simulate_mri
from recon_kit.methods.augmentation import on_images
from recon_kit.methods.baselines import tv_start
from recon_kit.networks.mwcnn import local_mean
from recon_kit.papers.liu2018.experiments import (
    ACCELERATIONS,
    LIU_SHAPE,
    NOISES,
    PATTERNS,
    liu_mask,
)
from recon_kit.papers.liu2018.methods import RULE, consensus, inversion, move_inputs
from recon_kit.papers.liu2018.networks import GAN, SCAE, SNLAE, ADMMNet, error_scale
from recon_kit.physics.mri.scans import MRIScan
from recon_kit.physics.scan import stack
from recon_kit.priors.symmetry import flip
from recon_kit.training.denoising import decibels
from recon_kit.training.loop import Curve, Run
from recon_kit.training.patches import Pool, draw_patches
from recon_kit.training.recipes import Recipe, Stage
from recon_kit.training.step import Loss

OUTER_LOOPS = 5
# The paper gives no ρ. In short runs with 1.5, 8, 40, 200 and 1000, this had the best validation.
EQ10_RHO = 200.0
CHUNK, MAX_CHUNKS, SCAN_SIDE = 6, 50, 96
ADVERSARIAL_WEIGHT = 0.05  # relative to the error in decibels
ERROR_FLOOR = 2e-4  # This stops blank patches from dominating the loss.


def split_training(
    run: Run,
    pool: Pool,
    batch: int,
    side: int,
    loops: int = OUTER_LOOPS,
    eq10_rho: float | None = None,
) -> Curve:
    """Fit θ to x⁰, and again after each of the outer ``loops``. Zero loops give the control.

    With ``eq10_rho``, this is Eq. 10 with that ρ: the truth moves the inputs, and θ is fitted to
    the latest ones. Otherwise the inputs are updated as in inference (Eq. 13), where one θ serves
    every loop, so θ is also fitted to the earlier loops' inputs.
    A built-in image is tracked for Figure 1, but not trained on.
    """
    state, curve = run.recall()
    chunks = len(state["x"]) // CHUNK if state else min(1 + run.steps // 40, MAX_CHUNKS)
    rng, count, scan_side = np.random.default_rng(run.seed), chunks * CHUNK, max(side, SCAN_SIDE)
    patches, singles = draw_liu_scans(pool, count, scan_side, rng)
    watched = _watched_truth(scan_side)
    singles.append(simulate_mri(watched, liu_mask(watched.shape, "radial", 4)))
    scans = [stack(singles[at : at + CHUNK], run.device) for at in range(0, len(singles), CHUNK)]
    truth = torch.from_numpy(np.concatenate([patches, watched[None]])).to(run.device)
    noise = torch.cat([scan.noise_level() for scan in scans])
    x = torch.cat(list(map(tv_start, scans)))
    b, earlier = torch.zeros_like(x), state.get("earlier", x[:0]).to(run.device)
    if state:  # a checkpoint of release 92bc766 has neither the watched image nor earlier inputs
        x[: len(state["x"])], b[: len(state["b"])] = state["x"], state["b"]

    for k in range(len(curve), loops + 1):
        inputs = torch.cat([earlier, x[:count]])
        targets, levels = (v[:count].repeat(len(inputs) // count, 1, 1) for v in (truth, noise))
        losses = run.fit(refining_loss(inputs, targets, levels, batch, side), (k + 1) / (loops + 1))
        with torch.no_grad():
            pairs = zip(x.split(CHUNK), noise.split(CHUNK), strict=True)
            refined = torch.cat([on_images(run.network)(*pair) for pair in pairs])
        curve.append({"step": len(losses), **_progress(x, refined, truth)})
        if k == loops:
            break
        anchors = zip(scans, (x + b).split(CHUNK), strict=True)
        z = torch.cat([inversion(scan, RULE)(k, anchor) for scan, anchor in anchors])
        if eq10_rho is None:
            x, b = consensus(b, z, refined, RULE.rho, RULE.dual == "network")
            earlier = inputs
        else:
            x, b = _moved_by_truth(run.network, b, z, truth, noise, eq10_rho)
        run.remember({"x": x, "b": b, "earlier": earlier}, curve)
    return curve


def _moved_by_truth(
    network: nn.Module, b: Tensor, z: Tensor, truth: Tensor, noise: Tensor, rho: float
) -> tuple[Tensor, Tensor]:
    """Eq. 10's new x and b. The images go one by one, so that the gradients need little memory."""
    moved = [
        move_inputs(dual, fitted, true, partial(network, noise=level), rho)
        for dual, fitted, true, level in zip(
            *(each[:, None, None] for each in (b, z, truth, noise)), strict=True
        )
    ]
    inputs, duals = zip(*moved, strict=True)
    return torch.cat(inputs)[:, 0], torch.cat(duals)[:, 0]


def _progress(x: Tensor, refined: Tensor, truth: Tensor) -> dict[str, Any]:
    """A row of the curve. The last image is the watched one, whose f(x) is kept in 8 bits."""
    picture = (255 * refined[-1]).round().clamp(0, 255).byte().cpu().numpy()
    return {
        "input PSNR": _psnr(x[:-1], truth[:-1]),
        "output PSNR": _psnr(refined[:-1], truth[:-1]),
        "watched": base64.b64encode(picture.tobytes()).decode(),
    }


def watched_images(curve: Curve) -> tuple[list[Array], Array]:
    """f(x) of the watched image after each round of a training, and its truth."""
    flat = [np.frombuffer(base64.b64decode(row["watched"]), np.uint8) / 255 for row in curve]
    side = math.isqrt(flat[0].size)
    return [image.reshape(side, side) for image in flat], _watched_truth(side)


def _watched_truth(side: int) -> Array:
    return resized(example_image("brain-t1")[32:224, 32:224], (side, side))


def refining_loss(x: Tensor, truth: Tensor, noise: Tensor, batch: int, side: int) -> Loss:
    """The second line of Eq. 10, on patches; for a GAN, Eq. 12 is added."""
    pairs = torch.stack([x, truth], dim=1)

    def loss(network: nn.Module, rng: np.random.Generator, device: torch.device) -> Tensor:
        chosen, patches = rng.integers(len(pairs), size=batch).tolist(), []
        for number in chosen:
            top, left = (rng.integers(n - side + 1) for n in pairs.shape[-2:])
            patch = pairs[number, :, top : top + side, left : left + side]
            patches.append(flip(patch, int(rng.integers(8))))
        given, wanted = torch.stack(patches).to(device).split(1, dim=1)
        level = noise[chosen, None].to(device)
        output = network(given, level)
        value = decibels(output - wanted, ERROR_FLOOR)
        if isinstance(network, GAN):
            details = [(each - local_mean(each)) / error_scale(level) for each in (output, wanted)]
            value = value + _adversarial_loss(network.critic, *details)
        return value

    return loss


def _adversarial_loss(critic: nn.Module, output: Tensor, true: Tensor) -> Tensor:
    """The discriminator's and the generator's loss. Each has gradients only for its own weights."""
    critic_loss = functional.softplus(critic(output.detach())) + functional.softplus(-critic(true))
    frozen = {name: weight.detach() for name, weight in critic.named_parameters()}
    generator_loss = functional.softplus(-torch.func.functional_call(critic, frozen, output))
    return critic_loss.mean() + ADVERSARIAL_WEIGHT * generator_loss.mean()


def _psnr(x: Tensor, truth: Tensor) -> float:
    return -10 * (x - truth).square().mean((1, 2)).clamp_min(1e-10).log10().mean().item()


def draw_liu_scans(
    pool: Pool, count: int, side: int, rng: np.random.Generator
) -> tuple[Array, list[MRIScan]]:
    """Patches and their scans, in the 18 conditions. One in six has a noise level in between."""
    patches = draw_patches(pool, count, side, rng) * rng.uniform(0.8, 1.25, (count, 1, 1))
    scans = []
    for patch in patches:
        seed = int(rng.integers(2**31))
        mask = liu_mask(patch.shape, rng.choice(PATTERNS), rng.choice(ACCELERATIONS), seed)
        noise = rng.uniform(0, 0.08) if rng.random() < 1 / 6 else rng.choice(NOISES)
        scans.append(simulate_mri(patch, mask, noise * rng.uniform(0.9, 1.2), seed))
    return patches.astype(np.float32), scans


def admm_net_loss(pool: Pool, batch: int, side: int, _device: torch.device) -> Loss:
    def loss(network: nn.Module, rng: np.random.Generator, device: torch.device) -> Tensor:
        assert isinstance(network, ADMMNet)
        truth, scans = draw_liu_scans(pool, batch, side, rng)
        scan = stack(scans, device)
        coverage = scan.operator.known_spectrum(scan.measured)[0]
        *_, image = network.iterates(scan.adjoint(scan.measured), coverage, scan.noise_level())
        return decibels(image - torch.from_numpy(truth).to(device), ERROR_FLOOR)

    return loss


# fmt: off
_SPLIT = Recipe(
    SCAE, None, {"studyforrest-t1": 1, "philips-t1": 1}, (Stage(1, 8, 40),), steps=4_800,
    adam_rate=3e-3, muon_rate=1e-2, shape=LIU_SHAPE, procedure=split_training,
)
_ADMM_NET = replace(
    _SPLIT, network=ADMMNet, loss=admm_net_loss, stages=(Stage(1, 4, 64),), steps=3_000,
    adam_rate=1e-2, muon_rate=None, procedure=None,
)
RECIPES = {
    "scae": _SPLIT,
    "scae-eq10": replace(_SPLIT, procedure=partial(split_training, eq10_rho=EQ10_RHO)),
    "scae-unsplit": replace(_SPLIT, procedure=partial(split_training, loops=0)),
    "gan": replace(_SPLIT, network=GAN),
    "snlae": replace(_SPLIT, network=SNLAE, stages=(Stage(1, 6, 48),)),
    "admm-net": _ADMM_NET,
    "admm-net-blind": replace(_ADMM_NET, network=partial(ADMMNet, assumed_noise=0.03)),
}
# fmt: on
