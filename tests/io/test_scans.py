import h5py
import numpy as np
import pytest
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
