"""What a method hands to :func:`recon_kit.reconstruct`."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from torch import Tensor

Iterate = tuple[Tensor, dict[str, Tensor]]  # a batch of images, and numbers for their history


@dataclass(frozen=True)
class Plan:
    """Iterates to run through, until they end or an image changes by less than ``tolerance``.

    A method with a rule of its own notes which images have ``converged``.
    """

    iterates: Iterator[Iterate]
    iterations: int
    tolerance: float = 0.0


def unannotated(images: Iterable[Tensor]) -> Iterator[Iterate]:
    return ((image, {}) for image in images)
