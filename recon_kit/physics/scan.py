"""The interface between scans and solvers. docs/recipes.md shows how to add a likelihood."""

import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from functools import cached_property
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from recon_kit.arrays import Array, ArrayInput, as_array, check_number
from recon_kit.physics.batch import Item, bright_level, like, read_only, replaced
from recon_kit.physics.operator import Identity, Operator

DataStep = Callable[[Tensor, float | Tensor, Tensor], Tensor]  # (anchor, weight, start) → image


class ModelCheck(NamedTuple):
    """How to tell whether a scan's model is wrong, from the misfit of the best-fitting image."""

    limit: float | Tensor  # the highest misfit that a correct model gives
    closer_fit: Callable[[Tensor], Tensor]  # a few steps towards the data, without a prior
    causes: Callable[[Tensor, int], list[str]]  # (images, position in the batch) → likely causes


class Scan(ABC):
    """Measured ``data``, an ``operator`` from the image to the data, and a likelihood.

    A subclass implements the five abstract methods; the others have defaults. Solvers call them on
    a ``stack`` of scans, whose tensors start with a batch axis: images are (batch, rows, cols), and
    a number for each scan is (batch, 1, 1). The default operator is the identity.
    """

    regime = "other"  # the row of ``methods.rules`` that gives the methods their defaults
    non_negative = False  # whether the image has no negative values
    noise_is_white = True  # whether the data step leaves white noise in an iterate
    noise_follows_uptake = False  # if so, the priors work in ``physics.stabilised``
    sampled_on: str | None = None  # for k-space: "grid" or "trajectory"
    caveat: str | None = None  # a warning for methods that rely on the likelihood
    volume_units: Tensor | None = None  # if a stack's scans are neighbouring slices, their units
    subsets = 1  # how many ordered subsets the data step takes
    crop: tuple[int, int] | None = None  # results keep only this middle part of the image
    layout: Any = None  # set by load_scan: where the file's slices lie, for save

    def __init__(self, data: ArrayInput, operator: Operator | None = None) -> None:
        values = as_array(data, "data", (2,) if operator is None else ())
        self.measured = torch.from_numpy(values)
        self.operator = operator or Identity(values.shape, not self.measured.is_complex())  # type: ignore[arg-type]
        self.shape, self.real = self.operator.shape, self.operator.real

    # The likelihood

    @abstractmethod
    def cost(self, image: Any) -> Any:
        """Φ(Au, f) for each image: the negative log-likelihood, times :meth:`cost_unit`."""

    @abstractmethod
    def prox(self, anchor: Any, weight: Any) -> Any:
        """The image that minimises cost(u) + weight/2·‖u − anchor‖²."""

    @abstractmethod
    def initial(self) -> Any:
        """An initial image that is quick to compute."""

    @abstractmethod
    def noise_level(self) -> Tensor:
        """The standard deviation of the noise, in the image's units."""

    @abstractmethod
    def rescaled(self, peak: Tensor) -> Self:
        """The scan of the same object, with its image in units of ``peak``."""

    # The operator, for NumPy arrays or tensors

    @property
    def data(self) -> Array:
        """The measured values, read-only."""
        return read_only(self.measured)

    def forward(self, image: ArrayInput) -> Any:
        """A·image."""
        return like(self.operator.forward(self.as_image(image)), image)

    def adjoint(self, data: ArrayInput) -> Any:
        """Aᵀ·data."""
        return like(
            self.operator.adjoint(self._tensor(data, "data", self.operator.data_shape)), data
        )

    def as_image(self, image: ArrayInput) -> Tensor:
        """``image`` as a tensor on this scan's device, if it has this scan's shape."""
        return self._tensor(image, "image", self.shape)

    # The methods that a solver calls, in the order in which it calls them

    def calibrated(self) -> "Scan":
        """The scan that solvers receive. Work that is needed only once belongs here."""
        return self

    def batch_key(self) -> Hashable:
        """Equal for scans that can be stacked."""
        return id(self)

    def peak(self) -> Tensor:
        """A robust estimate of the highest tissue intensity. It is never zero."""
        return bright_level(self.first_image().abs())

    def cost_unit(self) -> Tensor:
        """The factor on the negative log-likelihood. The noise variance makes it ½‖Au − f‖²."""
        return self.noise_level().square()

    def sampling_rate(self) -> Tensor:
        """The fraction of k-space that was sampled; 1 when unknown."""
        return torch.as_tensor(self.operator.sampling_rate(), device=self.measured.device)

    def first_image(self, subsets: int | None = None) -> Tensor:
        """The image from which iterations start."""
        return torch.as_tensor(self.initial(), device=self.measured.device)

    def given_start(self, image: ArrayInput) -> Tensor:
        """Check the user's start image, and repeat it for each scan of the batch."""
        start = self.as_image(as_array(image, "start image"))
        if self.real and start.is_complex():
            raise ValueError("The start image is complex, but this scan's image is real.")
        if self.non_negative and start.min() < 0:
            raise ValueError("The start image for this scan must not be negative. Clip it at 0.")
        return (start if self.real else start.to(torch.complex64)).expand(
            len(self.measured), -1, -1
        )

    def data_step(self, subsets: int | None = None) -> DataStep:
        """``prox``, or a cheaper step towards it. It may keep state, so make one for each run."""
        return lambda anchor, weight, _start: self.prox(anchor, weight)

    def last_step(self) -> Callable[[Tensor], Tensor]:
        """A function that makes the priors' image consistent with the data and its bounds."""
        return lambda image: image.relu() if self.non_negative else image

    def result(self, image: Tensor) -> Tensor:
        """The image that the user gets, given the solver's image."""
        rows, cols = self.crop or self.shape
        top, left = (self.shape[0] - rows) // 2, (self.shape[1] - cols) // 2
        return image[..., top : top + rows, left : left + cols]

    # How well an image explains the data

    def normalised_residual(self, image: Tensor) -> Tensor:
        """The misfit: χ² per value, divided by its expected value. A good fit gives about 1."""
        allowed = self.measured[0].numel() * self.cost_unit()
        return 2 * self.cost(image)[:, None, None] / allowed.clamp_min(1e-30)

    def residual_picture(self, image: Tensor) -> Tensor:
        """The residual of each image, as a real 2-D array."""
        predicted = self.forward(image)
        residual = self.measured - (predicted if self.measured.is_complex() else predicted.real)
        return residual.real if residual.ndim == 3 else self.adjoint(residual).abs()

    def model_check(self) -> ModelCheck | None:
        """None if any data can be fitted exactly, so that a wrong model cannot be detected."""
        return None

    # Saving, caching and display

    def arguments(self) -> dict[str, Any]:
        """The arguments that rebuild this scan: by default, the attributes with their names."""
        names = inspect.signature(type(self)).parameters
        for name in (name for name in names if not hasattr(self, name)):
            raise TypeError(f"{type(self).__name__} must keep {name} as self.{name}.")
        return {name: getattr(self, name) for name in names}

    def data_picture(self) -> Array:
        """One scan's data as a real 2-D array, for display."""
        values = self.data if self.data.ndim == 2 else self.adjoint(self.data)
        return abs(values) if values.dtype.kind == "c" else values

    def decisions(self) -> dict[str, Any]:
        """What was measured or chosen for a stacked scan, for its result's settings."""
        return {"noise": self.noise_level()}

    def describe(self) -> dict[str, str]:
        """A few facts about one scan, by name."""
        noise = f"about {self.noise_level().item():.3g}"
        return {"kind": "image", "size": self._size_in_words(), "noise": noise}

    def _size_in_words(self) -> str:
        cropped = ", cropped to {}×{}".format(*self.crop) if self.crop else ""
        return "{}×{}".format(*self.shape) + cropped

    def __repr__(self) -> str:
        return "{}({}×{})".format(type(self).__name__, *self.shape)

    def _tensor(self, value: ArrayInput, name: str, shape: Sequence[int]) -> Tensor:
        if isinstance(value, Tensor):
            tensor = value.to(torch.complex64 if value.is_complex() else torch.float32)
        else:
            tensor = torch.from_numpy(as_array(value, name, ()))
        if tensor.shape[-len(shape) :] != tuple(shape):
            raise ValueError(
                f"The {name} has shape {tuple(tensor.shape)}, but this scan needs {tuple(shape)}."
            )
        return tensor.to(self.measured.device)


