"""The three networks of Liu et al. 2018. Each refines an image that already fits the data.

Unlike the paper's, ours take the noise level as an input, so that one serves all conditions.
Their baseline is ADMM-Net (Yang, Sun, Li and Xu 2016): ADMM for sparse filter responses, unrolled.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import pairwise

import torch
from torch import Tensor, fft, nn
from torch.nn import functional

from recon_kit.devices import in_network_precision
from recon_kit.networks.mwcnn import local_mean

PATCH, STRIDE = 8, 2
TILE = 12  # similar patches are searched for among TILE × TILE patches

REACH, KNOTS = 6, 49  # a shrinkage curve is learned within ±REACH thresholds, at KNOTS points


def error_scale(noise: Tensor) -> Tensor:
    """About the size of the errors left in an image from a scan with this noise."""
    return (0.03**2 + (noise / 3) ** 2).sqrt()


def _inputs(image: Tensor, noise: Tensor) -> Tensor:
    detail = (image - local_mean(image)) / error_scale(noise)
    level = (error_scale(noise) / 0.03 - 1).mul(3).clamp_max(3).expand_as(image)
    return torch.cat([detail, 4 * image - 1, level], 1).contiguous(
        memory_format=torch.channels_last
    )


def _layers(widths: Sequence[int], size: int) -> nn.Sequential:
    layers = nn.Sequential()
    for inputs, outputs in pairwise(widths):
        layer = nn.Conv2d(inputs, outputs, size, padding=size // 2)
        with torch.no_grad():  # a start near the identity, which trains faster
            layer.weight[:, :, size // 2, size // 2] += torch.eye(outputs, inputs)
        layers.extend([layer, nn.ReLU(inplace=True)])
    return layers


class SCAE(nn.Module):
    """A stacked convolutional auto-encoder: six 3×3 layers, at half the paper's widths."""

    def __init__(self, widths: Sequence[int] = (16, 32, 64, 32, 16)) -> None:
        super().__init__()
        self.config = {"widths": list(widths)}
        self.head = nn.Conv2d(3, widths[0], 3, padding=1)
        self.body = _layers(widths, 3)
        self.tail = nn.Conv2d(widths[-1], 1, 3, padding=1)
        nn.init.zeros_(self.tail.weight)

    def forward(self, image: Tensor, noise: Tensor) -> Tensor:
        """Refine (batch, 1, rows, cols), with ``noise`` of shape (batch, 1, 1, 1)."""
        features = self.head(_inputs(image, noise)).relu_()
        correction = in_network_precision(lambda x: self.tail(self.body(x)), features)
        return image + error_scale(noise) * correction.float()


