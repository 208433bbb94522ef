"""Is ``auto`` ever worse than the textbook method?  python -m benchmarks.no_harm

Each check draws one scan from the whole range that users bring. It returns how far ``auto`` lies
above what the user would have had without it, in dB. The tests run these checks with fewer seeds.
"""

import tempfile
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import fft, ndimage

import recon_kit as rk
from benchmarks.provenance import record
from recon_kit.arrays import Array
from recon_kit.data.public import public_images, resized
from recon_kit.data.synthetic import random_field
from recon_kit.study.phantoms import binned
from recon_kit.study.realistic_pet import anatomies

DRAWS, FINE = 40, 256
Outcome = tuple[float, str]  # the figure, and the scan in words


class Images(NamedTuple):
    mr: list[Array]
    pairs: list[tuple[Array, Array]]  # an uptake and its guide


def built_in_images() -> Images:
    head, t1, t2, pet = map(rk.example_image, ("head", "brain-t1", "brain-t2", "brain-pet"))
    return Images([head, t1, t2, rk.example_image("phantom")], [(binned(pet), binned(t1))])


def public_sets(split: str) -> Images:
    sets = [public_images(name, split) for name in ("ixi-brain", "sunnybrook-heart", "ms-brain")]
    mr = [images[n * len(images) // 4] for images in sets for n in (1, 2, 3)]
    pairs = [(each.activity, each.mr) for each in anatomies("paper", split) if each.mr is not None]
    return Images(mr + built_in_images().mr, pairs)


def decibels(image: Array, truth: Array) -> float:
    return -10 * np.log10(np.mean((np.abs(image) - truth) ** 2) / truth.max() ** 2)


def _one_of(items: list[Any], rng: np.random.Generator) -> Any:
    return items[rng.integers(len(items))]


def _log_uniform(low: float, high: float, rng: np.random.Generator) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def _noise(shape: tuple[int, ...], sigma: float, rng: np.random.Generator) -> Array:
    return sigma * (rng.normal(size=shape) + 1j * rng.normal(size=shape))


def _centred(transform: Callable[..., Array], values: Array) -> Array:
    return fft.fftshift(transform(fft.ifftshift(values, (-2, -1)), norm="ortho"), (-2, -1))


def _sum_of_squares(kspace: Array) -> Array:
    return np.linalg.norm(_centred(fft.ifft2, kspace), axis=0)


def _kspace(
    images: Images, coils: int, rng: np.random.Generator
) -> tuple[Array, Array, float, str]:
    """The middle of a finer object's k-space, so that even its edge holds signal.

    It returns that with noise, the true image, the noise level, and a description.
    """
    image, has_air = resized(_one_of(images.mr, rng), (FINE, FINE)), rng.random() < 0.6
    image = image if has_air else resized(image[64:192, 64:192], (FINE, FINE)) + 0.05
    kind, wide, narrow = _one_of([("even", 0, 0), ("smooth", 1, 0), ("rough", 1, 0.3)], rng)
    phase = rng.uniform(0, 7) + wide * random_field(rng, 40) + narrow * random_field(rng, 8)
    down, across = np.mgrid[-1 : 1 : FINE * 1j, -1 : 1 : FINE * 1j]
    centres = 1.6 * np.exp(2j * np.pi * np.arange(coils) / coils)[:, None, None]
    maps = (centres - across - 1j * down) ** -2.0 if coils > 1 else np.ones((1, 1, 1))
    seen = maps / np.linalg.norm(maps, axis=0) * image * np.exp(1j * phase) / image.max()
    side, sigma = _one_of([64, 96, 128], rng), _log_uniform(1e-4, 0.1, rng)
    middle = slice((FINE - side) // 2, (FINE + side) // 2)
    clean = _centred(fft.fft2, seen)[:, middle, middle] * side / FINE
    words = (
        f"{coils} coils, {side}², noise {sigma:.1g}, {kind} phase, {'air' if has_air else 'no air'}"
    )
    return clean + _noise(clean.shape, sigma, rng), _sum_of_squares(clean), sigma, words


def _mask(shape: tuple[int, int], rng: np.random.Generator) -> tuple[Array, str]:
    acceleration = _one_of([1.5, 2, 3, 4, 6, 8], rng)
    make = _one_of([rk.cartesian_mask, rk.variable_density_mask], rng)
    mask = make(shape, acceleration, centre=0.11, seed=int(rng.integers(99)))
    return mask, f"{make.__name__.removesuffix('_mask').replace('_', ' ')} {acceleration}×"


def fully_sampled(images: Images, rng: np.random.Generator) -> Outcome:
    kspace, truth, _, words = _kspace(images, _one_of([1, 1, 1, 1, 2, 4, 8, 16, 32], rng), rng)
    found = rk.reconstruct(rk.MRIScan(kspace)).image
    return decibels(found, truth) - decibels(_sum_of_squares(kspace), truth), words


def undersampled(images: Images, rng: np.random.Generator) -> Outcome:
    kspace, truth, _, words = _kspace(images, _one_of([1, 1, 2, 4, 8, 16, 32], rng), rng)
    mask, pattern = _mask(truth.shape, rng)
    found, plain = rk.reconstruct(rk.MRIScan(kspace, mask)).image, _sum_of_squares(mask * kspace)
    return decibels(found, truth) - decibels(plain, truth), f"{words}, {pattern}"


def without_a_noise_scan(images: Images, rng: np.random.Generator) -> Outcome:
    kspace, truth, sigma, words = _kspace(images, 1, rng)
    mask, pattern = (None, "full") if rng.random() < 0.4 else _mask(truth.shape, rng)
    scans = [rk.MRIScan(kspace, mask, noise_scan=n) for n in (None, _noise((4000,), sigma, rng))]
    without, with_one = (decibels(each.image, truth) for each in rk.reconstruct(scans))
    return without - with_one, f"{words}, {pattern}"


def magnitude_image(images: Images, rng: np.random.Generator) -> Outcome:
    side, sigma = _one_of([64, 96, 128], rng), _log_uniform(2e-3, 0.1, rng)
    truth, is_masked = resized(_one_of(images.mr, rng), (side, side)), rng.random() < 0.5
    inside = truth > 0.05 if is_masked else np.ones(truth.shape, bool)
    truth, noisy = inside * truth, inside * np.abs(truth + _noise(truth.shape, sigma, rng))
    with tempfile.TemporaryDirectory() as folder:
        np.save(file := Path(folder, "image.npy"), noisy)
        found = rk.reconstruct(rk.load_scan(file, "image")).image
    words = f"{side}², noise {sigma:.1g}{', masked' * is_masked}"
    return decibels(found, truth) - decibels(noisy, truth), words


def _disc(side: int, radius: float, down: float = 0, across: float = 0) -> Array:
    rows, cols = np.indices((side, side)) - (side - 1) / 2
    return np.hypot(rows - down, cols - across) <= radius


def _scanner(uptake: Array, rng: np.random.Generator) -> tuple[dict[str, Any], str]:
    """Options for ``simulate_pet``. The counts are those from the ``uptake``."""
    counts, psf = _log_uniform(3e4, 3e7, rng), _one_of([0, 1, 1.5, 2.5], rng)
    options = {"scale": rk.simulate_pet(uptake, counts=counts).scale, "psf": psf}
    options |= {"background": _one_of([0, 0.5], rng) * counts / uptake.size}
    return options | {"seed": int(rng.integers(2**31))}, f"{counts:.0e} counts, blur {psf}"


def _pair(images: Images, rng: np.random.Generator) -> list[Array]:
    side = _one_of([48, 64, 96], rng)
    return [resized(each[8:120, 8:120], (side, side)) for each in _one_of(images.pairs, rng)]


def pet(images: Images, rng: np.random.Generator) -> Outcome:
    """A hot organ would hide all other errors, so the image is also scored away from it."""
    uptake, _ = _pair(images, rng)
    side, heat = len(uptake), _one_of([0, 0, 10, 100, 1000], rng)
    organ = _disc(side, rng.uniform(1, side / 8), *rng.uniform(-side / 6, side / 6, 2)) & (heat > 0)
    truth, (options, words) = uptake + heat * organ, _scanner(uptake, rng)
    scan, far = rk.simulate_pet(truth, **options), ~ndimage.binary_dilation(organ, iterations=5)
    found, plain = (rk.reconstruct(scan, method).image for method in ("auto", "osem"))
    gains = [decibels(found[at], truth[at]) - decibels(plain[at], truth[at]) for at in (..., far)]
    return min(gains), f"{side}², {words}, organ {heat}:1"


def ring(_images: Images, rng: np.random.Generator) -> Outcome:
    """The darkest mean at any distance from a source of 100:1, as a share of the background."""
    body, length = 1.0 * _disc(64, 27), _one_of([1, 1, 16], rng)
    source, (row, col) = np.zeros(body.shape, bool), rng.integers(24, 32, 2)
    source[row, col : col + length] = True
    options, words = _scanner(body, rng)
    options["scale"] = max(options["scale"], rk.simulate_pet(body, counts=3e5).scale)
    found = rk.reconstruct(rk.simulate_pet(body + 99 * source, **options)).image
    distance = ndimage.distance_transform_edt(~source).astype(int)
    darkest = min(found[distance == each].mean() for each in range(1, 8))
    return darkest, f"{'a point' if length == 1 else 'a line'}, {words}"


def with_a_guide(images: Images, rng: np.random.Generator) -> Outcome:
    uptake, guide = _pair(images, rng)
    warp = [2 * random_field(rng, 6, len(guide)) for _ in range(2)]
    guides = {
        "right": guide,
        "upside down": guide[::-1],
        "turned": ndimage.rotate(guide, rng.uniform(10, 90), reshape=False),
        "warped": ndimage.map_coordinates(guide, np.indices(guide.shape) + warp),
        "far off": np.roll(guide, rng.integers(6, 14), rng.integers(2)),
        "of another body": resized(_one_of(images.mr, rng), guide.shape),
    }
    kind, (options, words) = _one_of(list(guides), rng), _scanner(uptake, rng)
    scan = rk.simulate_pet(uptake, **options)
    guided, alone = (rk.reconstruct(scan, guide=each).image for each in (guides[kind], None))
    return decibels(guided, uptake) - decibels(alone, uptake), f"{len(uptake)}², {words}, {kind}"


def with_neighbours(images: Images, rng: np.random.Generator) -> Outcome:
    uptake, _ = _pair(images, rng)
    neighbours = {
        "100 times as hot": 100 * uptake,
        "twice as hot": 2 * uptake,
        "empty": 0 * uptake,
        "with a hot organ": uptake + 100 * _disc(len(uptake), len(uptake) / 10, 5),
        "unrelated": resized(_one_of(images.mr, rng), uptake.shape),
        "turned": uptake.T,
    }
    kind, (options, words) = _one_of(list(neighbours), rng), _scanner(uptake, rng)
    scans = rk.simulate_pet(np.stack([uptake, neighbours[kind], uptake]), **options)
    joined, alone = rk.reconstruct(scans, volume=True)[0].image, rk.reconstruct(scans[0]).image
    return decibels(joined, uptake) - decibels(alone, uptake), f"{len(uptake)}², {words}, {kind}"


CHECKS = {
    "Fully sampled MRI, over the inverse FFT or the sum of squares (dB)": fully_sampled,
    "Undersampled MRI, over zero filling (dB)": undersampled,
    "One coil without a noise scan, over with one (dB)": without_a_noise_scan,
    "A magnitude image, over itself (dB)": magnitude_image,
    "PET, over default OSEM (dB)": pet,
    "PET with a right or wrong guide, over without (dB)": with_a_guide,
    "PET beside a misleading slice, over alone (dB)": with_neighbours,
    "The darkest ring around a source of 100:1, as a share of the background": ring,
}


def outcomes(images: Images, seeds: range) -> Iterator[dict[str, Any]]:
    for name, check in CHECKS.items():
        for seed in seeds:
            value, scan = check(images, np.random.default_rng(seed))
            yield {"check": name, "seed": seed, "value": round(float(value), 2), "scan": scan}


def main() -> None:
    warnings.simplefilter("ignore")
    # These seeds and images were not used while the defaults were chosen.
    table = pd.DataFrame(outcomes(public_sets("test"), range(2000, 2000 + DRAWS)))
    record(table, Path("results", "no-harm.csv"))
    print(table.groupby("check", sort=False)["value"].agg(["mean", "min"]).round(2).to_string())


if __name__ == "__main__":
    main()
