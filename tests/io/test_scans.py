from contextlib import suppress

import h5py
import nibabel
import numpy as np
import pytest
import tifffile
from PIL import Image
from scipy.io import savemat
from skimage.transform import radon

import recon_kit as rk

HEADER = """<ismrmrdHeader xmlns="http://www.ismrm.org/ISMRMRD"><encoding>
<encodedSpace><matrixSize><x>64</x><y>46</y><z>1</z></matrixSize></encodedSpace>
<reconSpace><matrixSize><x>32</x><y>30</y><z>1</z></matrixSize></reconSpace>
</encoding></ismrmrdHeader>"""


def transform(image, axes=(-2, -1)):
    shifted = np.fft.ifftshift(image, axes)
    return np.fft.fftshift(np.fft.fftn(shifted, axes=axes, norm="ortho"), axes)


def write_cfl(stem, array):
    stem.with_suffix(".hdr").write_text(f"# Dimensions\n{' '.join(map(str, array.shape))} \n")
    array.astype("<c8").ravel("F").tofile(stem.with_suffix(".cfl"))
    return stem.with_suffix(".cfl")


@pytest.fixture
def coils(head):
    return rk.simulate_mri(head[:, 9:55], np.ones((64, 46)), coils=4)


@pytest.mark.parametrize("name", ["a.cfl", "a.hdr", "a"])
def test_bart_is_in_column_order(tmp_path, name):
    (tmp_path / "a.hdr").write_text("# Dimensions\n3 5 1 2\n# Command\nphantom 7\n")
    np.arange(30, dtype="<c8").tofile(tmp_path / "a.cfl")
    c, i, j = np.indices((2, 3, 5))
    np.testing.assert_array_equal(rk.load_scan(tmp_path / name).data, i + 3 * j + 15 * c)


def test_bart_3d_kspace_becomes_slices(tmp_path, head):
    volume = np.stack([head, 2 * head, 3 * head, head.T])
    scans = rk.load_scan(write_cfl(tmp_path / "a", transform(volume, (0, 1, 2))))
    np.testing.assert_allclose([scan.initial() for scan in scans], volume, atol=1e-4)


def test_bart_trajectories_are_in_cycles_per_image(tmp_path, head):
    radii, turns = np.arange(-32, 32)[:, None] + 0.5, np.arange(40) * np.pi / 40
    points = np.stack([radii * np.cos(turns), radii * np.sin(turns), 0 * radii * turns])
    blank = rk.NonCartesianScan(np.zeros((64, 40)), np.moveaxis(points[:2], 0, -1) / 64, (64, 64))
    samples = write_cfl(tmp_path / "k", blank.forward(head)[None])
    scan = rk.load_scan(samples, trajectory=write_cfl(tmp_path / "t", points))
    assert scan.shape == (64, 64) and scan.cost(head) < 1e-4


@pytest.mark.parametrize("has_coils", [False, True])
def test_fastmri_gives_slices_cropped_to_the_header(tmp_path, head, coils, has_coils):
    kspace = coils.data if has_coils else transform(head[:, 9:55])
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["kspace"], file["ismrmrd_header"] = np.stack([kspace, 2 * kspace, 3 * kspace]), HEADER
    scans = rk.load_scan(tmp_path / "a.h5")
    assert [scan.data.shape for scan in scans] == [kspace.shape] * 3
    for gain, result in enumerate(rk.reconstruct(scans, "zero-filled"), start=1):
        np.testing.assert_allclose(abs(result.image) / gain, head[16:48, 17:47], atol=0.02)


def test_fastmri_uses_its_mask(tmp_path, coils):
    lines = rk.cartesian_mask((64, 46), 2)[0]
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["kspace"], file["mask"] = np.stack([coils.data] * 2), lines.astype(np.float32)
    assert all((scan.mask == lines).all() for scan in rk.load_scan(tmp_path / "a.h5"))


