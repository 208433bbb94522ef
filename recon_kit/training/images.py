"""The images that a run trains and validates on: the public sets, or a user's folder."""

import hashlib
import warnings
from pathlib import Path

import numpy as np

from recon_kit.arrays import Array
from recon_kit.data.people import PEOPLE
from recon_kit.data.public import SPLITS, normalise, public_images
from recon_kit.io.images import load_image
from recon_kit.io.kinds import looks_like_kspace
from recon_kit.training.patches import Pool
from recon_kit.training.recipes import SYNTHETIC
from recon_kit.training.rounds import CURVE_PICTURE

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

    splits = {name: set(parts) for name, parts in SPLITS.items()}
    splits |= {name: set(parts) for name, (_, parts) in PEOPLE.items()}
    validated = [name for name in shares if "validation" in splits.get(name, ())]
    return (
        [(share, training_images(name)) for name, share in shares.items()],
        [(shares[name], public_images(name, "validation")) for name in validated],
    )


def own_pools(images: list[Array]) -> tuple[Pool, Pool]:
    """Keep the last images for validation. A random choice would have neighbours in training."""
    count = round(VALIDATION_SHARE * len(images))
    if count == 0:
        return [(1.0, images)], []
    return [(1.0, images[:-count])], [(1.0, images[-count:])]


def folder_images(folder: Path) -> list[Array]:
    """Every image under ``folder``, scaled to [0, 1]. A warning names the other files."""
    if not folder.is_dir():
        raise ValueError(f"{folder} is not a folder. Pass one that holds training images.")
    images: list[Array] = []
    reasons = []
    for file in sorted(path for path in folder.rglob("*") if path.is_file()):
        try:
            images.extend(_file_images(file))
        except ValueError as error:
            reasons.append(str(error))
    reasons.sort(key=lambda reason: "k-space" not in reason)  # This one matters most.
    details = "".join(f"\n  {reason}" for reason in reasons[:5])
    if not images:
        raise ValueError(f"{folder} holds no readable image. See docs/files.md.{details}")
    if reasons:
        warnings.warn(f"Skipped {len(reasons)} files that are not images.{details}", stacklevel=2)
    return images


def _file_images(file: Path) -> Array:
    if file.name.lower().endswith(NOT_IMAGES):
        raise ValueError(f"{file}: this kind of file is not used for training.")
    image = load_image(file)
    slices = image.reshape(-1, *image.shape[-2:])
    if _is_kspace(slices):
        raise ValueError(f"{file}: it looks like k-space. Reconstruct it, and train on the images.")
    return normalise(np.abs(slices) if np.iscomplexobj(slices) else slices)


def _is_kspace(slices: Array) -> bool:
    """An image of one hot spot is as concentrated as k-space, but peaks away from the origin."""
    peak = np.array(np.unravel_index(np.abs(slices).argmax(), slices.shape)[1:])
    at_origin = not peak.any() or np.abs(peak - np.array(slices.shape[1:]) // 2).max() <= 1
    is_candidate = slices.any() and (np.iscomplexobj(slices) or at_origin)
    return bool(is_candidate and looks_like_kspace(slices[[np.abs(slices).max((1, 2)).argmax()]]))


def digest(arrays: list[Array]) -> str:
    """A hash of the values, which stays the same when their files are moved."""
    hashes = b"".join(hashlib.sha256(array.tobytes()).digest() for array in arrays)
    return hashlib.sha256(hashes).hexdigest()
