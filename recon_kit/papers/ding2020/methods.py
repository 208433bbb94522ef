"""The methods of Ding et al.: ``admm`` and ``pnp-admm``, subject to ‖Ax − y‖ ≤ ε, and ``unet``."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from itertools import count, islice, pairwise
from typing import NamedTuple

import numpy as np
import pywt
import torch
from torch import Tensor, nn
from torch.nn import functional

from recon_kit.arrays import check_count, check_number
from recon_kit.devices import in_network_precision
from recon_kit.methods.augmentation import by_parts, on_images
from recon_kit.methods.baselines import tv_start
from recon_kit.methods.denoisers import Model, as_denoiser, estimate_noise
from recon_kit.methods.driver import Iterate, Plan, unannotated
from recon_kit.networks.mwcnn import normalised_block, pad_to_multiple
from recon_kit.networks.pretrained import WeightsFile, trained_network
from recon_kit.physics.mri.scans import MRIScan
from recon_kit.solvers.plug_and_play import falling_level

SLACK = 1.001  # ‖Ax − y‖ approaches ε from above, and may never reach it

WAVELET = {"wavelet": "db4", "mode": "periodization"}


class Levels(NamedTuple):
    level: float
    first_level: float
    iterations: int


# The paper gives only the networks' levels. The other values were tuned on validation data.
RULES = {
    "dncnn": Levels(level=0.07 * 255, first_level=60, iterations=40),
    "ircnn": Levels(level=8, first_level=160, iterations=40),
    "bm3d": Levels(level=16, first_level=160, iterations=40),
}
PAPERS_ITERATIONS = {"dncnn": 100, "ircnn": 250, "bm3d": 50}


def admm(
    scan: MRIScan, *, rho: float = 100, iterations: int = 2000, tolerance: float = 1e-4
) -> Plan:
    """M1: minimise the 1-norm of Db4 coefficients. ``tolerance`` is α₁ and α₂ of Eq. 7 and 8."""
    threshold = 1 / check_number(rho, "rho", positive=True)
    tolerance = check_number(tolerance, "tolerance")
    radius = _radius(scan)
    norm = previous_norm = torch.zeros_like(radius)

    def shrink(image: Tensor) -> Tensor:
        nonlocal norm, previous_norm
        previous_norm = norm
        image, norm = shrink_wavelets(image, threshold)
        return image

    def iterates() -> Iterator[Iterate]:
        previous = torch.zeros_like(scan.adjoint(scan.measured))
        for x, distance in constrained_admm(scan, shrink, radius, previous):
            image_settled = length(x - previous) <= tolerance * length(x)
            norm_settled = (norm - previous_norm).abs() <= tolerance * norm
            converged = (image_settled | norm_settled) & (distance <= SLACK * radius)
            yield x, {"misfit": distance / radius, "sparsity": norm, "converged": converged}
            previous = x

    return Plan(iterates(), check_count(iterations, "iterations"))


def pnp_admm(
    scan: MRIScan,
    *,
    denoiser: Model = "dncnn",
    level: float | None = None,
    first_level: float | None = None,
    iterations: int | None = None,
    finish: Model | None = None,
    plain: bool = False,
) -> Plan:
    """M3 and M4: the same with a ``denoiser`` at ``level``, and then a last pass by ``finish``.

    The paper starts from zero and keeps one level, as ``plain`` does. By default we start from the
    TV image, and the level falls from ``first_level``, which needs far fewer iterations.
    """
    device, radius = scan.measured.device, _radius(scan)
    name = denoiser if isinstance(denoiser, str) and denoiser in RULES else "ircnn"
    rule = RULES[name]
    rule = rule._replace(first_level=0, iterations=PAPERS_ITERATIONS[name]) if plain else rule
    level = check_number(rule.level if level is None else level, "level", positive=True)
    highest = check_number(rule.first_level if first_level is None else first_level, "first_level")
    steps = check_count(rule.iterations if iterations is None else iterations, "iterations")
    levels = (falling_level(max(highest, level), level, k, 2 * steps // 3) for k in count())
    sigmas = (torch.full_like(radius, each / 255) for each in levels)
    denoise = as_denoiser(denoiser, device)
    last_pass = None if finish is None else as_denoiser(finish, device)
    first = torch.zeros_like(scan.adjoint(scan.measured)) if plain else tv_start(scan)

    def iterates() -> Iterator[Iterate]:
        states = constrained_admm(scan, lambda x: denoise(x, next(sigmas)), radius, first)
        for x, distance in islice(states, steps):
            yield x, {"misfit": distance / radius}
        if last_pass is not None:
            noise_left = [max(estimate_noise(image), 1e-4) for image in x.cpu().numpy()]
            x = last_pass(x, radius.new_tensor(noise_left).view_as(radius))
            yield x, {"misfit": length(scan.forward(x) - scan.measured) / radius}

    chosen = {"level": level, "first_level": highest, "iterations": steps}
    return Plan(iterates(), steps + (finish is not None), chosen=chosen)


def _radius(scan: MRIScan) -> Tensor:
    """ε, with a small lower bound so that the constraint can also be met for noise-free data."""
    return noise_radius(
        scan.noise_level().clamp_min(2e-4), torch.as_tensor(scan.operator.samples()).float()
    )


def unet(scan: MRIScan, *, weights: WeightsFile = None) -> Plan:
    """Ding et al.'s M2, applied once to the back-projection, without rescaling it."""
    network = trained_network("unet", UNet, weights, scan.measured.device)
    image = by_parts(on_images(network))(scan.adjoint(scan.measured), scan.noise_level())
    return Plan(unannotated([image]), 1)


