import pickle
import struct
import warnings
import zlib

import h5py
import nibabel
import numpy as np
import pytest
import tifffile
import torch
from PIL import Image
from scipy import ndimage, sparse
from scipy.io import savemat

import recon_kit as rk

GREY = np.array([[0, 51, 102], [153, 204, 255]], np.uint8)
DEEP = np.array([[0, 256], [4095, 65535]], np.uint16)


@pytest.mark.parametrize("mode", ["L", "RGB", "RGBA", "P", "LA"])
def test_grey_is_the_same_in_any_mode(tmp_path, mode):
    Image.fromarray(GREY).convert(mode).save(tmp_path / "tête 1.PNG")
    image = rk.load_image(tmp_path / "tête 1.PNG")
    assert image.dtype == np.float32
    np.testing.assert_allclose(image, GREY / 255, atol=1e-6)


def write_deep_png(path, pixels, colour_type):
    def chunk(name, body):
        return (
            struct.pack(">I", len(body)) + name + body + struct.pack(">I", zlib.crc32(name + body))
        )

    header = struct.pack(">IIBBBBB", *pixels.shape[1::-1], 16, colour_type, 0, 0, 0)
    rows = zlib.compress(b"".join(b"\0" + row.astype(">u2").tobytes() for row in pixels))
    chunks = chunk(b"IHDR", header) + chunk(b"IDAT", rows) + chunk(b"IEND", b"")
    path.write_bytes(b"\x89PNG\r\n\x1a\n" + chunks)


def test_sixteen_bits_keep_their_ratios(tmp_path):
    Image.fromarray(DEEP).save(tmp_path / "a.png")
    write_deep_png(tmp_path / "rgb.png", np.dstack([DEEP] * 3), colour_type=2)
    write_deep_png(tmp_path / "rgba.png", np.dstack([DEEP] * 4), colour_type=6)
    write_deep_png(tmp_path / "la.png", np.dstack([DEEP, DEEP.T]), colour_type=4)
    tifffile.imwrite(tmp_path / "rgb.tif", np.dstack([DEEP] * 3), photometric="rgb")
    tifffile.imwrite(tmp_path / "double.tif", DEEP / 65535)
    tifffile.imwrite(tmp_path / "b.tif", DEEP, byteorder="<")
    tifffile.imwrite(tmp_path / "c.tif", DEEP, byteorder=">")
    for file in tmp_path.iterdir():
        np.testing.assert_allclose(rk.load_image(file), DEEP / 65535, rtol=1e-6)


def test_false_colour_gives_a_warning(tmp_path):
    Image.new("RGB", (4, 4), "red").save(tmp_path / "a.png")
    with pytest.warns(UserWarning, match="Colour"):
        rk.load_image(tmp_path / "a.png")


def test_bad_files_are_refused_by_name(tmp_path, rng):
    Image.fromarray(rng.integers(0, 255, (40, 40), np.uint8)).save(tmp_path / "cut.png")
    (tmp_path / "cut.png").write_bytes((tmp_path / "cut.png").read_bytes()[:300])
    (tmp_path / "empty.png").touch()
    (tmp_path / "text.png").write_text("hello")
    np.save(tmp_path / "pickled.npy", np.array([{}]))
    Image.new("L", (5000, 2)).save(tmp_path / "wide.png")
    causes = {"cut.png": "truncated", "empty.png": "is empty", "text.png": "not a PNG"}
    for name, cause in (causes | {"pickled.npy": "pickle=False", "wide.png": "4096"}).items():
        with pytest.raises(ValueError, match=f"{name}.*{cause}"):
            rk.load_image(tmp_path / name)


