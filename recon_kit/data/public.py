"""The public image sets, prepared and split as docs/data.md describes."""

import re
from collections.abc import Collection, Sequence
from pathlib import Path

import numpy as np
from PIL import Image
from scipy import ndimage

from data_fetch import fetch, files_of
from recon_kit.arrays import Array, as_array
from recon_kit.io.images import load_image

# Inclusive positions, counted from 1. Gaps keep neighbouring slices out of different splits.
_HARVARD = {"training": [(1, 30), (76, 93)], "validation": [(36, 48)], "test": [(54, 70)]}
SPLITS = {
    "train400": {"training": [(1, 380)], "validation": [(381, 400)]},
    "bsds500": {"training": [(1, 392)], "validation": [(393, 400)]},
    "siat-heads": {"training": [(1, 170)], "validation": [(171, 200)]},
    "studyforrest-t1": {"training": [(1, 150)]},
    "philips-t1": {"training": [(1, 55), (96, 150)], "validation": [(61, 90)]},
    "chest": {"training": [(1, 80)], "validation": [(81, 100)]},
    "harvard-t1": _HARVARD,
    "harvard-pet": _HARVARD,
    "body-pet": {
        "training": [(1, 90)],
        "validation": [(101, 130), (196, 204)],
        "test": [(140, 190), (205, 215)],
    },
    "uih-t1": {"test": [(1, 21)]},
    "flair-320": {"test": [(4, 23)]},
    "set12": {"test": [(1, 12)]},
    "bsd68": {"test": [(1, 68)]},
    "wu-mri-images": {"test": [(1, 15)]},
    "wu-pet-images": {"test": [(1, 30)]},
}
# These sets are split by person. Each has a pattern that finds the person in a file's path, and
# each split's people, as positions in the order of their names.
PEOPLE: dict[str, tuple[str, dict[str, range]]] = {
    "ixi-brain": (
        r"(\d+)\.png",
        {"training": range(1, 71), "validation": range(71, 81), "test": range(81, 101)},
    ),
    "sunnybrook-heart": (
        r"Part(\d/[A-Z-]+\d+)",
        {"training": range(1, 31), "validation": range(11, 16), "test": range(31, 46)},
    ),
    "ms-brain": (
        r"patient(\d+)",
        {"training": range(1, 5), "validation": range(6, 7), "test": range(5, 8, 2)},
    ),
    "prostatex-t2": (r"ProstateX-(\d+)", {"training": range(1, 3), "test": range(3, 4)}),
    "abdomen-t2": (r"(SCAN_\d+)", {"training": range(1, 2)}),
    "sarcoma-mr": (r"(STS_\d+)", {"training": range(1, 2)}),
}
# These hold volumes that are not MR images, and have their own readers in ``synthetic``.
_VOLUMES = {
    "head-labels": (
        r"seg_(\d+)",
        {"training": range(1, 8), "validation": range(8, 9), "test": range(9, 11)},
    ),
    # The first person is left out, since ``body-pet`` has test slices of the same scan.
    "sarcoma-pet": (
        r"(STS_\d+)",
        {"training": range(2, 31), "validation": range(31, 36), "test": range(36, 44)},
    ),
}


def public_images(name: str, split: str) -> list[Array]:
    """The training, validation or test images of a public set, in [0, 1].

    Those of ``siat-heads`` are complex, with magnitudes up to about 1.
    """
    if name in PEOPLE:
        return [image for images in images_by_person(name, split).values() for image in images]
    if name not in SPLITS:
        names = ", ".join([*SPLITS, *PEOPLE])
        raise ValueError(f"Unknown image set {name!r}. Choose from: {names}.")
    _check_split(name, split, SPLITS[name])
    if name == "flair-320":  # one volume
        volume, ((first, last),) = load_image(fetch(name)[0]), SPLITS[name][split]
        return [normalise(image) for image in volume[first - 1 : last]]
    folder = {"harvard-pet": "PET", "harvard-t1": "MRI"}.get(name)
    source = "harvard-pet-t1" if folder else name
    files = [file for file in files_of(source) if folder in (None, file.parent.name)]
    chosen = [file for first, last in SPLITS[name][split] for file in files[first - 1 : last]]
    read = _READERS.get(name, _read_plain)
    return [as_array(read(file), name) for file in fetch(source, only=chosen)]


