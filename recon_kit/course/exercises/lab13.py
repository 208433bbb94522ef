"""Lab 13: unrolled networks."""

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
    """Run the student's loop around steps that record their calls, and follow the gradients."""
    if not (isinstance(answer, type) and issubclass(answer, nn.Module)):
        raise Wrong("Give check the class itself, which must derive from nn.Module.")
    calls: list[tuple[str, Tensor, Tensor]] = []  # Each step's name, input and output.
    rhos, denoiser = [], nn.Identity()
    denoiser.weight = gain = nn.Parameter(torch.tensor(0.5))

    @denoiser.register_forward_hook
    def denoise(_module: nn.Module, _inputs: Any, u: Tensor) -> Tensor:
        calls.append(("denoiser", u, z := gain * u))
        return z

    def data_step(anchor: Tensor, rho: Any, kspace: Tensor, mask: Tensor) -> Tensor:
        u = anchor - inverse_fourier(mask * (fourier(anchor) - kspace) / (1 + rho)).real
        calls.append(("data step", anchor, u))
        rhos.append(torch.as_tensor(rho))
        return u

    network, (_, kspace, mask, _) = answer(denoiser, data_step, 3), _trial(np.random.default_rng(0))
    own = [weight for weight in network.parameters() if weight is not gain]
    if denoiser not in network.modules():
        raise Wrong("Training cannot find the denoiser's weights. Keep it as self.denoiser.")
    if sum(weight.numel() for weight in own) != 1:
        raise Wrong("Beside the denoiser, the network needs exactly one nn.Parameter, for rho.")
    result = network(kspace, mask)
    if (order := [name for name, *_ in calls]) != ["denoiser", "data step"] * 3:
        raise Wrong(f"Each of 3 iterations must denoise and then fit the data. You call {order}.")
    sources = [inverse_fourier(kspace).real, *(output for *_, output in calls)]
    uses = [*(given for _, given, _ in calls), result]
    for number, (source, used) in enumerate(zip(sources, uses, strict=True)):
        if getattr(used, "dtype", None) != source.dtype or not used.allclose(source):
            advice = {0: "Start from inverse_fourier(kspace).real.", 6: "Return the last image u."}
            raise Wrong(advice.get(number, "Give each step the result of the step before it."))
        if number and not used.requires_grad:
            raise Wrong("The gradient is cut between steps. Leave out detach, no_grad and NumPy.")
    if not all(rho.requires_grad for rho in rhos):
        raise Wrong("No gradient reaches rho. Compute it in forward, and keep it a tensor.")
    if abs(rhos[0].item() - 0.01) > 1e-3:
        raise Wrong(f"Your rho starts at {rhos[0].item():.3g}. It should be exp(log(0.01)).")
    own[0].data -= 1
    network(kspace, mask)
    if rhos[-1] <= 0:
        raise Wrong("Training could make your rho negative. Learn its logarithm instead.")
    return "The gradient reaches rho, and the denoiser in every iteration."


def _trial(rng: np.random.Generator) -> tuple[Any, Tensor, Tensor, Tensor]:
    """A stand-in network that depends on both its arguments, a batch of scans, and a split."""
    image, draw = torch.tensor(rng.normal(size=(2, 2, 1, 8, 8))).float()
    mask, withheld = draw < 0.5, draw < -0.5
    return lambda f, m: inverse_fourier(f + m).real.sin(), mask * fourier(image), mask, withheld


def _errors(network: Any, kspace: Tensor, mask: Tensor, withheld: Tensor) -> Tensor:
    return (fourier(network(kspace * ~withheld, mask & ~withheld)) - kspace).abs()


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
})
# fmt: on


def _ssdu_loss(answer: Any) -> str:
    weight, (network, *scan) = torch.ones((), requires_grad=True), _trial(np.random.default_rng(0))
    call(answer, network, *(copies := [each.clone() for each in scan]), shape=())
    if not all(map(torch.equal, scan, copies)):
        raise Wrong("Your function changes its input, which is needed later. Avoid `*=` and `&=`.")
    _SSDU.judge(answer)
    if not getattr(answer(lambda *given: weight * network(*given), *scan), "requires_grad", False):
        raise Wrong("The value is right, but has no gradient. Leave out item, detach and NumPy.")
    return ""


# fmt: off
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
