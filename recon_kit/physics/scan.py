"""What every scan offers to a solver: data, an operator and a likelihood."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from typing import Any, Self, TypeVar

import torch
from torch import Tensor

from recon_kit.arrays import Array, ArrayInput, as_array, check_number


class Scan(ABC):
    """A measurement. Its methods return NumPy for NumPy input, and tensors for tensors.

    Solvers work on :func:`stack`ed scans, whose images have a leading batch axis.
    """

    shape: tuple[int, int]  # of the image
    real: bool
    measured: Tensor
    crop: tuple[int, int] | None = None  # the middle of the image, which is all that results keep
    _kind: str  # names its likelihood, in tables of settings

    @property
    def data(self) -> Array:
        """The measured values, read-only."""
        return read_only(self.measured)

    @abstractmethod
    def forward(self, image: ArrayInput) -> Any:
        """A·image."""

    @abstractmethod
    def adjoint(self, data: ArrayInput) -> Any:
        """Aᵀ·data."""

    @abstractmethod
    def cost(self, image: ArrayInput) -> Any:
        """How badly ``image`` explains the data: the paper's Φ(Au, f)."""

    @abstractmethod
    def prox(self, anchor: ArrayInput, weight: float | Tensor) -> Any:
        """The image that minimises cost(u) + weight/2·‖u − anchor‖²."""

    @abstractmethod
    def initial(self) -> Array:
        """A quick first image."""

    @abstractmethod
    def _noise(self) -> Tensor:
        """For a batch: how noisy each scan is, in the image's units."""

    @abstractmethod
    def _peak(self) -> Tensor:
        """A robust guess at the brightest tissue, shaped to divide an image. Never zero."""

    @abstractmethod
    def _divided_by(self, peak: Tensor) -> Self:
        """The scan of the same object, with its image in units of ``peak``."""

    @abstractmethod
    def _geometry(self) -> Hashable:
        """Equal for scans that can share a batch."""

    @abstractmethod
    def _arguments(self) -> dict[str, Any]:
        """What the constructor needs to make this scan again."""

    def _cropped(self, image: Array) -> Array:
        rows, cols = self.crop or self.shape
        top, left = (self.shape[0] - rows) // 2, (self.shape[1] - cols) // 2
        return image[..., top : top + rows, left : left + cols].copy()

    def _tensor(self, value: ArrayInput, name: str, shape: Sequence[int]) -> Tensor:
        if isinstance(value, Tensor):
            tensor = value.to(torch.complex64 if value.is_complex() else torch.float32)
        else:
            tensor = torch.from_numpy(as_array(value, name, (2, 3)))
        if tensor.shape[-2:] != tuple(shape):
            raise ValueError(
                f"The {name} has shape {tuple(tensor.shape)}, but this scan needs {tuple(shape)}."
            )
        return tensor.to(self.measured.device)

    @staticmethod
    def _weight(weight: float | Tensor) -> float | Tensor:
        return weight if isinstance(weight, Tensor) else check_number(weight, "weight")

    def _image(self, image: ArrayInput) -> Tensor:
        return self._tensor(image, "image", self.shape)


ScanT = TypeVar("ScanT", bound=Scan)


def stack(scans: Sequence[ScanT], device: torch.device | None = None) -> ScanT:
    """Scans of one geometry as a single scan with a batch axis, on ``device``."""
    batch = copy.copy(scans[0])
    for name, value in vars(scans[0]).items():
        if isinstance(value, Tensor):
            setattr(batch, name, torch.stack([getattr(scan, name) for scan in scans]).to(device))
    return batch


def like(result: Tensor, given: ArrayInput) -> Any:
    """``result`` as a tensor if the user gave one, else as NumPy."""
    if isinstance(given, Tensor):
        return result
    return result.item() if result.ndim == 0 else result.cpu().contiguous().numpy()


def read_only(tensor: Tensor) -> Array:
    array = tensor.cpu().numpy().view()
    array.flags.writeable = False
    return array


def total(values: Tensor) -> Tensor:
    """The sum over each image, shaped to broadcast against it."""
    return values.sum(dim=(-2, -1), keepdim=True)


def bright_level(image: Tensor) -> Tensor:
    """The 99.9th percentile of each image, kept away from zero for sparse or blank ones."""
    brightest = image.flatten(-2).topk(1 + image.shape[-2] * image.shape[-1] // 1000).values
    level = torch.maximum(brightest[..., -1], brightest[..., 0] / 10)[..., None, None]
    return torch.where(level > 0, level, 1)
