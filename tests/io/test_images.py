import gzip

import numpy as np
import pytest
import tifffile
from PIL import Image
from pydicom.dataset import Dataset, FileMetaDataset
from pydicom.uid import ExplicitVRLittleEndian, MRImageStorage, generate_uid

import recon_kit as rk

GREY = np.array([[0, 51, 102], [153, 204, 255]], np.uint8)
DEEP = np.array([[0, 256], [4095, 65535]], np.uint16)


def write_dicom(path, pixels, interpretation="MONOCHROME2"):
    dataset = Dataset()
    dataset.file_meta = FileMetaDataset()
    dataset.file_meta.TransferSyntaxUID = ExplicitVRLittleEndian
    dataset.SOPClassUID, dataset.SOPInstanceUID = MRImageStorage, generate_uid()
    dataset.set_pixel_data(pixels, interpretation, 16)
    dataset.RescaleSlope, dataset.RescaleIntercept = 2, -10
    dataset.save_as(path, enforce_file_format=True)


@pytest.mark.parametrize("mode", ["L", "RGB", "RGBA", "P", "LA"])
def test_grey_is_the_same_in_any_mode(tmp_path, mode):
    Image.fromarray(GREY).convert(mode).save(tmp_path / "tête 1.PNG")
    image = rk.load_image(tmp_path / "tête 1.PNG")
    assert image.dtype == np.float32
    np.testing.assert_allclose(image, GREY / 255, atol=1e-6)


def test_sixteen_bits_keep_their_ratios(tmp_path):
    Image.fromarray(DEEP).save(tmp_path / "a.png")
    tifffile.imwrite(tmp_path / "b.tif", DEEP, byteorder="<")
    tifffile.imwrite(tmp_path / "c.tif", DEEP, byteorder=">")
    for file in tmp_path.iterdir():
        np.testing.assert_allclose(rk.load_image(file), DEEP / 65535, rtol=1e-6)


def test_dicom_is_rescaled_whatever_its_name_or_polarity(tmp_path):
    write_dicom(tmp_path / "plain", DEEP)
    write_dicom(tmp_path / "inverted.DCM", 65535 - DEEP, "MONOCHROME1")
    (tmp_path / "a.dcm.gz").write_bytes(gzip.compress((tmp_path / "plain").read_bytes()))
    for file in tmp_path.iterdir():
        np.testing.assert_array_equal(rk.load_image(file), 2.0 * DEEP - 10)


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
