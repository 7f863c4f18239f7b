import numpy as np
import pytest
from numpy.testing import assert_array_equal

import jaxfcs as fcs

CLEAN = "gamma,k1,k1_err,k2,k2_err,window\n0.5,1.25,0.01,2.5,0.1,10\n1.5,0.75,0.02,,,10\n"
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
SPACED = CLEAN.replace(",,,", ",nan,nan,").replace(",", "   ")
TABLES = {
    "clean": CLEAN.encode(),
    "mark and CRLF": CLEAN.replace("\n", "\r\n").encode("utf-8-sig"),
    "utf-16 tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "unmarked utf-16": CLEAN.encode("utf-16-be"),
    "decimal commas": ("Messung 3, 20 µW\n;;\n" + EUROPEAN + ";;;;;\n").encode("cp1252"),
    "greek code page": CLEAN.replace("k", "κ").encode("cp1253"),
    "savetxt": ("# k1 and k2 against gamma\n# " + SPACED + "# end\n").encode(),
    "title and case": ("Table of k1 and k2\nRun 3\n" + CLEAN.replace("k", "KAPPA")).encode(),
    "labels": "".join(
        f"{x},{y}\n" for x, y in zip(["name", "a", "b"], CLEAN.split(), strict=True)
    ).encode(),
}


def saved(tmp_path, content):
    (tmp_path / "data.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return tmp_path / "data.csv"


@pytest.mark.parametrize("form", TABLES)
def test_tables_as_people_save_them(tmp_path, form):
    data = fcs.read_measurement(saved(tmp_path, TABLES[form]))
    assert_array_equal(data.cumulants, [[1.25, 2.5], [0.75, np.nan]])
    assert_array_equal(data.errors, [[0.01, 0.1], [0.02, np.nan]])
    assert_array_equal(data.window, [10, 10])
    assert {name: x.tolist() for name, x in data.settings.items()} == {"gamma": [0.5, 1.5]}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no header"),
        ("k1,k2\n", "line 1.*no rows"),
        ("k1,k2\n1,2\n3,__import__('os')\n", "line 3.*not a finite number"),
        ("k1,k2\nabc,2\n3,4\n", "line 2.*'abc'"),
        ("k1,k2\n1,5,2,5\n", "line 2.*4 cells"),
        ("k1 k2 h\n1 2 3\n1 3\n", "line 3.*2 cells"),
        ("k1\tk2\n1,234\t5\n", "line 2.*ambiguous"),
        ("k1;k2\n0,5;1.234\n", "line 2.*ambiguous"),
        ("k1,c1\n1,2\n", "repeats"),
        ("k1,k2_err\n1,2\n", "no column k2"),
        ("k1,k1_err\n1,0.1\n2,\n", "line 3.*positive k1_err"),
        ("k1,h\n1,0.1\n2,\n", "line 3.*'h' is empty"),
        (b"PK\3\4\0\0\0\0k1", "not a text file"),
    ],
)
def test_broken_tables_name_the_line(tmp_path, content, message):
    with pytest.raises(fcs.InputError, match=message):
        fcs.read_measurement(saved(tmp_path, content))


def test_options_and_the_size_limit(tmp_path):
    path = saved(tmp_path, "k1\tk3\n1,234\t5\n")
    assert_array_equal(fcs.read_measurement(path, decimal=",").cumulants, [[1.234, np.nan, 5]])
    assert fcs.read_measurement(path, decimal=".").cumulants[0, 0] == 1234
    with pytest.raises(fcs.InputError, match="16 MiB"):
        fcs.read_measurement(saved(tmp_path, b" " * 2**25))


@pytest.mark.parametrize(
    ("content", "times", "channels"),
    [
        ("0.5\n1.25\n", [0.5, 1.25], [0, 0]),
        ("time,note,channel\n0.5,a b,1\n1.25,c,2\n", [0.5, 1.25], [1, 2]),
        ("0,5\r\n1,025\r\n", [0.5, 1.025], [0, 0]),
        ("2024-05-01 run\n# t ch\n0.5 1\n\n1.25 2\n", [0.5, 1.25], [1, 2]),
        ("Channel;Time (s)\n1;0,5\n2;1,25\n".encode("utf-16"), [0.5, 1.25], [1, 2]),
        ("9007199254740993,1\n9007199254749993,0\n", [2**53 + 1, 2**53 + 9001], [1, 0]),
    ],
)
def test_click_files(tmp_path, content, times, channels):
    clicks = fcs.read_clicks(saved(tmp_path, content))
    assert (clicks.times.tolist(), clicks.channels.tolist()) == (times, channels)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("1,5\n2,1\n", "line 1.*ambiguous"),
        ("0.1x\n0.2\n", "line 1.*not a finite"),
        ("0.1\nnan\n", "line 2"),
        ("NaN\n0.1\n", "line 1"),
        ("time,channel\nabout 0.5,1\n0.7,1\n", "line 2"),
        ("0.1 1\n0.2\n", "line 2.*1 cells"),
        ("0.1 0.5\n", "line 1.*channel"),
        ("title\n", "no clicks"),
    ],
)
def test_broken_click_files(tmp_path, content, message):
    with pytest.raises(fcs.InputError, match=message):
        fcs.read_clicks(saved(tmp_path, content))


def test_npy_is_read_but_never_unpickled(tmp_path):
    np.save(tmp_path / "a.npy", np.array([[2**60 + 1, 3]]))
    clicks = fcs.read_clicks(tmp_path / "a.npy")
    assert (clicks.times.tolist(), clicks.channels.tolist()) == ([2**60 + 1], [3])
    np.save(tmp_path / "b.npy", np.array([{}], object))
    with pytest.raises(fcs.InputError, match="unpickled"):
        fcs.read_clicks(tmp_path / "b.npy")