class GAN(SCAE):
    """SCAE as the generator, with a discriminator (``critic``) that is used only in training."""

    def __init__(self, widths: Sequence[int] = (16, 32, 64, 32, 16)) -> None:
        super().__init__(widths)
        self.critic = nn.Sequential()
        for n, (inputs, outputs) in enumerate(pairwise((1, 8, 32, 32, 32, 32, 32, 32))):
            size, stride = (3, 2) if n < 5 else (1, 1)
            layer = nn.Conv2d(inputs, outputs, size, stride, size // 2)
            nn.init.kaiming_normal_(layer.weight, 0.2)
            self.critic.extend([layer, nn.LeakyReLU(0.2)])
        self.critic.append(nn.Conv2d(32, 1, 1))


class SNLAE(nn.Module):
    """A stacked non-local auto-encoder: six dense layers on 8×8 patches, which are then averaged.

    In the middle, each patch's code is blended with the weighted codes of similar patches.
    """

    def __init__(self, widths: Sequence[int] = (96, 128, 192, 128, 96)) -> None:
        super().__init__()
        self.config = {"widths": list(widths)}
        self.head = nn.Conv2d(3, widths[0], PATCH, STRIDE)
        middle = len(widths) // 2
        self.body = nn.ModuleList([_layers(widths[: middle + 1], 1), _layers(widths[middle:], 1)])
        self.tail = nn.ConvTranspose2d(widths[-1], 1, PATCH, STRIDE)
        nn.init.zeros_(self.tail.weight)
        self.pull = nn.Parameter(torch.full((widths[middle], 1, 1), -1.0))  # the blend's logit
        self.sharpness = nn.Parameter(torch.zeros(()))  # of the weights, as a logarithm

    def forward(self, image: Tensor, noise: Tensor) -> Tensor:
        rows, cols = image.shape[-2:]
        edge, multiple = (PATCH - STRIDE) // 2, STRIDE * TILE
        margins = (edge, edge + -cols % multiple, edge, edge + -rows % multiple)
        padded = functional.pad(image, margins, mode="replicate")
        encode, decode = self.body
        inputs = _inputs(padded, noise)
        codes = in_network_precision(lambda x: encode(self.head(x).relu_()), inputs).float()
        shared = self.similar_codes(padded / error_scale(noise), codes)
        blended = codes.lerp(shared, self.pull.sigmoid())
        patches = in_network_precision(lambda x: self.tail(decode(x)), blended)
        correction = patches.float()[..., edge : edge + rows, edge : edge + cols]
        return image + error_scale(noise) * correction * (STRIDE / PATCH) ** 2

    def similar_codes(self, image: Tensor, codes: Tensor) -> Tensor:
        """For each patch, the mean of the other codes in its tile, weighted by similarity."""
        patches = _tiled(image[:, 0].unfold(1, PATCH, STRIDE).unfold(2, PATCH, STRIDE).flatten(3))
        patches = (patches - patches.mean(-1, keepdim=True)) * self.sharpness.exp() / 4
        # The negative squared distance, without the term that is constant along a row.
        similarity = 2 * patches @ patches.mT - patches.square().sum(-1)[..., None, :]
        itself = torch.eye(TILE**2, dtype=torch.bool, device=image.device)
        # Without a floor, tiny weights are denormal numbers, which are very slow on a CPU.
        similarity = similarity.masked_fill(itself, -torch.inf)
        weights = (
            (similarity - similarity.amax(-1, keepdim=True).detach()).clamp_min(-20).softmax(-1)
        )
        mean = (weights @ _tiled(codes.permute(0, 2, 3, 1))).unflatten(3, (TILE, TILE))
        return mean.transpose(2, 3).flatten(3, 4).flatten(1, 2).permute(0, 3, 1, 2)


def _tiled(grid: Tensor) -> Tensor:
    """(batch, down, across, values) → (batch, tiles down, tiles across, TILE², values)."""
    return grid.unflatten(2, (-1, TILE)).unflatten(1, (-1, TILE)).transpose(2, 3).flatten(3, 4)


class Stage(nn.Module):
    """One iteration's filters, shrinkage curves, multiplier rates and penalties: eight of each."""

    def __init__(self) -> None:
        super().__init__()
        cosines = functional.normalize(torch.tensor([[1.0, 1, 1], [1, 0, -1], [1, -2, 1]]))
        filters = torch.kron(cosines, cosines)[1:].reshape(8, 1, 3, 3)
        self.analysis, self.synthesis = (nn.Parameter(filters.clone()) for _ in range(2))
        self.removed = nn.Parameter(torch.linspace(-REACH, REACH, KNOTS).clamp(-1, 1).repeat(8, 1))
        self.rate = nn.Parameter(torch.ones(8, 1, 1))
        # Logarithms of factors on the penalty and the threshold, and their increase with the noise.
        self.knobs = nn.Parameter(torch.zeros(2, 2, 1, 8, 1, 1))

    def penalty_and_threshold(self, noise: Tensor) -> tuple[Tensor, Tensor]:
        factors = (3 * (self.knobs[0] + self.knobs[1] * (10 * noise).tanh())).exp()
        return factors[0] * (0.003 + 2 * noise), factors[1] * error_scale(noise)

    def shrink(self, values: Tensor, threshold: Tensor) -> Tensor:
        """Piecewise linear. It starts as the soft threshold."""
        place = (
            (values / threshold).clamp(-REACH, REACH - 1e-3).add(REACH) * (KNOTS - 1) / REACH / 2
        )
        left = place.detach().nan_to_num().floor()
        index = left.long().flatten(2)
        height, slope = (
            table.expand(len(values), -1, -1).gather(2, index).view_as(values)
            for table in (self.removed, self.removed.diff())
        )
        return values - threshold * (height + slope * (place - left))


class ADMMNet(nn.Module):
    """One network for all conditions. The scan's noise level scales its penalties and thresholds.

    With an ``assumed_noise`` it is blind, as Yang et al.'s is: that number only sets the values
    from which training starts, and all scans get the same penalties and thresholds.
    """

    def __init__(self, stages: int = 10, assumed_noise: float | None = None) -> None:
        super().__init__()
        self.config = {"stages": stages, "assumed_noise": assumed_noise}
        self.assumed_noise = assumed_noise
        self.stages = nn.ModuleList(Stage() for _ in range(stages))

    def iterates(self, zero_filled: Tensor, coverage: Tensor, noise: Tensor) -> Iterator[Tensor]:
        """Yield each stage's images. ``coverage`` is AᵀA's diagonal in centred k-space."""
        if self.assumed_noise is not None:
            noise = torch.full_like(noise, self.assumed_noise)
        x, noise = zero_filled[:, None], noise[:, None]
        data, coverage = fft.fft2(x), fft.ifftshift(coverage, (-2, -1))[:, None]
        dual = torch.zeros((), device=x.device)
        stage: Stage
        for stage in self.stages:  # type: ignore[assignment]
            penalty, threshold = stage.penalty_and_threshold(noise)
            responses = _each_part(partial(_filter, filters=stage.analysis), x)
            sparse = _each_part(partial(stage.shrink, threshold=threshold), responses + dual)
            dual = dual + stage.rate * (responses - sparse)
            prior_term = _each_part(
                partial(_adjoint, filters=stage.synthesis), penalty * (sparse - dual)
            )
            curvature = (penalty * _power(stage.synthesis, x)).sum(1, keepdim=True)
            x = fft.ifft2((data + fft.fft2(prior_term)) / (coverage + curvature + 1e-6))
            x = x if zero_filled.is_complex() else x.real
            yield x[:, 0]


def _each_part(apply: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    return torch.complex(apply(x.real), apply(x.imag)) if x.is_complex() else apply(x)


def _centred(filters: Tensor) -> Tensor:
    return filters - filters.mean((2, 3), keepdim=True)


def _filter(x: Tensor, filters: Tensor) -> Tensor:
    return functional.conv2d(functional.pad(x, (1, 1, 1, 1), "circular"), _centred(filters))


def _adjoint(responses: Tensor, filters: Tensor) -> Tensor:
    flipped = _centred(filters).flip(2, 3).transpose(0, 1)
    return functional.conv2d(functional.pad(responses, (1, 1, 1, 1), "circular"), flipped)


def _power(filters: Tensor, like: Tensor) -> Tensor:
    """Each filter's squared gain at every frequency."""
    taps = torch.arange(3, device=like.device)
    down, across = (
        torch.exp(-2j * torch.pi * fft.fftfreq(side, device=like.device)[:, None] * taps)
        for side in like.shape[-2:]
    )
    gains = down @ _centred(filters)[:, 0].to(down.dtype) @ across.T
    return gains.real.square() + gains.imag.square()
