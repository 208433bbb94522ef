"""Our own entries."""

import subprocess
import sys
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import torch

import recon_kit as rk
from benchmarks import coil_scoring
from benchmarks.worker import (
    Inputs,
    Rows,
    contest,
    measured_contest,
    peak_megabytes,
    psnr,
    seconds,
    timed,
    withheld_contest,
)
from recon_kit.data.public import images_by_person, resized
from recon_kit.devices import mixed_precision
from recon_kit.networks.matconvnet import public_layers

FIRST_PICTURE = """
import recon_kit as rk
image = rk.example_image()
rk.reconstruct({})._repr_png_()
"""


def _contest(task: str, method: str, option: str, efforts: list[int], inputs: Inputs) -> Rows:
    def prepare(_truth: Any, data: Any) -> Any:
        return rk.MRIScan(data, real=True) if task == "mri" else rk.PETScan(data)

    def solve(scan: Any, effort: int, _setting: None) -> Any:
        return rk.reconstruct(
            scan, method, device="cpu", **({option: effort} if effort else {})
        ).image

    return contest(inputs, task, prepare, solve, efforts)


mri_auto = partial(_contest, "mri", "auto", "views", [1, 2])
mri_pam = partial(_contest, "mri", "pam", "iterations", [None])
mri_ddtf = partial(_contest, "mri", "ddtf", "iterations", [4, 10])
pet_auto = partial(_contest, "pet", "auto", "views", [None])
pet_pam = partial(_contest, "pet", "pam", "iterations", [None])
pet_osem = partial(_contest, "pet", "osem", "iterations", [3])


def coils_auto(inputs: Inputs) -> Rows:
    def solve(kspace: Any, *_: None) -> Any:
        return np.abs(rk.reconstruct(rk.MRIScan(kspace), device="cpu").image)

    return contest(inputs, "coils", lambda _truth, kspace: kspace, solve, [None])


def _measured(method: str, inputs: Inputs) -> Rows:
    def solve(kspace: Any, _weight: None) -> Any:
        return rk.reconstruct(rk.MRIScan(kspace), method, device="cpu").image

    return measured_contest(inputs, lambda kspace: kspace, solve)


measured_auto, measured_unrolled = partial(_measured, "auto"), partial(_measured, "unrolled")
measured_pam, measured_tv = partial(_measured, "pam"), partial(_measured, "tv")


def _quiet(has_noise_scan: bool, inputs: Inputs) -> Rows:
    def solve(kspace: Any, _weight: None) -> Any:
        parts = np.random.default_rng(1).normal(0, coil_scoring.QUIET_NOISE, (2, len(kspace), 4000))
        noise_scan = parts[0] + 1j * parts[1] if has_noise_scan else None
        return rk.reconstruct(rk.MRIScan(kspace, noise_scan=noise_scan), device="cpu").image

    return measured_contest(inputs, lambda kspace: kspace, solve, task="quiet")


quiet_auto, quiet_with_noise_scan = partial(_quiet, False), partial(_quiet, True)


def many_coils(_inputs: Inputs) -> Rows:
    image = rk.example_image() * np.exp(2j * np.linspace(0, 1, 256))
    mask = coil_scoring.columns(256, "R4")
    for coils in (8, 32):
        kspace = rk.simulate_mri(image, mask, 0.005, coils=coils).data
        time = seconds(lambda kspace=kspace: rk.reconstruct(rk.MRIScan(kspace), device="cpu"), 2)
        yield {"task": "scaling", "setting": f"{coils} coils", "seconds": time}


