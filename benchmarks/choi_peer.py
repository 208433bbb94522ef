"""Check plain JSTF and JAnal against the MATLAB code that appears to be Choi et al.'s.

python -m benchmarks.choi_peer CHECKOUT OCTAVE

CHECKOUT is your own copy of github.com/Huang-chao-yan/PnP_PAM at commit ca6f9ab, and OCTAVE is the
program octave-cli. Both solvers get the same scans, start and λ. Theirs runs twice: with its own
tolerance, at which its PET image is still improving, and with a tighter one. It takes 4 minutes.
The repository calls a JSDDTF but does not hold it, so that model cannot be checked.
"""

import subprocess
import sys
import tempfile
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from scipy import io, sparse

import recon_kit as rk
from benchmarks.provenance import record
from recon_kit.arrays import Array
from recon_kit.papers import choi2018
from recon_kit.papers.choi2018.joint import PLAIN_LAMBDA, em_start
from recon_kit.priors.frames import analyse, spline_filters
from recon_kit.study import Case

TABLE = Path(__file__).parents[1] / "results/choi2018-released-code.csv"
# Their code calls three functions that neither Octave nor the repository has in this form.
MISSING = """
function image = ifft2(spectrum, symmetric)
  image = real(builtin("ifft2", spectrum));
end
function filtered = imfilter(image, taps, circular)
  reach = (numel(taps) - 1) / 2;
  wrapped = image([end - reach + 1:end, 1:end, 1:reach], :);
  filtered = conv2(wrapped, taps(end:-1:1), "valid");
end
function thresholds = getwThresh(value, decay, levels, filters)
  thresholds = {num2cell(value * ones(numel(filters) - 1))};  % With one level, all are equal.
end
"""
TOLERANCES = (1e-4, 3e-6)
MOST_ITERATIONS = 400
# The weights are those of Section 4.
CALLS = {
    "JSTF": """
options = struct("mit_inn", 1000, "mit_out", limit, "tol", tolerance, "alpha1", 1e-3, ...
                 "alpha2", 1e-3, "gamma", 5e-5, "rho1", 0.5, "rho2", 0.5);
[pet, mri, ~, ~, errors] = WaveletFrameBiModalityBalanced(counts, background, A, A', side, ...
    kspace, mask, lam, 1, 0.05, 1, 3, 1, 0.25, em, filled, true_pet, true_mri, options);
""",
    "JAnal": """
options = struct("mit_inn", 1000, "mit_out", limit, "tol", tolerance, ...
                 "u1_ini", em, "u2_ini", filled);
[pet, mri, errors] = WaveletFrameBiModality(counts, background, A, A', side, ...
    kspace, mask, lam, 1, 3, 1, 0.25, true_pet, true_mri, options);
""",
}


def small_case() -> Case:
    images = choi2018.simulated_images(side=48)
    return choi2018.printed_case("48², radial", images["PET"], images["T2"], "radial")


def as_matlab(case: Case) -> dict[str, object]:
    """MATLAB lists an image by columns, and has the centre of k-space in a corner."""
    pet, mri = case.scans
    side, truths = pet.shape[0], choi2018.halves(case.truth)
    pixels = np.eye(side**2, dtype=np.float32).reshape(-1, side, side)
    matrix = np.stack([pet.forward(pixel.T).ravel() for pixel in pixels], axis=1)
    zero_filled = rk.MRIScan(mri.data, mri.mask, real=False).adjoint(mri.data)
    numbers = {
        "side": side,
        "counts": pet.data.reshape(-1, 1) / pet.scale,
        "background": pet.background / pet.scale,
        "mask": np.fft.ifftshift(mri.mask),
        "em": em_start(pet),
        "filled": mri.initial(),
        "true_pet": truths["PET"],
        "true_mri": truths["MRI"],
    }
    return {name: np.asarray(value, float) for name, value in numbers.items()} | {
        "A": sparse.csc_array(matrix.astype(float)),
        "kspace": np.fft.fft2(zero_filled.astype(complex), norm="ortho"),
    }


def released(
    method: str, case: Case, tolerance: float, checkout: Path, octave: str
) -> tuple[Array, int]:
    """Their two images side by side, and their number of iterations."""
    folders = [str(checkout.resolve() / part) for part in ("code_v1/utilities", "code_v2")]
    settings = {"lam": PLAIN_LAMBDA[method.lower()], "tolerance": tolerance}
    settings |= {"limit": float(MOST_ITERATIONS)}
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        io.savemat(folder / "case.mat", as_matlab(case) | settings)
        script = f"1;{MISSING}load case.mat;{CALLS[method]}save -v7 found.mat pet mri errors;\n"
        (folder / "check.m").write_text(script, "utf-8")
        command = [octave, "--norc", *(f"--path={each}" for each in folders), "check.m"]
        subprocess.run(command, cwd=folder, check=True, stdout=subprocess.DEVNULL)
        found = io.loadmat(folder / "found.mat")
    return np.hstack([found["pet"], found["mri"]]), found["errors"].size


def objective(method: str, case: Case, both: Array) -> float:
    """Eq. 12; or Eq. 10 with the best coefficients for these images."""
    images, lam = np.array(np.hsplit(both, 2), np.float32), PLAIN_LAMBDA[method.lower()]
    pet, mri = analyse(torch.from_numpy(images), spline_filters(4))[:, 1:].square()
    if method == "JAnal":
        prior = lam * (pet + mri).sum(0).sqrt()
    else:
        prior = ((0.05 * pet + mri) / 2).clamp_max(lam)
    fit = sum(scan.cost(image) for scan, image in zip(case.scans, images, strict=True))
    return float(fit) + prior.sum().item()


def main(checkout: Path, octave: str) -> None:
    case, rows = small_case(), []
    for method, tolerance in product(CALLS, TOLERANCES):
        theirs, iterations = released(method, case, tolerance, checkout, octave)
        results = rk.reconstruct_joint(*case.scan, method.lower(), plain=True, bound=1)
        ours = np.hstack([result.image for result in results])
        for modality, truth in choi2018.halves(case.truth).items():
            row = {"method": method, "their tolerance": tolerance, "modality": modality}
            for whose, both in (("their", theirs), ("our", ours)):
                row[f"{whose} psnr"] = rk.psnr(choi2018.halves(both)[modality], truth)
                row[f"{whose} objective"] = objective(method, case, both)
            rows.append(row | {"their iterations": iterations})
    table = pd.DataFrame(rows).round(6)
    print(table.to_string(index=False))
    record(table, TABLE)


if __name__ == "__main__":
    if len(sys.argv) != 3 or not (Path(sys.argv[1]) / "code_v1/utilities").is_dir():
        sys.exit(__doc__)
    main(Path(sys.argv[1]), sys.argv[2])
