"""A wrong model gets a warning that names its cause, and a sound scan never gets one."""

import re
from itertools import count

import numpy as np
import pytest
import torch

import recon_kit as rk
from benchmarks import coil_scoring
from data_fetch import fetch
from recon_kit.data import validation
from recon_kit.methods.driver import Plan, drive, unannotated
from recon_kit.physics.reconstructed import CorrelatedImage

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

DOWN, ACROSS = np.mgrid[-1:1:64j, -1:1:64j]
BODY = 1.0 * (np.hypot(ACROSS / 0.85, DOWN / 0.5) < 1)
ACTIVITY = BODY + 4 * (np.hypot(ACROSS - 0.45, DOWN - 0.1) < 0.15)
SCANNER = {"pixel_size": 6, "attenuation_map": 0.096 * BODY, "psf_mm": 6}


@pytest.mark.parametrize("method", ["auto", "fbp", "osem", "tv"])
@pytest.mark.parametrize("counts", [50, 1e3, 1e5, 1e7, 1e9])
def test_sound_pet_is_never_accused(counts, method):
    scans = [
        rk.simulate_pet(ACTIVITY, counts=counts),
        rk.simulate_pet(ACTIVITY, counts=counts, background=counts / 5e3, **SCANNER),
    ]
    for result in rk.reconstruct(scans, method):
        assert np.isfinite(result.misfit) and result.residual.shape == (64, 64)


def test_the_misfit_of_a_good_image_is_chi_squared_per_bin():
    scan = rk.simulate_pet(ACTIVITY, counts=2e5, background=10)
    result = rk.reconstruct(scan)
    mean = scan.scale * scan.forward(result.image) + 10
    # The allowed error includes 2% of the signal: the mean of the ray that a typical count is on.
    allowed = mean + (0.02 * np.average(mean, weights=mean)) ** 2
    assert result.misfit == pytest.approx(np.mean((scan.data - mean) ** 2 / allowed), rel=0.1)
    assert "misfit" in repr(result)


@pytest.mark.parametrize("method", ["auto", "zero-filled", "tv"])
@pytest.mark.parametrize("noise", [0, 0.003, 0.03, 0.3])
@pytest.mark.parametrize("coils", [2, 8])
def test_sound_coils_are_never_accused(head, coils, noise, method):
    mask = rk.cartesian_mask(head.shape, 2, centre=0.3)
    known = rk.simulate_mri(head * np.exp(1j * ACROSS), mask, noise, coils=coils)
    for result in rk.reconstruct([known, rk.MRIScan(known.data)], method):
        assert result.misfit < 2 or method == "zero-filled"


@pytest.mark.parametrize("sampling", ["R3", "random", None])
@pytest.mark.parametrize("name", ["brain", "head", "folded"])
def test_measured_coils_are_never_accused(public_data, name, sampling):
    kspace = validation.measured_coils(name)
    mask = coil_scoring.columns(kspace.shape[-1], sampling) if sampling else None
    assert np.isfinite(rk.reconstruct(rk.MRIScan(kspace, mask), "zero-filled").misfit)


def test_a_measured_scan_that_was_never_complete_is_not_accused(public_data):
    assert rk.reconstruct(rk.load_scan(fetch("kspace-8coil")[0], axes="coils")).misfit < 2


def test_the_measured_spiral_is_not_accused_though_its_arms_disagree_at_the_centre(public_data):
    file = next(each for each in fetch("raw-mri-files") if each.name == "spiral.mat")
    scan = rk.load_scan(file, variable="data", trajectory="k", shape=(260, 360))
    assert rk.reconstruct(scan, "zero-filled").misfit < 3  # a first image; a warning would raise


def test_an_image_without_noise_has_a_small_misfit():
    assert rk.reconstruct(CorrelatedImage(np.ones((32, 32)))).misfit < 1


