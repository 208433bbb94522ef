"""Make the rules for the defaults again: python -m benchmarks.tune_defaults [PATTERN ...]

A pattern such as "auto/*" or "*/pet" selects rules of recon_kit/methods/rules.json, into which the
new values are written. The rules of one regime all get the same validation cases and the same
number of trials of ``study.tune``. Each search starts from the present values.
"""

import argparse
import json
from collections.abc import Callable, Iterator, Sequence
from fnmatch import fnmatch
from functools import cache, partial
from itertools import cycle
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
from scipy import ndimage

import recon_kit as rk
from benchmarks import coil_scoring
from benchmarks.run import quiet_kspace
from recon_kit import study
from recon_kit.arrays import Array
from recon_kit.data import validation
from recon_kit.data.public import resized
from recon_kit.data.simulation import simulated_coils
from recon_kit.data.synthetic import random_field
from recon_kit.methods.rules import RULES, RULES_FILE, rule_name
from recon_kit.physics.reconstructed import CorrelatedImage
from recon_kit.study import series
from recon_kit.study.realistic_pet import anatomies
from recon_kit.study.tuning import SPAN

SIDE, TRIALS = 128, 14
MAX_WIDENINGS = 2
END_FACTOR = 1.1  # A value within this factor of an end of its range has landed there.
MIN_IMPROVEMENT = 0.01  # dB; with less, the present values stay
LIMITS = {
    "momentum": (0.0, 0.95),
    "share": (0.0, 0.9),  # At 1, pam would lose its frame and be the method mwcnn.
    "power": (0.0, 1.5),
    "first_ratio": (1.0, np.inf),
    "dense_gain": (1.0, 4.0),
}

# The first group matters most when the noise is faint, and the second when it is strong.
PATH_FIELDS = (
    *("floor", "first_level", "first_ratio", "aliasing"),
    *("min_coupling", "momentum", "threshold", "low_rank"),
)
NOISE_FIELDS = (
    "level",
    "gain",
    "power",
    "dense_gain",
    "coupling",
    "share",
    "noise_threshold",
    "time_weight",
)
# PSNR cannot choose these. They set the time and the form of a solver, they give up PSNR so that
# lesions stay detectable, or they are the base of the joint methods' own factors.
FIXED_FIELDS = (
    *("origin", "iterations", "averaged", "dither", "dual", "coupling_power"),
    *("last_coupling", "flatness", "unstabilised_gain"),
)


def mri_cases(
    simulate: Callable[..., rk.Scan], conditions: Sequence[tuple], profile: str, side: int = SIDE
) -> list[study.Case]:
    """A scan ``simulate(image, seed, *condition)`` of the next image for each condition."""
    if profile == "quick":
        images, conditions = [resized(rk.example_image("brain-t1"), (32, 32))], conditions[:1]
    else:  # Crops have the coarse detail of a whole slice, which shrunken images lack.
        images = [
            resized(image, (side, side)) if n % 3 or side > SIDE else validation.middle(image, side)
            for n, image in enumerate(validation.mri_images())
        ]
    return [
        study.Case(str(seed), image, simulate(image, seed, *condition))
        for seed, (image, condition) in enumerate(zip(cycle(images), conditions))
    ]


def complex_noise(shape: Sequence[int], sigma: float, seed: int) -> Array:
    return np.random.default_rng(seed).normal(0, sigma, (*shape, 2)) @ [1, 1j]


def with_phase(image: Array, seed: int) -> Array:
    return image * np.exp(1j * random_field(np.random.default_rng(seed), 15, len(image)))


def one_coil(image: Array, seed: int, mask: Callable[..., Array], rate: int, noise: float) -> Any:
    return rk.simulate_mri(image, mask(image.shape, acceleration=rate), noise, seed)


def coils(image: Array, seed: int, rate: int, noise: float) -> Any:
    mask = rk.cartesian_mask(image.shape, rate, centre=0.2)
    return rk.simulate_mri(with_phase(image, seed), mask, noise, seed, coils=8)


def spokes(image: Array, seed: int, rate: int, noise: float, turn: float | None = None) -> Any:
    """A frame of a series is given the ``turn`` of its spokes, and keeps its own phase."""
    count = len(image) // rate
    radii = np.linspace(-0.5, 0.5, 2 * len(image), endpoint=False)
    k = np.exp(1j * np.pi * (np.arange(count) + (turn or 0)) / count)[:, None] * radii
    points, maps = np.stack([k.real, k.imag], -1), simulated_coils(image.shape, 4)
    scan = partial(rk.NonCartesianScan, trajectory=points, shape=image.shape, sensitivities=maps)
    image = with_phase(image, seed) if turn is None else image
    samples = scan(np.ones((len(maps), *k.shape))).forward(image)
    return scan(samples + complex_noise(samples.shape, noise, seed))


