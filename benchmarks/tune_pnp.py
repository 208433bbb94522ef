"""Choose ``pnp-admm``'s levels on validation data: python -m benchmarks.tune_pnp

It runs on two images at 144², for speed. The networks' last levels are the paper's. At full size,
BM3D does equally well with a last level of 12 or 24, so it takes 16.
"""

from itertools import product

import numpy as np

import recon_kit as rk
from recon_kit.data.public import resized
from recon_kit.papers import ding2020
from recon_kit.papers.ding2020 import ding_scan
from recon_kit.papers.ding2020.methods import RULES

FIRST_LEVELS, BM3D_LEVELS = (60, 100, 160), (8, 16, 24)

if __name__ == "__main__":
    images = [
        resized(case.truth, (144, 144)) for case in ding2020.cases("paper", "validation")[::3]
    ]
    for name, rule in RULES.items():
        for level, first in product(BM3D_LEVELS if name == "bm3d" else [rule.level], FIRST_LEVELS):
            options = {"denoiser": name, "level": level, "first_level": first}
            results = rk.reconstruct(list(map(ding_scan, images)), "pnp-admm", **options)
            snrs = [ding2020.snr(r.image, x) for r, x in zip(results, images, strict=True)]
            print(options, f"{np.mean(snrs):.2f} dB", flush=True)
