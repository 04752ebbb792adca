import pytest

from mfhpc.simulators import SimulationError
from mfhpc.simulators.files import outputs


@pytest.fixture
def read(tmp_path):
    def read(reader, text, *selector, encoding="utf-8"):
        (tmp_path / "out").write_text(text, encoding=encoding, newline="")
        return reader(tmp_path / "out", *selector)

    return read


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize(
    "text",
    [
        "time,drift\n0,5\n1,0.001\n",
        " time ,   Drift \r\n   1 ,  1.0E-3 \r\n\r\n",
        "time;drift\n1;1.0D-3\n;\n",
        "time;drift\n0,5;0,001",
        "time\tdrift\n1\t1d-3\n",
        '"time","drift",\n"1","0.001",\n',
        "#  time    drift\n    1.0    0.100000-002\n# done\n",
        "Results for drift\n\ntime,drift\n1,0.001\n",
        "drift\n0.001\n",
    ],
)
def test_tables(read, text, encoding):
    assert read(outputs.last_row, text, "drift", encoding=encoding) == 0.001


@pytest.mark.parametrize(
    ("text", "told"),
    [
        ("time,drfit\n1,2\n", "Did you mean 'drfit'"),
        ("time,drift\n", "no rows"),
        ("drift,time\n1,2\n3", "does not match its header"),
        ("time,drift\n1,0,001\n", "does not match its header"),
        ("time,drift\n1,*****\n", "not a number"),
    ],
)
def test_a_doubtful_table_is_an_error(read, text, told):
    with pytest.raises(SimulationError, match=told):
        read(outputs.last_row, text, "drift")


def test_only_the_ends_of_a_long_table_are_needed(read):
    text = "time,drift\n" + "0,123456789\n" * 200_000 + "1,0.001\n"
    assert read(outputs.last_row, text, "drift", encoding="utf-16") == 0.001


def test_json(read):
    text = '{"Peak": 1e-3, "a.b": 2, "steps": [{"u": 3}, {"u": 4}], "ok": true}'
    assert [read(outputs.json_value, text, key) for key in ("peak", "a.b", "steps.-1.u")] == [
        1e-3,
        2,
        4,
    ]
    for key, told in (("peek", "Did you mean 'Peak'"), ("ok", "not a number")):
        with pytest.raises(SimulationError, match=told):
            read(outputs.json_value, text, key)


def test_a_pattern_takes_its_last_match_with_all_of_the_exponent(read):
    text = "u = 7\nu = 1.0D-3 mm\n"
    assert read(outputs.last_match, text, r"u = (\S+)") == 0.001
    assert read(outputs.last_match, text, r"U = ([-+0-9.eE]+)") == 0.001


def test_the_last_line(read):
    assert read(outputs.last_line, "solving\n  1.0D-3  \n\n") == 0.001
    with pytest.raises(SimulationError, match="not a number"):
        read(outputs.last_line, "0.5\ndone\n")
