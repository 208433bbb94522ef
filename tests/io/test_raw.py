"""ISMRMRD files are written by that format's library, and twix files from their byte layout."""

import gzip
import struct
import sys

import ismrmrd
import nibabel
import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from twixtools.geometry import quat_to_rotmat

import data_fetch
import recon_kit as rk
from recon_kit.cli import main

XML = """<ismrmrdHeader xmlns="http://www.ismrm.org/ISMRMRD">
<acquisitionSystemInformation><systemVendor>{vendor}</systemVendor></acquisitionSystemInformation>
<encoding>
<encodedSpace><matrixSize><x>128</x><y>48</y><z>1</z></matrixSize>
<fieldOfView_mm><x>256</x><y>144</y><z>4</z></fieldOfView_mm></encodedSpace>
<reconSpace><matrixSize><x>64</x><y>48</y><z>1</z></matrixSize>
<fieldOfView_mm><x>128</x><y>144</y><z>4</z></fieldOfView_mm></reconSpace>
<encodingLimits><kspace_encoding_step_1><center>{centre}</center></kspace_encoding_step_1>
</encodingLimits><trajectory>{trajectory}</trajectory>
<parallelImaging><calibrationMode>{mode}</calibrationMode></parallelImaging>
</encoding></ismrmrdHeader>"""
PROTOCOL = """<ParamDouble."flReadoutOSFactor">  {{ <Precision> 6  2.000000  }}
### ASCCONV BEGIN ###
sRXSPEC.alDwellTime[0]\t = \t{dwell}
sKSpace.lBaseResolution\t = \t64
sKSpace.lPhaseEncodingLines\t = \t48
sKSpace.dPhaseResolution\t = \t0.666667
sKSpace.ucTrajectory = 0x{trajectory}
sPat.ucRefScanMode = {mode}
sSliceArray.asSlice[0].dThickness\t = \t4.0
sSliceArray.asSlice[0].dPhaseFOV\t = \t{across}
sSliceArray.asSlice[0].dReadoutFOV\t = \t128.0
sWipMemBlock.alFree[4000000000] = __import__("os").abort()
### ASCCONV END ###
"""
MRD_FLAGS = {"noise": 19, "calibration": 20, "reversed": 22, "navigator": 23, "surface": 29}
TWIX_BITS = {"end": 0, "navigator": 1, "calibration": 22, "reversed": 24, "noise": 25}


def readout(data, line=0, flag=None, **more):
    plain = {"slice": 0, "echo": 0, "partition": 0, "z": 0, "centre": 64, "dwell": 5}
    plain |= {"frame": 0, "space": 0, "position": (0, 0, more.get("z", 0)), "quaternion": [0] * 4}
    return {"data": data.astype("<c8"), "line": line, "flag": flag} | plain | more


def directions(quaternion):
    """The readout, phase and slice directions that twixtools gives, as rows."""
    return (quat_to_rotmat(*quaternion) * [-1, -1, 1]).T[[1, 0, 2]]


def write_ismrmrd(path, readouts, centre=24, radial=False, separate=False, vendor="Other"):
    words = {
        "vendor": vendor,
        "trajectory": ("cartesian", "radial")[radial],
        "mode": ("embedded", "separate")[separate],
    }
    with ismrmrd.Dataset(path) as file:
        file.write_xml_header(XML.format(centre=centre, **words))
        for each in readouts:
            line = ismrmrd.Acquisition.from_array(
                each["data"], center_sample=each["centre"], sample_time_us=each["dwell"]
            )
            line.position[:], line.encoding_space_ref = each["position"], each["space"]
            line.idx.slice, line.idx.contrast = each["slice"], each["echo"]
            line.idx.phase = each["frame"]
            if any(each["quaternion"]):  # siemens_to_ismrmrd does not reverse the directions
                axes = directions(each["quaternion"]) * (-1 if vendor == "SIEMENS" else 1)
                line.read_dir[:], line.phase_dir[:], line.slice_dir[:] = axes
            line.idx.kspace_encode_step_1 = each["line"]
            line.idx.kspace_encode_step_2 = each["partition"]
            if each["flag"]:
                line.set_flag(MRD_FLAGS[each["flag"]])
            file.append_acquisition(line)
    return path


