"""The eight flips and quarter turns of an image."""

from torch import Tensor


def turn(image: Tensor, view: int) -> Tensor:
    """View 0 to 7: its three bits flip the rows, flip the columns, and transpose."""
    image = _flip(image, view)
    return image.mT if view & 4 else image


def turn_back(image: Tensor, view: int) -> Tensor:
    """Undo :func:`turn`."""
    return _flip(image.mT if view & 4 else image, view)


def _flip(image: Tensor, view: int) -> Tensor:
    axes = [axis for bit, axis in ((1, -2), (2, -1)) if view & bit]
    return image.flip(axes) if axes else image
