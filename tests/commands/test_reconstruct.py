import re

import h5py
import nibabel
import numpy as np
import pytest
from PIL import Image

import data_fetch
import recon_kit as rk
from recon_kit.cli import main


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    return lambda line: (main(["reconstruct", *line.split()]), *capsys.readouterr())


@pytest.mark.parametrize("has_target", [True, False])
def test_it_says_what_it_understood_and_scores_only_against_a_target(run, head, has_target):
    scan = rk.simulate_mri(head, rk.cartesian_mask(head.shape, 2), 0.01, coils=4)
    with h5py.File("a.h5", "w") as file:
        file["kspace"], file["mask"] = np.stack([scan.data] * 2), scan.mask[0]
        if has_target:
            file["reconstruction_rss"] = np.stack([head] * 2)
    status, out, err = run("a.h5 -o new/out.npy")
    assert status == 0 and "100%" in err
    assert re.search(r"k-space.*64×64, 2 slices.*coils: +4.*50.0%.*about 0.0(09|1)", out, re.S)
    assert re.search(r"misfit: +[01]\.\d+, and .* in the worst slice", out)
    quality = rk.psnr(abs(np.load("new/out.npy")[1]), head, head.max())
    assert quality > 30 and (f"{quality:.2f} dB" in out) == has_target == ("PSNR" in out)
    assert np.std(Image.open("new/out-preview.png")) > 20


def test_a_volume_is_denoised_in_its_geometry(run, head, rng):
    truth, affine = 900 * np.dstack([head, head.T]), np.diag([2, 3, 4, 1])
    noisy = np.hypot(truth + rng.normal(0, 40, truth.shape), rng.normal(0, 40, truth.shape))
    nibabel.Nifti1Image(noisy.astype(np.int16), affine).to_filename("a.nii.gz")
    status, out, _ = run("a.nii.gz -o b.nii.gz")
    saved = nibabel.load("b.nii.gz")
    assert status == 0 and "only denoised" in out and (saved.affine == affine).all()
    assert np.linalg.norm(saved.get_fdata() - truth) < 0.7 * np.linalg.norm(noisy - truth)


def test_a_text_sinogram_with_its_corrections(run, head, rng):
    truth, survival = np.pad(head, 8), rng.uniform(0.3, 1, (80, 80))
    scan = rk.simulate_pet(truth, 9000, attenuation=survival, background=20)
    np.savetxt("a.csv", scan.data, "%d", ";")
    np.save("mu.npy", survival)
    assert run("a.csv -o b.tif --attenuation mu.npy --background 20 --scale 9000")[0] == 0
    assert rk.psnr(rk.load_image("b.tif"), truth) > 28


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("none.npy -o b.npy", "none.npy"),
        ("empty.png -o b.npy", "empty"),
        ("a.npy -o ./a.npy", "is an input"),
        ("a.npy -o link.npy", "is an input"),
        ("a.npy --mask m.npy -o m.npy", "is an input"),
        ("a.npy -o b.gif", ".nii.gz"),
        ("a.npy -o a.npy/b.npy", "Cannot write"),
        ("a.npy -o b.npy --method nope", "Unknown method"),
        ("a.npy -o b.npy --method fbp", "not for"),
        ("a.npy -o b.npy --sensitivities maps", "no file 'maps'"),
        ("a.npy -o b.npy --mask empty.png", "empty.png"),
    ],
)
def test_an_error_is_one_line_and_changes_nothing(run, tmp_path, head, line, cause):
    np.save("a.npy", rk.simulate_mri(head, np.ones_like(head)).data)
    np.save("m.npy", np.ones_like(head))
    (tmp_path / "link.npy").hardlink_to("a.npy")
    (tmp_path / "empty.png").touch()
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    status, _, err = run(line)
    assert status == 1 and cause in err and err.count("\n") == 1
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_samples_on_a_trajectory_do_not_lend_their_geometry_to_the_image(run, rng):
    nibabel.Nifti1Image(np.ones((30, 40), np.complex64), np.eye(4)).to_filename("a.nii")
    np.save("t.npy", rng.uniform(-0.5, 0.5, (*rk.load_image("a.nii").shape, 2)))
    assert run("a.nii -o b.nii --trajectory t.npy --shape 16 16 --method zero-filled")[0] == 0
    assert rk.load_image("b.nii").shape == (16, 16)


@pytest.mark.parametrize(
    "sides", [(1, 20, 24, 2), (20, 1, 24, 1, 1, 3), (20, 24, 1, 2), (4, 20, 24, 1, 1, 2)]
)
def test_a_bart_output_has_its_input_s_dimensions(run, tmp_path, rng, sides):
    image = rng.uniform(1, 1.1, (*sides[:3], 1, *sides[4:]))
    coils = np.repeat(image, sides[3], 3) / sides[3] ** 0.5
    space = (0, 1, 2)
    kspace = np.fft.fftshift(
        np.fft.fftn(np.fft.ifftshift(coils, space), axes=space, norm="ortho"), space
    )
    (tmp_path / "a.hdr").write_text(f"# Dimensions\n{' '.join(map(str, sides))}\n")
    kspace.astype("<c8").T.tofile("a.cfl")
    assert run("a.cfl -o b.cfl --method zero-filled")[0] == 0
    written = [int(side) for side in (tmp_path / "b.hdr").read_text().split()[2:]]
    assert written == [*image.shape, *[1] * (16 - image.ndim)]
    np.testing.assert_allclose(abs(np.fromfile("b.cfl", "<c8")), image.ravel("F"), rtol=1e-3)


def test_a_sinogram_s_bin_size_reaches_nifti(run, head):
    np.save("a.npy", rk.simulate_pet(np.pad(head, 8)).data)
    status, out, _ = run("a.npy -o b.nii --bin-size 2.5 --psf-mm 4 --method fbp")
    assert status == 0 and "2.5×2.5 mm" in out
    assert nibabel.load("b.nii").header.get_zooms() == (2.5, 2.5)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("name", "file", "options", "shape", "voxel"),
    [
        ("raw-mri-files", "gre.dat", "", (160, 160, 1), (1.25, 1.25, 4)),
        ("raw-mri-files", "01_GRE.dat", "", (256, 256, 1), (1, 1, 3)),
        ("raw-mri-files", "grappa2_1rep.h5", "--method auto", (256, 256, 1), (1, 1, 5)),
        ("coils-phantom", ".mat", "--axes rows,cols,slices", (192, 384, 2), (1, 1, 1)),
        ("coils-head", ".mat", "--axes rows,cols,coils", (256, 256), (1, 1)),
        ("interfile", "smalllong.hs", "--method fbp", (75, 75, 27), (3, 3, 3.27)),
        ("wu-pet-sinograms", "01_f.mat", "--method fbp", (256, 256), (1, 1)),
    ],
)
def test_public_files_show_a_body(run, public_data, name, file, options, shape, voxel):
    path = next(each for each in data_fetch.fetch(name) if each.name.endswith(file))
    line = f"-o a.nii --method zero-filled {options}"
    assert main(["reconstruct", str(path), *line.split()]) == 0
    saved = nibabel.load("a.nii")
    assert saved.shape == shape and saved.header.get_zooms() == pytest.approx(voxel)
    image = np.abs(saved.dataobj).reshape(*shape[:2], -1).mean(-1)
    rows, cols = np.array(shape[:2]) // 8
    middle = image[3 * rows : 5 * rows, 3 * cols : 5 * cols]
    assert np.percentile(middle, 75) > 4 * image[:rows, :cols].mean()