def blurred(image: Array, seed: int, width: float, noise: float) -> Any:
    blur = partial(ndimage.gaussian_filter, sigma=width, mode="wrap")
    data = blur(image) + complex_noise(image.shape, noise, seed).real
    return rk.OperatorScan(data, blur, blur, noise)


def rician(image: Array, seed: int, noise: float) -> Any:
    return rk.RicianScan(abs(image + complex_noise(image.shape, noise, seed)), noise)


def coil_cases(profile: str) -> list[study.Case]:
    """Four scans are very quiet. Values chosen without them lose up to 8 dB on such scans."""
    cases = mri_cases(coils, [(3, 0.002), (4, 0.001), (4, 0.005), (2, 0.01)], profile)
    if profile == "quick":
        return cases
    for name, image in zip(list(coil_scoring.QUIET)[:2], validation.mri_images()[2:], strict=False):
        full = quiet_kspace(image, *coil_scoring.QUIET[name])
        truth = coil_scoring.root_sum_of_squares(full)
        for sampling in ("R3", "random"):
            scan = rk.MRIScan(full * coil_scoring.columns(full.shape[-1], sampling))
            cases.append(study.Case(f"{name} {sampling}", truth, scan))
    return cases


def pet_cases(profile: str) -> list[study.Case]:
    """Realistic scans, and the papers' ideal ones over a wider range of counts."""
    cases = study.realistic_pet_cases(profile, "validation")
    if profile == "quick":
        return cases[:1]
    for seed, (image, counts) in enumerate(zip(validation.pet_images(), cycle((1e5, 1e7)))):
        small = resized(image, (SIDE, SIDE))
        scan = rk.simulate_pet(small, seed=seed, counts=counts)
        cases.append(study.Case(f"ideal {seed}", small, scan))
    return cases


def reconstructed_cases(profile: str) -> list[study.Case]:
    return [
        study.Case(case.name, case.truth, CorrelatedImage(rk.reconstruct(case.scan, "osem").image))
        for case in pet_cases(profile)
    ]


@cache
def guided_cases(profile: str) -> list[tuple[study.Case, Array]]:
    found = [each for each in anatomies(profile, "validation") if each.mr is not None]
    doses = zip(found, cycle(("3e5", "3e6")))
    return [(each.case(dose, seed), each.mr) for seed, (each, dose) in enumerate(doses)]


def series_cases(regime: str, profile: str) -> list[study.Case]:
    """The benchmark's validation series with each kind of sampling, or a tracer in a brain."""
    if regime == "pet":
        truth = rk.example_series("brain-pet", 12, 32 if profile == "quick" else 64)
        simulate = partial(rk.simulate_pet, truth, durations=np.geomspace(1, 6, 12), psf=1.5)
        return [study.Case(f"{counts:g}", truth, simulate(counts=counts)) for counts in (3e5, 3e6)]
    cases = [case for (case,) in series.BENCHMARK.cases(profile, "validation").values()]
    if regime == "coils":
        return cases
    if regime == "trajectory":
        return [
            case._replace(
                scan=[
                    spokes(x, n, 8, series.NOISE, turn=0.618 * n) for n, x in enumerate(case.truth)
                ]
            )
            for case in cases
        ]
    return [
        case._replace(scan=rk.simulate_mri(case.truth, [s.mask for s in case.scan], series.NOISE))
        for case in cases
    ]


RADIAL, COLUMNS, RANDOM = rk.radial_mask, rk.cartesian_mask, rk.variable_density_mask
QUIET = [(RADIAL, 5, 0), (COLUMNS, 4, 0.005), (RADIAL, 12, 0), (RADIAL, 5, 0.005)]
NOISY = [(RADIAL, 5, 0.02), (COLUMNS, 4, 0.04), (RANDOM, 2, 0.08), (RANDOM, 2, 0.01)]
WHOLE = [(RADIAL, 5, 0), (RADIAL, 5, 0.005), (COLUMNS, 4, 0.005), (COLUMNS, 4, 0)]

# For each regime, the stages of its search: some fields, and what gives their validation cases.
STAGES: dict[str, list[tuple[Sequence[str], Callable[[str], Any]]]] = {
    "one coil": [
        (PATH_FIELDS, partial(mri_cases, one_coil, QUIET)),
        (NOISE_FIELDS, partial(mri_cases, one_coil, NOISY)),
        (["floor"], partial(mri_cases, one_coil, WHOLE, side=2 * SIDE)),
    ],
    "coils": [
        (PATH_FIELDS, coil_cases),
        (NOISE_FIELDS, lambda _profile: "measured-coils"),
    ],
    "trajectory": [
        (PATH_FIELDS, partial(mri_cases, spokes, [(2, 0.002), (4, 0.001), (10, 0.005)])),
        (NOISE_FIELDS, partial(mri_cases, spokes, [(1, 0.05), (3, 0.02), (10, 0.01)])),
    ],
    "operator": [
        (PATH_FIELDS, partial(mri_cases, blurred, [(1, 0.002), (2, 0.001), (1.5, 0.005)])),
        (NOISE_FIELDS, partial(mri_cases, blurred, [(0.7, 0.08), (1, 0.04), (2, 0.02)])),
    ],
    "pet": [(PATH_FIELDS, pet_cases), (NOISE_FIELDS, pet_cases)],
    "image": [(PATH_FIELDS, reconstructed_cases), (NOISE_FIELDS, reconstructed_cases)],
    "other": [
        (PATH_FIELDS, partial(mri_cases, rician, [(0.005,), (0.01,), (0.03,)])),
        (NOISE_FIELDS, partial(mri_cases, rician, [(0.03,), (0.08,), (0.15,)])),
    ],
}