def unet_stretched(scan: MRIScan, *, weights: WeightsFile = None) -> Plan:
    """M2 with the paper's input, rescaled to [0, 1]. The network must infer offset and scale."""
    network = trained_network("unet-stretched", UNet, weights, scan.measured.device)
    image = on_images(network)(stretched(scan.adjoint(scan.measured)), scan.noise_level())
    return Plan(unannotated([image]), 1)


def constrained_admm(
    scan: MRIScan, prior: Callable[[Tensor], Tensor], radius: Tensor, start: Tensor
) -> Iterator[tuple[Tensor, Tensor]]:
    """Eq. 3–6, or with a denoiser as the ``prior`` Eq. 9–12. Yields x and ‖Ax − y‖.

    ``radius`` is ε for each scan of the batch, and ``start`` the first x. The step δ is 1/‖A‖²,
    which is 1 for one coil.
    """
    operator, x, dual = scan.operator, start, torch.zeros_like(scan.measured)
    step = 1.0 if operator.exact else operator.norm(scan.first_image()).clamp_min(1) ** -2
    residual = scan.forward(x) - scan.measured
    noise = onto_ball(-residual, radius)
    while True:
        x = prior(x - step * scan.adjoint(residual + noise - dual))
        residual = scan.forward(x) - scan.measured
        noise = onto_ball(dual - residual, radius)
        dual = dual - (residual + noise)
        yield x, length(residual)


def noise_radius(sigma: Tensor, samples: Tensor) -> Tensor:
    """ε: two standard deviations above the mean energy of complex noise of level ``sigma``."""
    return sigma * (2 * (samples + 2 * samples.sqrt())).sqrt()


def onto_ball(values: Tensor, radius: Tensor) -> Tensor:
    factor = (radius / length(values).clamp_min(1e-30)).clamp_max(1)
    return values * factor.reshape(-1, *[1] * (values.ndim - 1))


def length(values: Tensor) -> Tensor:
    """The norm of each item of a batch, as (batch, 1, 1)."""
    return (values * values.conj()).real.flatten(1).sum(1).sqrt()[:, None, None]


def shrink_wavelets(images: Tensor, threshold: float) -> tuple[Tensor, Tensor]:
    """Ψ·shrink(Ψᵀx) for each image of a batch, and the 1-norm of the coefficients that are left.

    The coarsest band has 4 to 7 pixels. Each side is padded with zeros to a multiple of 2^levels.
    """
    rows, cols = images.shape[-2:]
    levels = max(min(rows, cols).bit_length() - 3, 1)
    margins = [(0, 0), (0, -rows % 2**levels), (0, -cols % 2**levels)]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Level value")  # periodic filters may wrap around
        bands = pywt.wavedec2(np.pad(images.cpu().numpy(), margins), level=levels, **WAVELET)
    coefficients, layout = pywt.coeffs_to_array(bands, axes=(1, 2))
    sizes = np.abs(coefficients)
    left = np.maximum(sizes - np.float32(threshold), 0)
    kept = pywt.array_to_coeffs(coefficients * (left / (sizes + 1e-30)), layout, "wavedec2")
    result = torch.from_numpy(pywt.waverec2(kept, **WAVELET)[:, :rows, :cols])
    norm = torch.from_numpy(left.sum((1, 2), keepdims=True))
    return result.to(images.device), norm.to(images.device)


def stretched(image: Tensor) -> Tensor:
    """Each image moved and scaled to fill [0, 1], as the paper prepares its U-Net's input."""
    low, high = image.amin((-2, -1), keepdim=True), image.amax((-2, -1), keepdim=True)
    return (image - low) / (high - low).clamp_min(1e-12)


class UNet(nn.Module):
    """A U-Net with max pooling, transposed convolutions and concatenated skip connections."""

    def __init__(self, widths: Sequence[int] = (16, 32, 48, 64)) -> None:
        super().__init__()
        self.config = {"widths": list(widths)}
        steps = list(pairwise(widths))
        self.head = normalised_block(1, widths[0], widths[0])
        self.body = nn.ModuleList(
            nn.ModuleList(
                [
                    normalised_block(fine, coarse, coarse),
                    nn.ConvTranspose2d(coarse, fine, 2, stride=2),
                    normalised_block(2 * fine, fine, fine),
                ]
            )
            for fine, coarse in steps
        )
        self.tail = nn.Conv2d(widths[0], 1, 1)
        nn.init.zeros_(self.tail.weight)

    def forward(self, image: Tensor, noise: Tensor | None = None) -> Tensor:
        """Correct (batch, 1, rows, cols). The noise was fixed in training, and is unused."""
        rows, cols = image.shape[-2:]
        fine = self.head(pad_to_multiple(image)).contiguous(memory_format=torch.channels_last)
        correction = in_network_precision(lambda x: self.tail(self._from_level(0, x)), fine)
        return image + 0.1 * correction.float()[..., :rows, :cols]

    def _from_level(self, level: int, fine: Tensor) -> Tensor:
        if level == len(self.body):
            return fine
        encode, enlarge, decode = self.body[level].children()
        coarse = self._from_level(level + 1, encode(functional.max_pool2d(fine, 2)))
        return decode(torch.cat([fine, enlarge(coarse)], dim=1))
