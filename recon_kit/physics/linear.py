"""Gradients through a linear map that torch cannot follow, such as one in NumPy."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

Linear = Callable[[Tensor], Tensor]


def differentiable(values: Tensor, function: Linear, adjoint: Linear) -> Tensor:
    """``function(values)``. The gradient of a linear map is its ``adjoint``."""
    return _LinearMap.apply(values, function, adjoint)


class _LinearMap(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, values: Tensor, function: Linear, adjoint: Linear) -> Tensor:
        ctx.maps, ctx.dtype = (adjoint, function), values.dtype
        return function(values.detach())

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, None, None]:
        gradient = _LinearMap.apply(gradients[0], *ctx.maps)
        return (gradient.to(ctx.dtype) if ctx.dtype.is_complex else gradient.real), None, None