def stages_of(name: str, profile: str) -> Iterator[tuple[list[str], Any]]:
    """The fields that this rule has in each stage, and the stage's cases."""
    method, regime = name.split("/")
    rule = RULES[name]
    for group, cases in STAGES[regime]:
        # With the frame as the only prior, the level already sets its threshold.
        unused = ("share", "threshold") if rule.get("share") == 0 else ()
        if fields := [field for field in group if field in rule and field not in unused]:
            if method == "guided-rdp":
                yield fields, [case for case, _ in guided_cases(profile)]
            else:
                yield (
                    fields,
                    series_cases(regime, profile) if "series" in method else cases(profile),
                )


def with_values(name: str, profile: str, scan: Any, **values: float) -> Any:
    method, options = name.split("/")[0], {}
    regime = scan[0].regime if "series" in method else scan.calibrated().regime
    if rule_name(method, regime) != name:
        raise ValueError(f"The rule {name} has no effect on {scan!r}.")
    if method == "guided-rdp":
        guides = (mr for c, mr in guided_cases(profile) if np.array_equal(c.scan.data, scan.data))
        method, options = "rdp", {"guide": next(guides)}
    if "series" in method:
        method, options = "tv" if method == "series-tv" else "auto", {"series": True}
    with mock.patch.dict(RULES, {name: RULES[name] | values}):
        return rk.reconstruct(scan, method, **options)


def range_of(field: str, value: float) -> tuple[float, float]:
    low, high = LIMITS.get(field, (0.0, np.inf))
    return max(value / SPAN, low), min(value * SPAN, high)


def searched(
    method: Callable[..., Any], start: dict[str, float], **options: Any
) -> tuple[dict[str, float], list[str]]:
    """The best values, and those that still lie at an end of their range after it was widened."""
    for _ in range(1 + MAX_WIDENINGS):
        ranges = {field: range_of(field, value) for field, value in start.items()}
        best = study.tune(method, ranges, start=start, **options)
        scores = best.trials["psnr"]
        print(f"  {scores.iloc[0]:.2f} to {scores.max():.2f} dB with {best}", flush=True)
        if scores.max() - scores.iloc[0] >= MIN_IMPROVEMENT or np.isnan(scores.iloc[0]):
            start = {field: float(f"{value:.3g}") for field, value in best.items()}
        ends = {
            field: end
            for field, pair in ranges.items()
            for end in pair
            if end / END_FACTOR <= start[field] <= end * END_FACTOR
        }
        if all(end in LIMITS.get(field, ()) for field, end in ends.items()):
            break
    return start, list(ends)


def tune_rule(name: str, profile: str = "paper", trials: int = TRIALS) -> list[str]:
    """Put new values into ``RULES``, and return the fields that ended at the end of a range."""
    at_an_end = []
    for fields, cases in stages_of(name, profile):
        start = {field: float(RULES[name][field]) for field in fields}
        method = partial(with_values, name, profile)
        # The floor alone is searched on whole slices, which are slow, so it gets half the trials.
        count = (trials + 1) // 2 if fields == ["floor"] else trials
        values, ends = searched(method, start, on=cases, profile=profile, trials=count)
        RULES[name] = RULES[name] | values | {"origin": "search"}
        at_an_end += ends
    return at_an_end


def write_rules(file: Path) -> None:
    lines = [f"{json.dumps(name)}: {json.dumps(rule)}" for name, rule in RULES.items()]
    file.write_text("{\n" + ",\n".join(lines) + "\n}\n", "utf-8")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("patterns", metavar="PATTERN", nargs="*", default=["*"])
    patterns = parser.parse_args().patterns
    names = [name for name in RULES if any(fnmatch(name, each) for each in patterns)]
    if not names:
        parser.error(f"No rule matches. Choose from: {', '.join(RULES)}.")
    at_an_end = []
    for name in names:
        print(name, flush=True)
        at_an_end += [f"{field} of {name}" for field in tune_rule(name)]
        write_rules(Path(str(RULES_FILE)))
    if at_an_end:
        raise SystemExit(f"These values lie at the end of their range: {', '.join(at_an_end)}.")


if __name__ == "__main__":
    main()
