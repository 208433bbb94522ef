import gzip

import nibabel
import numpy as np
import pytest
from pydicom.dataset import Dataset, FileMetaDataset
from pydicom.encaps import encapsulate
from pydicom.pixels import get_decoder
from pydicom.uid import ExplicitVRLittleEndian, JPEGLSLossless, MRImageStorage, generate_uid

import recon_kit as rk
from recon_kit.physics.reconstructed import CorrelatedImage

DEEP = np.array([[0, 256, 7], [4095, 65535, 9]], np.uint16)


def item(**tags):
    dataset = Dataset()
    for name, value in tags.items():
        setattr(dataset, name, value)
    return dataset


def dicom(pixels, interpretation="MONOCHROME2", **tags):
    dataset = item(SOPClassUID=MRImageStorage, SOPInstanceUID=generate_uid(), **tags)
    dataset.file_meta = FileMetaDataset()
    dataset.file_meta.TransferSyntaxUID = ExplicitVRLittleEndian
    dataset.set_pixel_data(pixels, interpretation, 16)
    return dataset


def write(path, dataset):
    dataset.save_as(path, enforce_file_format=True)
    return path


def test_dicom_is_rescaled_whatever_its_name_or_polarity(tmp_path):
    rescale = {"RescaleSlope": 2, "RescaleIntercept": -10}
    write(tmp_path / "plain", dicom(DEEP, **rescale))
    write(tmp_path / "inverted.DCM", dicom(65535 - DEEP, "MONOCHROME1", **rescale))
    (tmp_path / "a.dcm.gz").write_bytes(gzip.compress((tmp_path / "plain").read_bytes()))
    (tmp_path / "no preamble").write_bytes((tmp_path / "plain").read_bytes()[132:])
    for file in tmp_path.iterdir():
        np.testing.assert_array_equal(rk.load_image(file), 2.0 * DEEP - 10)


def test_each_frame_has_its_own_rescale_and_place(tmp_path):
    frames = [
        item(
            PixelValueTransformationSequence=[item(RescaleSlope=slope, RescaleIntercept=1)],
            PlanePositionSequence=[item(ImagePositionPatient=[0, 0, z])],
        )
        for slope, z in ((3, 5), (2, -5))
    ]
    axial = item(PlaneOrientationSequence=[item(ImageOrientationPatient=[1, 0, 0, 0, 1, 0])])
    groups = {"PerFrameFunctionalGroupsSequence": frames, "SharedFunctionalGroupsSequence": [axial]}
    file = write(tmp_path / "a.dcm", dicom(np.stack([DEEP, DEEP]), **groups))
    np.testing.assert_array_equal(rk.load_image(file), [2.0 * DEEP + 1, 3.0 * DEEP + 1])


def write_series(folder, series="1.2.3", prefix=""):
    """Coronal slices, whose names and instance numbers are both out of order."""
    folder.mkdir(exist_ok=True)
    for number, (name, y) in enumerate({"a": 14, "b": 10, "c": 12}.items()):
        place = {"ImagePositionPatient": [1, y, 3], "ImageOrientationPatient": [1, 0, 0, 0, 0, -1]}
        tags = {"PixelSpacing": [0.5, 0.25], "InstanceNumber": number, "SeriesInstanceUID": series}
        write(folder / (prefix + name), dicom(np.full((2, 3), y, np.uint16), **place, **tags))
    (folder / "notes.txt").write_text("not a slice")
    return folder


