"""Random anatomy and tracer uptake to train on, and the volumes that they are made from."""

from functools import cache

import numpy as np
from scipy import ndimage

from recon_kit.arrays import Array
from recon_kit.data.builtin import SIDE, TRAINING_SLICES, tissue_maps
from recon_kit.data.public import files_by_person, public_images

# FreeSurfer's numbers. All that lies outside the brain is numbered from 502.
WHITE, CORTEX = (2, 41, 7, 46, 16, 28, 60), (3, 42, 8, 47)
DEEP_GREY = (10, 11, 12, 13, 17, 18, 26, 58, *range(49, 55))
FLUID = (4, 5, 14, 15, 24, 43, 44)
FIRST_OUTSIDE, LABELS = 502, 600
SLICES = 5  # in a training volume


def synthetic_brain(rng: np.random.Generator) -> Array:
    """An MR image of a random head, with a random contrast, sharpness and texture."""
    fluid, grey, white = np.sort(rng.uniform([0, 0.35, 0.6], [0.3, 0.65, 1]))
    if rng.random() < 0.4:  # a contrast other than T1
        fluid, grey, white = rng.uniform(0, 1, 3)
    scalp = rng.uniform([0.1, 0, 0.5, 0.2], [0.4, 0.15, 1, 0.6]) * (rng.random() < 0.75)
    image = np.tensordot([fluid, grey, white, *scalp, 0], _random_head(rng, 0.9, 1.35), 1)
    image *= 1 + 0.05 * random_field(rng, 30) + rng.uniform(0, 0.03) * random_field(rng, 0.6)
    return _blurred_and_scaled(image, rng.uniform(0, 0.7))


def synthetic_pet(rng: np.random.Generator) -> Array:
    """Tracer uptake in a random head, with the blur and the noise of a clinical PET image."""
    uptake = rng.uniform([0, 0.4, 0.2, 0, 0, 0, 0, 0], [0.15, 1, 0.8, 0.3, 0.2, 0.5, 0.4, 0])
    image = np.tensordot(uptake, _random_head(rng, 0.55, 1.2), 1)
    image = _blurred_and_scaled(image * np.exp(0.15 * random_field(rng, 10)), rng.uniform(0.6, 2.5))
    noise = rng.uniform(0.1, 0.3) ** 2 * random_field(rng, rng.uniform(0.8, 2.2))
    return _blurred_and_scaled(image + np.sqrt(image) * noise, 0)


def _random_head(rng: np.random.Generator, min_zoom: float, max_zoom: float) -> Array:
    """A warped template slice, as the fractions of three tissues, four layers of scalp, and air."""
    maps = tissue_maps(rng.choice(TRAINING_SLICES))
    inside = ndimage.binary_fill_holes(maps.sum(0) > 0)
    depth = ndimage.distance_transform_edt(~inside) + 1.2 * random_field(rng, 5)
    edges = np.cumsum(rng.uniform([0, 3, 1.5, 1.5], [3, 8, 5, 4]))
    shells = [(np.digitize(depth, edges) == layer) & ~inside for layer in range(4)]
    layers = np.concatenate(
        [maps, ndimage.gaussian_filter(np.array(shells, np.float32), (0, 0.6, 0.6))]
    )
    layers = np.concatenate([layers, np.clip(1 - layers.sum(0, keepdims=True), 0, 1)])

    zoom = rng.uniform(min_zoom, max_zoom) * np.array([1, rng.uniform(1, 1.2)])[:, None, None]
    where = (np.indices((SIDE, SIDE)) - SIDE / 2) / zoom + SIDE / 2
    where += [2.5 * random_field(rng, 12) + 0.7 * random_field(rng, 3) for _ in range(2)]
    layers = np.stack([ndimage.map_coordinates(m, where, order=1, mode="nearest") for m in layers])
    layers **= rng.uniform(1, 3)  # a template is an average, and blurrier than any one brain
    return layers / (layers.sum(0) + 1e-6)


