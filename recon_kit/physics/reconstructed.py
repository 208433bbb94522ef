"""An image whose noise is correlated, as that of a reconstructed PET image is."""

from collections.abc import Hashable
from typing import Any, Self

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from recon_kit.arrays import Array, ArrayInput, as_real_array
from recon_kit.physics.batch import like, replaced, total
from recon_kit.physics.scan import Scan, check_weight
from recon_kit.physics.stabilised import TISSUE, stabilise, typical_tissue

MIN_SIDE = 24  # In a smaller image, noise cannot be told from anatomy.


class CorrelatedImage(Scan):
    """A real ``image`` (rows, cols). The cost is ½‖u − image‖².

    The noise is treated as white, at the highest level that is found in blocks of one to three
    pixels. If the image has no negative values, the noise is taken to grow with the uptake, and
    ``sigma`` is the level in typical tissue.
    """

    regime = "image"
    noise_is_white = False

    def __init__(self, image: ArrayInput) -> None:
        values = as_real_array(image, "image")
        super().__init__(values)
        self.non_negative = self.noise_follows_uptake = bool(values.min() >= 0)
        body, unit = _body_and_unit(values)
        if self.noise_follows_uptake:
            values = unit * stabilise(self.measured / unit).numpy()
        # Use the smoothest parts of the body, because anatomy that is taken for noise is erased.
        level = max(np.percentile(_local_detail(values, width)[body], 5) for width in (1, 2, 3))
        self.noise = torch.full((1, 1), float(max(level, 1e-3 * unit)))

    @property
    def sigma(self) -> float:
        return self.noise.item()

    def cost(self, image: ArrayInput) -> Any:
        return like(total((self.as_image(image) - self.measured).square())[..., 0, 0] / 2, image)

    def prox(self, anchor: ArrayInput, weight: float | Tensor) -> Any:
        image = (self.measured + check_weight(weight) * self.as_image(anchor)) / (1 + weight)
        return like(image, anchor)

    def initial(self) -> Array:
        return self.data.copy()

    def noise_level(self) -> Tensor:
        return self.noise

    def rescaled(self, peak: Tensor) -> Self:
        return replaced(self, measured=self.measured / peak, noise=self.noise / peak)

    def batch_key(self) -> Hashable:
        return type(self), self.shape, self.non_negative

    def arguments(self) -> dict[str, Any]:
        return {"image": self.data}

    def describe(self) -> dict[str, str]:
        return super().describe() | {"noise": f"correlated, about {self.sigma:.3g}"}


def has_coarse_grain(image: Array) -> bool:
    """Whether even the smoothest tissue has more coarse detail than its white noise explains."""
    if min(image.shape) < MIN_SIDE or np.ptp(image) == 0:
        return False
    body, _ = _body_and_unit(image)
    fine, coarse = (np.percentile(_local_detail(image, width)[body], 5) for width in (1, 2))
    return bool(coarse > 1.5 * fine)


def _body_and_unit(image: Array) -> tuple[Array, float]:
    """The pixels of the body, and the unit in which its typical tissue has the value ``TISSUE``."""
    smooth, tissue = typical_tissue(torch.from_numpy(image.astype(np.float32)))
    return (smooth >= 0.4 * tissue).numpy(), tissue.item() / TISSUE or 1.0


def _local_detail(image: Array, width: int) -> Array:
    """At each pixel, the size of the diagonal Haar coefficients around it.

    They are of blocks ``width`` pixels wide, and for white noise equal its standard deviation.
    """
    scale = float(np.abs(image).max()) or 1.0
    values = image.astype(float) / scale
    blocks = ndimage.uniform_filter(values, width) * width / 2
    for axis in (0, 1):
        blocks = blocks - np.roll(blocks, width, axis)
    return scale * np.sqrt(ndimage.uniform_filter(blocks**2, 11).clip(0))
