"""The Muon optimiser (Jordan et al. 2024): momentum, with each update orthogonalised."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from recon_kit.devices import network_precision


class Muon(torch.optim.Optimizer):
    """Unlike torch's Muon, this accepts 4-D kernels, and uses bfloat16 only where it is fast."""

    def __init__(self, kernels: Iterable[Tensor], lr: float, weight_decay: float = 0.05) -> None:
        super().__init__(kernels, {"lr": lr, "weight_decay": weight_decay, "momentum": 0.95})

    @torch.no_grad()
    def step(self, closure: Any = None) -> Any:
        for group in self.param_groups:
            for kernel in group["params"]:
                gradient = kernel.grad.flatten(1)
                average = self.state[kernel].setdefault("average", torch.zeros_like(gradient))
                average.lerp_(gradient, 1 - group["momentum"])
                direction = orthogonalise(gradient.lerp(average, group["momentum"]))
                gain = max(1, gradient.shape[0] / gradient.shape[1]) ** 0.5
                kernel.mul_(1 - group["lr"] * group["weight_decay"])
                kernel.sub_(direction.reshape(kernel.shape), alpha=group["lr"] * gain)


def orthogonalise(matrix: Tensor) -> Tensor:
    """Bring every singular value near 1, by five Newton–Schulz steps."""
    if matrix.shape[0] > matrix.shape[1]:
        return orthogonalise(matrix.T).T
    x = (matrix / (matrix.norm() + 1e-12)).to(network_precision(matrix.device))
    for _ in range(5):
        gram = x @ x.T
        x = torch.addmm(x, torch.addmm(gram, gram, gram, beta=-4.775, alpha=2.0315), x, beta=3.4445)
    return x.to(matrix.dtype)
