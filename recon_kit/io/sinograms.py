"""PET scans from a file's array."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import ndimage

from recon_kit.arrays import Array
from recon_kit.io.contents import Contents, Geometry, warn
from recon_kit.io.images import resampled, voxel_mapping
from recon_kit.io.kinds import has_empty_columns, is_sinogram
from recon_kit.io.stacks import PER_RAY, Stack, for_slice
from recon_kit.physics.mri.corrections import SMALLEST
from recon_kit.physics.pet.geometry import counts_per_unit
from recon_kit.physics.pet.scan import PETScan
from recon_kit.physics.pet.scanner import in_image_units
from recon_kit.physics.scan import Scan

BINS = ("offsets", "offsets_mm", "bin_size")  # the ways to give the bins' positions
ANGLES = re.compile(r"theta|ang(le|s|$|_)|phi|deg|radians|azimuth|\bviews?$", re.I)


def with_found_angles(contents: Contents) -> dict[str, Any]:
    """The file's options, with the angles if one of its arrays has a usual name for them."""
    options = dict(contents.options)
    named = [each for name, each in contents.vectors.items() if ANGLES.search(name)]
    if named and len(named[0]) >= 8 and "angles" not in options:
        options["angles"] = named[0]
    if "angles" in options and np.abs(options["angles"]).max() > 2 * np.pi + 1e-6:
        options["degrees"] = options.pop("angles")
    return options


def merged_options(known: dict[str, Any], given: dict[str, Any]) -> dict[str, Any]:
    """What the user gave replaces what the file says, also if that has another name."""
    options = dict(known)
    for names in (BINS, ("angles", "degrees"), ("attenuation", "attenuation_map")):
        if given.keys() & names:
            options = {name: each for name, each in options.items() if name not in names}
    return options | given


