"""Named axes from the reader to the writer, and advice that works when it is followed."""

import re
import warnings

import nibabel
import numpy as np
import pytest
from scipy.io import loadmat, savemat

import recon_kit as rk
from recon_kit.cli import main


def fourier(image):
    return np.fft.fftshift(np.fft.fft2(np.fft.ifftshift(image, (-2, -1)), norm="ortho"), (-2, -1))


def spokes(count, first=0):
    angles = 1.9416 * (first + np.arange(count))[:, None]
    radii = (np.arange(64) - 32) / 64
    return np.stack([radii * np.cos(angles), radii * np.sin(angles)], -1)


def sampled(images, points):
    """The exact Fourier sum of (..., 32, 32) images."""
    down, across = np.exp(
        -2j * np.pi * np.moveaxis(points, -1, 0)[..., None] * (np.arange(32) - 16)
    )
    return np.einsum("...ij,abi,abj->...ab", images, down, across, optimize=True) / 32


def write_cfl(path, array):
    path.with_suffix(".hdr").write_text(f"# Dimensions\n{' '.join(map(str, array.shape))}\n")
    array.astype("<c8").T.tofile(path)
    return path


@pytest.fixture
def image(head):
    return head[::2, ::2]


@pytest.fixture
def coil_images(image):
    return rk.simulate_mri(image, np.ones(image.shape), coils=4).sensitivities * image