def measurement(readouts, centre=24, radial=False, separate=False, old=False, across=144, mode=2):
    words = {"trajectory": 1 + radial, "mode": 4 if separate else hex(mode), "across": across}
    text = PROTOCOL.format(dwell=1000 * readouts[-1]["dwell"], **words).encode()
    content = struct.pack("<II7sI", 19 + len(text), 1, b"Config", len(text)) + text
    for each in [*readouts, readout(np.zeros((1, 16)), flag="end")]:
        coils, samples = each["data"].shape
        flags = 1 << TWIX_BITS[each["flag"]] if each["flag"] else 0
        counters = [each["line"], 0, each["slice"], each["partition"], each["echo"], each["frame"]]
        shared = struct.pack(
            "<Q8H20xH10xH2x", flags, samples, coils, *counters, each["centre"], centre
        )
        place = struct.pack("<7f", *each["position"], *each["quaternion"])
        if old:  # a whole header for each coil
            header = (bytes(20) + shared + bytes(16) + place).ljust(128, b"\0")
        else:
            content += (bytes(40) + shared + place).ljust(192, b"\0")
            header = bytes(32)
        content += b"".join(header + coil.tobytes() for coil in each["data"])
    return content


def write_twix(path, readouts, **options):
    """The noise comes first, in an adjustment of its own."""
    noise = [each for each in readouts if each["flag"] == "noise"]
    parts = [measurement(noise)] if noise else []
    parts.append(measurement([each for each in readouts if each["flag"] != "noise"], **options))
    table, offset = struct.pack("<II", 0, len(parts)), 10240
    for part in parts:
        table += struct.pack("<8xQQ128x", offset, len(part))
        offset += len(part)
    path.write_bytes(table.ljust(10240, b"\0") + b"".join(parts))
    return path


@pytest.fixture(params=[write_ismrmrd, write_twix])
def write(request, tmp_path):
    return lambda readouts, **options: request.param(tmp_path / "scan", readouts, **options)


@pytest.fixture
def kspace(head):
    """Four coils, with the readout oversampled twice."""
    image = np.pad(head[:, 8:56], ((32, 32), (0, 0)))
    return rk.simulate_mri(image, np.ones(image.shape), coils=4).data


def lines_of(kspace, lines=range(48), **more):
    return [readout(kspace[..., line], line, **more) for line in lines]


def test_lines_noise_and_calibration_find_their_places(write, kspace, rng):
    noise = rng.normal(size=(4, 128)) + 1j * rng.normal(size=(4, 128))
    readouts = [readout(noise, flag="noise", dwell=20), readout(noise, 24, "navigator")]
    readouts += lines_of(kspace, range(0, 48, 2))
    readouts += lines_of(kspace, range(17, 31, 2), flag="calibration")
    scan = rk.load_scan(write(readouts))
    measured = np.isin(np.arange(48), [*range(0, 48, 2), *range(17, 31)])
    np.testing.assert_array_equal(scan.data, kspace * measured)
    np.testing.assert_allclose(scan.noise_scan, 2 * noise, rtol=1e-6)  # a quarter of the bandwidth
    assert scan.crop == (64, 48)


def test_a_noise_scan_in_other_units_takes_the_data_s_level(write, kspace, rng):
    loud, quiet = rng.normal(size=(2, *kspace.shape)) + 1j * rng.normal(size=(2, *kspace.shape))
    scan = rk.load_scan(
        write([readout(quiet[..., 0] / 256, flag="noise"), *lines_of(kspace + loud)])
    )
    assert scan.noise_scan.real.std() == pytest.approx(1, rel=0.15)


def test_interleaved_slices_are_put_in_order_with_their_voxel_size(write, kspace, head, tmp_path):
    readouts = []
    for number, place in enumerate([0, 2, 1]):
        readouts += lines_of((1 + place) * kspace, slice=number, z=6 * place)
    out = tmp_path / "a.nii"
    assert (
        main(["reconstruct", str(write(readouts)), "-o", str(out), "--method", "zero-filled"]) == 0
    )
    saved = nibabel.load(out)
    np.testing.assert_allclose(saved.header.get_zooms(), (2, 3, 6))
    np.testing.assert_allclose(
        np.abs(saved.dataobj) / [1, 2, 3], np.dstack([head[:, 8:56]] * 3), atol=0.02
    )