def test_an_array_that_could_be_slices_or_coils_asks_which(tmp_path, coils):
    np.save(tmp_path / "a.npy", coils.data)
    for load in (rk.load_scan, rk.load_image):
        with pytest.raises(ValueError, match=r"slices.*coils.*axes= \(--axes\)"):
            load(tmp_path / "a.npy")
    assert len(rk.load_scan(tmp_path / "a.npy", axes="slices")) == 4
    assert rk.load_scan(tmp_path / "a.npy", axes="coils").data.shape == (4, 64, 46)


def test_a_mask_and_sensitivities_follow_the_data_s_axes(tmp_path, coils):
    mask = rk.radial_mask((64, 46), 20)
    arrays = {"k": coils.data, "sensitivities": coils.sensitivities}
    savemat(tmp_path / "a.mat", {name: np.moveaxis(each, 0, -1) for name, each in arrays.items()})
    Image.fromarray(mask).save(tmp_path / "mask.png")
    scan = rk.load_scan(tmp_path / "a.mat", axes="rows,cols,coils", mask=tmp_path / "mask.png")
    np.testing.assert_array_equal(scan.data, coils.data * mask)
    np.testing.assert_array_equal(scan.sensitivities, coils.sensitivities)


@pytest.mark.filterwarnings("error")
def test_kspace_in_the_corner_is_reported_and_can_be_centred(tmp_path, head):
    np.save(tmp_path / "a.npy", np.fft.fft2(head, norm="ortho"))
    with pytest.raises(ValueError, match=r"corner.*--centre"):
        rk.load_scan(tmp_path / "a.npy")
    scan = rk.load_scan(tmp_path / "a.npy", centre=True)
    np.testing.assert_allclose(scan.initial(), head, atol=1e-4)


def test_the_kind_is_read_from_the_values(tmp_path, head, rng):
    counts = rk.simulate_pet(np.pad(head, 8), 5000).data
    cases = [(counts, rk.PETScan), (head, rk.RicianScan), (head * 1j + 0.01, rk.MRIScan)]
    for values, kind in cases:
        np.save(tmp_path / "a.npy", values)
        scan = rk.load_scan(tmp_path / "a.npy")
        assert isinstance(scan, kind)
    np.testing.assert_allclose(scan.initial(), values, atol=1e-4)
    np.save(tmp_path / "a.npy", counts.T)
    with pytest.warns(UserWarning, match="transposed"):
        np.testing.assert_array_equal(rk.load_scan(tmp_path / "a.npy").data, counts)
    np.save(tmp_path / "a.npy", rng.poisson(9, (30, 40)))
    with pytest.raises(ValueError, match="image or a sinogram"):
        rk.load_scan(tmp_path / "a.npy")


def test_sinograms_in_other_units_give_the_same_image(tmp_path, head):
    truth = np.pad(head, 14)
    scan = rk.simulate_pet(truth, 3000)
    expected = rk.psnr(rk.reconstruct(scan).image, truth)
    np.savetxt(tmp_path / "a.txt", scan.data / 3000)
    with pytest.warns(UserWarning, match="line integrals"):
        assert (
            rk.psnr(rk.reconstruct(rk.load_scan(tmp_path / "a.txt")).image, truth) > expected - 0.3
        )
    degrees = np.arange(0, 180, 1.5)
    np.save(tmp_path / "radon.npy", radon(truth, degrees))
    np.savetxt(tmp_path / "theta.txt", degrees)
    scan = rk.load_scan(tmp_path / "radon.npy", radon=True, degrees=tmp_path / "theta.txt")
    assert rk.psnr(rk.reconstruct(scan).image, truth) > 32


def test_a_wrong_option_is_named(tmp_path, head):
    np.save(tmp_path / "a.npy", transform(head))
    with pytest.raises(ValueError, match="as kspace, it has no option 'psf'"):
        rk.load_scan(tmp_path / "a.npy", psf=2)
    with pytest.raises(ValueError, match="axes must name"):
        rk.load_scan(tmp_path / "a.npy", axes="x,y")


@pytest.mark.filterwarnings("error")
def test_coil_images_are_not_taken_for_kspace(tmp_path, head, coils):
    images = coils.sensitivities * head[:, 9:55]
    np.savez(tmp_path / "a.npz", images=images, mask=head[:, 9:55] > 0.1)
    np.testing.assert_allclose(
        rk.load_scan(tmp_path / "a.npz", axes="coils").data, coils.data, atol=1e-5
    )


