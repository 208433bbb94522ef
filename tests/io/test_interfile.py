import nibabel
import numpy as np
import pytest

import recon_kit as rk
from recon_kit.cli import main

START = """!INTERFILE  :=
name of data file := a.raw ; beside the header
imagedata byte order := LITTLEENDIAN
!number format := float
!number of bytes per pixel := 4
"""
IMAGE = f"""{START}number of dimensions := 3
!matrix size [1] := 4
scaling factor (mm/pixel) [1] := 2.5
!matrix size [2] := 3
scaling factor (mm/pixel) [2] := 1.5
!matrix size [3] := 2
scaling factor (mm/pixel) [3] := 6
"""
SINOGRAM = f"""{START}!PET data type := Emission
applied corrections := {{None}}
number of dimensions := 4
matrix axis label [4] := segment
!matrix size [4] := 3
matrix axis label [3] := view
!matrix size [3] := 32
matrix axis label [2] := axial coordinate
!matrix size [2] := {{ 1,2,1}}
matrix axis label [1] := tangential coordinate
!matrix size [1] := 40
minimum ring difference per segment := {{ -1,0,1}}
maximum ring difference per segment := {{ -1,0,1}}
Scanner parameters:=
  Number of detectors per ring := 128
  Inner ring diameter (cm) := 20
  Average depth of interaction (cm) := 0.5
  Distance between rings (cm) := 0.4
  Default bin size (cm) := 0.2
  View offset (degrees) := 10
end scanner parameters:=
"""
VOLUME = np.arange(24, dtype="<f4").reshape(2, 3, 4)


def write(folder, header, data=VOLUME):
    (folder / "a.raw").write_bytes(bytes(data))
    (folder / "a.hv").write_bytes(header.encode())
    return folder / "a.hv"


@pytest.mark.parametrize(
    ("header", "data"),
    [
        (IMAGE, VOLUME),
        ("\ufeff" + IMAGE.upper().replace("A.RAW", "a.raw").replace("\n", "\r\n"), VOLUME),
        (IMAGE.replace("!matrix size [", "matrix_size[").replace(":= 3", ":= \\\n3"), VOLUME),
        (IMAGE.replace("LITTLE", "BIG"), VOLUME.astype(">f4")),
        (IMAGE + "data offset in bytes[1] := 3", b"abc" + bytes(VOLUME)),
        (
            IMAGE.replace("float", "signed integer") + "image scaling factor[1] := {0.5, -1}",
            (VOLUME * [[[2]], [[-1]]]).astype("<i4"),
        ),
    ],
    ids=range(6),
)
def test_an_image_keeps_its_values_and_voxel_size(tmp_path, header, data):
    file = write(tmp_path, header, data).rename(tmp_path / "a.hdr")
    np.testing.assert_array_equal(rk.load_image(file), VOLUME)
    rk.save(tmp_path / "a.nii", VOLUME, like=file)
    assert nibabel.load(tmp_path / "a.nii").header.get_zooms() == (1.5, 2.5, 6)


def test_time_frames_are_chosen(tmp_path):
    file = write(tmp_path, IMAGE + "number of time frames := 2", np.stack([VOLUME, -VOLUME]))
    with pytest.raises(ValueError, match=r"several time frames.*--variable"):
        rk.load_image(file)
    np.testing.assert_array_equal(rk.load_image(file, variable="2"), -VOLUME)


