"""Positions are checked against STIR's own files, and against nibabel."""

import shutil
from pathlib import Path

import nibabel
import numpy as np
import pytest
from nibabel.processing import resample_from_to
from scipy.spatial.transform import Rotation

import recon_kit as rk
from recon_kit.cli import main
from recon_kit.io.images import load_onto

STIR = Path(__file__).with_name("stir")
# STIR's attenuation map ends within the first and the last ring, so those do not fit our model.
pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:(Scan|slice) [13]")


def test_an_interfile_image_is_saved_as_stir_converts_it(tmp_path):
    rk.save(tmp_path / "a.nii", rk.load_image(STIR / "act.hv"), like=STIR / "act.hv")
    ours, theirs = (
        nibabel.as_closest_canonical(nibabel.load(folder / name))
        for folder, name in ((tmp_path, "a.nii"), (STIR, "act.nii"))
    )
    np.testing.assert_allclose(ours.affine, theirs.affine, atol=1e-3)
    np.testing.assert_array_equal(ours.dataobj, theirs.dataobj)


@pytest.mark.parametrize("grid", ["", "--pixel-size 5 --shape 60 64"])
def test_a_sinogram_s_image_lies_on_stir_s_phantom(tmp_path, capsys, grid):
    line = f"{STIR}/att.hs --attenuation-map {STIR}/mu.nii -o {tmp_path}/a.nii --method osem {grid}"
    assert main(["reconstruct", *line.split()]) == 0
    assert "towards P, L and I" in capsys.readouterr().out
    saved = nibabel.load(tmp_path / "a.nii")
    truth = resample_from_to(nibabel.load(STIR / "act.nii"), saved, 1).get_fdata()[..., 1]
    scores = {
        move: np.corrcoef(np.roll(saved.get_fdata()[..., 1], move, (0, 1)).ravel(), truth.ravel())[
            0, 1
        ]
        for move in [(0, 0), (0, 1), (1, 0), (0, -1), (-1, 0)]
    }
    assert max(scores, key=scores.get) == (0, 0) and scores[0, 0] > 0.9


def factors(attenuation_map, sinogram=STIR / "att.hs"):
    scan = rk.load_scan(sinogram, attenuation_map=attenuation_map)[1]
    return -np.log(scan.arguments()["normalisation"])


@pytest.mark.parametrize("angles", [(0, 0, 0), (0, 90, 0), (90, 0, 180), (20, -30, 50)])
def test_an_attenuation_map_may_have_any_grid(tmp_path, angles):
    axes = Rotation.from_euler("xyz", angles, degrees=True).as_matrix() * [-2.5, 3, 4]
    affine = nibabel.affines.from_matvec(axes, axes @ [-60, -50, -40] + [7, -5, -10])
    moved = resample_from_to(nibabel.load(STIR / "mu.nii"), ((120, 100, 80), affine), 1)
    moved.to_filename(tmp_path / "mu.nii")
    expected = factors(STIR / "mu.hv")
    error = np.linalg.norm(factors(tmp_path / "mu.nii") - expected)
    # Interpolating twice blurs the edges, but by less than a shift of half a bin would.
    assert error < 0.5 * np.linalg.norm(np.diff(expected, axis=0))


def test_two_interfiles_share_the_scanner_s_axes(tmp_path):
    shutil.copy(STIR / "att.s", tmp_path)
    (tmp_path / "att.hs").write_text((STIR / "att.hs").read_text().replace("supine", "prone"))
    np.testing.assert_allclose(
        factors(STIR / "mu.hv", tmp_path / "att.hs"), factors(STIR / "mu.hv")
    )


@pytest.mark.parametrize("seed", range(5))
def test_a_second_image_is_resampled_by_its_position(tmp_path, seed):
    """Linear interpolation and smoothing both keep a function that is linear in the position."""
    rng = np.random.default_rng(seed)
    slope = rng.normal(size=3)
    for name, shape, size in (("scan.nii", (9, 8, 3), 2), ("guide.nii", (40, 41, 42), 1.5)):
        axes = Rotation.random(random_state=rng).as_matrix() * size * rng.choice([-1, 1, 1.3], 3)
        affine = nibabel.affines.from_matvec(axes, rng.normal(size=3) - axes @ shape / 2)
        places = nibabel.affines.apply_affine(affine, np.moveaxis(np.indices(shape), 0, -1))
        nibabel.Nifti1Image(places @ slope + 200, affine).to_filename(tmp_path / name)
    scans = rk.load_scan(tmp_path / "scan.nii", "image", sigma=1)
    guide = load_onto(tmp_path / "guide.nii", scans[0].layout, "guide")
    np.testing.assert_allclose(guide, [scan.data for scan in scans], atol=1e-3)


