"""The eight symmetries of an image: its flips and its rotations by multiples of 90°."""

from torch import Tensor


def flip(image: Tensor, view: int) -> Tensor:
    """The three bits of ``view`` (0 to 7) flip the rows, flip the columns, and transpose."""
    image = _mirror(image, view)
    return image.mT if view & 4 else image


def flip_back(image: Tensor, view: int) -> Tensor:
    """Undo :func:`flip`."""
    return _mirror(image.mT if view & 4 else image, view)


def _mirror(image: Tensor, view: int) -> Tensor:
    axes = [axis for bit, axis in ((1, -2), (2, -1)) if view & bit]
    return image.flip(axes) if axes else image
