import json
from pathlib import Path

import nibabel
import numpy as np
import pandas as pd
import pytest
import tifffile
from PIL import Image
from scipy.io import loadmat

import recon_kit as rk

STACK = (np.arange(30).reshape(2, 3, 5) * (1 + 2j)).astype(np.complex64)


def read_cfl(path):
    sides = map(int, path.with_suffix(".hdr").read_text().splitlines()[1].split())
    return np.fromfile(path, "<c8").reshape(list(sides), order="F").squeeze()


@pytest.mark.parametrize(
    ("name", "read"),
    [
        ("a.npy", lambda path: np.moveaxis(np.load(path), 0, -1)),
        ("a.mat", lambda path: loadmat(path)["image"]),
        ("a.nii", lambda path: nibabel.load(path).dataobj),
        ("a.v2.nii.gz", lambda path: nibabel.load(path).dataobj),
        ("a.cfl", read_cfl),
    ],
)
def test_other_programs_read_our_files(tmp_path, name, read):
    rk.save(tmp_path / name, STACK)
    np.testing.assert_array_equal(read(tmp_path / name), np.moveaxis(STACK, 0, -1))


def test_pictures_say_that_they_drop_the_phase(tmp_path):
    with pytest.warns(UserWarning, match="only the magnitude"):
        rk.save(tmp_path / "a.TIF", STACK)
        rk.save(tmp_path / "a.png", STACK[1])
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "a.TIF"), abs(STACK))
    expected = 65535 * STACK[1].real / 29
    np.testing.assert_allclose(Image.open(tmp_path / "a.png"), expected, atol=0.51)
    with pytest.raises(ValueError, match="one slice"):
        rk.save(tmp_path / "b.png", STACK)


def test_nothing_is_lost(tmp_path, monkeypatch):
    file = tmp_path / "a.nii"
    rk.save(file, STACK)
    before = file.read_bytes()
    with pytest.raises(FileExistsError, match="overwrite=True"):
        rk.save(file, 2 * STACK)
    with pytest.raises(ValueError, match="is an input"):
        rk.save(file, 2 * STACK, like=file, overwrite=True)
    monkeypatch.setattr(nibabel.Nifti1Image, "to_stream", lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        rk.save(file, 2 * STACK, overwrite=True)
    assert file.read_bytes() == before and list(tmp_path.iterdir()) == [file]


def test_every_scan_comes_back_whole(tmp_path, head, rng):
    mask, per_ray = rk.radial_mask(head.shape, 20), rng.uniform(0.2, 1, (64, 64))
    coils = rk.simulate_mri(head, mask, 0.01, coils=3)
    scans = [
        rk.simulate_mri(head, mask, 0.01),
        coils,
        rk.MRIScan(coils.data, crop=(30, 40)),
        rk.NonCartesianScan(rng.normal(size=99), rng.uniform(-0.5, 0.5, (99, 2)), head.shape),
        rk.simulate_pet(head, 300, background=per_ray, attenuation=per_ray, psf=1.5),
        rk.PETScan.from_radon(rng.poisson(9, (64, 20))),
        rk.RicianScan(head, 0.05, mask),
    ]
    rk.save(tmp_path / "a.npz", scans)
    for before, after in zip(scans, rk.load_scan(tmp_path / "a.npz"), strict=True):
        assert (repr(after), after.crop) == (repr(before), before.crop)
        assert after.cost(head / 2) == pytest.approx(before.cost(head / 2), rel=1e-6)


def test_a_result_keeps_its_settings_and_history(tmp_path, head):
    scan = rk.simulate_mri(head, rk.radial_mask(head.shape, 20), 0.01)
    settings = {"iterations": 2, "xi": np.float32(0.5), "start": head, "denoiser": np.maximum}
    result = rk.reconstruct(scan, "pam", **settings)
    rk.save(tmp_path / "a.npz", result)
    again = rk.load_result(tmp_path / "a.npz")
    np.testing.assert_equal(again.settings, result.settings | settings | {"denoiser": "<maximum>"})
    np.testing.assert_array_equal(again.image, result.image)
    np.testing.assert_array_equal(rk.load_image(tmp_path / "a.npz"), result.image)
    assert again.misfit == result.misfit > 0
    pd.testing.assert_frame_equal(again.history, result.history)
    with pytest.raises(ValueError, match="load_result"):
        rk.load_scan(tmp_path / "a.npz")


def write_by_the_docs(path: Path, version):
    item = {"type": "rician", "magnitude": {"array": "0/magnitude"}, "sigma": 0.5, "mask": None}
    index = json.dumps({"is_list": False, "items": [item]})
    np.savez(path, format_version=version, recon_kit=index, **{"0/magnitude": np.eye(3)})
    return path


def test_version_1_opens_and_a_later_one_is_refused(tmp_path):
    scan = rk.load_scan(write_by_the_docs(tmp_path / "a.npz", 1))
    assert scan.sigma == 0.5 and (scan.data == np.eye(3)).all()
    with pytest.raises(ValueError, match=r"format version 2.*Upgrade"):
        rk.load_scan(write_by_the_docs(tmp_path / "b.npz", 2))
