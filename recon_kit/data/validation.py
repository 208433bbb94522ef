"""The validation images on which every setting, ours and the peers', is chosen."""

import numpy as np
import torch
from scipy import ndimage
from scipy.io import loadmat

from data_fetch import fetch
from recon_kit.arrays import Array
from recon_kit.data.public import public_images
from recon_kit.data.synthetic import synthetic_pet
from recon_kit.physics.fourier import fourier


def mri_images() -> list[Array]:
    """Chest and head slices, interleaved."""
    chest, head = public_images("chest", "validation"), public_images("philips-t1", "validation")
    return [chest[0], head[5], chest[7], chest[13], head[25], chest[18]]


def pet_images() -> list[Array]:
    """PET slices and T1 slices used as activity, interleaved."""
    pet, t1 = public_images("harvard-pet", "validation"), public_images("philips-t1", "validation")
    # Sharp 1 mm slices are rare as activity, so the sagittal ones are magnified to the brain.
    brains = [in_view(magnified(t1[number][15:165, 70:220], 256)) for number in (5, 25)]
    # The Harvard PET is smoother than most, so a grainy one, from a seed of its own, joins it.
    grainy = synthetic_pet(np.random.default_rng(77))
    return [pet[2], brains[0], grainy, brains[1], pet[10]]


def measured_coils(name: str) -> Array:
    """Full k-space of eight coils. Of "brain", "folded" and "head", the last is test data."""
    file = fetch(f"coils-{name}")[0]
    if name == "brain":
        return np.fromfile(file.with_suffix(".cfl"), "c8").reshape(8, 180, 230).transpose(0, 2, 1)
    if name == "folded":
        return np.moveaxis(loadmat(file)["DATA"], -1, 0)[..., 44:212].astype("c8")
    return fourier(torch.tensor(np.moveaxis(loadmat(file)["data"], -1, 0))).numpy()


def magnified(image: Array, side: int) -> Array:
    return ndimage.zoom(image, side / len(image), order=3).clip(0, 1).astype(np.float32)


def in_view(image: Array) -> Array:
    """Faded out towards the edge of the scanner's circular field of view."""
    radius = np.hypot(*(np.indices(image.shape) / len(image) - 0.5))
    return (image * np.clip((0.47 - radius) / 0.05, 0, 1)).astype(np.float32)


def middle(image: Array, side: int) -> Array:
    top, left = ((length - side) // 2 for length in image.shape)
    return image[top : top + side, left : left + side]
