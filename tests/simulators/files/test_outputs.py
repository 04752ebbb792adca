import pytest

from mfhpc.simulators import SimulationError
from mfhpc.simulators.files import outputs
from tests.simulators.growth import assert_linear


@pytest.fixture
def read(tmp_path):
    def read(reader, text, *selector, encoding="utf-8"):
        (tmp_path / "out").write_text(text, encoding=encoding, newline="")
        return reader(tmp_path / "out", *selector)

    return read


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


@pytest.mark.parametrize("missed", ["NaN", "-inf", "-2.5", "*****"])
@pytest.mark.parametrize("pattern", [r"u = ([\d.]+)", r"(?i)(?:U|[(])\s*=\s*(?P<u>\d+(\.\d+)?)$"])
def test_a_narrow_pattern_does_not_pass_over_a_value(read, pattern, missed):
    with pytest.raises(SimulationError, match="passes over"):
        read(outputs.last_match, f"u = 1.5\nu = {missed}\n", pattern)
    text = f"u = {missed}\nu = 1.5\n"
    assert read(outputs.last_match, text, pattern) == 1.5
    with pytest.raises(SimulationError, match="passes over"):
        read(outputs.every_match, text, pattern)


@pytest.mark.parametrize("pattern", [r"(\d\.\d)", r"Result\s+([\d.]+)", r"Result.*?(\d\.\d)"])
def test_other_text_is_no_missed_value(read, pattern):
    text = "Result 1.5\n*** Result ***\nResult info of run-2\nv = nan\n"
    assert read(outputs.last_match, text, pattern) == 1.5


def test_a_run_of_digits_takes_linear_time(tmp_path):
    assert_linear(outputs.last_line, tmp_path / "out", lambda n: "1" * n + "." + "1" * n + "x")