@pytest.mark.parametrize(("axis", "axes"), [(0, "parts,rows,cols"), (-1, "rows,cols,parts")])
def test_real_and_imaginary_parts_are_joined_or_asked_about(tmp_path, head, axis, axes):
    kspace = transform(head * np.exp(1j * np.linspace(0, 2, 64)))
    np.save(tmp_path / "a.npy", np.stack([kspace.real, kspace.imag], axis))
    with pytest.raises(ValueError, match=f"for example '{axes}'"):
        rk.load_scan(tmp_path / "a.npy")
    for wrong in ("coils", "slices"):
        with pytest.raises(ValueError, match="imaginary parts"):
            rk.load_scan(tmp_path / "a.npy", "kspace", axes=axes.replace("parts", wrong))
    np.savez(tmp_path / "b.npz", real=kspace.real, imag=kspace.imag)
    with pytest.raises(ValueError, match="REAL,IMAG"):
        rk.load_scan(tmp_path / "b.npz", variable="real")
    for name, options in (("a.npy", {"axes": axes}), ("b.npz", {"variable": "real,imag"})):
        np.testing.assert_allclose(rk.load_scan(tmp_path / name, **options).data, kspace, atol=1e-5)


@pytest.mark.filterwarnings("error")
def test_3d_kspace_in_a_plain_array(tmp_path, head):
    volume = head * np.hanning(14)[1:-1, None, None] ** 2
    np.save(tmp_path / "a.npy", np.moveaxis(transform(volume, (0, 1, 2)), 0, -1))
    np.save(tmp_path / "plain.npy", np.fft.fftn(volume, norm="ortho"))
    np.save(tmp_path / "2d.npy", transform(volume))
    with pytest.raises(ValueError, match="3-D k-space is 'partitions'"):
        rk.load_scan(tmp_path / "a.npy")
    for scans in (
        rk.load_scan(tmp_path / "a.npy", axes="rows,cols,partitions"),
        rk.load_scan(tmp_path / "plain.npy", axes="partitions", centre=True),
        rk.load_scan(tmp_path / "2d.npy", axes="slices"),
    ):
        np.testing.assert_allclose([abs(scan.initial()) for scan in scans], volume, atol=1e-4)
    np.save(
        tmp_path / "a.npy", transform(volume, (0, 1, 2)) * (np.arange(12) % 2 == 0)[:, None, None]
    )
    with pytest.warns(UserWarning, match="undersampled along its partitions"):
        rk.load_scan(tmp_path / "a.npy", axes="partitions")


def test_half_echoes_are_not_taken_for_coils(tmp_path, head):
    upper = np.arange(64)[:, None] < 36
    np.save(tmp_path / "a.npy", transform(head) * [upper, upper[::-1]])
    with pytest.warns(UserWarning, match="half echoes"):
        rk.load_scan(tmp_path / "a.npy", axes="coils")


def test_options_are_found_in_the_data_s_file_under_any_name(tmp_path, rng):
    k = np.linspace(0, 0.5, 200)[:, None] * np.exp(1j * rng.uniform(0, 7, (200, 6)))
    data, quiet = rng.normal(size=(200, 6, 4)) * 1j, rng.normal(size=(300, 4)) * 1j
    savemat(path := tmp_path / "a.mat", {"k": k, "data": data, "quiet": quiet})
    with pytest.raises(ValueError, match=r"--variable.*--trajectory.*--shape"):
        rk.load_scan(path)
    named = {"variable": "data", "shape": (32, 32), "noise_scan": "quiet"}
    with pytest.raises(ValueError, match="--trajectory FILE:NAME"):
        rk.load_scan(path, trajectory=path, **named)
    for trajectory in ("k", f"{path}:k"):
        scan = rk.load_scan(path, trajectory=trajectory, **named)
        np.testing.assert_allclose(scan.trajectory[..., 1], k.imag, atol=1e-6)
        np.testing.assert_allclose(scan.noise_scan, quiet.T, atol=1e-6)