def test_jpeg_bmp_and_a_tiff_of_several_pages(tmp_path, head):
    grey = (255 * head).astype(np.uint8)
    for name in ("a.jpg", "a.bmp"):
        Image.fromarray(grey).save(tmp_path / name, quality=98)
        np.testing.assert_allclose(rk.load_image(tmp_path / name), grey / 255, atol=0.02)
    tifffile.imwrite(tmp_path / "a.tif", np.stack([head, 2 * head]), photometric="minisblack")
    np.testing.assert_array_equal(rk.load_image(tmp_path / "a.tif"), [head, 2 * head])


@pytest.mark.parametrize("version", [nibabel.Nifti1Image, nibabel.Nifti2Image])
@pytest.mark.parametrize("shape", [(4, 5), (4, 5, 3), (4, 1, 5), (4, 5, 3, 2)])
def test_nifti_keeps_complex_values_and_geometry(tmp_path, rng, version, shape):
    voxels = (rng.normal(size=shape) + 1j * rng.normal(size=shape)).astype(np.complex64)
    affine = np.array([[0, 2, 0, 5], [-1.5, 0, 0, 6], [0, 0, 3, 7], [0, 0, 0, 1]])
    version(voxels, affine).to_filename(tmp_path / "in.nii.gz")
    image = rk.load_image(tmp_path / "in.nii.gz")
    np.testing.assert_array_equal(image.reshape(-1, 4, 5)[0], voxels.reshape(4, 5, -1)[..., 0])
    rk.save(tmp_path / "out.nii.gz", image, like=tmp_path / "in.nii.gz")
    saved = nibabel.load(tmp_path / "out.nii.gz")
    np.testing.assert_array_equal(saved.dataobj, voxels)
    np.testing.assert_allclose(saved.affine, affine)


