"""The multi-level wavelet CNN (Liu et al. 2018): full size, compact, and as an unrolled step."""

from collections.abc import Sequence
from functools import partial
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from recon_kit.devices import in_network_precision
from recon_kit.networks.winograd import Convolution
from recon_kit.priors.symmetry import flip, flip_back

SIZE_MULTIPLE = 8  # The networks halve the image three times.
STEP_PARAMETERS = 3  # A noise level, a step size, and a third that each solver defines.


def _butterfly(a: Tensor, b: Tensor, c: Tensor, d: Tensor) -> list[Tensor]:
    """Multiply by twice the 4×4 Haar matrix. The Haar matrix is its own inverse."""
    top_sum, top_step, bottom_sum, bottom_step = a + b, a - b, c + d, c - d
    return [
        top_sum + bottom_sum,
        top_step + bottom_step,
        top_sum - bottom_sum,
        top_step - bottom_step,
    ]


# Both transforms work with channels last, the layout in which CPU convolutions are fastest.
class DWT(nn.Module):
    """(batch, C, H, W) → (batch, 4C, H/2, W/2): the bands cA, cV, cH, cD of PyWavelets."""

    def forward(self, x: Tensor) -> Tensor:
        x = x.permute(0, 2, 3, 1)
        bands = _butterfly(x[:, ::2, ::2], x[:, ::2, 1::2], x[:, 1::2, ::2], x[:, 1::2, 1::2])
        return torch.cat(bands, dim=3).mul_(0.5).permute(0, 3, 1, 2)


