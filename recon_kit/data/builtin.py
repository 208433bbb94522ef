"""The images that need no download. ``mni152.txt`` has the template's layout and its licence."""

import gzip
from functools import cache
from pathlib import Path

import numpy as np
from PIL import Image

from recon_kit.arrays import Array

SIDE = 256
# Axial positions in the MNI152 template. No shipped network saw a slice near those of the lessons.
LESSON_SLICES = range(82, 95)
TRAINING_SLICES = (*range(20, 76, 2), *range(101, 146, 2))
# The brightness of (cerebrospinal fluid, grey matter, white matter).
CONTRASTS = {"brain-pet": (0.0, 1.0, 0.25), "brain-t2": (1.0, 0.55, 0.35)}
EXAMPLES = ("head", "brain-t1", *CONTRASTS, "phantom")


def example_image(name: str = "head") -> Array:
    """A built-in 256×256 image in [0, 1].

    ``"head"`` is a sagittal MR slice, ``"brain-t1"`` a slice of the MNI152 template, and
    ``"phantom"`` Shepp and Logan's. ``"brain-pet"`` and ``"brain-t2"`` are simulated from the
    template's tissue maps.

    >>> example_image("head").shape
    (256, 256)
    """
    if name not in EXAMPLES:
        raise ValueError(f"Unknown example image {name!r}. Choose from: {', '.join(EXAMPLES)}.")
    position = LESSON_SLICES[len(LESSON_SLICES) // 2]
    if name == "head":
        from matplotlib.cbook import get_sample_data

        file = Path(get_sample_data("s1045.ima.gz", asfileobj=False))
        image = np.frombuffer(gzip.decompress(file.read_bytes()), ">u2").reshape(SIDE, SIDE)
    elif name == "phantom":
        from skimage import data, transform

        image = transform.resize(data.shepp_logan_phantom(), (SIDE, SIDE), anti_aliasing=True)
    elif name == "brain-t1":
        image = _template_slice(position)[0]
    else:
        image = np.tensordot(CONTRASTS[name], tissue_maps(position), 1)
    return (image / image.max()).astype(np.float32)


def tissue_maps(position: int) -> Array:
    """The fractions of cerebrospinal fluid, grey matter and white matter in one axial slice."""
    t1, grey, white = _template_slice(position)
    return np.stack([np.clip(1 - grey - white, 0, 1) * (t1 > 0), grey, white])


def practice_images() -> list[Array]:
    """Photographs and brain slices to train on offline. None of them is an example image."""
    from skimage import color, data

    photographs = [data.camera() / 255, data.coins() / 255, data.brick() / 255]
    photographs += [color.rgb2gray(load()) for load in (data.coffee, data.chelsea, data.rocket)]
    brains = [_template_slice(position)[0] for position in TRAINING_SLICES[::8]]
    return [image.astype(np.float32) for image in photographs + brains]


def _template_slice(position: int) -> Array:
    """The T1 image, the grey matter and the white matter, as (3, ``SIDE``, ``SIDE``)."""
    left = _template_halves()[position] / np.float32(255)
    whole = np.concatenate([left, left[..., -2::-1]], axis=-1)
    margins = [((SIDE - n) // 2, (SIDE - n + 1) // 2) for n in whole.shape[1:]]
    return np.pad(whole, [(0, 0), *margins])


@cache
def _template_halves() -> Array:
    with Image.open(Path(__file__).with_name("mni152.webp")) as picture:
        tiles = np.asarray(picture).reshape(9, 233, 21, 99, 3)
    return tiles.transpose(0, 2, 4, 1, 3).reshape(-1, 3, 233, 99)
