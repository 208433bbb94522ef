"""The cell to copy from lab 14, on a series that its constants were not chosen on."""

import nbformat
import numpy as np
import pytest

import recon_kit as rk
from recon_kit.report.reproduce import select_lessons

TRUTH = rk.example_series("perfusion", 10, 40)[:, 1:] * np.exp(1j * np.linspace(0, 1, 40))
MASKS = rk.cartesian_mask(TRUTH.shape[1:], 4, frames=len(TRUTH))


@pytest.fixture(scope="module")
def pnp_series():
    cells, names = nbformat.read(select_lessons(["14"])[0], 4).cells, {}
    (cell,) = (each.source for each in cells if "copy" in each.metadata.get("tags", []))
    exec(cell, names)
    return names["pnp_series"]


@pytest.mark.parametrize(("coils", "units"), [(None, 1e-6), (4, 1000)])
def test_the_cell_is_within_three_decibels_of_auto(pnp_series, coils, units):
    kspace = np.array([scan.data for scan in rk.simulate_mri(TRUTH, MASKS, 0.01, coils=coils)])
    results = rk.reconstruct([rk.MRIScan(frame) for frame in kspace], series=True)
    found = pnp_series(units * kspace, units * 0.01) / units
    assert rk.psnr(found, TRUTH) > rk.psnr([result.image for result in results], TRUTH) - 3


def test_the_cell_uses_the_maps_and_the_denoiser_that_it_is_given(pnp_series):
    scans = rk.simulate_mri(TRUTH, np.ones(TRUTH.shape[1:]), coils=2)
    kspace, maps = [scan.data for scan in scans], 1j * scans[0].sensitivities
    for gain in (1, 0.5):
        found = pnp_series(kspace, 0, maps, 4, denoiser=lambda planes, _, gain=gain: gain * planes)
        assert np.allclose(1j * found, gain * TRUTH, atol=0.02)