def test_an_array_called_noise_is_used_only_if_it_is_a_noise_scan(tmp_path, coils, rng):
    noise = rng.normal(size=(4, 200)) * (1 + 1j)
    for values, is_used in ((noise, True), (noise @ noise.T.conj(), False), (noise[0], False)):
        savemat(tmp_path / "a.mat", {"data": coils.data, "hdr": {"noise": values}})
        assert (rk.load_scan(tmp_path / "a.mat", axes="coils").noise_scan is not None) == is_used


@pytest.mark.parametrize("depth", [1, 3])
def test_bart_s_fifth_dimension_holds_sets_of_maps(tmp_path, coils, rng, depth):
    kspace = np.stack([np.moveaxis(coils.data, 0, -1)] * depth)
    maps = rng.normal(size=(*kspace.shape, 2)).astype("c8")
    scans = rk.load_scan(
        write_cfl(tmp_path / "k", kspace), sensitivities=write_cfl(tmp_path / "m", maps)
    )
    last = scans[-1] if depth > 1 else scans
    np.testing.assert_array_equal(last.arguments()["sensitivities"], maps[-1].transpose(3, 2, 0, 1))


def test_fastmri_s_padding_is_unmeasured_and_its_target_sets_the_size(tmp_path, coils):
    inside = abs(np.arange(46) - 23) < 19
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["kspace"], file["mask"] = coils.data[None] * inside, np.ones(46)
        file["ismrmrd_header"], file["reconstruction_rss"] = HEADER, np.ones((1, 40, 40))
    scan = rk.load_scan(tmp_path / "a.h5")
    assert (scan.mask == inside).all() and scan.crop == (40, 40)


@pytest.fixture(scope="module", params=[(0.84, 0.48, 40), (0.9, 0.3, 0), (0.98, 0.7, 150)])
def body(request):
    """A sinogram through water, whose sums differ from angle to angle."""
    width, height, background = request.param
    down, across = np.mgrid[-1:1:64j, -1:1:64j]
    water = 1.0 * (np.hypot(across / width, down / height) < 1)
    kept = np.exp(-0.096 * 40 * rk.simulate_pet(water).forward(water))
    activity = water + 3 * (np.hypot(across - 0.4, down) < 0.1)
    return rk.simulate_pet(activity, counts=5e5, attenuation=kept, background=background).data, kept


@pytest.mark.parametrize("turn", [np.asarray, np.transpose])
@pytest.mark.parametrize("name", ["a.npy", "a.tif", "a.nii"])
def test_a_body_s_sinogram_is_never_a_picture_nor_turned_in_silence(
    tmp_path, body, name, turn, recwarn
):
    counts, kept = body
    writers = {"npy": np.save, "tif": tifffile.imwrite, "nii": write_nifti}
    writers[name[2:]](tmp_path / name, turn(counts))
    try:
        assert isinstance(rk.load_scan(tmp_path / name), rk.PETScan)
    except ValueError as error:
        assert "image or a sinogram" in str(error)
    recwarn.clear()
    scan = rk.load_scan(tmp_path / name, attenuation=turn(kept))
    np.testing.assert_array_equal(scan.data, counts)
    np.testing.assert_allclose(scan.arguments()["normalisation"], kept)
    assert ["transposed" in str(each.message) for each in recwarn] == [True] * (
        turn is np.transpose
    )


def write_nifti(path, array, size=1):
    nibabel.Nifti1Image(array, np.diag([size, size, size, 1])).to_filename(path)


def test_a_precorrected_sinogram_keeps_its_negative_bins(tmp_path, body):
    np.save(tmp_path / "a.npy", body[0] - 200)
    np.testing.assert_array_equal(rk.load_scan(tmp_path / "a.npy", "sinogram").data, body[0] - 200)