def write_mat73(path, **arrays):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, array in arrays.items():
            file[name] = np.rec.fromarrays([array.T.real, array.T.imag], names="real,imag")
    with path.open("r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def test_both_matlab_versions_agree_and_list_their_candidates(tmp_path):
    array = np.arange(15).reshape(3, 5) * (1 + 2j)
    for write in (write_mat73, lambda path, **arrays: savemat(path, arrays)):
        write(tmp_path / "one.mat", x=array, te=np.ones((1, 1)))
        np.testing.assert_array_equal(rk.load_image(tmp_path / "one.mat"), array)
        write(tmp_path / "two.mat", first=array, second=array.T)
        with pytest.raises(ValueError, match=r"'first' \(3×5\), 'second' \(5×3\).*--variable"):
            rk.load_image(tmp_path / "two.mat")
        assert rk.load_image(tmp_path / "two.mat", variable="second").shape == (5, 3)
    savemat(tmp_path / "struct.mat", {"scan": {"name": "knee", "data": array}})
    np.testing.assert_array_equal(rk.load_image(tmp_path / "struct.mat"), array)


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return self.path.touch, ()


@pytest.mark.parametrize("load", [rk.load_image, rk.load_scan, rk.load_result])
def test_no_code_from_a_file_runs(tmp_path, load):
    trap = Trap(tmp_path / "ran")
    np.save(tmp_path / "a.npy", np.array([trap]))
    np.savez(tmp_path / "a.npz", x=np.array([trap]))
    torch.save(trap, tmp_path / "a.pt")
    (tmp_path / "a.pkl").write_bytes(pickle.dumps(trap))
    for file in tmp_path.glob("a.*"):
        with pytest.raises(ValueError, match="Cannot read" if load is rk.load_result else "pickle"):
            load(file)
    assert not trap.path.exists()


@pytest.mark.parametrize(
    ("shape", "cause"),
    [((4000, 4000), "truncated"), ((2, 5000), "4096"), ((4000, 4000, 4000), "268,435,456")],
)
def test_a_header_is_checked_before_its_data_is_read(tmp_path, shape, cause):
    with (tmp_path / "a.npy").open("wb") as file:
        layout = {"descr": "<f4", "fortran_order": False, "shape": shape}
        np.lib.format.write_array_header_1_0(file, layout)
    header = nibabel.Nifti1Header()
    header.set_data_shape(shape)
    (tmp_path / "a.nii").write_bytes(header.binaryblock + bytes(20))
    (tmp_path / "a.hdr").write_text(f"# Dimensions\n{' '.join(map(str, shape))}\n")
    (tmp_path / "a.cfl").write_bytes(bytes(16))
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("x", shape, "f4")
    for file in tmp_path.glob("a.*"):
        with pytest.raises(ValueError, match=f"{cause}|none was written"):
            rk.load_image(file)


def test_hdf5_does_not_reach_into_other_files(tmp_path):
    (tmp_path / "private").write_bytes(bytes(16))
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("x", (4, 4), "u1", external=[(tmp_path / "private", 0, 16)])
    with pytest.raises(ValueError, match="other files"):
        rk.load_image(tmp_path / "a.h5")


@pytest.mark.parametrize(
    ("name", "start", "called"),
    [
        ("P01234.7", b"\x41\xe0", "GE P-file"),
        ("scan.lab", b"\1", "Philips"),
        ("fid", b"\1", "Bruker"),
        ("a.v", b"MATRIX72v", "ECAT"),
        ("a.s", b"\1", "Interfile header"),
        ("a.hdr", struct.pack("<i", 348), "Analyze"),
        ("a.nrrd", b"NRRD0004\n", "NRRD"),
        ("a.l", b"\1", "list-mode"),
    ],
)
def test_formats_that_are_not_read_are_named(tmp_path, name, start, called):
    (tmp_path / name).write_bytes(start + bytes(range(256)))
    with pytest.raises(ValueError, match=called):
        rk.load_scan(tmp_path / name)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("is_compressed", [False, True])
def test_no_flipped_bit_in_a_matlab_file_crashes_python(tmp_path, rng, is_compressed):
    arrays = {"a": np.eye(2), "b": {"z": 1j * np.eye(2), "t": "x", "c": np.array([1], object)}}
    savemat(file := tmp_path / "a.mat", arrays | {"s": sparse.eye(2)}, do_compression=is_compressed)
    whole, outcomes = file.read_bytes(), set()
    for bit in rng.choice(np.arange(8 * 124, 8 * len(whole)), 500, replace=False):
        content = bytearray(whole)
        content[bit // 8] ^= 1 << bit % 8
        file.write_bytes(content)
        for name in "as":
            try:
                outcomes.add(rk.load_image(file, variable=name).ndim)
            except ValueError as error:
                outcomes.add(str(error).count("\n"))
    assert outcomes == {0, 2}


@pytest.mark.parametrize("axes", ["cols,rows", "cols,rows,slices"])
def test_axes_may_name_a_single_slice_or_leave_it_out(tmp_path, axes):
    nibabel.Nifti1Image(GREY[..., None], np.eye(4)).to_filename(tmp_path / "a.nii")
    np.testing.assert_array_equal(rk.load_image(tmp_path / "a.nii", axes=axes), GREY.T)


def test_an_image_with_coarse_grain_is_asked_about_and_denoised_as_told(tmp_path, rng):
    truth = 1 + 4.0 * (np.hypot(*(np.indices((48, 48)) - 24)) < 9)
    grain = ndimage.gaussian_filter(rng.normal(size=truth.shape), 0.8)
    np.save(file := tmp_path / "pet.npy", noisy := truth + 0.2 * grain / grain.std())
    with pytest.warns(UserWarning, match="noise='correlated'"):
        cautious = rk.reconstruct(rk.load_scan(file, "image")).image
    with warnings.catch_warnings(action="error"):
        told = rk.reconstruct(rk.load_scan(file, noise="correlated")).image
        rk.load_scan(file, noise="white")
    assert (told - truth).std() < 0.7 * (noisy - truth).std()
    assert (cautious - truth).std() < 1.02 * (noisy - truth).std()
    with pytest.raises(ValueError, match="noise must be"):
        rk.load_scan(file, noise=0.1)