def image_geometry(sinogram: Geometry, shape: tuple[int, ...], pixel: float | None) -> Geometry:
    """That of the image, whose middle pixel lies on the scanner's axis."""
    return sinogram.moved(-(shape[0] // 2), -(shape[1] // 2), pixel)


def pet_scans(
    data: Stack, contents: Contents, may_turn: bool, options: dict[str, Any], given: dict[str, Any]
) -> Callable[[int], Scan]:
    """A function that makes the scan of one slice. ``given`` still has the options' files."""
    if data.shape[0] > 1 or len(data.load(0)) > 1 or data.brightest.imag.any():
        raise ValueError(
            "a sinogram is real, and has no coils or averages. Correct kind (--kind) or axes"
            " (--axes)."
        )
    is_turned = may_turn and _has_angles_first(data.total, options)
    if is_turned:
        warn(
            "The sinogram has its angles down the rows, and was transposed. To keep it as it is,"
            " pass axes='bins,angles' (--axes)."
        )
    bins, views = data.shape[:0:-1] if is_turned else data.shape[1:]
    if "degrees" in options:
        if "angles" in options:
            raise ValueError("Give either angles, in radians, or degrees.")
        options["angles"] = np.deg2rad(options.pop("degrees"))
    if "angles" not in options:
        _check_unused_angles(contents, views, is_turned or data.sizes[0][0] == "cols")
    if is_radon := options.pop("radon", False):
        for name in options.keys() & {"scale", "offsets", "offsets_mm"}:
            raise ValueError(f"radon sets the {name} itself. Leave that out.")
        if "bin_size" in options:  # Its bins are as wide as its pixels.
            options["pixel_size"] = options.pop("bin_size")
    if isinstance(options.get("attenuation_map"), Stack):
        source = getattr(given.get("attenuation_map"), "geometry", Geometry())
        _place_attenuation_map(options, source, contents, data, bins)
    inverted = [name for name in PER_RAY[:2] if _is_reciprocal(name, options, given, data)]
    as_counts = None if is_radon or "scale" in options else _as_counts(data, options)

    def scan(number: int) -> Scan:
        own, counts = for_slice(options, number), data.checked(number)[0, 0].real
        for name in inverted:
            own[name] = np.divide(1, own[name], np.zeros_like(own[name]), where=own[name] > 0)
        if is_turned:
            counts = counts.T
            own |= {name: np.transpose(own[name]) for name in PER_RAY if name in own}
        if counts.min() < 0:
            own["precorrected"] = True
        if is_radon:
            theta = np.rad2deg(own.pop("angles")) if "angles" in own else None
            return PETScan.from_radon(counts, theta, max(own.get("shape", [bins])) >= bins, **own)
        if as_counts:
            counts, own["background"] = as_counts(counts), own["scale"] * own.get("background", 0.0)
        return PETScan(counts, **own)

    return scan


def _place_attenuation_map(
    options: dict[str, Any], source: Geometry, contents: Contents, data: Stack, bins: int
) -> None:
    """The image takes the map's grid if that suits the scanner. Otherwise the map is resampled."""
    mu, scanner = options["attenuation_map"], contents.geometry
    if len(mu) > mu.counts[2] and mu.counts == data.counts:  # a map for each frame
        return
    size = source.spacing[0] if source.spacing else None
    mapping = voxel_mapping(source, image_geometry(scanner, mu.shape[1:], size))
    is_aligned = mapping is None or np.allclose(mapping[:2], np.eye(4)[:2], atol=0.02)
    is_free = options.get("pixel_size") in (None, contents.options.get("pixel_size"), size)
    if is_aligned and (size is None or (is_free and np.isclose(size, source.spacing[1], 0.01))):
        options.setdefault("shape", mu.shape[1:])
        options |= {"pixel_size": size} if size and options.keys() & BINS else {}
    if not options.keys() & {"pixel_size", *BINS[1:]}:
        raise ValueError("attenuation_map needs pixel_size or bin_size, in mm (--pixel-size).")
    names = ("shape", "pixel_size", "bin_size", "offsets_mm")
    shape, _, pixel = in_image_units(bins, *map(options.get, names))
    target = image_geometry(scanner, shape, pixel)
    volume = mu.whole("attenuation map")[:, 0].real
    volume = resampled(volume, source, target, (data.counts[2], *shape), "attenuation map")
    options["attenuation_map"] = Stack(
        data.counts, (1, *shape), lambda number: volume[number % len(volume), None, None]
    )


def _is_reciprocal(name: str, options: dict[str, Any], given: dict[str, Any], data: Stack) -> bool:
    """STIR's correction factors multiply the data, so they are one over our factors."""
    factors, is_stir = options.get(name), getattr(given.get(name), "format", "") == "Interfile"
    if not isinstance(factors, Stack) or factors.shape != data.shape:
        return False
    if name == "attenuation":
        return is_stir and factors.brightest.max() > 1.001
    # The counts rise and fall with the efficiency: the slope of their logarithms is 1, or −1.
    with np.errstate(all="ignore"):
        logs = (ndimage.gaussian_filter(np.log(x.total), 1, radius=2) for x in (data, factors))
        a, b = map(ndimage.laplace, logs)
        usable = np.isfinite(a * b) & (np.abs(b) > 1e-4)
    low, slope, high = (
        np.percentile(a[usable] / b[usable], [25, 50, 75]) if usable.any() else [0] * 3
    )
    is_clear = abs(abs(slope) - 1) < 0.5 and high - low < 0.1 * usable.sum() ** 0.5
    if is_reciprocal := bool(slope < 0 if is_clear else is_stir):
        warn(
            "The normalisation was taken as one over the efficiency, as STIR writes it, and was"
            " inverted."
        )
    return is_reciprocal


def _as_counts(data: Stack, options: dict[str, Any]) -> Callable[[Array], Array] | None:
    """For values that are not whole, this sets the scale and gives their conversion to counts."""
    if min(data.shape[1:]) < SMALLEST or all((x == x.round()).all() for x in data.finite()):
        return None
    dose = counts_per_unit(max((x[0].real for x in data.finite()), key=np.sum).clip(0))
    one = min(float(x.real[x.real > 0].min(initial=np.inf)) for x in data.finite())
    # Counts that were only divided by a number, as Wu et al.'s are, come back exactly.
    is_exact = 0.5 < dose * one < 2 and all(
        np.abs(x / one - np.round(x / one)).max() < 0.01 for x in data.finite()
    )
    options["scale"] = dose = 1 / one if is_exact else dose
    warn(
        "The sinogram's values are not whole numbers, so they are taken as line integrals, with the"
        f" noise of {dose:.3g} counts per unit. If they are counts, pass scale (--scale)."
    )
    return lambda values: np.rint(dose * values) if is_exact else dose * values


def _has_angles_first(plane: Array, options: dict[str, Any]) -> bool:
    """The given geometry decides if it can. Else the values must leave no doubt."""
    for name, axis in {"angles": 0, "degrees": 0, "offsets": 1, "offsets_mm": 1}.items():
        if np.ndim(options.get(name, 0)) == 1 and len(set(plane.shape)) == 2:
            return len(options[name]) == plane.shape[axis]
    if min(plane.shape) < SMALLEST or not plane.any():
        return False
    if is_sinogram(plane) or is_sinogram(plane.T):
        return is_sinogram(plane.T)
    if has_empty_columns(plane) != has_empty_columns(plane.T):
        return has_empty_columns(plane)
    raise ValueError(
        "the sinogram does not show whether its angles run across the columns or down the rows."
        " Pass axes='bins,angles' or axes='angles,bins' (--axes), with any other axes."
    )


def _check_unused_angles(contents: Contents, views: int, is_turned: bool) -> None:
    """The default angles would turn the image of a file that has its own."""
    if contents.format == "text":
        name = "index" if is_turned else "header"
        labels = contents.vectors.get(name, np.arange(0))
        # Labels that count from 0 or 1 are only numbering, unless they could be whole degrees.
        is_numbering = (np.diff(labels) == 1).all() and labels[:1].sum() in (0, 1)
        if len(labels) == views and (not is_numbering or views in (180, 181, 360, 361)):
            raise ValueError(
                f"the table's {name}, {labels[0]:g} to {labels[-1]:g}, may hold its angles. If so,"
                f" pass degrees={name!r} (--degrees {name}), or angles={name!r} for radians. If"
                " not, remove it or give the angles."
            )
        return
    for name, values in contents.vectors.items():
        if len(values) == views and np.isrealobj(values) and (np.diff(values) > 0).all():
            warn(
                f"The file's array {name!r} was not used. If it holds the angles, pass"
                f" angles={name!r} (--angles) for radians, or degrees={name!r} (--degrees)."
            )