def test_a_folder_is_in_spatial_order_and_gives_nifti_its_geometry(tmp_path):
    folder = write_series(tmp_path / "séries 1")
    volume = rk.load_image(folder)
    assert volume[:, 0, 0].tolist() == [10, 12, 14]
    rk.save(tmp_path / "out.nii", volume, like=folder)
    saved = nibabel.load(tmp_path / "out.nii")
    assert saved.get_fdata()[1, 2, 2] == 14
    np.testing.assert_allclose(saved.affine @ [1, 2, 2, 1], [-1.5, -14, 2.5, 1])


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_maker_s_private_file_is_not_called_damaged(tmp_path):
    private = dicom(DEEP, SeriesInstanceUID="1.2.3")
    private.SOPClassUID = "1.3.46.670589.11.0.0.12.2"
    del private.PixelData
    write(write_series(tmp_path) / "XX_0001", private)
    assert rk.load_image(tmp_path)[:, 0, 0].tolist() == [10, 12, 14]


def test_the_axis_of_a_single_slice_may_be_named(tmp_path):
    found = rk.load_image(write_series(tmp_path) / "a", axes="slices,cols,rows")
    np.testing.assert_array_equal(found, np.full((3, 2), 14))


def test_several_series_are_listed(tmp_path):
    write_series(write_series(tmp_path), "1.2.4", "x")
    with pytest.raises(ValueError, match=r"several series: 1 .* 2 .*--variable"):
        rk.load_image(tmp_path)
    assert rk.load_image(tmp_path, variable="2").shape == (3, 2, 3)


@pytest.mark.skipif(get_decoder(JPEGLSLossless).is_available, reason="a decoder is installed")
def test_a_missing_decoder_is_named(tmp_path):
    dataset = dicom(DEEP)
    dataset.file_meta.TransferSyntaxUID = JPEGLSLossless
    dataset.PixelData = encapsulate([b"\xff\xd8\xff\xf7"])
    with pytest.raises(ValueError, match=r'^[^\n]*JPEG-LS[^\n]*pip install "pylibjpeg\[all\]"$'):
        rk.load_image(write(tmp_path / "a.dcm", dataset))


@pytest.mark.parametrize(("rows", "cause"), [(400, "truncated"), (5000, "4096")])
def test_a_header_that_claims_too_much_is_refused(tmp_path, rows, cause):
    dataset = dicom(DEEP)
    dataset.Rows = rows
    with pytest.raises(ValueError, match=cause):
        rk.load_image(write(tmp_path / "a.dcm", dataset))


@pytest.mark.parametrize(
    "tags",
    [
        {"Modality": "PT"},
        {"Modality": "CT"},
        {"Modality": "MR", "ImageType": ["DERIVED", "PRIMARY", "T1 MAP"]},
        {"Modality": "MR", "RescaleType": "ms"},
    ],
)
def test_a_quantity_is_kept_however_it_is_shown(tmp_path, tags):
    dataset = dicom(DEEP, "MONOCHROME1", RescaleSlope=2, RescaleIntercept=0, **tags)
    np.testing.assert_array_equal(rk.load_image(write(tmp_path / "a.dcm", dataset)), 2.0 * DEEP)


def test_a_pet_image_has_correlated_noise_unless_sigma_is_given(tmp_path, head, rng):
    noisy = rng.poisson(200 * np.pad(head, 8) + 20).astype(np.uint16)
    pet, mr = (write(tmp_path / name, dicom(noisy, Modality=name)) for name in ("PT", "MR"))
    rk.save(tmp_path / "a.npz", rk.load_scan(pet))
    assert isinstance(rk.load_scan(tmp_path / "a.npz"), CorrelatedImage)
    assert isinstance(rk.load_scan(mr), rk.RicianScan) and rk.load_scan(pet, sigma=3).sigma == 3


def write_slices(folder, slices):
    """Each is (value, height, tags), and axial unless the tags say otherwise."""
    folder.mkdir()
    for number, (value, z, tags) in enumerate(slices):
        place = {"ImagePositionPatient": [0, 0, z], "ImageOrientationPatient": [1, 0, 0, 0, 1, 0]}
        write(folder / f"{number}.dcm", dicom(np.full((2, 3), value, np.uint16), **place | tags))
    return folder


