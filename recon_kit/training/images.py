"""The images that a run trains and validates on: the public sets, or a user's folder."""

import hashlib
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from recon_kit.arrays import Array
from recon_kit.data.public import PEOPLE, SPLITS, normalise, public_images
from recon_kit.io.contents import Choice
from recon_kit.io.images import load_image
from recon_kit.io.kinds import looks_like_kspace
from recon_kit.io.reading import read
from recon_kit.training.loop import CURVE_PICTURE
from recon_kit.training.patches import Pool
from recon_kit.training.recipes import SYNTHETIC

# Tables of labels, BART's headers, and the files of an earlier run.
NOT_IMAGES = (".csv", ".tsv", ".txt", ".hdr", CURVE_PICTURE)
VALIDATION_SHARE = 0.1


def public_pools(shares: dict[str, float]) -> tuple[Pool, Pool]:
    """The training images of the named sets, and the validation images of those that have any."""

    def training_images(name: str) -> list[Array]:
        if name not in SYNTHETIC:
            return public_images(name, "training")
        generate, count = SYNTHETIC[name]
        rng = np.random.default_rng(0)
        return [generate(rng) for _ in range(count)]

    splits = SPLITS | {name: people for name, (_, people) in PEOPLE.items()}
    validated = [name for name in shares if "validation" in splits.get(name, ())]
    return (
        [(share, training_images(name)) for name, share in shares.items()],
        [(shares[name], public_images(name, "validation")) for name in validated],
    )


class OwnFile(NamedTuple):
    """One of a user's files, with the magnitudes of its slices if they are complex."""

    path: Path
    slices: Array

    def limits(self) -> tuple[float, float]:
        """The values that become 0 and 1. Negative values are kept, as in a phase or a CT image."""
        low, high = np.percentile(self.slices, [0.1, 99.9])
        return min(float(low), 0), float(high)

    def scaled(self) -> Array:
        return normalise(self.slices - self.limits()[0])


def own_pools(files: list[OwnFile]) -> tuple[Pool, Pool]:
    """Keep the last images for validation. A random choice would have neighbours in training."""
    images = [image for file in files for image in file.scaled()]
    first = _first_for_validation(files)
    return [(1.0, images[:first])], [(1.0, images[first:])] if images[first:] else []


def _first_for_validation(files: list[OwnFile]) -> int:
    count = sum(len(file.slices) for file in files)
    return count - round(VALIDATION_SHARE * count)


def listing(files: list[OwnFile]) -> str:
    """For each file, how many slices are trained and validated on, and how it was scaled."""
    rows, left = [], _first_for_validation(files)
    for file in files:
        trained = min(len(file.slices), left)
        left -= trained
        rows.append([str(file.path), trained, len(file.slices) - trained, *file.limits()])
    table = pd.DataFrame(rows, columns=["file", "training", "validation", "scaled to 0", "to 1"])
    return table.to_string(index=False, float_format="{:.4g}".format)


def own_files(folder: Path) -> list[OwnFile]:
    """Every image under ``folder``. A warning names the other files."""
    if not folder.is_dir():
        raise ValueError(f"{folder} is not a folder. Pass one that holds training images.")
    files, reasons = [], []
    for path in sorted(path for path in folder.rglob("*") if path.is_file()):
        try:
            files.append(OwnFile(path, _slices_of(path)))
        except ValueError as error:
            reasons.append(str(error))
    details = "".join(f"\n  {reason}" for reason in reasons)
    if not files:
        raise ValueError(f"{folder} holds no readable image. See docs/files.md.{details}")
    if reasons:
        warnings.warn(f"Skipped {len(reasons)} files that are not images.{details}", stacklevel=2)
    return files


def _slices_of(file: Path) -> Array:
    if file.name.lower().endswith(NOT_IMAGES):
        raise ValueError(f"{file}: this kind of file is not used for training.")
    image = load_image(file)
    slices = image.reshape(-1, *image.shape[-2:])
    if _is_kspace(slices) and not _says_image(file, slices):
        raise ValueError(f"{file}: it looks like k-space. Reconstruct it, and train on the images.")
    if len(np.unique(slices)) == 2:
        raise ValueError(f"{file}: it has only two values, so it is a mask.")
    return np.abs(slices) if np.iscomplexobj(slices) else slices


def _is_kspace(slices: Array) -> bool:
    """An image of one hot spot is as concentrated as k-space, but peaks away from the origin."""
    peak = np.array(np.unravel_index(np.abs(slices).argmax(), slices.shape)[1:])
    at_origin = not peak.any() or np.abs(peak - np.array(slices.shape[1:]) // 2).max() <= 1
    is_candidate = slices.any() and (np.iscomplexobj(slices) or at_origin)
    return bool(is_candidate and looks_like_kspace(slices[[np.abs(slices).max((1, 2)).argmax()]]))


def _says_image(file: Path, slices: Array) -> bool:
    """A tumour may lie at the origin too. Real values with a header of voxels are an image."""
    contents = read(file, Choice(None))
    return contents.kind == "image" or (bool(contents.geometry.spacing) and np.isrealobj(slices))


def digest(arrays: list[Array]) -> str:
    """A hash of the values, which stays the same when their files are moved."""
    hashes = b"".join(hashlib.sha256(array.tobytes()).digest() for array in arrays)
    return hashlib.sha256(hashes).hexdigest()
