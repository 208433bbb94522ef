"""The peers' entries. These run in .venv-bench, which does not have recon-kit."""

from functools import cache, partial
from typing import Any

import numpy as np

from benchmarks.coil_scoring import root_sum_of_squares
from benchmarks.worker import Inputs, Rows, contest, measured_contest, seconds, withheld_contest

SIDE = 256
DEGREES = np.arange(SIDE) * 180 / SIDE


@cache
def _deepinv() -> Any:
    """Import deepinv on the same CPU build of torch as ours."""
    import importlib.metadata

    import torch

    if torch.__version__.endswith("+cpu") and "+" not in importlib.metadata.version("torchvision"):
        # That torchvision cannot load its detection operators here, and only needs them declared.
        for name in ("nms", "qnms"):
            torch.library.define(f"torchvision::{name}", "(Tensor a, Tensor b, float c) -> Tensor")
    import deepinv

    torch.set_grad_enabled(False)
    return deepinv


def _completed(_truth: Any, kspace: Any) -> Any:
    """Ours knows that the image is real, so the peers get the mirrored samples too."""
    mirrored = np.roll(kspace[::-1, ::-1], 1, (0, 1)).conj()
    times = np.maximum((kspace != 0) * 1 + (mirrored != 0), 1)
    return ((kspace + mirrored) / times).astype(np.complex64)


def _sigpy(inputs: Inputs, app: str, efforts: list[int], start: float) -> Rows:
    import sigpy.mri

    def solve(kspace: Any, iterations: int, weight: float) -> Any:
        coil = np.ones_like(kspace)[None]
        options = {"max_iter": iterations, "show_pbar": False}
        return getattr(sigpy.mri.app, app)(kspace[None], coil, weight, **options).run()

    return contest(inputs, "mri", _completed, solve, efforts, start, factor=3)


def sigpy_tv(inputs: Inputs) -> Rows:
    return _sigpy(inputs, "TotalVariationRecon", [100, 400], 3e-3)


def sigpy_wavelet(inputs: Inputs) -> Rows:
    return _sigpy(inputs, "L1WaveletRecon", [30, 100], 1e-3)


def _espirit_wavelet() -> Any:
    """A function that gives the maps and the image. The weight is relative to the image's peak."""
    import sigpy.mri

    known: dict[int, Any] = {}

    def solve(kspace: Any, iterations: int, weight: float) -> tuple[Any, Any]:
        if id(kspace) not in known:  # only validation scans come twice, for another weight
            maps = sigpy.mri.app.EspiritCalib(kspace, calib_width=20, show_pbar=False).run()
            known[id(kspace)] = kspace, maps
        maps = known[id(kspace)][1]
        peak = np.abs((maps.conj() * sigpy.ifft(kspace, axes=(1, 2))).sum(0)).max()
        options = {"max_iter": iterations, "show_pbar": False}
        return maps, sigpy.mri.app.L1WaveletRecon(kspace, maps, weight * peak, **options).run()

    return solve


def sigpy_coils(inputs: Inputs) -> Rows:
    solve = _espirit_wavelet()
    return contest(inputs, "coils", lambda _, k: k, lambda *a: abs(solve(*a)[1]), [100], 1e-3)


def sigpy_withheld(inputs: Inputs) -> Rows:
    solve = _espirit_wavelet()
    return withheld_contest(inputs, lambda *a: np.multiply(*solve(*a)), [30, 100], 3e-3)


def sigpy_measured(inputs: Inputs) -> Rows:
    import sigpy.mri

    def prepare(kspace: Any) -> Any:
        maps = sigpy.mri.app.EspiritCalib(kspace, calib_width=24, show_pbar=False).run()
        return kspace, maps, np.abs((maps.conj() * sigpy.ifft(kspace, axes=(1, 2))).sum(0)).max()

    def solve(problem: Any, weight: float) -> Any:
        kspace, maps, peak = problem
        return sigpy.mri.app.L1WaveletRecon(kspace, maps, weight * peak, show_pbar=False).run()

    return measured_contest(inputs, prepare, solve, 2e-3)


def grappa_measured(inputs: Inputs, task: str = "measured") -> Rows:
    from pygrappa import mdgrappa

    def solve(kspace: Any, weight: float) -> Any:
        missing = np.flatnonzero(~kspace.any((0, 1))).tolist()
        middle = kspace.shape[-1] // 2
        first = max([at + 1 for at in missing if at < middle], default=0)
        last = min([at for at in missing if at > middle], default=None)
        calibration = kspace[..., first:last]
        filled = mdgrappa(kspace, calibration, kernel_size=(5, 5), coil_axis=0, lamda=weight)
        return root_sum_of_squares(filled)

    start = {"measured": 0.1, "quiet": 3e-4}[task]
    return measured_contest(inputs, lambda kspace: kspace, solve, start, factor=3, task=task)


grappa_quiet = partial(grappa_measured, task="quiet")


