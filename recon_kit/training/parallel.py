"""Data-parallel training under ``torchrun``. In a single process, these functions do nothing."""

import os
from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor, distributed, nn


@contextmanager
def process_group(device: torch.device) -> Iterator[torch.device]:
    """Join the other processes, if torchrun started any, and yield this one's device."""
    if int(os.environ.get("WORLD_SIZE", 1)) == 1:
        yield device
        return
    if device.type == "cuda":
        device = torch.device("cuda", int(os.environ["LOCAL_RANK"]))
        torch.cuda.set_device(device)
    if distributed.is_initialized():
        yield device
        return
    has_nccl = device.type == "cuda" and distributed.is_nccl_available()  # Windows has none.
    distributed.init_process_group("nccl" if has_nccl else "gloo")
    try:
        yield device
    finally:
        distributed.destroy_process_group()


def rank() -> int:
    """This process's number. Only process 0 prints and writes."""
    return distributed.get_rank() if is_joined() else 0


def mean_over_processes(value: Tensor) -> Tensor:
    if not is_joined():
        return value
    total = value.detach().clone()
    distributed.all_reduce(total)
    return total / distributed.get_world_size()


def mean_seconds(seconds: float, device: torch.device) -> float:
    """The mean over processes. A single process skips it, to avoid waiting for the GPU."""
    if not is_joined():
        return seconds
    return mean_over_processes(torch.tensor(seconds, device=device)).item()


def start_alike(network: nn.Module, step: int, device: torch.device) -> None:
    """Copy process 0's weights to the others, and check that all are at the same ``step``."""
    if not is_joined():
        return
    spread = torch.tensor([step, -step], device=device)
    distributed.all_reduce(spread, distributed.ReduceOp.MAX)
    if spread.sum():
        raise ValueError("The processes found different checkpoints. Give them one shared folder.")
    for tensor in network.state_dict().values():
        packed = tensor.contiguous()
        distributed.broadcast(packed, 0)
        tensor.copy_(packed)


def average_gradients(network: nn.Module) -> None:
    """Average over processes. DistributedDataParallel would hide methods that our solvers call."""
    if not is_joined():
        return
    gradients = [weight.grad for weight in network.parameters() if weight.grad is not None]
    mean = mean_over_processes(torch.cat([gradient.flatten() for gradient in gradients]))
    for gradient, part in zip(gradients, mean.split([g.numel() for g in gradients]), strict=True):
        gradient.copy_(part.view(gradient.shape))


def wait_for_all() -> None:
    if is_joined():
        distributed.barrier()


def is_joined() -> bool:
    return distributed.is_available() and distributed.is_initialized()
