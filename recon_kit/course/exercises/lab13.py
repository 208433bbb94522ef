"""Lab 13: unrolled networks."""

from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from recon_kit.course.judges import Exercise, Wrong, call, function, prediction
from recon_kit.physics.fourier import fourier, inverse_fourier


class Unrolled(nn.Module):
    def __init__(self, denoiser: nn.Module, data_step: Any, iterations: int) -> None:
        super().__init__()
        self.denoiser, self.data_step, self.iterations = denoiser, data_step, iterations
        self.log_rho = nn.Parameter(torch.tensor(0.01).log())

    def forward(self, kspace: Tensor, mask: Tensor) -> Tensor:
        u = inverse_fourier(kspace).real
        for _ in range(self.iterations):
            u = self.data_step(self.denoiser(u), self.log_rho.exp(), kspace, mask)
        return u


def _unrolled(answer: Any) -> str:
    """Run the student's loop with the lab's data step, and watch what the denoiser is given."""
    if not (isinstance(answer, type) and issubclass(answer, nn.Module)):
        raise Wrong("Give check the class itself, which must derive from nn.Module.")
    inputs: list[Tensor] = []
    denoiser = nn.Identity()
    denoiser.weight = gain = nn.Parameter(torch.tensor(0.5))
    denoiser.register_forward_pre_hook(lambda _module, given: inputs.extend(given))
    denoiser.register_forward_hook(lambda _module, _given, u: gain * u)
    network, (_, kspace, mask, _) = answer(denoiser, _fit, 3), _trial(np.random.default_rng(0))
    own = [weight for weight in network.parameters() if weight is not gain]
    if denoiser not in network.modules():
        raise Wrong("Training cannot find the denoiser's weights. Keep it as self.denoiser.")
    if sum(weight.numel() for weight in own) != 1:
        raise Wrong("Beside the denoiser, the network needs exactly one nn.Parameter, for rho.")
    start, result = inverse_fourier(kspace).real, network(kspace, mask)
    if len(inputs) != 3:
        raise Wrong(f"Each of 3 iterations must denoise once. You denoise {len(inputs)} times.")
    if inputs[0].dtype != start.dtype or not inputs[0].allclose(start):
        raise Wrong("Start from inverse_fourier(kspace).real, and denoise first.")
    if getattr(result, "dtype", None) != torch.float32:
        raise Wrong("Return u, in float32 as the denoiser needs. NumPy would make rho a float64.")

    def rho_in(u: Tensor) -> Tensor:
        """The last data step weights the measured brightness by 1, and the denoiser's by rho."""
        return (start.mean() - u.mean()) / (u.mean() - (gain * inputs[-1]).mean())

    if not (rho := rho_in(result)).isfinite():
        raise Wrong("End each iteration with the data step, and return the last image u.")
    for before, after in pairwise([*inputs, result]):
        if not after.allclose(_fit(gain * before, rho, kspace, mask), atol=1e-3):
            raise Wrong("Give each step the result of the step before it.")
    if abs(rho - 0.01) > 1e-3:
        raise Wrong(f"Your rho starts at {rho.item():.3g}. It should be exp(log(0.01)).")
    if not all(u.requires_grad for u in [*inputs[1:], result]):
        raise Wrong("The gradient is cut between steps. Leave out detach, no_grad and NumPy.")
    result.sum().backward()
    if own[0].grad is None or gain.grad is None:
        raise Wrong("No gradient reaches rho or the denoiser. Use only tensors, and no detach.")
    own[0].data -= 1
    if not rho_in(network(kspace, mask)) > 0:
        raise Wrong("Training could make your rho negative. Learn its logarithm instead.")
    return "The gradient reaches rho, and the denoiser in every iteration."


def _fit(anchor: Tensor, rho: Any, kspace: Tensor, mask: Tensor) -> Tensor:
    return inverse_fourier((mask * kspace + rho * fourier(anchor)) / (mask + rho)).real


