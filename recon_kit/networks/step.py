"""The network of the unrolled solvers: one MWCNN, whose weights all steps share."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from recon_kit.devices import in_network_precision
from recon_kit.networks.mwcnn import DWT, IWT, WaveletUNet, local_mean, pad_to_multiple
from recon_kit.priors.symmetry import flip, flip_back

STEP_PARAMETERS = 3  # A noise level, a step size, and a third that each solver defines.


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