def synthetic_shapes(rng: np.random.Generator) -> Array:
    """Overlapping ellipses of every size, from organs down to small lesions."""
    down, across = np.indices((SIDE, SIDE)) - SIDE / 2
    if rng.random() < 0.5:
        down, across = down + 3 * random_field(rng, 10), across + 3 * random_field(rng, 10)
    image = np.zeros((SIDE, SIDE))
    for size in np.geomspace(110, 1.5, rng.integers(15, 60)):
        row, col = rng.uniform(-1, 1, 2) * min(115 - size, 80)
        rotated = (down - row + 1j * (across - col)) * np.exp(1j * rng.uniform(0, np.pi))
        inside = np.hypot(rotated.real, rotated.imag / rng.uniform(0.4, 1)) < size
        image[inside] = rng.uniform(0, 1)
    return _blurred_and_scaled(image, rng.uniform(0, 1))


def random_field(rng: np.random.Generator, width: float, side: int = SIDE) -> Array:
    """Smooth noise of unit variance, with features about ``width`` pixels wide."""
    spectrum = np.fft.rfft2(rng.standard_normal((side, side)))
    field = np.fft.irfft2(ndimage.fourier_gaussian(spectrum, width, n=side), (side, side))
    return (field - field.mean()) / (field.std() + 1e-12)


def _blurred_and_scaled(image: Array, blur: float) -> Array:
    image = ndimage.gaussian_filter(np.maximum(image, 0), blur)
    return (image / image.max()).astype(np.float32)


@cache
def head_labels(split: str) -> dict[str, Array]:
    """Each person's axial slices through the brain, (slices, 256, 256) at 1 mm, from below."""
    import nibabel

    heads = {}
    for person, (file,) in files_by_person("head-labels", split).items():
        volume = nibabel.as_closest_canonical(nibabel.Nifti1Image.from_filename(file))
        slices = np.rot90(np.asarray(volume.dataobj).astype(np.int16)).transpose(2, 0, 1)
        heads[person] = slices[np.isin(slices, CORTEX).sum((1, 2)) > 2000]
    return heads


@cache
def sarcoma_volumes(split: str) -> dict[str, tuple[Array, float]]:
    """Each person's measured FDG uptake around a sarcoma, and its pixel size in mm.

    The array is (kinds, slices, rows, cols). Nearly all people have a second kind, which is their
    registered T1 image on the same voxels. It covers only the middle of the volume.
    """
    from nibabel import Nifti1Image, processing

    people = {}
    for person, files in files_by_person("sarcoma-pet", split).items():
        *guides, pet = (Nifti1Image.from_filename(file) for file in sorted(files))
        pixel = float(pet.header.get_zooms()[0])
        guides = [processing.smooth_image(each, (0.7 * pixel, 0.7 * pixel, 0)) for each in guides]
        kinds = [pet, *(processing.resample_from_to(each, pet, order=1) for each in guides)]
        people[person] = np.array([each.get_fdata().T.clip(0) for each in kinds], "f"), pixel
    return people


def brain_uptake(
    labels: Array, white: float = 0.25, deep_grey: float = 1.0, outside: float | Array = 0.1
) -> Array:
    """Uptake of 1 in the cortex and none in fluid. The defaults are typical of FDG."""
    values = np.zeros(LABELS, np.float32)
    values[list(WHITE)], values[list(CORTEX)], values[list(DEEP_GREY)] = white, 1, deep_grey
    values[FIRST_OUTSIDE:] = outside
    return values[labels]


