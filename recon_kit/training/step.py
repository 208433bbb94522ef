"""One step of training: the loss, its gradient and the optimisers. On a GPU it is a CUDA graph."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from recon_kit.devices import network_precision
from recon_kit.training import parallel

Loss = Callable[[nn.Module, np.random.Generator, torch.device], Tensor]
Variant = Callable[[nn.Module], Tensor]
WARM_UP_STEPS = 2  # These create the optimisers' state and cuDNN's plans, which a graph cannot.


@dataclass(frozen=True, eq=False)
class DeviceLoss:
    """A loss whose batch is made on the device, with torch's random numbers.

    Each step takes one of the ``variants``, which may differ in their sizes. A variant must not
    read from the device or copy to it, so that a GPU can replay it as a CUDA graph.
    """

    variants: Sequence[Variant]

    def __call__(
        self, network: nn.Module, rng: np.random.Generator, device: torch.device
    ) -> Tensor:
        with torch.random.fork_rng([device] if device.type == "cuda" else []):
            return self.choose(rng)(network)

    def choose(self, rng: np.random.Generator) -> Variant:
        """A variant. It also seeds torch, so that ``rng`` decides the whole batch."""
        torch.manual_seed(int(rng.integers(2**63)))
        return self.variants[int(rng.integers(len(self.variants)))]


class Stepper:
    """Takes the steps of one network. Muon trains the kernels of its body, and Adam the rest."""

    def __init__(
        self, network: nn.Module, adam_rate: float, muon_rate: float | None, device: torch.device
    ) -> None:
        self.network, self.device, self.rates = network, device, (adam_rate, muon_rate or 0.0)
        self.scaler = torch.amp.GradScaler(enabled=network_precision(device) == torch.float16)
        # Loss scaling reads from the device, and torchrun's processes wait for each other.
        self.uses_graphs = device.type == "cuda" and not (
            self.scaler.is_enabled() or parallel.is_joined()
        )
        self.pool = torch.cuda.graph_pool_handle() if self.uses_graphs else None
        self.graphs: dict[Variant, tuple[torch.cuda.CUDAGraph, Tensor]] = {}
        kernels: list[Tensor] = []
        others: list[Tensor] = []
        for name, weight in network.named_parameters():
            is_kernel = muon_rate is not None and name.startswith("body.") and weight.ndim == 4
            (kernels if is_kernel else others).append(weight)
        betas = (0.9, 0.999 if muon_rate is None else 0.99)
        self.optimisers: list[torch.optim.Optimizer] = [
            torch.optim.Adam(others, self._rate(), betas, capturable=self.uses_graphs)
        ]
        if kernels:
            self.optimisers.append(Muon(kernels, self._rate()))

    def _rate(self) -> Any:
        """A graph can follow a learning rate only if that is a tensor on the device."""
        return torch.zeros((), device=self.device) if self.uses_graphs else 0.0

    def prepare(self, loss: Loss) -> None:
        """Record the graphs of a loss, where graphs are used. This takes no real step."""
        if not (self.uses_graphs and isinstance(loss, DeviceLoss)):
            return
        self._set_rates(1e-12)  # Adam divides by its rate when it is captured.
        stream = torch.cuda.Stream(self.device)
        for variant in (each for each in loss.variants if each not in self.graphs):
            stream.wait_stream(torch.cuda.current_stream(self.device))
            with torch.cuda.stream(stream):
                for _ in range(WARM_UP_STEPS):
                    self._descend(variant(self.network))
            graph = torch.cuda.CUDAGraph()
            # A step keeps nothing that the next one needs, so all graphs can share their memory.
            with torch.cuda.graph(graph, self.pool, stream):
                self.graphs[variant] = graph, self._descend(variant(self.network))

    def step(self, loss: Loss, rng: np.random.Generator, share: float) -> Tensor:
        """Take a step at this ``share`` of the learning rates. The loss stays on the device."""
        self._set_rates(share)
        if not (self.uses_graphs and isinstance(loss, DeviceLoss)):
            return self._descend(loss(self.network, rng, self.device))
        graph, value = self.graphs[loss.choose(rng)]
        graph.replay()
        return value.clone()

    def _set_rates(self, share: float) -> None:
        for optimiser, rate in zip(self.optimisers, self.rates, strict=False):
            (group,) = optimiser.param_groups
            group["lr"] = group["lr"].fill_(share * rate) if self.uses_graphs else share * rate

    def _descend(self, value: Tensor) -> Tensor:
        self.network.zero_grad()
        self.scaler.scale(value).backward()
        parallel.average_gradients(self.network)
        for optimiser in self.optimisers:
            self.scaler.unscale_(optimiser)
        nn.utils.clip_grad_norm_(self.network.parameters(), 1.0)
        # A GPU's loss is read some steps later. Until then, a bad batch must not spoil the weights.
        for weight in self.network.parameters():
            if weight.grad is not None:
                weight.grad.nan_to_num_(0, 0, 0)
        for optimiser in self.optimisers:
            self.scaler.step(optimiser)
        self.scaler.update()
        return parallel.mean_over_processes(value.detach())


class Muon(torch.optim.Optimizer):
    """Momentum, with each update orthogonalised (Jordan et al. 2024).

    Unlike torch's Muon, it takes 4-D kernels, and treats those of one shape as a batch.
    """

    def __init__(self, kernels: Iterable[Tensor], lr: Any, weight_decay: float = 0.05) -> None:
        super().__init__(kernels, {"lr": lr, "weight_decay": weight_decay, "momentum": 0.95})

    @torch.no_grad()
    def step(self, closure: Any = None) -> Any:
        (group,) = self.param_groups
        by_shape = defaultdict(list)
        for kernel in group["params"]:
            gradient, state = kernel.grad.flatten(1), self.state[kernel]
            if not state:
                state["average"] = torch.zeros_like(gradient)
            state["average"].lerp_(gradient, 1 - group["momentum"])
            ahead = gradient.lerp(state["average"], group["momentum"])
            by_shape[gradient.shape].append((kernel, ahead))
        kept = 1 - group["lr"] * group["weight_decay"]
        for (rows, cols), pairs in by_shape.items():
            kernels, directions = zip(*pairs, strict=True)
            rate = group["lr"] * max(1, rows / cols) ** 0.5
            changes = rate * orthogonalise(torch.stack(directions))
            for kernel, change in zip(kernels, changes, strict=True):
                kernel.mul_(kept).sub_(change.view(kernel.shape))


def orthogonalise(matrices: Tensor) -> Tensor:
    """Bring every singular value of (batch, rows, cols) near 1, by five Newton–Schulz steps."""
    if matrices.shape[1] > matrices.shape[2]:
        return orthogonalise(matrices.mT).mT.contiguous()
    sizes = torch.linalg.matrix_norm(matrices, keepdim=True)
    x = (matrices / (sizes + 1e-12)).to(network_precision(matrices.device))
    for _ in range(5):
        gram = x @ x.mT
        x = x.baddbmm(gram.baddbmm(gram, gram, beta=-4.775, alpha=2.0315), x, beta=3.4445)
    return x.to(matrices.dtype)
