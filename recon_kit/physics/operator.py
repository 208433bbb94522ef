"""A scan from a user's own operator."""

from collections.abc import Callable, Hashable
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from recon_kit.arrays import Array, ArrayInput, as_array, check_number, check_shape
from recon_kit.physics.linear import LinearScan

Function = Callable[[Array], Any]


class OperatorScan(LinearScan):
    """``data`` = forward(image) + Gaussian noise. Both functions take and give NumPy arrays.

    The image has the shape of ``adjoint(data)``, and is real if that is. ``noise`` is the standard
    deviation per part. By default it is estimated from the part of the data that no image explains.

    >>> scan = OperatorScan(np.ones((4, 4)), lambda u: 2 * u, lambda f: 2 * f, noise=0.1)
    >>> scan.cost(np.full((4, 4), 0.5))
    0.0
    """

    def __init__(
        self, data: ArrayInput, forward: Function, adjoint: Function, noise: float | None = None
    ) -> None:
        if not (callable(forward) and callable(adjoint)):
            raise TypeError("forward and adjoint must be functions, each of one array.")
        values = as_array(data, "data", ())
        image = as_array(adjoint(values.copy()), "adjoint's output")
        self.functions, self.measured = (forward, adjoint), torch.from_numpy(values)
        self.shape, self.data_shape = check_shape(image.shape), values.shape
        self.real = not np.iscomplexobj(image)
        generator = torch.Generator().manual_seed(0)
        probe = torch.randn(self.shape, dtype=torch.from_numpy(image).dtype, generator=generator)
        self._check_adjoint(probe, generator)
        for _ in range(12):  # the power method
            probe = self._normal(probe / probe.abs().max())
            self.norm = float(self._energy(self.forward(probe / _length(probe)))) ** 0.5
        sigma = self._unexplained(generator) if noise is None else check_number(noise, "noise")
        self.sigma = torch.full((1, 1), sigma)

    def __repr__(self) -> str:
        rows, cols = self.shape
        kind = "real" if self.real else "complex"
        return f"OperatorScan({rows}×{cols}, {kind}, noise {self.sigma.item():.3g})"

    def _apply(self, image: Tensor) -> Tensor:
        return _each(self.functions[0], "forward", image, 2, self.data_shape)

    def _transpose(self, data: Tensor) -> Tensor:
        return _each(self.functions[1], "adjoint", data, len(self.data_shape), self.shape)

    def _norm(self) -> float:
        return self.norm

    def _data_noise(self) -> Tensor:
        return self.sigma

    def _divided_by(self, peak: Tensor) -> Self:
        scan = super()._divided_by(peak)
        scan.sigma = self.sigma * scan.factor / peak
        return scan

    def _geometry(self) -> Hashable:
        return id(self)

    def _arguments(self) -> dict[str, Any]:
        raise ValueError(
            "An OperatorScan cannot be saved, since its functions are code. Save its result."
        )

    def _check_adjoint(self, image: Tensor, generator: torch.Generator) -> None:
        """⟨Au, f⟩ = ⟨u, Aᵀf⟩. With f near Au, both sides are large beside their rounding."""
        seen = self.forward(image)
        if not seen.any():
            raise ValueError("forward gives zeros for a random image, so it measures nothing.")
        if seen.is_complex() and not self.measured.is_complex():
            raise ValueError("forward gives complex values, but the data is real.")
        white = torch.randn(self.data_shape, dtype=self.measured.dtype, generator=generator)
        for data in (seen / _length(seen), white / _length(white)):
            left = (seen.conj() * data).real.sum()
            right = (image.conj() * self.adjoint(data)).real.sum()
            if not abs(left - right) <= 1e-3 * _length(seen) / max(seen.numel() ** 0.5 / 50, 1):
                raise ValueError(
                    f"adjoint is not the adjoint of forward: ⟨Au, f⟩ = {left:.5g}, but ⟨u, Aᵀf⟩ ="
                    f" {right:.5g}. Look for a missing conjugate, a constant factor, an inverse in"
                    " place of the adjoint, or another rule at the border."
                )

    def _unexplained(self, generator: torch.Generator) -> float:
        """What least squares leaves of the data, over what it leaves of white noise."""
        white = torch.randn(self.data_shape, dtype=self.measured.dtype, generator=generator)
        both = torch.stack([self.measured, white * (2**0.5 if white.is_complex() else 1)])
        fitted = self._solve(self.adjoint(both), 1e-3 * self.norm**2, 40)
        of_data, of_noise = map(_length, both - self.forward(fitted))
        return of_data / of_noise if of_noise > 0.05 * _length(white) else 0.0


def _each(
    function: Function, name: str, values: Tensor, rank: int, shape: tuple[int, ...]
) -> Tensor:
    """``function`` on a copy of each item of a batch."""
    items = values.reshape(-1, *values.shape[-rank:]).cpu().resolve_conj().numpy()
    outputs = [as_array(function(item.copy()), f"output of {name}", ()) for item in items]
    if outputs[0].shape != shape:
        raise ValueError(f"{name} gave shape {outputs[0].shape}, where {shape} is needed.")
    stacked = torch.from_numpy(np.stack(outputs)).to(values.device)
    return stacked.reshape(*values.shape[:-rank], *shape)


def _length(values: Tensor) -> float:
    return float(np.linalg.norm(values.numpy().astype(np.complex128)))