@pytest.mark.filterwarnings("ignore:The sinogram")
@pytest.mark.parametrize("order", "CF")
def test_a_flattened_sinogram_gets_its_counts_back(tmp_path, head, order):
    counts = rk.simulate_pet(np.pad(head, 8), 400).data
    savemat(tmp_path / "a.mat", {"f": counts.reshape(-1, 1, order=order) / 400})
    scan = rk.load_scan(tmp_path / "a.mat")
    assert (scan.data == counts).all() and scan.scale == pytest.approx(400)
    np.save(tmp_path / "a.npy", np.pad(head, 8).ravel(order))
    with pytest.raises(ValueError, match="flattened"):
        rk.load_scan(tmp_path / "a.npy")


def test_an_attenuation_map_brings_its_pixel_size(tmp_path, body):
    np.save(tmp_path / "a.npy", body[0])
    write_nifti(mu := tmp_path / "mu.nii", np.full((32, 32), 0.1, "f4"), size=4)
    scan = rk.load_scan(tmp_path / "a.npy", bin_size=2, attenuation_map=mu)
    assert (scan.shape, scan.pixel_size) == ((32, 32), 4)
    assert scan.arguments()["normalisation"][32, 0] == pytest.approx(np.exp(-0.1 * 12.8), rel=1e-3)
    rk.save(tmp_path / "a.nii", np.ones(scan.shape), like=scan)
    assert nibabel.load(tmp_path / "a.nii").header.get_zooms() == (4, 4)
    finer = rk.load_scan(tmp_path / "a.npy", pixel_size=2, attenuation_map=mu)
    assert finer.shape == (64, 64)
    np.testing.assert_allclose(*(each.arguments()["normalisation"] for each in (finer, scan)), 1e-3)


@pytest.mark.parametrize("turn", [np.asarray, np.transpose])
@pytest.mark.parametrize(("first", "sigma"), [(0, 0), (0, 3), (46, 1)])
def test_spokes_without_their_trajectory_get_a_message(tmp_path, head, rng, turn, first, sigma):
    spokes = transform(radon(np.pad(head, 14), 111.25 * np.arange(30)), (0,))[first:]
    np.save(tmp_path / "a.npy", turn(spokes + rng.normal(0, sigma, (*spokes.shape, 2)) @ [1, 1j]))
    with pytest.raises(ValueError, match=r"as spokes and spirals do.*--trajectory"):
        rk.load_scan(tmp_path / "a.npy")
    with pytest.warns(UserWarning, match="--trajectory"), suppress(ValueError):
        rk.load_scan(tmp_path / "a.npy", "kspace")


def test_a_complex_image_is_never_taken_for_kspace(tmp_path, rng):
    down, across = np.mgrid[-1:1:64j, -1:1:64j]
    radius = np.hypot(down, across)
    rim = (radius < 0.98) * np.where(radius > 0.9, 1, 0.1) * np.exp(0.7j)
    np.save(tmp_path / "a.npy", rim)
    np.testing.assert_allclose(rk.load_scan(tmp_path / "a.npy").initial(), rim, atol=1e-4)
    hot_spot = rim + 500 * (np.hypot(down - 0.4, across + 0.4) < 0.04)
    for image in (hot_spot, rim * np.exp(1j * rng.uniform(0, 7, rim.shape))):
        np.save(tmp_path / "a.npy", image)
        with pytest.raises(ValueError, match=r"k-space or an image.*--kind"):
            rk.load_scan(tmp_path / "a.npy")
        affine = nibabel.affines.from_matvec(np.eye(3), [-32, -32, 7])
        nibabel.Nifti1Image(image, affine).to_filename(tmp_path / "a.nii")
        np.testing.assert_allclose(rk.load_scan(tmp_path / "a.nii").initial(), image, atol=1e-3)


def test_a_sinogram_that_shows_no_air_asks_for_its_axes(tmp_path, rng):
    np.save(tmp_path / "a.npy", counts := rng.poisson(9, (30, 40)))
    with pytest.raises(ValueError, match="axes='angles,bins'"):
        rk.load_scan(tmp_path / "a.npy", "sinogram")
    scan = rk.load_scan(tmp_path / "a.npy", degrees=6 * np.arange(40))
    np.testing.assert_array_equal(scan.data, counts)
