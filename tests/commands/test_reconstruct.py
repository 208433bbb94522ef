import errno
import re
import shutil
import subprocess
import sys
from dataclasses import replace
from types import SimpleNamespace
from unittest.mock import Mock

import h5py
import nibabel
import numpy as np
import pytest
import torch
from matplotlib.axes import Axes
from PIL import Image

import data_fetch
import recon_kit as rk
from recon_kit.cli import main
from recon_kit.commands import reconstruct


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
        ("a.npy -o a.npy --overwrite", "is an input"),
        ("a.npy -o m.npy", "--overwrite"),
        ("a.npy -o other.cfl", "other.hdr exists"),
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
    (tmp_path / "other.hdr").touch()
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


@pytest.mark.parametrize("out", ["b.npy", "b.npz"])
def test_a_bad_slice_is_named_and_the_others_are_written(run, head, out):
    kspace = np.stack([rk.simulate_mri(head, np.ones_like(head)).data] * 5)
    kspace[2, 3, 4], kspace[0, 0, 0] = np.nan, 1e6
    np.save("a.npy", kspace)
    with pytest.raises(ValueError, match=r"a\.npy: slice 1: .*corner"):
        rk.load_scan("a.npy", axes="slices")
    status, _, err = run(f"a.npy --axes slices -o {out} --method zero-filled")
    assert status == 1 and re.search(r"for slice 1: .*corner.*\n.*for slice 3: .*NaN", err)
    expected = np.multiply.outer([0, 1, 0, 1, 1], head)
    np.testing.assert_allclose(abs(rk.load_image(out, axes="slices")), expected, atol=1e-4)


def test_a_warning_names_its_slice_in_any_batch(run, head, monkeypatch):
    monkeypatch.setitem(reconstruct.BATCH_PIXELS, "cpu", 2 * head.size)
    half, whole = (
        rk.simulate_pet(head, 5000, angles=np.linspace(-np.pi / 2, end, 64)).data
        for end in (np.pi / 2, 1.5 * np.pi)
    )
    np.save("a.npy", [half, half, 0 * half, whole])
    err = run(
        "a.npy --axes slices,bins,angles --kind sinogram -o b.npy --method osem --device cpu"
    )[2]
    assert re.findall(r"warning: (.*?):", err) == ["slice 4"]


@pytest.mark.skipif(sys.platform != "linux", reason="reads Linux's own account of memory")
def test_a_long_stack_needs_little_memory_and_leaves_no_process(tmp_path, head):
    script = """
import psutil, re
from recon_kit.cli import main
peaks = []
for name in ("short", "long"):
    line = f"reconstruct {name}.npy --axes slices -o {name}.nii --method zero-filled"
    assert main(line.split()) == 0
    peaks.append(int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]))
print(1024 * (peaks[1] - peaks[0]), len(psutil.Process().children()))
"""
    kspace = rk.simulate_mri(np.kron(head, np.ones((4, 4))), np.ones((256, 256))).data
    np.save(tmp_path / "short.npy", [kspace] * 8)
    np.save(tmp_path / "long.npy", [kspace] * 160)
    printed = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, text=True)
    growth, children = map(int, printed.splitlines()[-1].split())
    assert growth < 3 * 152 * kspace.nbytes and children == 0


def test_a_full_disk_is_found_before_the_work_and_named_after_it(run, head, monkeypatch):
    np.save("a.npy", rk.simulate_mri(head, np.ones_like(head)).data)
    with monkeypatch.context() as patch:
        patch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=1000))
        patch.setattr(reconstruct, "reconstruct", None)
        status, _, err = run("a.npy -o b.npy")
    assert status == 1 and re.fullmatch(
        r"recon-kit: Cannot write b\.npy: the disk is full.*\n", err
    )
    monkeypatch.setattr(np, "save", Mock(side_effect=OSError(errno.ENOSPC, "No space left")))
    status, _, err = run("a.npy -o b.npy --method zero-filled")
    assert (status, err) == (1, "recon-kit: Cannot write b.npy: No space left.\n")


@pytest.mark.parametrize("allocate", [np.empty, torch.empty])
def test_a_lack_of_memory_is_one_line(run, head, monkeypatch, allocate):
    np.save("a.npy", rk.simulate_mri(head, np.ones_like(head)).data)
    places = [(torch.fft, "ifft2"), (torch, "stack")] + [(np, "load")] * (allocate is np.empty)
    for module, name in places:
        with monkeypatch.context() as patch:
            patch.setattr(module, name, lambda *_, **__: allocate(2**59))
            status, _, err = run("a.npy -o b.npy")
        assert status == 1 and "not enough memory" in err and err.count("\n") == 1


def test_the_preview_marks_the_sides_only_if_they_are_known(run, head, monkeypatch):
    marks = {}
    monkeypatch.setattr(Axes, "text", lambda _, x, y, text, **__: marks.update({text: (x, y)}))
    nibabel.Nifti1Image(head, None).to_filename("a.nii")
    assert "left and right are unknown" in run("a.nii -o b.npy")[1] and not marks
    nibabel.Nifti1Image(head, np.diag([2, -2, 2, 1])[[1, 0, 2, 3]]).to_filename("a.nii")
    run("a.nii -o c.npy")  # Its rows run to the front, and its columns to the left.
    assert marks["R"][0] < 0.5 < marks["L"][0] and marks["A"][1] < 0.5 < marks["P"][1]


def test_only_the_flag_replaces_an_output_or_a_preview(run, tmp_path, head):
    np.save("a.npy", rk.simulate_mri(head, np.ones_like(head)).data)
    (preview := tmp_path / "b-preview.png").write_text("mine")
    assert "b-preview-2.png" in run("a.npy -o b.npy --method zero-filled")[1]
    assert preview.read_text() == "mine"
    np.save("b.npy", 0)
    assert run("a.npy -o b.npy --method zero-filled --overwrite")[0] == 0
    assert np.load("b.npy").shape == head.shape == (64, 64) and Image.open(preview).format == "PNG"


def test_it_prints_the_decisions_for_the_previewed_slice(run, head, monkeypatch):
    def deciding(scans, *_, **__):
        shared = {"solver": "pam", "shift": (1.0, -0.25), "plain": False, "start": head}
        results = rk.reconstruct(scans, "zero-filled")
        return [replace(r, settings=shared | {"level": n / 3}) for n, r in enumerate(results, 1)]

    monkeypatch.setattr(reconstruct, "reconstruct", deciding)
    np.save("a.npy", [rk.simulate_mri(head, np.ones_like(head)).data] * 2)
    out = " ".join(run("a.npy --axes slices -o b.npy")[1].split())
    assert "in slice 2: solver pam, shift (1, -0.25), plain False, level 0.667 misfit" in out