@pytest.mark.parametrize("is_arc_corrected", [False, True])
@pytest.mark.parametrize("by_view", [False, True])
def test_a_source_is_found_where_stir_puts_it(tmp_path, capsys, is_arc_corrected, by_view):
    """A ray is x·cos φ + y·sin φ = s, with y down the rows. Each view here is the mean of two."""
    steps = np.arange(40) - 20
    s = 2.0 * steps if is_arc_corrected else 105 * np.sin(steps * np.pi / 128)
    phi = np.deg2rad(10) + (2 * np.arange(32)[:, None] + 0.5) * np.pi / 64
    plane = np.rint(900 * np.exp(-((24 * np.cos(phi) - 14 * np.sin(phi) - s) ** 2) / 18))
    direct = np.stack([plane, 2 * plane], int(by_view))
    header = SINOGRAM.replace("None", "arc correction") if is_arc_corrected else SINOGRAM
    if not by_view:
        header = header.replace("[3]", "[x]").replace("[2]", "[3]").replace("[x]", "[2]")
    data = np.concatenate([np.ones(1280), direct.ravel(), np.ones(1280)]).astype("<f4")
    line = f"{write(tmp_path, header, data)} -o {tmp_path}/a.nii --pixel-size 2 --shape 40 40"
    assert main(["reconstruct", *line.split(), "--method", "fbp"]) == 0
    assert "2 direct planes" in capsys.readouterr().err
    saved = nibabel.load(tmp_path / "a.nii")
    assert saved.header.get_zooms() == (2, 2, 4)
    first, second = saved.get_fdata()[9:18, 28:37].transpose(2, 0, 1)
    centre = (np.indices((9, 9)) * first).sum((1, 2)) / first.sum()
    np.testing.assert_allclose(centre, (4, 4), atol=0.1)
    np.testing.assert_allclose(second.sum(), 2 * first.sum(), rtol=0.02)


@pytest.mark.parametrize(
    "name", ["../private", "..\\private", "{}/private", "link", "folder/private", "C:\\private"]
)
def test_no_file_outside_the_header_s_folder_is_opened(tmp_path, name):
    (tmp_path / "private").write_bytes(bytes(VOLUME))
    (inner := tmp_path / "inner").mkdir()
    (inner / "link").symlink_to(tmp_path / "private")
    (inner / "folder").symlink_to(tmp_path)
    with pytest.raises(ValueError, match="out of the header's folder"):
        rk.load_image(write(inner, IMAGE.replace("a.raw", name.format(tmp_path))))


@pytest.mark.parametrize(
    ("header", "cause"),
    [
        (IMAGE + "matrix size [1] := 400", "truncated"),
        (IMAGE + "matrix size [1] := 5000", "4096"),
        (IMAGE + "".join(f"matrix size [{n}] := 4000\n" for n in (1, 2, 3)), "268,435,456"),
        (IMAGE + "name of data file := b.raw", "'b.raw' is missing"),
        (IMAGE + "number of time frames := 16000000", "limit is 4096"),
        (IMAGE + "number of projections := 64", "SPECT"),
        (IMAGE + "%SMS-MI version number := 3.4", "Siemens"),
        (IMAGE + "type of data := list mode", "list-mode"),
        (SINOGRAM + "matrix size [5] := 13", "time-of-flight"),
        (SINOGRAM + "name of data file := a.hv", "template"),
    ],
    ids=range(10),
)
def test_what_cannot_be_read_is_named(tmp_path, header, cause):
    with pytest.raises(ValueError, match=cause):
        rk.load_scan(write(tmp_path, header))


@pytest.mark.filterwarnings("error", "ignore:The sinogram is 3-D")
@pytest.mark.parametrize("seed", [IMAGE, SINOGRAM], ids=["image", "sinogram"])
def test_a_fuzzed_header_is_read_or_refused_on_purpose(tmp_path, rng, seed):
    values = [
        "",
        "0",
        "-1",
        "2",
        "0.5",
        "1e29",
        "1e-40",
        "9" * 400,
        "nan",
        "{",
        "{}",
        "{1,2}",
        "\0",
    ]
    values += ["..", ".", "/", "é", "view", "segment", "signed integer", ":=", "\\"]
    extra = [
        "number of time frames := 1",
        "data offset in bytes[1] := 0",
        "image scaling factor[1] := 1",
    ]
    file, outcomes = write(tmp_path, seed, np.ones(5120, "<f4")), set()
    for _ in range(600):
        lines = seed.splitlines() + extra
        for at in rng.integers(1, len(lines), size=rng.integers(1, 4)):
            key, value = lines[at].partition(":=")[0], values[rng.integers(len(values))]
            cut = rng.integers(len(lines[at]) + 1)
            choices = [f"{key}:= {value}", "", lines[at][:cut] + value + lines[at][cut:]]
            lines[at] = choices[rng.choice(3, p=[0.6, 0.2, 0.2])]
        file.write_bytes("\n".join(lines).encode())
        try:
            outcomes.add(bool(np.isfinite(rk.load_image(file)).all()))
        except ValueError as error:
            cause = error.__cause__
            assert type(cause) is ValueError and str(cause).startswith(("it", "The")), lines
            outcomes.add("refused")
    assert outcomes == {True, "refused"}