class IWT(nn.Module):
    """The exact inverse of :class:`DWT`."""

    def forward(self, bands: Tensor) -> Tensor:
        batch, channels, rows, cols = bands.shape
        x = bands.new_empty(batch, 2 * rows, 2 * cols, channels // 4)
        x[:, ::2, ::2], x[:, ::2, 1::2], x[:, 1::2, ::2], x[:, 1::2, 1::2] = _butterfly(
            *bands.permute(0, 2, 3, 1).chunk(4, dim=3)
        )
        return x.mul_(0.5).permute(0, 3, 1, 2)


def pad_to_multiple(x: Tensor) -> Tensor:
    """Extend (batch, channels, rows, cols) at the bottom and right, to fit three DWTs."""
    rows, cols = x.shape[-2:]
    below, right = -rows % SIZE_MULTIPLE, -cols % SIZE_MULTIPLE
    if not (below or right):
        return x
    mode = "reflect" if below < rows and right < cols else "replicate"
    return functional.pad(x, (0, right, 0, below), mode=mode)


def local_mean(x: Tensor) -> Tensor:
    """The mean over each 5×5 neighbourhood."""
    x = x.clone(memory_format=torch.contiguous_format)  # with channels last it takes 5× as long
    return functional.avg_pool2d(x, 5, stride=1, padding=2, count_include_pad=False)


class ResidualBlock(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.first, self.second = Convolution(width), Convolution(width, bias=False)

    def forward(self, x: Tensor) -> Tensor:
        return self.second(self.first(x).relu_()).add_(x)


class WaveletUNet(nn.Module):
    """A U-Net that downsamples by DWT and upsamples by IWT, with additive skip connections."""

    def __init__(self, widths: Sequence[int], blocks: Sequence[int]) -> None:
        super().__init__()

        def stage(level: int) -> nn.Sequential:
            return nn.Sequential(*(ResidualBlock(widths[level]) for _ in range(blocks[level])))

        mixing = partial(nn.Conv2d, kernel_size=1, bias=False)
        self.encoders = nn.ModuleList(stage(level) for level in range(len(widths)))
        self.decoders = nn.ModuleList(stage(level) for level in range(len(widths) - 1))
        self.downs = nn.ModuleList(
            nn.Sequential(DWT(), mixing(4 * fine, coarse)) for fine, coarse in pairwise(widths)
        )
        self.ups = nn.ModuleList(
            nn.Sequential(mixing(coarse, 4 * fine), IWT()) for fine, coarse in pairwise(widths)
        )

    def forward(self, x: Tensor) -> Tensor:
        # A Haar transform and a 1×1 convolution together are one 2×2 convolution, which is faster.
        skips, iwt = [], IWT()
        for level, down in enumerate(self.downs):
            skips.append(self.encoders[level](x))
            x = functional.conv2d(skips[-1], iwt(down.get_submodule("1").weight), stride=2)
        x = self.encoders[-1](x)
        for level in reversed(range(len(self.ups))):
            mixing = self.ups[level].get_submodule("0").weight.transpose(0, 1)  # type: ignore[operator]
            x = functional.conv_transpose2d(x, iwt(mixing), stride=2)
            x = self.decoders[level](x.add_(skips[level]))
        return x


class CompactMWCNN(nn.Module):
    """One network for every noise level: it takes x/σ and predicts the noise in units of σ.

    It may take ``context`` further channels, such as neighbouring slices.
    """

    def __init__(
        self,
        widths: Sequence[int] = (64, 96, 96),
        blocks: Sequence[int] = (1, 1, 2),
        context: int = 0,
    ) -> None:
        super().__init__()
        self.config: dict[str, Any] = {"widths": list(widths), "blocks": list(blocks)}
        self.dwt, self.iwt = DWT(), IWT()
        self.head = nn.Conv2d(4, widths[0], 3, padding=1)
        self.body = WaveletUNet(widths, blocks)
        self.tail = nn.Conv2d(widths[0], 4, 3, padding=1)
        nn.init.zeros_(self.tail.weight)
        if context:
            self.config["context"] = context
            self.context_head = nn.Conv2d(4 * context, widths[0], 3, padding=1, bias=False)
            nn.init.zeros_(self.context_head.weight)

    def forward(self, noisy: Tensor, sigma: Tensor) -> Tensor:
        """Denoise (batch, 1, rows, cols), with ``sigma`` of shape (batch, 1, 1, 1).

        Any further channels are the context. To leave them out is the same as to pass zeros.
        """
        rows, cols = noisy.shape[-2:]
        noisy, context = noisy[:, :1], noisy[:, 1:]
        bands = self.dwt(pad_to_multiple(noisy / sigma))
        # Remove the local mean, because bfloat16 would round away the noise on top of it.
        low = bands[:, :1] - local_mean(bands[:, :1])
        bands = torch.cat([low, bands[:, 1:]], dim=1)
        features = self.head(bands.contiguous(memory_format=torch.channels_last))
        if context.numel():
            features = features + self.context_head(self.dwt(pad_to_multiple(context)))
        noise = in_network_precision(lambda x: self.tail(self.body(x)), features)
        # Gaussian noise stays within 6σ. Clamping limits the error at levels below those trained.
        return noisy - sigma * self.iwt(noise.float())[..., :rows, :cols].clamp(-6, 6)


def normalised_block(*widths: int, last: bool = False) -> nn.Sequential:
    layers: list[nn.Module] = []
    for inputs, outputs in pairwise(widths):
        layers += [nn.Conv2d(inputs, outputs, 3, padding=1), nn.BatchNorm2d(outputs), nn.ReLU()]
    return nn.Sequential(*(layers[:-2] if last else layers))


class PaperMWCNN(nn.Module):
    """The paper's network for one noise level: six blocks of four 3×3 convolutions."""

    def __init__(self, widths: Sequence[int] = (160, 256, 256)) -> None:
        super().__init__()
        self.config = {"widths": list(widths)}
        a, b, c = widths
        self.dwt, self.iwt = DWT(), IWT()
        self.down1 = normalised_block(4, a, a, a, a)
        self.down2 = normalised_block(4 * a, b, b, b, b)
        self.down3 = normalised_block(4 * b, c, c, c, c)
        self.up3 = normalised_block(c, c, c, c, 4 * b)
        self.up2 = normalised_block(b, b, b, b, 4 * a)
        self.up1 = normalised_block(a, a, a, a, 4, last=True)

    def forward(self, noisy: Tensor, sigma: Tensor | None = None) -> Tensor:
        """Denoise (batch, 1, rows, cols). The level was fixed in training: ``sigma`` is unused."""
        rows, cols = noisy.shape[-2:]
        correction = in_network_precision(self._correction, self.dwt(pad_to_multiple(noisy)))
        return noisy + correction.float()[..., :rows, :cols]

    def _correction(self, bands: Tensor) -> Tensor:
        fine = self.down1(bands)
        middle = self.down2(self.dwt(fine))
        coarse = self.down3(self.dwt(middle))
        middle = middle + self.iwt(self.up3(coarse))
        fine = fine + self.iwt(self.up2(middle))
        return self.iwt(self.up1(fine))


class StepNetwork(nn.Module):
    """Computes a correction from an image, its residual, and the features of the previous step.

    A small controller network takes numbers that describe the scan; ``facts`` is how many. It sets
    the solver's step size and noise level, and a gain and a bias for each feature channel.
    """

    def __init__(
        self,
        inputs: int,
        outputs: int,
        facts: int,
        steps: int = 8,
        widths: Sequence[int] = (32, 64, 64),
        blocks: Sequence[int] = (1, 1, 1),
    ) -> None:
        super().__init__()
        self.config = {"inputs": inputs, "outputs": outputs, "facts": facts, "steps": steps}
        self.config |= {"widths": list(widths), "blocks": list(blocks)}  # type: ignore[dict-item]
        self.steps = steps
        width = widths[0]
        self.dwt, self.iwt = DWT(), IWT()
        last = nn.Linear(64, STEP_PARAMETERS + 2 * width)
        self.controller = nn.Sequential(nn.Linear(facts + 3, 64), nn.Tanh(), last)
        self.head = nn.Conv2d(4 * inputs + 1, width, 3, padding=1)
        self.recall = nn.Conv2d(width, width, 1, bias=False)
        self.body = WaveletUNet(widths, blocks)
        self.tail = nn.Conv2d(width, 4 * outputs, 3, padding=1, bias=False)
        for weight in (last.weight, last.bias, self.recall.weight, self.tail.weight):
            nn.init.zeros_(weight)

    def control(self, step: int, conditioning: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
        """The step's parameters, and the gains and biases. Each number is (batch, 1, 1)."""
        when = (2 * step / (self.steps - 1) - 1, step == 0, step == self.steps - 1)
        known = [*conditioning, *(torch.full_like(conditioning[0], each) for each in when)]
        settings = self.controller(torch.cat(known, dim=1)[:, :, 0])
        parameters = 2 * torch.tanh(settings[:, :STEP_PARAMETERS] / 4)
        return parameters.T[..., None, None], settings[:, STEP_PARAMETERS:, None, None] / 2

    def forward(
        self,
        channels: Sequence[Tensor],
        modulation: Tensor,
        memory: Sequence[Tensor] = (),
        views: Sequence[int] = (0,),
    ) -> tuple[Tensor, list[Tensor]]:
        """The correction, and for each view the features to pass on as the next ``memory``.

        The correction is the mean over the flips and rotations in ``views``; see :func:`flip`.
        The first of ``channels`` is the image, in units of its noise level.
        """
        stacked = torch.stack(list(channels), dim=1)
        corrections, memories = [], []
        for number, view in enumerate(views):
            earlier = memory[number] if memory else None
            correction, features = self._correct(flip(stacked, view), modulation, earlier)
            corrections.append(flip_back(correction, view))
            memories.append(features)
        return torch.stack(corrections).mean(0), memories

    def _correct(
        self, stacked: Tensor, modulation: Tensor, memory: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        rows, cols = stacked.shape[-2:]
        bands = self.dwt(pad_to_multiple(stacked).contiguous(memory_format=torch.channels_last))
        low = bands[:, :1].contiguous()
        # The brightness is compressed by asinh, which still shows where the image is near zero.
        bands = torch.cat([low - local_mean(low), torch.asinh(low) / 2, bands[:, 1:]], dim=1)

        def layers(x: Tensor) -> Tensor:
            x = self.head(x.contiguous(memory_format=torch.channels_last))
            if memory is not None:
                x = x + self.recall(memory.to(x.dtype))
            gain, bias = modulation.to(x.dtype).chunk(2, dim=1)
            return self.body(torch.addcmul(bias, x, 1 + gain))

        features = in_network_precision(layers, bands)
        correction = in_network_precision(self.tail, features)
        return self.iwt(correction.float())[..., :rows, :cols], features