@pytest.mark.parametrize("seed", range(4))
def test_any_order_of_axes_gives_the_same_scans(tmp_path, coil_images, seed):
    rng = np.random.default_rng(seed)
    gains = np.arange(1.0, 13).reshape(2, 3, 2, 1, 1, 1, 1) * np.reshape([0.5, 1.5], (2, 1, 1, 1))
    names = np.array(["echoes", "frames", "slices", "averages", "coils", "rows", "cols"])
    masks, order = rng.random((3, 32, 32)) < 0.9, rng.permutation(7)
    masks[:, 16, 16] = True
    np.save(tmp_path / "a.npy", (gains * fourier(coil_images)).transpose(order))
    mask = masks.transpose([(1, 5, 6).index(axis) for axis in order if axis in (1, 5, 6)])
    scans = rk.load_scan(tmp_path / "a.npy", axes=list(names[order]), mask=mask)
    assert len(scans) == 12
    for number, scan in enumerate(scans):
        expected = (1 + number) * masks[number // 2 % 3] * fourier(coil_images)
        np.testing.assert_allclose(scan.data, expected, atol=1e-4)


def test_every_writer_keeps_the_frames(tmp_path, image):
    truth = np.arange(1.0, 7).reshape(3, 2, 1, 1) * image[:, 2:30]
    np.save(tmp_path / "a.npy", truth)
    scans = rk.load_scan(tmp_path / "a.npy", "image", axes="frames,slices", sigma=1)
    with pytest.warns(UserWarning, match="no orientation"):
        for name in ("b.npy", "b.mat", "b.nii.gz", "b.cfl"):
            rk.save(tmp_path / name, [scan.data for scan in scans], like=scans)
    np.testing.assert_allclose(np.load(tmp_path / "b.npy"), truth, 1e-6)
    for saved in (
        loadmat(tmp_path / "b.mat")["image"],
        nibabel.load(tmp_path / "b.nii.gz").dataobj,
    ):
        np.testing.assert_allclose(saved, truth.transpose(2, 3, 1, 0), 1e-6)
    sides = [int(side) for side in (tmp_path / "b.hdr").read_text().split()[2:]]
    assert (sides[10], sides[13]) == (3, 2)
    values = np.fromfile(tmp_path / "b.cfl", "<c8").reshape(sides, order="F").squeeze()
    np.testing.assert_allclose(values, truth.transpose(2, 3, 0, 1), 1e-6)


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("format", ["BART", "NumPy"])
@pytest.mark.parametrize("turns", [False, True])
def test_frames_on_a_trajectory_are_a_stack(tmp_path, coil_images, format, turns):
    paths = np.array([spokes(20, 20 * frame * turns) for frame in range(3)])
    samples = np.array([sampled((1 + n) * coil_images, path) for n, path in enumerate(paths)])
    points, options = paths if turns else paths[:1], {"shape": (32, 32)}
    if format == "BART":
        file = write_cfl(tmp_path / "k.cfl", samples.T.reshape(1, 64, 20, 4, *[1] * 6, 3))
        cycles = np.concatenate([32 * points, 0 * points[..., :1]], -1).T
        options["trajectory"] = write_cfl(
            tmp_path / "t.cfl", cycles.reshape(3, 64, 20, *[1] * 7, -1)
        )
    else:
        np.save(file := tmp_path / "k.npy", samples)
        options |= {"trajectory": points, "axes": "frames,coils"}
    scans = rk.load_scan(file, **options)
    for scan, own, path in zip(scans, samples, paths, strict=True):
        np.testing.assert_allclose(
            scan.data.swapaxes(1, 2) if format == "BART" else scan.data, own, 1e-4, 1e-5
        )
        np.testing.assert_allclose(np.sort(scan.trajectory, None), np.sort(path, None), atol=1e-6)
    rk.save(tmp_path / "a.cfl", rk.reconstruct(scans, "zero-filled"), like=scans)
    assert (tmp_path / "a.hdr").read_text().split()[2:13] == ["32", "32", *"11111111", "3"]


def follow_advice(capsys, line, answers):
    """Run the command, and add the flags that each message names until there is no message."""
    line += " --overwrite"
    for _ in range(4):
        status = main(["reconstruct", "-o", "out.npy", "--method", "zero-filled", *line.split()])
        said = "".join(re.findall("recon-kit: .*", capsys.readouterr().err))
        if not said:
            assert status == 0
            return np.abs(np.load("out.npy"))
        quoted = re.findall(r"'([a-z]+(?:,[a-z]+)+)'", said)
        known = ({"--axes": quoted[0]} if quoted else {}) | answers
        flags = [
            each for each in re.findall(r"--[a-z-]+", said) if each in known and each not in line
        ]
        assert flags, said
        line += "".join(f" {flag} {known[flag]}" for flag in dict.fromkeys(flags))
    raise AssertionError(said)


def plain_arrays(image, coils):
    """Each is a file's arrays, the true magnitudes, and what the user knows when asked."""
    kspace, path, centre = fourier(image), spokes(50), {"--centre": ""}
    cine = np.arange(1.0, 7).reshape(3, 2, 1, 1) * image
    cine_coils = np.arange(1.0, 7).reshape(3, 2, 1, 1, 1) * coils
    signs, off_grid = (-1.0) ** np.arange(32), {"--trajectory": "t.npy", "--shape": "32 32"}
    np.save("t.npy", path)
    return {
        "plain fft2": ({"k": np.fft.fft2(image, norm="ortho")}, image, centre),
        "shifted down": ({"k": kspace * signs[:, None]}, image, centre),
        "shifted across": ({"k": kspace * signs}, image, centre),
        "peak at one edge": ({"k": np.fft.fftshift(kspace * signs, 1)}, image, centre),
        "cine": ({"k": fourier(cine_coils)}, cine, {}),
        "MATLAB cine": ({"k": fourier(cine_coils).transpose(3, 4, 2, 1, 0)}, cine, {}),
        "parts": ({"k": np.stack([fourier(coils).real, fourier(coils).imag], -1)}, image, {}),
        "two arrays": ({"re": kspace.real, "im": kspace.imag}, image, {"--variable": "re,im"}),
        "spokes": ({"k": sampled(image, path)}, image, off_grid),
        "late spokes": ({"k": sampled(image, path + 0.02 * path[:, -1:])}, image, off_grid),
        "radial frames": ({"k": sampled(cine[0], path)}, cine[0], off_grid | {"--axes": "frames"}),
        "radial cine": ({"k": sampled(cine_coils, path), "trajectory": path}, cine, off_grid),
    }


@pytest.mark.parametrize("case", range(12))
def test_following_the_advice_gives_the_image(
    tmp_path, monkeypatch, capsys, image, coil_images, case
):
    monkeypatch.chdir(tmp_path)
    arrays, truth, answers = list(plain_arrays(image, coil_images).values())[case]
    savemat("a.mat", arrays)
    found = follow_advice(capsys, "a.mat", answers)
    assert found.shape == truth.shape
    assert np.linalg.norm(found - truth) < 0.2 * np.linalg.norm(truth)


@pytest.mark.parametrize(
    ("name", "unit"),
    [("theta", 1), ("Angles_deg", 1), ("angles", 1), ("phi", np.pi / 180), ("x2", 1)],
)
def test_angles_beside_a_sinogram_are_used_or_named(tmp_path, head, name, unit):
    degrees = np.arange(0, 180, 2.0)
    counts = rk.simulate_pet(np.pad(head, 8), 5000, angles=np.deg2rad(degrees)).data
    savemat(
        file := tmp_path / "a.mat", {"counts": counts, name: unit * degrees, "r": np.arange(80)}
    )
    with warnings.catch_warnings(record=True, action="always") as caught:
        scan = rk.load_scan(file)
    if name == "x2":
        assert ["degrees='x2'" in str(each.message) for each in caught] == [True]
        scan = rk.load_scan(file, degrees="x2")
    np.testing.assert_allclose(scan.arguments()["angles"], np.deg2rad(degrees), atol=1e-6)


@pytest.mark.filterwarnings("error::UserWarning")
def test_slices_between_air_are_still_kspace(tmp_path, image, rng):
    kspace = np.multiply.outer([0, 0, 0, 1, 0, 0], fourier(image))
    np.save(tmp_path / "a.npy", kspace + rng.normal(0, 0.01, (*kspace.shape, 2)) @ [1, 1j])
    scans = rk.load_scan(tmp_path / "a.npy", axes="slices")
    np.testing.assert_allclose([scan.data for scan in scans], kspace, atol=0.07)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("kind", ["one coil", "coils", "spokes", "sinogram", "image"])
@pytest.mark.parametrize("seed", range(2))
def test_a_stack_gives_what_its_slices_give(tmp_path, monkeypatch, image, coil_images, kind, seed):
    """Its slices hold anatomy of any brightness, air, or nothing, each with its own sampling."""
    monkeypatch.setenv("RECON_KIT_FLOAT32", "1")
    rng = np.random.default_rng(seed)
    slices, options = [], {"kind": "kspace", "axes": "coils"}
    for signal, noise in rng.permutation([(1, 0.01), (300, 0.5), (0.2, 0.02), (0, 0.01), (0, 0)]):
        body = signal * np.roll(
            coil_images if kind == "coils" else image[None], rng.integers(3), -1
        )
        values = sampled(body, spokes(20)) if kind == "spokes" else fourier(body)
        values = values + rng.normal(0, noise, (*values.shape, 2)) @ [1, 1j]
        if kind == "spokes":
            options |= {"trajectory": spokes(20), "shape": image.shape}
        elif kind == "sinogram":
            values = rng.poisson(100 * rk.simulate_pet(image).forward(body[0]) + 20 * noise)[None]
            options = {"kind": kind, "axes": "coils,bins,angles"}
        elif kind == "image":
            values = np.abs(body + rng.normal(0, noise, body.shape))
            options = {"kind": kind, "axes": "coils"}
        else:
            values *= rk.cartesian_mask(image.shape, 1.5, centre=0.4, seed=int(rng.integers(9)))
        slices.append(values)
    np.save(file := tmp_path / "a.npy", slices)
    # For images, the default's learned frame amplifies rounding errors, so it is left out.
    method, axes = "mwcnn" if kind == "image" else "auto", f"slices,{options['axes']}"
    together = rk.reconstruct(rk.load_scan(file, **options | {"axes": axes}), method)
    for values, result in zip(slices, together, strict=True):
        np.save(file, values)
        alone = rk.reconstruct(rk.load_scan(file, **options), method).image
        assert np.linalg.norm(result.image - alone) <= 1e-3 * np.linalg.norm(alone)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("later", [{10: 3, 13: 2}, {4: 2, 5: 2, 11: 3}, {6: 2, 10: 2, 14: 2}])
def test_bart_s_slices_are_listed_as_the_file_stores_them(tmp_path, image, later):
    sides = [32, 32, *(later.get(dimension, 1) for dimension in range(2, 16))]
    planes = np.arange(1.0, 1 + np.prod(sides[2:]))[:, None, None] * rk.simulate_pet(image).data
    file = write_cfl(tmp_path / "a.cfl", np.moveaxis(planes, 0, -1).reshape(sides, order="F"))
    scans = rk.load_scan(file, "image", sigma=1)
    np.testing.assert_allclose([scan.data for scan in scans], planes, 1e-6)
    np.testing.assert_allclose(rk.load_image(file), planes, 1e-6)
    sinograms = rk.load_scan(file, "sinogram", scale=1)
    np.testing.assert_allclose([scan.data.sum() for scan in sinograms], planes.sum((1, 2)), 1e-5)
    for like in (scans, file):
        rk.save(tmp_path / "b.cfl", planes, like=like, overwrite=True)
        assert (tmp_path / "b.cfl").read_bytes() == file.read_bytes()
    if 13 in later:
        rk.save(tmp_path / "b.nii", planes, like=scans)
        expected = planes.reshape(2, 3, 32, 32).transpose(2, 3, 0, 1)
        np.testing.assert_allclose(nibabel.load(tmp_path / "b.nii").dataobj, expected, 1e-6)


@pytest.mark.parametrize(
    ("depth", "axes"), [(1, "cols,rows,coils,slices"), (3, "cols,rows,slices,coils")]
)
def test_bart_s_axes_of_length_1_may_be_named(tmp_path, rng, depth, axes):
    values = rng.random((5, 4, depth)).astype("f4")
    found = rk.load_image(write_cfl(tmp_path / "a.cfl", values), axes=axes)
    np.testing.assert_array_equal(found, values.T.squeeze())


@pytest.mark.parametrize("count", [3, 4])
@pytest.mark.parametrize("order", [(0, 1, 2, 3), (2, 3, 1, 0)])
def test_a_mask_may_have_all_of_the_data_s_axes(tmp_path, coil_images, rng, count, order):
    masks = (rng.random((count, 1, 32, 32)) < 0.9).repeat(4, 1)
    masks[..., 16, 16] = True
    np.save(tmp_path / "a.npy", np.array([fourier(coil_images)] * count).transpose(order))
    axes = [("slices", "coils", "rows", "cols")[axis] for axis in order]
    scans = rk.load_scan(tmp_path / "a.npy", axes=axes, mask=masks.transpose(order))
    np.testing.assert_array_equal([scan.mask for scan in scans], masks[:, 0])