def test_a_map_that_lies_elsewhere_is_reported(tmp_path):
    mu = nibabel.load(STIR / "mu.nii")
    for name, height in (("near.nii", 14), ("far.nii", 500)):
        affine = nibabel.affines.from_matvec(np.eye(3), [0, 0, height]) @ mu.affine
        nibabel.Nifti1Image(mu.dataobj, affine).to_filename(tmp_path / name)
    with pytest.warns(UserWarning, match="centre of 1 of the scan's 3 slices"):
        factors(tmp_path / "near.nii")
    with pytest.raises(ValueError, match="registered"):
        factors(tmp_path / "far.nii")


def test_a_normalisation_is_used_the_right_way_up(tmp_path):
    efficiency = 1 / rk.load_image(STIR / "norm.hs")
    with pytest.warns(UserWarning, match="one over the efficiency"):
        from_stir = rk.load_scan(STIR / "eff.hs", normalisation=STIR / "norm.hs")
        from_array = rk.load_scan(STIR / "eff.hs", normalisation=1 / efficiency)
    shutil.copy(STIR / "norm.hs", tmp_path)
    (1 / np.fromfile(STIR / "norm.s", "<f4")).tofile(tmp_path / "norm.s")
    as_ours = rk.load_scan(STIR / "eff.hs", normalisation=tmp_path / "norm.hs")
    for scans in (from_stir, from_array, as_ours):
        np.testing.assert_allclose(scans[1].arguments()["normalisation"], efficiency[1], rtol=1e-5)
    assert rk.reconstruct(from_stir[1], "osem").misfit < 1.3


@pytest.mark.parametrize(("before", "after", "offset"), [(2, 2, 0), (0, 2, 6.75), (3, 0, -10.125)])
def test_an_interfile_map_is_centred_on_the_scanner(tmp_path, before, after, offset):
    planes = np.fromfile(STIR / "mu.v", "<f4").reshape(5, 97, 97)
    planes = planes * np.linspace(0.8, 1.2, 5, dtype="<f4")[:, None, None]
    np.pad(planes, ((before, after), (0, 0), (0, 0))).tofile(tmp_path / "mu.v")
    header = (STIR / "mu.hv").read_text().replace("[3] := 5", f"[3] := {5 + before + after}")
    (tmp_path / "mu.hv").write_text(header.replace("[3] := 0", f"[3] := {offset}"))
    assert factors(tmp_path / "mu.hv").sum() == pytest.approx(
        factors(STIR / "mu.hv").sum(), rel=0.02
    )


def test_a_template_s_sform_places_an_image_only_beside_another_in_the_template(tmp_path, rng):
    values, scanner = rng.random((9, 8, 3)), nibabel.affines.from_matvec(2 * np.eye(3), [5, 6, 7])
    template = nibabel.affines.from_matvec(2 * np.eye(3), [-1, 2, 7])
    for name, qform in (("guide.nii", scanner), ("other.nii", np.diag([2, 2, 2, 1]))):
        image = nibabel.Nifti1Image(values, None)
        image.set_qform(qform, "scanner")
        image.set_sform(template, "mni")
        image.to_filename(tmp_path / name)
    nibabel.Nifti1Image(values, scanner).to_filename(tmp_path / "scan.nii")
    scan, other = (rk.load_scan(tmp_path / n, "image", sigma=1) for n in ("scan.nii", "other.nii"))
    with pytest.warns(UserWarning, match="sform of the guide places it in a template"):
        by_scanner = load_onto(tmp_path / "guide.nii", scan[0].layout, "guide")
    by_template = load_onto(tmp_path / "guide.nii", other[0].layout, "guide")
    np.testing.assert_allclose(
        [by_scanner, by_template], [np.moveaxis(values, 2, 0)] * 2, atol=1e-5
    )