def new_people(_inputs: Inputs) -> Rows:
    """The middle slice of each test person, through one coil."""
    sets = ("ixi-brain", "sunnybrook-heart", "ms-brain", "prostatex-t2")
    people = [slices for name in sets for slices in images_by_person(name, "test").values()]
    truths = [resized(slices[len(slices) // 2], (256, 256)) for slices in people]
    masks = {
        "radial 5×": rk.radial_mask((256, 256), acceleration=5),
        "Cartesian 4×": rk.cartesian_mask((256, 256), 4),
    }
    for (name, mask), method in product(masks.items(), ("auto", "unrolled")):
        scans = [rk.simulate_mri(truth, mask, 0.005, seed) for seed, truth in enumerate(truths)]
        images = [result.image for result in rk.reconstruct(scans, method, device="cpu")]
        quality = np.mean(list(map(psnr, images, truths)))
        yield {"task": "people", "method": f"recon-kit {method}", "setting": name, "psnr": quality}


def withheld_auto(inputs: Inputs) -> Rows:
    def solve(kspace: Any, *_: None) -> Any:
        scan = rk.MRIScan(kspace)
        maps = scan.sensitivities
        return maps * rk.reconstruct(scan, device="cpu").image

    return withheld_contest(inputs, solve, [None])


def projector(_inputs: Inputs) -> Rows:
    scan = rk.PETScan(np.zeros((256, 256)))
    for batch in (1, 16):
        images = torch.rand(batch, 256, 256)
        time = seconds(lambda images=images: scan.adjoint(scan.forward(images)), 31)
        yield {"task": "projector", "effort": batch, "seconds": time / batch}


def _denoising(inputs: Inputs, denoise: Any) -> Rows:
    rng = np.random.default_rng(0)
    truths = [inputs[f"set12_{number}"] for number in range(12)]
    noisy = [np.float32(truth + 25 / 255 * rng.standard_normal(truth.shape)) for truth in truths]
    quality = np.mean([psnr(denoise(y), x) for y, x in zip(noisy, truths, strict=True)])
    yield {"task": "denoiser", "psnr": quality, "seconds": seconds(lambda: denoise(noisy[0]), 11)}


def _our_denoiser(model: str, inputs: Inputs) -> Rows:
    return _denoising(inputs, lambda noisy: rk.denoise(noisy, 25 / 255, model, device="cpu"))


mwcnn = partial(_our_denoiser, "mwcnn")
ircnn = partial(_our_denoiser, "ircnn")
bm3d = partial(_our_denoiser, "bm3d")


def dncnn(inputs: Inputs) -> Rows:
    """In our precision and memory layout, so that only the architectures differ."""
    network = public_layers("sigma=25")

    def denoise(noisy: Any) -> Any:
        with mixed_precision(torch.device("cpu")):
            return noisy - network(torch.from_numpy(noisy)[None, None])[0, 0].float().numpy()

    return _denoising(inputs, denoise)


def _scaling(side: int, slices: int, _inputs: Inputs) -> Rows:
    from recon_kit.data.validation import magnified

    image = magnified(rk.example_image(), side)
    scans = [rk.simulate_mri(image, rk.radial_mask(image.shape, acceleration=5))] * slices
    before = peak_megabytes()
    run = partial(rk.reconstruct, scans, device="cpu")
    time = seconds(run, 2) if slices < 100 else timed(run)[1]
    yield {"task": "scaling", "seconds": time, "added MB": round(peak_megabytes() - before)}


one_slice = partial(_scaling, 256, 1)
ten_slices = partial(_scaling, 256, 10)
hundred_slices = partial(_scaling, 256, 100)
ten_times_the_pixels = partial(_scaling, 810, 1)


def large_pet(_inputs: Inputs) -> Rows:
    from recon_kit.data.validation import magnified

    scan = rk.simulate_pet(magnified(rk.example_image(), 512))
    yield {"task": "scaling", "seconds": timed(partial(rk.reconstruct, device="cpu"), scan)[1]}


def joint(_inputs: Inputs) -> Rows:
    from recon_kit.papers.choi2018.experiments import joint_case, simulated_images

    images = simulated_images()
    scans = joint_case("", images["PET"], images["T1"], "radial").scan
    for method in ("jsddtf", "jsddtf-mwcnn"):
        time = timed(partial(rk.reconstruct_joint, device="cpu"), *scans, method)[1]
        yield {"task": "scaling", "setting": method, "seconds": time}


def first_picture(_inputs: Inputs) -> Rows:
    scans = {"mri": "rk.simulate_mri(image, rk.radial_mask(image.shape, lines=40))"}
    for kind, scan in (scans | {"pet": "rk.simulate_pet(image)"}).items():
        command = [sys.executable, "-c", FIRST_PICTURE.format(scan)]
        time = seconds(partial(subprocess.run, command, check=True), 2)
        yield {"task": "first picture", "setting": kind, "seconds": time}
