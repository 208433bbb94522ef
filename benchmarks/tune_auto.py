"""Search for ``auto``'s ``RULES`` on validation data: python -m benchmarks.tune_auto pet|coils

It makes one pass of coordinate search from the present rule.
"""

import sys
from collections.abc import Callable
from dataclasses import replace

import numpy as np

import recon_kit as rk
from benchmarks import coil_scoring, validation
from recon_kit.data.public import resized
from recon_kit.methods.auto import RULES
from recon_kit.study.lesions import image_quality
from recon_kit.study.phantoms import trunk_phantom

FACTORS = {
    "pet": {"level": 1.15, "coupling": 1.15, "dither": 1.07, "first_level": 1.3, "momentum": 1.08},
    "coils": {"coupling": 1.8, "level": 1.4, "momentum": 1.15, "dither": 1.2, "first_level": 1.5},
}
ENOUGH = 0.02  # dB


def pet_quality() -> Callable[[], list[float]]:
    """Of a phantom at three doses, where ten points of contrast or two of spread count as 1 dB;
    and the PSNR of two images on Wu's scanner, and of one whose texture is as fine as its noise."""
    phantom = trunk_phantom()
    doses = [[phantom.scan(counts, seed) for seed in range(2)] for counts in (1e5, 1e6, 1e7)]
    images = [validation.in_view(x[48:176, 48:176]) for x in validation.pet_images()[1:3]]
    pairs = [(x, rk.simulate_pet(x, 500)) for x in images]
    small = validation.in_view(resized(validation.pet_images()[1], (64, 64)))
    pairs.append((small, rk.simulate_pet(small, counts=1e6, psf=1.6)))

    def quality() -> list[float]:
        found = [image_quality([r.image for r in rk.reconstruct(s)], phantom) for s in doses]
        print([f"{each['spread']:.1f} / {each['contrast']:.0f}" for each in found], end=" ")
        psnrs = [rk.psnr(rk.reconstruct(scan).image, x) for x, scan in pairs]
        return [each["contrast"] / 10 - each["spread"] / 2 for each in found] + psnrs

    return quality


def coil_quality() -> Callable[[], list[float]]:
    """Two measured heads, and a simulated one with far less noise."""
    cases = [("brain", "R2"), ("brain", "R4"), ("brain", "random"), ("folded", "R3")]
    full = [(validation.measured_coils(name), sampling) for name, sampling in cases]
    quiet = validation.middle(validation.mri_images()[1], 160) * np.exp(2j * np.linspace(0, 1, 160))
    full.append((rk.simulate_mri(quiet, np.ones(quiet.shape), 0.001, coils=8).data, "R4"))
    scans = [(rk.MRIScan(k, coil_scoring.columns(k.shape[-1], each)), k) for k, each in full]
    return lambda: [coil_scoring.scores(rk.reconstruct(s).image, k)["psnr"] for s, k in scans]


def tune(kind: str) -> None:
    quality, rule = {"pet": pet_quality, "coils": coil_quality}[kind](), RULES[kind]

    def score(**changes: float) -> float:
        RULES[kind] = replace(rule, **changes)
        values = quality()
        print(changes, np.round(values, 2), f"{np.mean(values):.2f}", flush=True)
        return float(np.mean(values))

    best = score()
    for name, factor in FACTORS[kind].items():
        for step in (1 / factor, factor):
            before = best
            while (found := score(**{name: round(getattr(rule, name) * step, 3)})) > best + ENOUGH:
                rule, best = RULES[kind], found
            if best > before:
                break
    print(rule)


if __name__ == "__main__":
    tune(sys.argv[1])