def _trial(rng: np.random.Generator) -> tuple[Any, Tensor, Tensor, Tensor]:
    """A stand-in network that depends on both its arguments, a batch of scans, and a split."""
    image, draw = torch.tensor(rng.random((2, 2, 1, 8, 8))).float()
    draw[..., 4, 4] = 0.5  # The centre of k-space is measured, and is not withheld.
    mask, withheld = draw < 0.7, draw < 0.3
    return lambda f, m: inverse_fourier(f + m).real.sin(), mask * fourier(image), mask, withheld


def _errors(network: Any, kspace: Tensor, mask: Tensor, withheld: Tensor) -> Tensor:
    return (fourier(network(kspace * ~withheld, mask & ~withheld)) - kspace).abs()


def _ssdu_loss(answer: Any) -> str:
    weight, (network, *scan) = torch.ones((), requires_grad=True), _trial(np.random.default_rng(0))
    call(answer, network, *(copies := [each.clone() for each in scan]), shape=())
    if not all(map(torch.equal, scan, copies)):
        raise Wrong("Your function changes its input, which is needed later. Avoid `*=` and `&=`.")
    _SSDU.judge(answer)
    loss = answer(lambda *given: weight * network(*given), *scan)
    if not getattr(loss, "requires_grad", False):
        raise Wrong("The value is right, but has no gradient. Leave out item, detach and NumPy.")
    loss.backward()
    return ""


# fmt: off
_SSDU = function(lambda n, f, m, w: _errors(n, f, m, w)[w].mean(), _trial, {
    "The network still sees the withheld samples. Set them to zero in the k-space that it gets.": [
        lambda n, f, m, w: (fourier(n(f, m)) - f).abs()[w].mean(),
        lambda n, f, m, w: (fourier(n(f, m & ~w)) - f).abs()[w].mean()],
    "The network's mask still holds the withheld samples, so it takes their zeros for data.":
        lambda n, f, m, w: (fourier(n(f * ~w, m)) - f).abs()[w].mean(),
    "Take the mean over the withheld samples only.":
        [lambda *t: _errors(*t).mean(), lambda *t: _errors(*t)[t[2]].mean()],
    "Divide the sum of the errors by the number of withheld samples.":
        [lambda *t: _errors(*t)[t[3]].sum(), lambda *t: (t[3] * _errors(*t)).mean()],
    "Take the absolute error, not its square.": lambda *t: _errors(*t)[t[3]].square().mean(),
    "Compare with all of kspace. Your target is zero at the withheld samples.":
        lambda n, f, m, w: fourier(n(f * ~w, m & ~w))[w].abs().mean(),
    "The network returns an image. Take it to k-space before you subtract the samples.":
        lambda n, f, m, w: (n(f * ~w, m & ~w) - f)[w].abs().mean(),
    "The errors are complex. Take the magnitude of each, and then the mean.":
        [lambda n, f, m, w, end=end: end((fourier(n(f * ~w, m & ~w)) - f)[w].mean())
         for end in (torch.abs, torch.clone, torch.neg)],
    "The sets are swapped. The network gets the samples that are not withheld.":
        [lambda n, f, m, w: _errors(n, f, m, m & ~w)[m & ~w].mean(),
         lambda n, f, m, w: _errors(n, f, m, m & ~w)[w].mean()],
})
EXERCISES = {
    "unroll": Exercise(_unrolled, Unrolled),
    "loss on the measured samples": prediction("c", {
        "a": "Which samples does the loss look at, and what has the last data step done to them?",
        "b": "The network does not have to fill in any sample to make this loss small.",
        "c": "The last data step fits the measured samples, whatever the denoiser does.",
    }),
    "ssdu loss": Exercise(_ssdu_loss, _SSDU.fallback),
    "more iterations": prediction("b", {
        "a": "Training scored only an unrolled network's fourth image. Nothing asked for a fifth.",
        "b": "An unrolled network is trained for one number of iterations, and a denoiser is not.",
        "c": "Lab 04's loop went on improving after four iterations. What was each trained for?",
    }),
}
# fmt: on