@pytest.mark.parametrize(
    "header",
    [
        IMAGE.replace("beside the header", "in C:\\data\\"),
        "; a long comment\n" * 200 + IMAGE,
        IMAGE + "!END OF INTERFILE :=\nimagedata byte order := BIGENDIAN",
    ],
    ids=range(3),
)
def test_comments_and_keys_after_the_end_are_ignored(tmp_path, header):
    np.testing.assert_array_equal(rk.load_image(write(tmp_path, header)), VOLUME)


@pytest.mark.parametrize(
    ("keys", "factor"),
    [("0.5", 0.5), ("0.5\nimage scaling factor[1] := 0.5", 0.5), ("Bq/ml", 1)],
)
def test_quantification_units_scale_the_values_once(tmp_path, keys, factor):
    file = write(tmp_path, f"{IMAGE}quantification units := {keys}")
    np.testing.assert_array_equal(rk.load_image(file), factor * VOLUME)


@pytest.mark.parametrize(
    ("orientation", "rotation", "codes"),
    [
        ("head_in", "supine", "PLI"),
        ("head_in", "prone", "ARI"),
        ("feet_in", "supine", "PRS"),
        ("feet_in", "prone", "ALS"),
    ],
)
def test_the_patient_s_position_sets_the_directions(tmp_path, orientation, rotation, codes):
    """Seen from the bed, STIR's y points down, its x to the right and its z out of the scanner."""
    keys = f"patient orientation := {orientation}\npatient rotation := {rotation}"
    rk.save(tmp_path / "a.nii", VOLUME, like=write(tmp_path, IMAGE + keys))
    assert "".join(nibabel.aff2axcodes(nibabel.load(tmp_path / "a.nii").affine)) == codes
    with pytest.warns(UserWarning, match="does not say how the patient lay"):
        rk.save(tmp_path / "b.nii", VOLUME, like=write(tmp_path, IMAGE))


@pytest.mark.parametrize(
    ("name", "keys", "depth"),
    [
        ("b.hv", "!slice thickness (pixels) := 2", 5),
        ("b.hv", "slice thickness (pixels) := 1\ncentre-centre slice separation (pixels) := 2", 5),
        ("b.ahv", "!slice thickness (pixels) := 2", 2),
        ("b.hdr", ";Value for Analyze\n!slice thickness (pixels) := 2", 2),
    ],
)
def test_slices_are_apart_by_pixels_except_in_stir_s_header_for_analyze(
    tmp_path, name, keys, depth
):
    header = IMAGE.replace("scaling factor (mm/pixel) [3] := 6", keys)
    rk.save(tmp_path / "a.nii", VOLUME, like=write(tmp_path, header).rename(tmp_path / name))
    assert nibabel.load(tmp_path / "a.nii").header.get_zooms()[2] == depth


def test_frames_that_the_data_lacks_are_named(tmp_path):
    file = write(tmp_path, IMAGE + "number of time frames := 3")
    with pytest.raises(ValueError, match=r"more time frames.*frame 2 is missing.*--variable"):
        rk.load_scan(file)
    assert len(rk.load_scan(file, variable="1", sigma=1)) == 2


def test_the_time_step_reaches_nifti(tmp_path):
    starts = "".join(f"image relative start time (sec)[{n}] := {90 * n}\n" for n in (1, 2))
    file = write(tmp_path, f"{IMAGE}{starts}number of time frames := 2", np.stack([VOLUME] * 2))
    rk.save(tmp_path / "a.nii", np.vstack([VOLUME] * 2), like=file)
    assert nibabel.load(tmp_path / "a.nii").header.get_zooms()[3] == 90