def stack(scans: Sequence[Item], device: torch.device | None = None) -> Item:
    """Combine scans with equal batch keys into one scan with a batch axis, on ``device``."""

    def stacked(name: str, first: Any) -> Any:
        if not isinstance(first, Tensor | Operator):
            return first
        values = [getattr(scan, name) for scan in scans]
        return (
            torch.stack(values).to(device) if isinstance(first, Tensor) else stack(values, device)
        )

    if isinstance(getattr(type(scans[0]), "operator", None), cached_property):
        _ = scans[0].operator  # type: ignore[attr-defined]
    return replaced(scans[0], **{name: stacked(name, v) for name, v in vars(scans[0]).items()})


def selected(batch: Item, positions: Tensor | slice) -> Item:
    """Some scans of a :func:`stack`. With a slice, they share its memory."""

    def chosen(value: Any) -> Any:
        if isinstance(value, list) and isinstance(positions, Tensor):
            return [value[at] for at in positions.tolist()]
        if isinstance(value, Operator):
            return selected(value, positions)
        return value[positions] if isinstance(value, Tensor | list) else value

    return replaced(batch, **{name: chosen(value) for name, value in vars(batch).items()})


def check_weight(weight: float | Tensor) -> float | Tensor:
    return weight if isinstance(weight, Tensor) else check_number(weight, "weight")
