"""ADMM-Net (Yang, Sun, Li and Xu 2016): ADMM for sparse filter responses, unrolled and trained."""

from collections.abc import Callable, Iterator
from functools import partial

import torch
from torch import Tensor, fft, nn
from torch.nn import functional

from recon_kit.papers.liu2018.autoencoders import error_scale

REACH, KNOTS = 6, 49  # a shrinkage curve is learned within ±REACH thresholds, at KNOTS points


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
    """The paper trains one for each condition. Here the scan's noise scales the penalties."""

    def __init__(self, stages: int = 10) -> None:
        super().__init__()
        self.config = {"stages": stages}
        self.stages = nn.ModuleList(Stage() for _ in range(stages))

    def iterates(self, zero_filled: Tensor, coverage: Tensor, noise: Tensor) -> Iterator[Tensor]:
        """Yield each stage's images. ``coverage`` is AᵀA's diagonal in centred k-space."""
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