def random_brain_volume(rng: np.random.Generator) -> Array:
    """A training person's uptake and MR image, as (2, ``SLICES``, rows, cols).

    Each has any contrast. Pixels are 0.9 to 3 mm wide, and slices are 1 to 4 mm thick.
    """
    pixel = np.exp(rng.uniform(np.log(0.9), np.log(3)))
    thickness = int(np.clip(round(pixel * rng.uniform(0.6, 1.7)), 1, 4))
    labels = _random_slices(rng, SLICES * thickness)
    white = rng.uniform(0.15, 0.45) if rng.random() < 0.8 else rng.uniform(0.5, 2)
    uptake = brain_uptake(labels, white, rng.uniform(0.7, 1.3), rng.uniform(0, 0.25))
    uptake *= np.exp(rng.uniform(0, 0.15) * random_field(rng, 2 ** rng.uniform(2, 5)))
    scalp = rng.uniform(0, 1.2, LABELS - FIRST_OUTSIDE if rng.random() < 0.7 else 1) ** 2
    if rng.random() < 0.7:  # as in a T1 image, or else as in a T2 or FLAIR image
        white, fluid = rng.uniform(1.2, 1.8), rng.uniform(0, 0.45)
    else:
        white, fluid = rng.uniform(0.55, 0.85), rng.choice([0.2, 1.5, 2.2])
    mr = brain_uptake(labels, white, 1 + (white - 1) * rng.uniform(0, 0.6), scalp)
    mr += fluid * np.isin(labels, FLUID)
    both = np.stack([uptake, mr]).reshape(2, SLICES, thickness, *labels.shape[1:]).mean(2)
    rows, cols = ndimage.find_objects(labels.any(0).astype(int))[0]
    return _as_pixels(np.pad(both[..., rows, cols], [(0, 0), (0, 0), (16, 16), (16, 16)]), pixel)


def random_measured_pair(rng: np.random.Generator) -> Array:
    """Neighbouring slices of a measured brain and of its T1 image, in pixels of 1 to 2.4 mm."""
    # The training slices lie in two runs, of 30 and 18. The lowest ones have little uptake.
    first = rng.choice([*range(15, 31 - SLICES), *range(30, 49 - SLICES)])
    both = [
        _training_images(name)[first : first + SLICES] for name in ("harvard-pet", "harvard-t1")
    ]
    return _as_pixels(np.array(both), rng.uniform(1, 2.4))


def random_measured_body(rng: np.random.Generator) -> Array:
    """Neighbouring slices of a measured body, magnified up to twice, as (1, slices, rows, cols)."""
    slices = _training_images("body-pet")
    first = rng.integers(len(slices) - SLICES + 1)
    return _as_pixels(np.stack(slices[first : first + SLICES])[None], rng.choice([1, 0.7, 0.5]))


def random_sarcoma(rng: np.random.Generator) -> Array:
    """Neighbouring slices of a measured sarcoma, in any plane, magnified up to three times."""
    people = list(sarcoma_volumes("training").values())
    volume, _ = people[rng.integers(len(people))]
    volume = np.moveaxis(volume, rng.choice([1, 1, 2, 3]), 1)
    room = volume.shape[1] - SLICES
    first = round(rng.triangular(0, room / 2, room))  # The tumour is in the middle.
    zoom = 1 if rng.random() < 0.3 else rng.uniform(1.2, 3)
    kinds = [
        [ndimage.zoom(each, zoom, order=3, mode="nearest").clip(0) for each in slices]
        for slices in volume[:, first : first + SLICES]
    ]
    return np.array(kinds) / (np.max(kinds, axis=(1, 2, 3), keepdims=True) + np.float32(1e-6))


def random_measured_brain(rng: np.random.Generator) -> Array:
    """A measured brain in pixels of 1 to 2.4 mm. Some get lesions, and some a scanner's grain."""
    slices = [image for image in _training_images("harvard-pet") if image.max() > 0.3]
    image = slices[rng.integers(len(slices))].copy()
    if rng.random() < 0.25:
        _add_lesions(image, image > 0.2 * image.max(), int(rng.integers(4)), (3, 8), rng)
    if rng.random() < 0.4:
        image += rng.uniform(0.01, 0.07) * np.sqrt(image) * random_field(rng, rng.uniform(1, 2.5))
    return _as_pixels(image.clip(0), rng.uniform(1, 2.4), _some_blur(rng))