def faulty_pet(fault):
    sound = rk.simulate_pet(ACTIVITY, counts=2e6)
    bins, views = np.indices((64, 64))
    if fault == "whole turn":
        turn = np.arange(64) * np.pi / 32
        return rk.PETScan(rk.simulate_pet(ACTIVITY, counts=2e6, angles=turn).data)
    if fault == "inverted factors":
        factors = rk.simulate_pet(ACTIVITY, **SCANNER).factors.numpy()
        counts = rk.simulate_pet(ACTIVITY, counts=2e6, attenuation=factors).data
        return rk.PETScan(counts, normalisation=1 / factors)
    return rk.PETScan(
        {
            "gaps": sound.data * ((views + bins // 2) % 9 > 0),
            "scaled": 20 * rk.simulate_pet(ACTIVITY, counts=1e5).data,
            "transposed": sound.data.T,
            "off centre": np.roll(sound.data, 4, 0),
        }[fault]
    )


@pytest.mark.parametrize("method", ["auto", "osem"])
@pytest.mark.parametrize(
    "fault, cause",
    [
        ("whole turn", "the angles"),
        ("transposed", "the angles"),
        ("off centre", "the angles"),
        ("gaps", "detector gaps"),
        ("scaled", "units"),
        ("inverted factors", "correction factors"),
    ],
)
def test_a_pet_fault_s_cause_is_named_first(fault, cause, method):
    with pytest.warns(UserWarning, match=f"Likely causes: {cause}"):
        assert rk.reconstruct(faulty_pet(fault), method).misfit > 1.3


def test_a_whole_turn_is_named_for_a_centred_head_too():
    brain = rk.example_image("brain-pet")[::4, ::4]
    counts = rk.simulate_pet(brain, counts=1e6, angles=np.arange(64) * np.pi / 32).data
    with pytest.warns(UserWarning, match="Likely causes: the angles") as said:
        result = rk.reconstruct(rk.PETScan(counts))
    assert float(re.search(r"misfit is (\S+)", str(said[0].message))[1]) < result.misfit + 0.05


def test_maps_that_do_not_fit_and_gaps_in_the_mask_are_named(head):
    scan = rk.simulate_mri(head, np.ones(head.shape), 0.003, coils=8)
    with pytest.warns(UserWarning, match="sensitivities that do not fit"):
        rk.reconstruct(rk.MRIScan(scan.data, sensitivities=scan.sensitivities[:, ::-1]), "tv")
    gapped = scan.data * coil_scoring.columns(64, "random")
    with pytest.warns(UserWarning, match="empty lines that the mask counts"):
        rk.MRIScan(gapped, scan.mask)


def test_in_a_stack_the_faulty_slice_is_named():
    with pytest.warns(UserWarning, match="Scan 2: ") as said:
        rk.reconstruct([rk.simulate_pet(ACTIVITY), faulty_pet("gaps")], "osem")
    assert len(said) == 1


@pytest.mark.parametrize("growth", [1.5, float("nan")])
def test_growing_iterates_stop_with_an_error(growth):
    images = (torch.ones(1, 4, 4) * growth**k for k in count())
    with pytest.raises(FloatingPointError, match="diverged"):
        drive(
            Plan(unannotated(images), 30),
            torch.ones(1, 1, 1),
            lambda u: (u - 1).square().sum((1, 2)),
            0,
        )


def test_a_denoiser_that_amplifies_gives_no_result(head):
    scan = rk.simulate_mri(head, rk.radial_mask(head.shape, 20), 0.01)
    with pytest.raises(FloatingPointError, match="diverged"):
        rk.reconstruct(scan, "pam", denoiser=lambda image, sigma: 3 * image)


def test_rays_with_a_normalisation_of_zero_count_for_nothing(head):
    sound = rk.simulate_pet(head, counts=4e5, background=20)
    in_use = np.ones(sound.data.shape)
    in_use[:4] = in_use[:, 7] = 0
    results = [
        rk.reconstruct(rk.PETScan(counts, sound.scale, background=20, normalisation=in_use), "osem")
        for counts in (sound.data, sound.data + 1000 * (1 - in_use), sound.data * in_use)
    ]
    for result in results:
        np.testing.assert_array_equal(result.image, results[0].image)
        assert result.misfit == results[0].misfit < 1.3


def test_a_trajectory_in_cycles_per_mm_is_noticed(head):
    angles = np.arange(60)[:, None] * np.pi / 60
    spokes = np.linspace(-0.5, 0.5, 128)[:, None] * np.stack([np.sin(angles), np.cos(angles)], -1)
    samples = rk.NonCartesianScan(np.zeros(spokes.shape[:2]), spokes, head.shape).forward(head)
    with pytest.warns(UserWarning, match="cycles per mm"):
        rk.reconstruct(rk.NonCartesianScan(samples, spokes / 1.6, head.shape), "zero-filled")
