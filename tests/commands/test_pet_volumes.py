from pathlib import Path

import nibabel
import numpy as np
import pytest

import recon_kit as rk
from recon_kit.cli import main
from recon_kit.commands import reconstruct
from recon_kit.data.public import resized

PET, T1 = (
    resized(rk.example_image(n)[32:224, 32:224], (96, 96)) for n in ("brain-pet", "brain-t1")
)
TRUTH = np.stack([resized(PET, (48, 48))] * 3)
SCANS = rk.simulate_pet(TRUTH, scale=500, pixel_size=4)
COMMAND = "reconstruct a.npy -o b.npy --kind sinogram --axes slices --scale 500 --pixel-size 4"


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("a.npy", [scan.data for scan in SCANS])
    return lambda flags="": main(f"{COMMAND} {flags}".split())


@pytest.mark.parametrize("volume", [True, False])
def test_the_slices_of_a_bare_array_are_a_volume_only_on_request(run, capsys, volume):
    assert run("--volume" if volume else "") == 0
    expected = [result.image for result in rk.reconstruct(SCANS, volume=volume)]
    np.testing.assert_allclose(np.load("b.npy"), expected, atol=1e-3)
    assert ("as one volume" in capsys.readouterr().out) == volume


def test_a_guide_with_finer_pixels_is_resampled(run):
    guide = nibabel.Nifti1Image(np.dstack([T1] * 3), np.diag([2, 2, 4, 1]))
    nibabel.save(guide, "t1.nii.gz")
    run()
    unguided = rk.psnr(np.load("b.npy"), TRUTH)
    assert run("--guide t1.nii.gz --overwrite") == 0
    assert rk.psnr(np.load("b.npy"), TRUTH) > unguided + 1


def test_a_guide_is_never_overwritten_nor_ignored(run, capsys):
    np.save("b.npy", TRUTH)
    assert run("--guide b.npy --overwrite") == 1
    np.save("c.npy", TRUTH[0])
    assert run("--guide c.npy --method osem --overwrite") == 1
    assert "no option 'guide'" in capsys.readouterr().err
    np.testing.assert_array_equal(np.load("b.npy"), TRUTH)


def test_a_broken_slice_does_not_lose_the_volume(run, capsys):
    np.save("a.npy", [SCANS[0].data, np.nan * SCANS[1].data, SCANS[2].data])
    assert run("--volume") == 1
    assert np.load("b.npy").any((1, 2)).tolist() == [True, False, True]
    assert "one by one" in capsys.readouterr().err


@pytest.mark.parametrize(("flags", "expected"), [([], True), (["--separate-slices"], False)])
def test_a_file_s_geometry_says_that_its_slices_are_a_volume(run, monkeypatch, flags, expected):
    asked = []

    def quick(scans, method, volume, **_):
        asked.append(volume)
        return rk.reconstruct(scans, "fbp")

    monkeypatch.setattr(reconstruct, "reconstruct", quick)
    file = Path(__file__).parents[1] / "io/stir/att.hs"
    assert main(["reconstruct", str(file), "-o", "b.npy", *flags]) == 0
    assert set(asked) == {expected}


def test_a_volume_is_refused_for_a_method_that_has_none(run, capsys):
    assert run("--volume --method osem") == 1 and "'auto'" in capsys.readouterr().err