def random_mr_head(rng: np.random.Generator) -> Array:
    """The same heads with an MR image's contrast, in which the scalp has layers."""
    outside = rng.uniform(0, 1.2, LABELS - FIRST_OUTSIDE) ** 2
    image = brain_uptake(
        _random_slices(rng, 1)[0], rng.uniform(1.15, 1.7), rng.uniform(1, 1.3), outside
    )
    image = _as_pixels(
        image + 0.3 * (image == 0) * ndimage.binary_fill_holes(image), 0.9, _some_blur(rng)
    )
    grain = rng.uniform(0, 0.025) * rng.standard_normal(image.shape)
    return np.abs(image + grain * (image > 0)).astype(np.float32)


def random_body_uptake(rng: np.random.Generator) -> Array:
    """A trunk with a few organs and lesions. Most have no texture, as in a water phantom."""
    where = np.indices((256, 256)) - 127.5
    if rng.random() < 0.6:
        where += rng.uniform(0, 6) * np.array([random_field(rng, 20) for _ in range(2)])
    body = np.hypot(*(where / rng.uniform(70, 124, (2, 1, 1)))) < 1
    image = body.astype(np.float32)
    for size in np.sort(rng.uniform(8, 55, rng.integers(7)))[::-1]:
        centre, angle = rng.uniform(-70, 70, 2), rng.uniform(0, np.pi)
        turned = (where[0] - centre[0] + 1j * (where[1] - centre[1])) * np.exp(1j * angle)
        organ = np.hypot(turned.real, turned.imag / rng.uniform(0.4, 1)) < size
        if rng.random() < 0.15:  # a wall, as of the heart
            organ &= ~ndimage.binary_erosion(organ, iterations=rng.integers(3, 9))
        image[organ & body] = rng.choice([0, rng.uniform(0.1, 1), rng.uniform(1, 4)])
    if rng.random() < 0.35:
        image *= np.exp(rng.uniform(0, 0.25) * random_field(rng, 2 ** rng.uniform(1.5, 5.3)))
    _add_lesions(image, body, int(rng.integers(16)), (1.6, 11), rng)
    return _as_pixels(image, rng.uniform(1, 2.2), _some_blur(rng))


@cache
def _training_images(name: str) -> list[Array]:
    return public_images(name, "training")


def _random_slices(rng: np.random.Generator, count: int) -> Array:
    heads = list(head_labels("training").values())
    slices = heads[rng.integers(len(heads))]
    first = rng.integers(len(slices) - count + 1)
    return slices[first : first + count]


def _add_lesions(
    image: Array, allowed: Array, count: int, radii: tuple[float, float], rng: np.random.Generator
) -> None:
    down, across = np.indices(image.shape)
    places = np.argwhere(allowed)
    for row, col in places[rng.integers(len(places), size=count)]:
        radius = np.exp(rng.uniform(*np.log(radii)))
        stretch = np.exp(rng.normal(0, 0.12))
        inside = np.hypot((down - row) * stretch, (across - col) / stretch) < radius
        ratio = np.exp(rng.uniform(0.4, 2.1)) if rng.random() < 0.8 else rng.uniform(0, 0.5)
        image[inside] = min(ratio * max(image[row, col], 0.2), 10)


def _some_blur(rng: np.random.Generator) -> float:
    return rng.uniform(0, 1.5) * (rng.random() < 0.3)


def _as_pixels(images: Array, pixel: float, blur: float = 0.0) -> Array:
    """Pixels ``pixel`` times as wide, each the mean of what it covers. Leading axes are kept."""
    planes = images.reshape(-1, *images.shape[-2:])
    planes = ndimage.gaussian_filter(
        planes, np.hypot(0.3 * pixel, blur) * (pixel > 0.8), axes=(1, 2)
    )
    planes = np.stack([ndimage.zoom(each, 1 / pixel, order=1) for each in planes])
    planes /= np.percentile(planes, 99.9)
    return planes.reshape(*images.shape[:-2], *planes.shape[-2:]).astype(np.float32)