def test_partial_echoes_partial_fourier_and_averages(write, kspace):
    part = kspace[:, 40:, 12:]
    twice = [each for gain in (0.5, 1.5) for each in lines_of(gain * part, range(36), centre=24)]
    expected = np.pad(part, ((0, 0), (40, 0), (12, 0)))
    np.testing.assert_allclose(rk.load_scan(write(twice, centre=12)).data, expected, atol=1e-6)


def test_a_separate_calibration_gives_maps_and_stays_out_of_the_data(write, kspace, head):
    reference = lines_of(5j * kspace[:, 48:80, 12:36], range(24), flag="calibration", centre=16)
    scan = rk.load_scan(write(reference + lines_of(kspace, range(0, 48, 2)), separate=True))
    assert scan.mask.mean() == 0.5
    image = scan.prox(np.zeros(scan.shape), 1e-4)[32:96]
    assert rk.psnr(abs(image), head[:, 8:56]) > 30


def test_echoes_are_kept_apart_and_never_mixed(write, kspace):
    back = lines_of(3 * kspace[:, ::-1], echo=1, flag="reversed", centre=63)
    file = write(lines_of(kspace) + back)
    np.testing.assert_array_equal([scan.data for scan in rk.load_scan(file)], [kspace, 3 * kspace])
    with pytest.raises(ValueError, match=r"several volumes: 1 \(\w+ 0\), 2 .*--variable"):
        rk.load_scan(file, variable="3")
    np.testing.assert_array_equal(rk.load_scan(file, variable="2").data, 3 * kspace)
    np.testing.assert_array_equal(rk.load_image(file, variable="2"), 3 * kspace)
    turned = rk.load_image(file, variable="1", axes="coils,cols,rows")
    np.testing.assert_array_equal(turned, kspace.swapaxes(1, 2))


@pytest.mark.parametrize(
    ("change", "options", "cause"),
    [
        ({}, {"radial": True}, "radial"),
        ({"partition": 1}, {}, "3-D"),
        ({"flag": "reversed"}, {}, "EPI"),
        ({"line": 60000}, {}, "4096 a side"),
        ({"data": np.ones((2, 128), "c8")}, {}, "same coils"),
    ],
)
def test_other_scans_are_refused_by_name(write, kspace, change, options, cause):
    readouts = lines_of(kspace, range(20, 28))
    readouts[3] |= change
    with pytest.raises(ValueError, match=cause):
        rk.load_scan(write(readouts, **options))


def test_a_missing_library_is_named(write, kspace, monkeypatch):
    file = write(lines_of(kspace, range(2)))
    for name in ("ismrmrd", "twixtools"):
        monkeypatch.setitem(sys.modules, name, None)
    with pytest.raises(ImportError, match=r"^[^\n]*pip install (ismrmrd|twixtools)$"):
        rk.load_scan(file)


def test_old_twix_gzipped_and_with_phase_oversampling(tmp_path, kspace):
    content = measurement(lines_of(kspace), old=True, across=96)
    (tmp_path / "a.dat.gz").write_bytes(gzip.compress(content))
    scan = rk.load_scan(tmp_path / "a.dat.gz")
    np.testing.assert_array_equal(scan.data, kspace)
    assert scan.crop == (64, 32)


def test_a_damaged_twix_file_ends_in_a_refusal(tmp_path, kspace):
    whole = write_twix(tmp_path / "a.dat", lines_of(kspace)).read_bytes()
    first = 10240 + int.from_bytes(whole[10240:10244], "little")
    endless = whole[:first] + (bytes(40) + struct.pack("<Q", 1 << 5)).ljust(9000, b"\0")
    for content in (whole[:10242], whole[:-9000], whole[: first + 200], endless):
        (tmp_path / "a.dat").write_bytes(content)
        with pytest.raises(ValueError, match="truncated or damaged:"):
            rk.load_scan(tmp_path / "a.dat")


