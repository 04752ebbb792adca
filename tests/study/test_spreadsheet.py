import pytest

from mfhpc.errors import StudyError
from mfhpc.study.spreadsheet import Spreadsheet


def read(tmp_path, text, encoding="utf-8"):
    (tmp_path / "runs.csv").write_bytes(text.encode(encoding))
    sheet = Spreadsheet(tmp_path / "runs.csv", ["load", "z[0]"])
    return [sheet.numbers(sheet.require(name)).tolist() for name in ("load", "z[0]")]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        "load,z[0]\n1234.5,-0.25\n2,1e-3\n",
        "Prüfung 3;;\r\n;;\r\nZ[0];LOAD;note\r\n-0,25;1234,5;a\r\n1,0E-3;2;b\r\n;;\r\n",
        "sep=;\nload [kN];z[0] (m)\n1.234,5;-0,25\n2;0,001",
        'load,z[0]\n"1234,5","-0,25"\n2,"0,001"',
        'load,z[0]\nkN,1/s\n"1,234.5",-0.25\n\n2,0.001',
        "# load\tz[0]\n1 234.5\t-0.25\n# a remark\n2\t1.0D-3",
        "  load    z[0]\n  1234.5  -0.25\n  2       0.001",
    ],
)
def test_files_as_people_save_them(tmp_path, text, encoding):
    assert read(tmp_path, text, encoding) == [[1234.5, 2], [-0.25, 0.001]]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("title\nload,z[0]\n1,2\n3,x4", r"row 4, column z\[0\]: 'x4' is no number"),
        ("load,z[0]\n1,2\n,4", "row 3, column load"),
        ("load,z[0]\n1,5,2,5", "row 2 has 4 cells.*semicolons"),
        ("load;z[0]\n1,5;2,5\n1,25;3.5", r"row 3, column z\[0\].*decimal mark"),
        ("load,Load,LOAD,load,z[0]\n1,2,3,4,5", "2 columns named load"),
        ("1,2\n3,4", "no row that names its columns"),
        ("load,z[0]\n", "no rows"),
    ],
)
def test_a_fault_is_named_with_its_place(tmp_path, text, words):
    with pytest.raises(StudyError, match=words):
        read(tmp_path, text)
