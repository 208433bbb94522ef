from pathlib import Path

import numpy as np
import pytest

import recon_kit as rk
from recon_kit.cli import main
from recon_kit.commands import reconstruct

STIR = Path(__file__).parents[1] / "io/stir"
CINE = rk.example_series("cine", frames=8, side=48)


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return lambda line: main(["reconstruct", "-o", "b.npy", "--overwrite", *line.split()])


@pytest.fixture
def calls(monkeypatch):
    """Each call's slices, with "series" or "volume" first if it asked for that."""
    made = []

    def quick(scans, method, **options):
        ways = [way for way in ("series", "volume") if options[way]]
        made.append([*ways, *(scan.layout.name for scan in scans)])
        return rk.reconstruct(scans, "fbp" if scans[0].regime == "pet" else "zero-filled")

    monkeypatch.setattr(reconstruct, "reconstruct", quick)
    return made


def write_cfl(kspace, dimensions):
    """``kspace`` ends in (coils, rows, cols), and its first axes go to these falling dimensions."""
    sides = dict(zip((*dimensions, 3, 0, 1), kspace.shape, strict=True))
    Path("a.hdr").write_text("# Dimensions\n" + " ".join(str(sides.get(n, 1)) for n in range(16)))
    kspace.swapaxes(-1, -2).astype("<c8").tofile("a.cfl")


def kspace_of(mask, coils=1):
    scans = rk.simulate_mri(CINE, mask, 0.005, coils=coils if coils > 1 else None)
    return np.reshape([scan.data for scan in scans], (8, coils, 48, 48))


def test_a_cine_is_better_as_a_series(run):
    write_cfl(kspace_of(rk.cartesian_mask((48, 48), 5, centre=0.09, frames=8)), [10])
    scores = []
    for flag in ("", "--no-series"):
        assert run(f"a.cfl {flag}") == 0
        scores.append(rk.psnr(abs(np.load("b.npy")), CINE))
    assert scores[0] > scores[1] + 3


def test_frames_need_no_central_lines_and_a_bad_one_loses_only_itself(run, capsys):
    lines = np.arange(48) % 3 == np.arange(8)[:, None, None] % 3
    kspace = kspace_of(lines.repeat(48, 1), coils=4)
    kspace[2, 0, 5, 5], kspace[7] = np.nan, 0
    write_cfl(kspace, [10])
    assert run("a.cfl --method tv") == 1
    assert "zeros were written for frame 3" in capsys.readouterr().err
    images, sound = abs(np.load("b.npy")), [0, 1, 3, 4, 5, 6]
    assert not images[[2, 7]].any() and rk.psnr(images[sound], CINE[sound]) > 28


@pytest.mark.parametrize(
    ("dimensions", "sides", "last"),
    [
        ([13, 10, 5], (2, 2, 2), [f"echo 2, frame {n}, slice 2" for n in (1, 2)]),
        ([13, 5], (2, 4), [f"echo {n}, slice 2" for n in (1, 2, 3, 4)]),
    ],
)
def test_a_series_is_one_slice_s_frames_or_else_its_echoes(run, calls, dimensions, sides, last):
    kspace = kspace_of(np.ones((48, 48)))
    write_cfl(kspace.reshape(*sides, 1, 48, 48), dimensions)
    assert run("a.cfl") == 0
    assert calls[-1] == ["series", *last] and len(calls) == 8 // len(last)
    expected = CINE.reshape(*sides, 48, 48).swapaxes(0, -3)
    np.testing.assert_allclose(abs(np.load("b.npy")), expected, atol=0.03)


@pytest.mark.parametrize("flags", ["--no-series", "--method zero-filled"])
def test_the_flag_and_other_methods_take_no_series(run, calls, flags):
    write_cfl(kspace_of(np.ones((48, 48))), [10])
    assert run(f"a.cfl {flags}") == 0 and calls == [[f"frame {n + 1}" for n in range(8)]]


def write_dynamic_pet():
    header = (STIR / "att.hs").read_text().replace("time frames := 1", "time frames := 2")
    Path("att.hs").write_text(header)
    Path("att.s").write_bytes(2 * (STIR / "att.s").read_bytes())


@pytest.mark.parametrize(
    ("flags", "first"),
    [
        ("", ["series", "frame 1, slice 1", "frame 2, slice 1"]),
        *(
            (flags, ["volume", *(f"frame 1, slice {n}" for n in (1, 2, 3))])
            for flags in ("--no-series", "--volume", f"--guide {STIR}/act.nii")
        ),
    ],
    ids=["default", "no series", "volume", "guide"],
)
def test_dynamic_pet_is_a_series_or_else_volumes(run, calls, flags, first):
    write_dynamic_pet()
    assert run(f"att.hs {flags}") == 0 and calls[0] == first
