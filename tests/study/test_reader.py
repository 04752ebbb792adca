import pytest

import mfhpc
from tests.support import cli, write

STUDY = """
seed = 1
[inputs]
load = { distribution = "normal", mean = 10, std = 1 }
k = { distribution = "lognormal", mean = 2, std = 0.3 }  # größer
[correlation]
pairs = [["load", "k", 0.4]]
[models.hf]
python = "models.py:drift"
fails_above = 6
cost = 1
[method]
name = "mc"
[budget]
total = 200
"""


@pytest.fixture
def file(tmp_path):
    write(tmp_path / "my study" / "models.py", "def drift(x):\n    return x[0] / x[1]\n")
    return write(tmp_path / "my study" / "study.toml", STUDY)


@pytest.mark.parametrize(
    ("old", "new", "key", "fix"),
    [
        ("seed = 1", "sede = 1", "sede", "Did you mean 'seed'?"),
        ("seed = 1", "seed = -1", "seed", "0 or more"),
        ("seed = 1", "seed = ", "line 1", "Correct that line"),
        ('"normal"', '"nromal"', "inputs.load.distribution", "Did you mean 'normal'?"),
        ("std = 1", "sdt = 1", "inputs.load.sdt", "Did you mean 'std'?"),
        ("std = 1", "std = 0", "inputs.load.std", "greater than 0"),
        (", std = 1", "", "inputs.load", "needs mean, std"),
        ("mean = 10", 'mean = "10"', "inputs.load.mean", "without quotes"),
        ("std = 1", "std = 1, lower = 3, upper = 2", "inputs.load.lower", "less than upper"),
        ("std = 1", "std = 1, size = 0", "inputs.load.size", "at least 1"),
        ("std = 1", "std = 1, size = 1_000_000_000", "inputs.load", "at most 10,000 inputs"),
        ('"k", 0.4', '"kk", 0.4', "correlation.pairs", "Did you mean 'k'?"),
        ("0.4]", "1.4]", "correlation.pairs", "within (-1, 1)"),
        ("models.hf", "models.fine", "models", "Call the reference model `hf`"),
        ("python =", "pyhton =", "models.hf.pyhton", "Did you mean 'python'?"),
        (":drift", ":drfit", "models.hf.python", "Did you mean 'drift'?"),
        ("models.py", "model.py", "models.hf.python", "relative to the study file"),
        ("fails_above", "fail_above", "models.hf.fail_above", "Did you mean 'fails_above'?"),
        ("cost = 1", "cost = 1\nfails_below = 7", "models.hf.fails_below", "Swap them"),
        ("cost = 1", "cost = -1", "models.hf.cost", "greater than 0"),
        ("cost = 1", "cost = true", "models.hf.cost", "Give it a value"),
        ("cost = 1", 'timeout = "soon"', "models.hf.timeout", '"2h"'),
        ("cost = 1", 'on_error = "skip"', "models.hf.on_error", "'bound'"),
        ("cost = 1", 'templates = ["a"]', "models.hf.templates", "does not apply"),
        ('"mc"', '"subsets"', "method.name", "Did you mean 'subset'?"),
        ('"mc"', '"mc"\nchains = 25', "method.chains", "does not apply"),
        ("total = 200", "total = 200\nn_e = 5", "budget.n_e", "Remove it"),
        ("total = 200", "target_cov = 0.1", "budget.total", "Add `total = ...`"),
        ("total = 200", "total = 0.5", "budget.total", "at least 1"),
        ("total = 200", "total = 1e15", "budget.total", "Lower it"),
    ],
)
def test_a_bad_study_gets_one_message(file, capsys, old, new, key, fix):
    file.write_text(file.read_text().replace(old, new))
    status, out, err = cli(capsys, "run", file, "--backend", "serial")
    assert (status, out, len(err.splitlines())) == (2, "", 1)
    assert all(part in err for part in (str(file), key, fix))
    assert not (file.parent / "campaign").exists()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_any_encoding_gives_the_same_result(file, encoding, newline):
    clean = mfhpc.run(file)
    file.write_text(STUDY, encoding=encoding, newline=newline)
    assert mfhpc.run(file) == clean


def test_letter_case_does_not_matter(file):
    clean = mfhpc.run(file)
    file.write_text(STUDY.upper().replace("MODELS.PY:DRIFT", "models.py:drift"))
    assert mfhpc.run(file) == clean


@pytest.mark.parametrize(
    ("text", "seconds"), [("2h", 7200), ("1h 30m", 5400), ("1-00:00:05", 86405)]
)
def test_durations(text, seconds):
    assert mfhpc.Model(abs, timeout=text).keys.timeout == seconds
