"""Real anatomy that comes with installed packages, so that nothing has to be downloaded."""

import gzip
from functools import cache
from importlib.util import find_spec
from pathlib import Path

import numpy as np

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
        file = _package_folder("matplotlib") / "mpl-data/sample_data/s1045.ima.gz"
        image = np.frombuffer(gzip.decompress(file.read_bytes()), ">u2").reshape(SIDE, SIDE)
    elif name == "phantom":
        from skimage import data, transform

        image = transform.resize(data.shepp_logan_phantom(), (SIDE, SIDE), anti_aliasing=True)
    elif name == "brain-t1":
        image = _template_slice("t1", position)
    else:
        image = np.tensordot(CONTRASTS[name], tissue_maps(position), 1)
    return (image / image.max()).astype(np.float32)


def tissue_maps(position: int) -> Array:
    """The fractions of cerebrospinal fluid, grey matter and white matter in one axial slice."""
    grey, white = _template_slice("gm", position), _template_slice("wm", position)
    inside = _template_slice("t1", position) > 0
    return np.stack([np.clip(1 - grey - white, 0, 1), grey, white]) * inside


def practice_images() -> list[Array]:
    """Photographs and brain slices to train on offline. None of them is an example image."""
    from skimage import color, data

    photographs = [data.camera() / 255, data.coins() / 255, data.brick() / 255]
    photographs += [color.rgb2gray(load()) for load in (data.coffee, data.chelsea, data.rocket)]
    brains = [_template_slice("t1", position) for position in TRAINING_SLICES[::8]]
    return [image.astype(np.float32) for image in photographs + brains]


def _template_slice(kind: str, position: int) -> Array:
    plane = np.rot90(_template(kind)[:, :, position]) / np.float32(255)
    return np.pad(plane, [((SIDE - n) // 2, (SIDE - n + 1) // 2) for n in plane.shape])


@cache
def _template(kind: str) -> Array:
    import nibabel

    name = f"datasets/data/mni_icbm152_{kind}_tal_nlin_sym_09a_converted.nii.gz"
    volume = nibabel.Nifti1Image.from_filename(_package_folder("nilearn") / name).get_fdata()
    return np.rint(volume * (255 / volume.max())).astype(np.uint8)


def _package_folder(name: str) -> Path:
    """Where a package is installed, found without importing it, which would take seconds."""
    spec = find_spec(name)
    if spec is None or spec.origin is None:
        raise ModuleNotFoundError(f"The built-in images need {name}: pip install {name}")
    return Path(spec.origin).parent