@pytest.mark.parametrize(
    "tag", ["TemporalPositionIdentifier", "EchoTime", "FrameReferenceTime", "InstanceNumber"]
)
def test_times_and_echoes_are_separate_volumes(tmp_path, tag):
    slices = [
        (10 * t + z, z, {tag: t}) for t, z in [(2, 5), (1, 0), (2, 0), (1, 10), (1, 5), (2, 10)]
    ]
    folder = write_slices(tmp_path / "in", slices)
    with pytest.raises(ValueError, match=r"several volumes: 1 \(3 slices.*--variable"):
        rk.load_image(folder)
    volume = rk.load_image(folder, variable="2")
    assert volume[:, 0, 0].tolist() == [20, 25, 30]
    rk.save(tmp_path / "a.nii", volume, like=folder, variable="2")
    assert nibabel.load(tmp_path / "a.nii").header.get_zooms()[2] == 5


def test_planes_are_separate_volumes_within_their_series(tmp_path):
    coronal = {"ImageOrientationPatient": [1, 0, 0, 0, 0, -1]}
    slices = [(7, 0, {"SeriesInstanceUID": "1.2"}), (1, 0, {}), (2, 3, {}), (9, 1, coronal)]
    folder = write_slices(tmp_path / "in", slices)
    with pytest.raises(ValueError, match=r"2\.1 \(2 slices, axial\), 2\.2 \(1 slices?, coronal"):
        rk.load_image(folder, variable="2")
    assert rk.load_image(folder, variable="2.2")[0, 0] == 9


def test_a_gap_or_a_stray_copy_is_reported_and_a_film_is_not(tmp_path):
    with pytest.warns(UserWarning, match="5 to 10 mm apart"):
        rk.load_image(write_slices(tmp_path / "gap", [(1, z, {}) for z in (0, 5, 15, 20)]))
    with pytest.raises(ValueError, match="more often"):
        rk.load_image(write_slices(tmp_path / "copy", [(1, z, {}) for z in (0, 5, 5)]))
    film = [(t, 0, {"InstanceNumber": t, "TemporalPositionIdentifier": t}) for t in (2, 1, 3)]
    assert rk.load_image(write_slices(tmp_path / "film", film))[:, 0, 0].tolist() == [1, 2, 3]


def test_times_are_saved_as_a_fourth_dimension(tmp_path):
    slices = [(10 * t + z, z, {"TemporalPositionIdentifier": t}) for z in (5, 0) for t in (2, 1, 3)]
    folder = write_slices(tmp_path / "in", slices)
    rk.save(tmp_path / "a.nii", [scan.data for scan in rk.load_scan(folder, sigma=1)], like=folder)
    assert nibabel.load(tmp_path / "a.nii").get_fdata()[0, 0].tolist() == [
        [10, 20, 30],
        [15, 25, 35],
    ]


@pytest.mark.filterwarnings("ignore::UserWarning:pydicom")
def test_a_damaged_file_is_named_and_the_other_slices_stay_in_place(tmp_path):
    folder = write_slices(tmp_path / "in", [(1 + z, 3 * z, {}) for z in range(5)])
    whole = (folder / "2.dcm").read_bytes()
    (folder / "README").write_text("Five slices.")
    for size in range(0, len(whole), 5):
        (folder / "2.dcm").write_bytes(whole[:size])
        with pytest.warns(UserWarning, match=r"damaged.*: 2\.dcm\.$"):
            assert rk.load_image(folder)[:, 0, 0].tolist() == [1, 2, 0, 4, 5]
    with pytest.warns(UserWarning, match="damaged"):
        rk.save(tmp_path / "a.nii", np.ones((5, 2, 3)), like=folder)
    assert nibabel.load(tmp_path / "a.nii").header.get_zooms()[2] == 3