PLANES = {
    "axial": (0, 0, 90),
    "sagittal": (0, 90, 0),
    "coronal": (90, 0, 0),
    "oblique": (25, -40, 70),
}


@pytest.mark.parametrize("angles", PLANES.values(), ids=PLANES)
@pytest.mark.parametrize("format", ["ISMRMRD", "converted", "twix"])
def test_a_marker_is_saved_where_it_lies_in_the_patient(tmp_path, format, angles):
    """Each sample is computed from the marker's position, and not from an image."""
    quaternion = np.roll(Rotation.from_euler("xyz", angles, degrees=True).as_quat(), 1)
    read, phase, normal = directions(quaternion)
    centre = np.array([10, -20, 30])
    marker = centre + 40 * read - 27 * phase + 6 * normal
    k = np.add.outer((np.arange(128) - 64) / 256 * 40, (np.arange(48) - 24) / 144 * -27)
    readouts = []
    for number, place in enumerate([6, -6, 0]):
        data = np.exp(-2j * np.pi * k)[None] * (1 if place == 6 else 0.1)
        head = {"position": centre + place * normal, "quaternion": quaternion}
        readouts += lines_of(data, slice=number, **head)
    options = {"vendor": "SIEMENS"} if format == "converted" else {}
    file = (write_twix if format == "twix" else write_ismrmrd)(tmp_path / "a", readouts, **options)
    scans = rk.load_scan(file)
    for like in (file, scans):
        rk.save(tmp_path / "a.nii", rk.reconstruct(scans, "zero-filled"), like=like, overwrite=True)
        saved = nibabel.load(tmp_path / "a.nii")
        voxel = np.unravel_index(np.abs(saved.dataobj).argmax(), saved.shape)
        for affine in (saved.get_sform(), saved.get_qform()):
            np.testing.assert_allclose((affine @ [*voxel, 1])[:3], marker * [-1, -1, 1], atol=0.01)


def test_the_air_in_a_measured_phantom_is_at_the_top(public_data, tmp_path):
    file = next(each for each in data_fetch.fetch("raw-mri-files") if each.name == "gre.dat")
    rk.save(tmp_path / "a.nii", rk.reconstruct(rk.load_scan(file), "zero-filled"), like=file)
    image = np.abs(nibabel.as_closest_canonical(nibabel.load(tmp_path / "a.nii")).dataobj)[..., 0]
    widths = (image > 0.3 * np.percentile(image, 90)).sum(0)
    back, front = np.flatnonzero(widths > 5)[[0, -1]]
    assert widths[front - 4] > 1.3 * widths[back + 4]  # The water's surface is flat.


def test_frames_and_echoes_become_the_fourth_and_fifth_dimensions(write, kspace, tmp_path, capsys):
    readouts = []
    for echo, frame, number in np.ndindex(2, 3, 2):
        gain = 1 + number + 2 * frame + 6 * echo
        readouts += lines_of(gain * kspace[:1], slice=number, z=number, frame=frame, echo=echo)
    line = f"reconstruct {write(readouts)} -o {tmp_path}/a.nii --method zero-filled"
    assert main(line.split()) == 0 and "no orientation" in capsys.readouterr().err
    sums = np.abs(nibabel.load(tmp_path / "a.nii").dataobj).sum((0, 1))
    np.testing.assert_allclose(sums / sums.min(), np.arange(1, 13).reshape(2, 3, 2).T, rtol=1e-3)


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("sigma", [0.002, 0.05, 5])
def test_averages_that_differ_by_a_constant_phase_do_not_cancel(write, kspace, rng, sigma):
    first, second = kspace + sigma * (rng.normal(size=(2, *kspace.shape, 2)) @ [1, 1j])
    scan = rk.load_scan(write(lines_of(first) + lines_of(second * np.exp(3j * (sigma < 1)))))
    assert (scan.data - kspace).real.std() == pytest.approx(sigma / 2**0.5, rel=0.1)


