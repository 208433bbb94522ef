"""Batches: images are (batch, rows, cols), and a number for each is (batch, 1, 1)."""

import copy
from typing import Any, TypeVar

import torch
from torch import Tensor

from recon_kit.arrays import Array, ArrayInput

Item = TypeVar("Item")


def replaced(item: Item, **attributes: Any) -> Item:
    """A shallow copy of a scan or an operator, with some attributes changed."""
    changed = copy.copy(item)
    vars(changed).update(attributes)
    return changed


def total(values: Tensor) -> Tensor:
    """The sum over each image, shaped to broadcast against it."""
    return values.sum(dim=(-2, -1), keepdim=True)


def bright_level(image: Tensor) -> Tensor:
    """The 99.9th percentile of each image, with a positive lower bound for sparse images."""
    brightest = image.flatten(-2).topk(1 + image.shape[-2] * image.shape[-1] // 1000).values
    level = torch.maximum(brightest[..., -1], brightest[..., 0] / 10)[..., None, None]
    return torch.where(level > 0, level, 1)


def like(result: Tensor, given: ArrayInput) -> Any:
    """``result`` as a tensor if the user gave one, else as NumPy."""
    if isinstance(given, Tensor):
        return result
    return result.item() if result.ndim == 0 else result.cpu().contiguous().numpy()


def read_only(tensor: Tensor) -> Array:
    array = tensor.cpu().numpy().view()
    array.flags.writeable = False
    return array