def deepinv_pnp(inputs: Inputs) -> Rows:
    """Half-quadratic splitting at a falling level, as in DPIR, with the public FDnCNN."""
    deepinv = _deepinv()
    import torch

    network = torch.nn.Sequential()
    while (name := f"fdncnn_{len(network)}") + ".bias" in inputs:
        weights = {part: torch.tensor(inputs[f"{name}.{part}"]) for part in ("weight", "bias")}
        layer = torch.nn.Conv2d(*weights["weight"].shape[1::-1], 3, padding=1)
        layer.load_state_dict(weights)
        network.extend([layer, torch.nn.ReLU(inplace=True)])
    network = network[:-1].requires_grad_(False).to(memory_format=torch.channels_last)

    def denoiser(image: Any, sigma: Any) -> Any:
        real = image[:, :1]
        with torch.autocast("cpu", enabled=bool(inputs["bfloat16"])):
            clean = network(torch.cat([real, torch.full_like(real, float(sigma))], dim=1)).float()
        return torch.cat([clean, torch.zeros_like(clean)], dim=1)

    def solve(kspace: Any, iterations: int, last_level: float) -> Any:
        data = torch.tensor(np.stack([kspace.real, kspace.imag]))[None]
        physics = deepinv.physics.MRI(mask=torch.tensor(kspace != 0).float())
        levels = (np.geomspace(50, last_level, iterations) / 255).tolist()
        model = deepinv.optim.optim_builder(
            "HQS",
            prior=deepinv.optim.PnP(denoiser),
            data_fidelity=deepinv.optim.L2(),
            max_iter=iterations,
            params_algo={"stepsize": 1e3, "g_param": levels},
        )
        return physics.prox_l2(model(data, physics), data, 1e3)[0, 0].numpy()

    return contest(inputs, "mri", _completed, solve, [10], 6)


def _counts_in_own_geometry(integrals: Any, total: float) -> tuple[Any, float]:
    """A peer's projector differs from ours, so it gets its own scan with the same counts."""
    scale = total / integrals.sum()
    return np.random.default_rng(0).poisson(scale * integrals.clip(0)).astype(np.float32), scale


def skimage_fbp_tv(inputs: Inputs) -> Rows:
    from skimage.restoration import denoise_tv_chambolle
    from skimage.transform import iradon, radon

    def prepare(truth: Any, ours: Any) -> Any:
        counts, scale = _counts_in_own_geometry(radon(truth, DEGREES, circle=False), ours.sum())
        return counts / scale

    def solve(sinogram: Any, _effort: None, weight: float) -> Any:
        # Hann's filter scores higher than the plain ramp on the validation images.
        image = iradon(sinogram, DEGREES, SIDE, filter_name="hann", circle=False)
        return denoise_tv_chambolle(image, weight=weight)

    return contest(inputs, "pet", prepare, solve, [None], 0.1)


def deepinv_em(inputs: Inputs) -> Rows:
    """EM on deepinv's projector, with a tuned Gaussian filter afterwards."""
    deepinv = _deepinv()
    import torch
    from scipy.ndimage import gaussian_filter

    physics = deepinv.physics.Tomography(SIDE, SIDE, normalize=False)
    finished: dict[int, Any] = {}

    def prepare(truth: Any, ours: Any) -> Any:
        integrals = physics.A(torch.tensor(truth)[None, None]).numpy()
        counts, scale = _counts_in_own_geometry(integrals, ours.sum())
        return torch.tensor(counts / scale).float()

    def solve(sinogram: Any, iterations: int, width: float) -> Any:
        if id(sinogram) not in finished:  # only validation scans come twice, for another filter
            model = deepinv.optim.MLEM(
                data_fidelity=deepinv.optim.PoissonLikelihood(), max_iter=iterations
            )
            start = torch.ones(1, 1, SIDE, SIDE)
            finished[id(sinogram)] = model(sinogram, physics, init=start)[0, 0].numpy()
        return gaussian_filter(finished[id(sinogram)], width)

    return contest(inputs, "pet", prepare, solve, [30], 1, factor=1.3)


def skimage_projector(inputs: Inputs) -> Rows:
    from skimage.transform import iradon, radon

    down, across = np.indices((SIDE, SIDE)) - SIDE // 2
    image = inputs["pet_validation_truth"][0] * (np.hypot(down, across) < SIDE // 2)
    time = seconds(lambda: iradon(radon(image, DEGREES), DEGREES, filter_name=None), 5)
    yield {"task": "projector", "effort": 1, "seconds": time}


def deepinv_projector(inputs: Inputs) -> Rows:
    physics = _deepinv().physics.Tomography(SIDE, SIDE, circle=True, normalize=False)
    import torch

    for batch in (1, 4):
        images = torch.rand(batch, 1, SIDE, SIDE)
        time = seconds(lambda images=images: physics.A_adjoint(physics.A(images)), 5)
        yield {"task": "projector", "effort": batch, "seconds": time / batch}