def test_a_mosaic_is_refused_by_name(tmp_path):
    file = write(tmp_path / "a.dcm", dicom(DEEP, ImageType=["ORIGINAL", "PRIMARY", "M", "MOSAIC"]))
    with pytest.raises(ValueError, match=r"Siemens mosaic.*dcm2niix"):
        rk.load_image(file)


def write_enhanced(path, frames):
    """Each is (value, height, the frame's other functional groups)."""
    own = [
        item(PlanePositionSequence=[item(ImagePositionPatient=[0, 0, z])], **groups)
        for _, z, groups in frames
    ]
    axial = item(PlaneOrientationSequence=[item(ImageOrientationPatient=[1, 0, 0, 0, 1, 0])])
    pixels = np.array([np.full((2, 3), value) for value, *_ in frames], np.uint16)
    groups = {"PerFrameFunctionalGroupsSequence": own, "SharedFunctionalGroupsSequence": [axial]}
    return write(path, dicom(pixels, **groups))


@pytest.mark.parametrize("heights", [[0], [0, 4]])
def test_real_and_imaginary_parts_are_separate_volumes(tmp_path, heights):
    frames = [
        (10 * n + z, z, {"MRImageFrameTypeSequence": [item(ComplexImageComponent=part)]})
        for z in heights
        for n, part in enumerate(["MAGNITUDE", "REAL", "IMAGINARY"])
    ]
    file = write_enhanced(tmp_path / "a.dcm", frames)
    with pytest.raises(ValueError, match=r"3 \(.*IMAGINARY.*--variable"):
        rk.load_scan(file)
    assert rk.load_image(file, variable="3")[..., 0, 0].ravel().tolist() == [
        20 + z for z in heights
    ]


@pytest.mark.parametrize("heights", [[0], [0, 4]])
@pytest.mark.parametrize(
    ("group", "tag", "spelling", "step"),
    [
        ("CardiacSynchronizationSequence", "NominalCardiacTriggerDelayTime", float, 0.01),
        ("FrameContentSequence", "FrameReferenceDateTime", "202401011200{}".format, 10),
    ],
)
def test_enhanced_frames_are_sorted_by_time(tmp_path, heights, group, tag, spelling, step):
    frames = [(t, z, {group: [item(**{tag: spelling(t)})]}) for t in (30, 10, 20) for z in heights]
    scans = rk.load_scan(write_enhanced(tmp_path / "a.dcm", frames), sigma=1)
    rk.save(tmp_path / "a.nii", [scan.data for scan in scans], like=scans)
    saved = nibabel.load(tmp_path / "a.nii")
    assert saved.get_fdata()[0, 0].tolist() == [[10, 20, 30]] * len(heights)
    assert saved.header.get_zooms()[3] == pytest.approx(step)
    assert saved.header.get_xyzt_units() == ("mm", "sec")


def test_uneven_frames_give_their_times_and_no_false_step(tmp_path):
    slices = [(1, z, {"FrameReferenceTime": 1000 * t}) for t in (5, 15, 60) for z in (0, 3)]
    folder = write_slices(tmp_path / "in", slices)
    with pytest.warns(UserWarning, match="at 5, 15, 60 s"):
        rk.save(tmp_path / "a.nii", np.ones((6, 2, 3)), like=folder)
    assert nibabel.load(tmp_path / "a.nii").header.get_xyzt_units()[1] == "unknown"


def test_only_pet_without_units_or_a_position_may_be_a_sinogram(tmp_path, head):
    counts = rk.simulate_pet(np.pad(head, 8)).data.astype(np.uint16)
    place = {"ImagePositionPatient": [0, 0, 0], "ImageOrientationPatient": [1, 0, 0, 0, 1, 0]}
    for tags, kind in (
        ({"Units": "BQML"}, CorrelatedImage),
        (place, CorrelatedImage),
        ({}, rk.PETScan),
    ):
        file = write(tmp_path / "a.dcm", dicom(counts, Modality="PT", **tags))
        assert isinstance(rk.load_scan(file), kind)