def images_by_person(name: str, split: str) -> dict[str, list[Array]]:
    """Each person's MR slices in [0, 1], for a set that is split by people."""
    return {
        person: [image for file in files for image in _read_slices(file)]
        for person, files in files_by_person(name, split).items()
    }


def files_by_person(name: str, split: str) -> dict[str, list[Path]]:
    """The files of each person in a split of a set."""
    pattern, splits = (PEOPLE | _VOLUMES)[name]
    _check_split(name, split, splits)
    people: dict[str, list[Path]] = {}
    for file in files_of(name):
        people.setdefault(re.findall(pattern, file.as_posix())[-1], []).append(file)
    held_out = splits.get("validation", ()) if split == "training" else ()
    chosen = {
        person: people[person]
        for position, person in enumerate(sorted(people), start=1)
        if position in splits[split] and position not in held_out
    }
    fetch(name, only=[file for files in chosen.values() for file in files])
    return chosen


def normalise(image: Array) -> Array:
    """Divide by the 99.9th percentile, and clip to [0, 1]."""
    top = np.percentile(image, 99.9)
    return np.clip(image / (top if top > 0 else 1), 0, 1).astype(np.float32)


def resized(image: Array, shape: Sequence[int]) -> Array:
    """The middle of ``image`` in the proportions of ``shape``, resized with anti-aliasing."""
    from skimage.transform import resize

    zoom = min(old / new for old, new in zip(image.shape, shape, strict=True))
    margins = [(old - round(zoom * new)) // 2 for old, new in zip(image.shape, shape, strict=True)]
    middle = image[tuple(slice(m, n - m) for m, n in zip(margins, image.shape, strict=True))]
    return resize(middle, shape, anti_aliasing=True).astype(np.float32)


def _check_split(name: str, split: str, splits: Collection[str]) -> None:
    if split not in splits:
        raise ValueError(f"{name} has no {split} images, only: {', '.join(splits)}.")


def _read_plain(file: Path) -> Array:
    image = load_image(file)
    return normalise(image) if ".dcm" in file.suffixes else image


def _read_slices(file: Path) -> list[Array]:
    images = load_image(file)
    if images.ndim == 3:  # the ends of a volume hold the neck and the air above the head
        return [normalise(image) for image in images[len(images) // 8 : -len(images) // 8]]
    if file.suffix == ".png":
        return [images]
    if max(images.shape) >= 512:  # the scanner has interpolated these
        images = resized(images.clip(0), (256, 256))
    return [normalise(images)]


def _read_photograph(file: Path) -> Array:
    with Image.open(file) as picture:
        return np.asarray(picture.convert("L")) / 255


def _read_complex(file: Path) -> Array:
    image = load_image(file, variable="Img")
    return image / np.percentile(np.abs(image), 99.9)


def _read_chest(file: Path) -> Array:
    import h5py

    with h5py.File(file) as contents:
        return np.ascontiguousarray(contents["im_ori"][()].T)


def _read_harvard_pet(file: Path) -> Array:
    """Undo the false colours, then upsample the 128² original smoothly."""
    from scipy.spatial import KDTree

    with Image.open(file) as picture:
        colours = np.asarray(picture.convert("RGB"))[::2, ::2]
    # The colour map runs from black through blue, yellow and red to magenta.
    knots = {0: (0, 0, 0), 15: (0, 0, 123), 31: (0, 85, 255), 63: (255, 255, 0)}
    knots |= {95: (255, 0, 0), 127: (255, 0, 255)}
    channels = zip(*knots.values(), strict=True)
    palette = np.stack([np.interp(range(128), list(knots), ramp) for ramp in channels], axis=1)
    grey = KDTree(palette).query(colours)[1] / 127
    return np.clip(ndimage.zoom(grey, 2, order=3, mode="nearest", grid_mode=True), 0, 1)


_READERS = {
    "bsds500": _read_photograph,
    "chest": _read_chest,
    "harvard-pet": _read_harvard_pet,
    "siat-heads": _read_complex,
}
