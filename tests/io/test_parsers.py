"""The two formats that we parse ourselves: text tables, and BART's header."""

import numpy as np
import pandas as pd
import pytest

import recon_kit as rk
from recon_kit.arrays import NumericalError

TABLE = np.array([[0, 12.5, 3, 7, 1], [1500, 2, 0.25, 9, 4], [5, 1, 8, 2, 6], [3, 9, 4, 4, 0]] * 2)


def spelled(delimiter, decimal=".", end="\n"):
    rows = (delimiter.join(f"{value:g}".replace(".", decimal) for value in row) for row in TABLE)
    return "".join(row + end for row in rows)


@pytest.mark.filterwarnings("ignore:The first")
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        spelled(","),
        spelled(", ", end=",\r\n"),
        spelled("\t", end="\r"),
        spelled("   ", end="\n\n"),
        spelled(";", ","),
        spelled(" ", ","),
        "sep=;\nSinogramme à 5 angles;;;;\n;;;;\n" + spelled(";", ",").replace("1500", "1.500,0"),
        "# a comment, 2024\n" + spelled(",").replace("1500", '"1,500"'),
        spelled(" ").replace("1500", "1.5D+03"),
        pd.DataFrame(TABLE).to_csv(),
        pd.DataFrame(TABLE).to_csv(index=False),
        pd.DataFrame(TABLE).rename_axis("bin").to_csv(),
        pd.DataFrame(TABLE, columns=[f"{n}°" for n in range(5)]).to_csv(),
        pd.DataFrame(TABLE, index=[f"bin {n}" for n in range(8)]).to_csv(),
    ],
    ids=range(14),
)
def test_a_table_is_the_same_however_it_is_spelled(tmp_path, text, encoding):
    (tmp_path / "a.csv").write_bytes(text.encode(encoding))
    np.testing.assert_array_equal(rk.load_scan(tmp_path / "a.csv").data, TABLE)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("1,5,2\n4,3\n7,1,9\n8,2,2", "line 2 has 2 values"),
        ("1,5,2\n4,,3\n7,1,9", "line 2, value 2"),
        ("1,5,2\n4,3,8\nTotal,1,9", "line 3, value 1 is 'Total'"),
        ("1,,2\n4,3,8\n7,1,9", "line 1, value 2"),
        ("n/a,5,2\n4,3,8\n7,1,9", "first value"),
        ("1,5,2\n#DIV/0!,3,8\n7,1,9", "line 2, value 1"),
        ("1;5;2\n4;1,234;3\n7;1;9", "'1,234' may have"),
        ("1\t5\t2\n4\t1.043\t3\n7\t1\t9", "'1.043' may have"),
        ("1,5,2\n4,1.043,3\n7,1,9", "'1.043' may have"),
        ("1.200;5.001\n4.317;1.043", "'1.200' may have"),
        ("1,5,2\n4,nan,3", "NaN"),
    ],
)
def test_a_faulty_table_says_where(tmp_path, text, cause):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(ValueError, match=cause):
        rk.load_scan(tmp_path / "a.csv")


@pytest.mark.filterwarnings("ignore:The first")
@pytest.mark.parametrize("name", ["a.csv", "a.hdr"])
def test_fuzzed_files_are_read_or_refused_on_purpose(tmp_path, rng, name):
    seed = spelled(",").encode() if name == "a.csv" else b"# Dimensions\n3 5 1 2\n"
    np.ones(30, "<c8").tofile(tmp_path / "a.cfl")
    pieces = [bytes([each]) for each in b'0159 ,;.\t\n\r"#-e\0\xff'] + [b"", b"9" * 30, b"nan"]
    outcomes = set()
    for _ in range(1000):
        content = bytearray(seed[: rng.choice([len(seed), rng.integers(len(seed))])])
        for at in rng.integers(len(seed), size=rng.integers(4)):
            content[at : at + rng.integers(3)] = pieces[rng.integers(len(pieces))]
        (tmp_path / name).write_bytes(content)
        try:
            outcomes.add(bool(np.isfinite(rk.load_image(tmp_path / name)).all()))
        except ValueError as error:
            assert type(error.__cause__) in (ValueError, NumericalError), content
            assert "invalid literal" not in str(error) and "reshape" not in str(error), content
            outcomes.add("refused")
    assert outcomes == {True, "refused"}


@pytest.mark.filterwarnings("ignore:The first", "ignore:The sinogram has its angles down")
@pytest.mark.parametrize(
    "degrees",
    [
        np.arange(0, 180, 3.0),
        np.arange(180.0),
        90 - 1.5 * np.arange(99),
        111.25 * np.arange(40) % 180,
    ],
    ids=["even", "whole", "falling", "golden"],
)
@pytest.mark.parametrize("label", ["{:g}", "{:g}°", "theta={:g}"])
@pytest.mark.parametrize("name", ["header", "index"])
def test_labels_that_may_be_angles_are_asked_about(tmp_path, head, degrees, label, name):
    counts = rk.simulate_pet(np.pad(head, 8), angles=np.deg2rad(degrees)).data
    table = pd.DataFrame(counts, columns=map(label.format, degrees))
    table = table if name == "header" else table.T
    table.to_csv(file := tmp_path / "a.csv", index=name == "index", header=name == "header")
    with pytest.raises(ValueError, match=f"may hold its angles.*--degrees {name}"):
        rk.load_scan(file)
    scan = rk.load_scan(file, degrees=name)
    np.testing.assert_array_equal(scan.data, counts)
    np.testing.assert_allclose(scan.arguments()["angles"], np.deg2rad(degrees), atol=1e-5)


def test_angles_in_a_comment_are_asked_about(tmp_path):
    np.savetxt(tmp_path / "a.txt", TABLE, header="0 36 72 108 144")
    with pytest.raises(ValueError, match="header, 0 to 144"):
        rk.load_scan(tmp_path / "a.txt")


def test_an_empty_last_column_does_not_shift_the_angles(tmp_path):
    (tmp_path / "a.csv").write_text("0°,30°,60°,90°,120°,150°\n" + spelled(",", end=",\n"), "utf-8")
    scan = rk.load_scan(tmp_path / "a.csv", degrees="header")
    np.testing.assert_allclose(np.rad2deg(scan.arguments()["angles"]), 30 * np.arange(5), 1e-5)