def test_averages_after_motion_are_not_mixed(write, kspace):
    moved = kspace * np.exp(2j * np.pi * 3 * (np.arange(48) - 24) / 48)
    with pytest.warns(UserWarning, match="only the first measurement"):
        scan = rk.load_scan(write(lines_of(kspace) + lines_of(moved)))
    np.testing.assert_array_equal(scan.data, kspace)


def test_flagged_imaging_lines_are_used_and_a_true_surface_coil_scan_is_not(tmp_path, kspace):
    outer = lines_of(kspace, [*range(20), *range(28, 48)])
    with pytest.warns(UserWarning, match="8 lines are flagged"):
        flagged = lines_of(kspace, range(20, 28), flag="surface")
        scan = rk.load_scan(write_ismrmrd(tmp_path / "a", outer + flagged))
    np.testing.assert_array_equal(scan.data, kspace)
    for number, other in enumerate([{"partition": 1}, {"data": np.ones((4, 32), "c8")}]):
        prescan = [each | other for each in flagged]
        scan = rk.load_scan(write_ismrmrd(tmp_path / f"{number}", prescan + outer))
        assert scan.mask.mean() == 40 / 48


def unfolded(scan):
    return abs(scan.prox(np.zeros(scan.shape), 1e-4)[32:96])


def test_calibration_in_a_second_encoding_space(tmp_path, kspace, head):
    reference = lines_of(kspace[..., 12:36], range(24), flag="calibration", space=1)
    scan = rk.load_scan(
        write_ismrmrd(tmp_path / "a", reference + lines_of(kspace, range(0, 48, 2)))
    )
    assert scan.mask.mean() == 0.5 and rk.psnr(unfolded(scan), head[:, 8:56]) > 30


@pytest.mark.parametrize("flag", [None, "calibration"])
def test_interleaved_frames_calibrate_each_other(write, kspace, head, flag):
    frames = [lines_of(kspace, range(n % 2, 48, 2), frame=n, flag=flag) for n in range(3)]
    file = write([each for lines in frames for each in lines])
    for scan in (rk.load_scan(file)[0], rk.load_scan(file, variable="2")):
        assert scan.mask.mean() == 0.5 and rk.psnr(unfolded(scan), head[:, 8:56]) > 30


def test_the_command_leaves_a_series_to_be_calibrated_as_one(write, kspace, head, tmp_path, capsys):
    frames = [lines_of(kspace, range(n, 48, 4), frame=n) for n in range(4)]
    line = f"reconstruct {write([each for lines in frames for each in lines])} --method tv -o"
    assert main([*line.split(), f"{tmp_path}/a.npy"]) == 0
    assert "taken together" in capsys.readouterr().out
    scans = [rk.MRIScan(kspace * (np.arange(48) % 4 == n), crop=(64, 48)) for n in range(4)]
    expected = [result.image for result in rk.reconstruct(scans, "tv", series=True)]
    np.testing.assert_allclose(np.load(tmp_path / "a.npy"), expected, atol=1e-4)
    assert rk.psnr(abs(expected[1]), head[:, 8:56]) > 30


def test_a_separate_calibration_also_serves_a_series(write, kspace, head, tmp_path):
    """No frame measures the odd lines, so the frames cannot calibrate each other."""
    readouts = lines_of(kspace[:, 48:80, 12:36], range(24), flag="calibration", centre=16)
    readouts += [each for n in range(2) for each in lines_of(kspace, range(0, 48, 2), frame=n)]
    line = f"reconstruct {write(readouts, separate=True)} --method tv -o {tmp_path}/a.npy"
    assert main(line.split()) == 0
    assert rk.psnr(abs(np.load(tmp_path / "a.npy")[1]), head[:, 8:56]) > 30


@pytest.mark.parametrize("mode", [0x02, 0x04, 0x08, 0x10, 0x20, 0x40, 0x80])
def test_only_two_of_siemens_reference_modes_are_separate_scans(tmp_path, kspace, mode):
    references = lines_of(kspace, range(13, 36), flag="calibration")
    file = write_twix(tmp_path / "a.dat", lines_of(kspace, range(0, 48, 2)) + references, mode=mode)
    assert rk.load_scan(file).mask[64, 13:36:2].tolist() == [mode not in (0x04, 0x08)] * 12
