"""ISMRMRD files are written by that format's library, and twix files from their byte layout."""

import gzip
import struct
import sys

import ismrmrd
import nibabel
import numpy as np
import pytest

import recon_kit as rk
from recon_kit.cli import main

XML = """<ismrmrdHeader xmlns="http://www.ismrm.org/ISMRMRD"><encoding>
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
MRD_FLAGS = {"noise": 19, "calibration": 20, "reversed": 22, "navigator": 23}
TWIX_BITS = {"end": 0, "navigator": 1, "calibration": 22, "reversed": 24, "noise": 25}


def readout(data, line=0, flag=None, **more):
    plain = {"slice": 0, "echo": 0, "partition": 0, "z": 0, "centre": 64, "dwell": 5}
    return {"data": data.astype("<c8"), "line": line, "flag": flag} | plain | more


def write_ismrmrd(path, readouts, centre=24, radial=False, separate=False):
    words = {
        "trajectory": ("cartesian", "radial")[radial],
        "mode": ("embedded", "separate")[separate],
    }
    with ismrmrd.Dataset(path) as file:
        file.write_xml_header(XML.format(centre=centre, **words))
        for each in readouts:
            line = ismrmrd.Acquisition.from_array(
                each["data"], center_sample=each["centre"], sample_time_us=each["dwell"]
            )
            line.position[2], line.idx.slice, line.idx.contrast = (
                each["z"],
                each["slice"],
                each["echo"],
            )
            line.idx.kspace_encode_step_1 = each["line"]
            line.idx.kspace_encode_step_2 = each["partition"]
            if each["flag"]:
                line.set_flag(MRD_FLAGS[each["flag"]])
            file.append_acquisition(line)
    return path


def measurement(readouts, centre=24, radial=False, separate=False, old=False, across=144):
    words = {"trajectory": 1 + radial, "mode": 2 + 2 * separate, "across": across}
    text = PROTOCOL.format(dwell=1000 * readouts[-1]["dwell"], **words).encode()
    content = struct.pack("<II7sI", 19 + len(text), 1, b"Config", len(text)) + text
    for each in [*readouts, readout(np.zeros((1, 16)), flag="end")]:
        coils, samples = each["data"].shape
        flags = 1 << TWIX_BITS[each["flag"]] if each["flag"] else 0
        counters = [each["line"], 0, each["slice"], each["partition"], each["echo"]]
        shared = struct.pack(
            "<Q7H22xH10xH2x", flags, samples, coils, *counters, each["centre"], centre
        )
        place = struct.pack("<3f", 0, 0, each["z"])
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
