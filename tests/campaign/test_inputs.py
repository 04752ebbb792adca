"""Every kind of input at once, through the methods, a resume, reuse, the export and the report."""

from pathlib import Path

import numpy as np
import pytest
from scipy import special

import mfhpc
from mfhpc.campaign.reuse.importing import import_runs
from tests.support import NORMAL, Unruly, answer, cli, write

DATA = np.array([7, 8, 9, 9.5, 10, 10, 10.5, 11, 12, 13])  # whose mean is 10
STUDY = """
title = "Retaining wall"
[inputs]
a = { distribution = "lognormal", mean = 1, cov = 1, unit = "MPa", description = "yield stress" }
b = { distribution = "lognormal", mean = 1, cov = 1 }
gust = { distribution = "normal", data = "wind.csv", unit = "m/s" }
crane = { distribution = "discrete", values = [0, 1], probabilities = [0.995, 0.005] }
tp = { distribution = "normal", mean = "3 + 0.2 * gust", std = 0.5 }
y = { expression = "log(a * b) + tp + 3 * crane" }
[correlation]
kind = "pearson"
names = ["a", "b"]
matrix = [[1, -0.4], [-0.4, 1]]
[models.hf]
python = "models.py:fine"
gradient = "models.py:slope"
vectorized = true
batch = 100
fails_below = 2
fails_above = 6.5
cost = 1
[models.lf]
python = "models.py:coarse"
gradient = "models.py:slope"
vectorized = true
fails_below = 2.1
fails_above = 6.4
cost = 0.1
[method]
name = "METHOD"
[budget]
total = 600
"""
MODELS = """
def fine(x):
    return x[:, 5]
def coarse(x):
    return x[:, 5] + 0.05 * (x[:, 4] - 5)
def slope(x):
    return 0 * x + [0, 0, 0, 0, 0, 1]
"""
FAMILIES = ["mc", "subset", "mfmc", "mfis", "telescoping", "cvis", "l-bf-is", "auto"]
BUDGETS = {"auto": 100, "cvis": 450, "l-bf-is": 800}
MEAN = 5 - np.log(2)
STD = np.sqrt(2 * np.log(2) + 2 * np.log(0.6) + 0.04 * DATA.var() + 0.25)
TRUTH = sum(
    p * (special.ndtr((2 - MEAN - shift) / STD) + special.ndtr((MEAN + shift - 6.5) / STD))
    for p, shift in ((0.995, 0), (0.005, 3))
)


def make(folder, method="mc"):
    write(folder / "models.py", MODELS)
    write(folder / "wind.csv", "\n".join(["gust", *map(str, DATA)]))
    return write(folder / "study.toml", STUDY.replace("METHOD", method))


def edit(file, old, new):
    assert old in file.read_text()
    file.write_text(file.read_text().replace(old, new))


@pytest.mark.parametrize("method", FAMILIES)
def test_every_family_of_methods_finds_the_closed_form(tmp_path, method):
    file = make(tmp_path, method)
    edit(file, "total = 600", f"total = {BUDGETS.get(method, 2000)}")
    result = mfhpc.run(file)
    assert result.cov < 0.25
    assert result.probability == pytest.approx(TRUTH, rel=max(3.5 * result.cov, 0.1))


def test_a_resume_gives_the_same_answer(tmp_path):
    study = mfhpc.load(make(tmp_path, "subset"))
    assert Unruly(0, pause_after=200).run(study, tmp_path / "out").status == "paused"
    assert answer(mfhpc.run(study.path, tmp_path / "out")) == answer(mfhpc.run(study))


def test_labels_and_spelling_may_change(tmp_path):
    file = make(tmp_path)
    first = mfhpc.run(file, tmp_path / "out")
    for old, new in (("wall", "dam"), ("MPa", "N/mm2"), ("yield", "proof"), ("a * b", "a*b")):
        edit(file, old, new)
    (tmp_path / "wind.csv").write_text(
        "n;Gust\n" + "\n".join(f"1;{v}" for v in DATA[::-1]), "utf-16"
    )
    assert mfhpc.run(file, tmp_path / "out") == first
    stored = mfhpc.open(tmp_path / "out").study
    assert (stored["title"], stored["units"]["a"]) == ("Retaining dam", "N/mm2")


@pytest.mark.parametrize(
    ("name", "old", "new", "told"),
    [
        ("wind.csv", "13", "14", "inputs.gust: the data in wind.csv have changed"),
        ("study.toml", "3 * crane", "2 * crane", "inputs.y.expression was"),
        ("study.toml", "0.2 * gust", "0.3 * gust", "inputs.tp.mean was"),
        ("study.toml", "0.995, 0.005", "0.99, 0.01", "inputs.crane.probabilities was"),
        ("study.toml", "pearson", "spearman", "correlation.kind was 'pearson'"),
        ("study.toml", "fails_below = 2\n", "", "models.hf.fails_below was removed"),
    ],
)
def test_another_distribution_is_refused(tmp_path, name, old, new, told):
    file = make(tmp_path)
    mfhpc.run(file, tmp_path / "out")
    edit(tmp_path / name, old, new)
    with pytest.raises(mfhpc.StudyError, match=told):
        mfhpc.run(file, tmp_path / "out")


def test_reuse(tmp_path, capsys):
    file = make(tmp_path)
    edit(file, "total = 600", "total = 30")
    mfhpc.run(file, tmp_path / "first")
    cli(capsys, "export", tmp_path / "first", tmp_path / "all.csv")
    x = mfhpc.open(tmp_path / "first").evaluations["hf"]["x"].values
    header = "a,b,gust,crane,tp,response"  # rounded, and without the derived input
    np.savetxt(tmp_path / "random.csv", x, "%.5g", ",", header=header, comments="")
    edit(file, '"mc"', '"auto"')
    study = mfhpc.load(file)
    for source in ("first", "all.csv", "random.csv"):
        study.reuse = [source]
        assert [part["rows"] for part in import_runs(study, tmp_path / "second", None)] == [30]
    assert mfhpc.run(study, tmp_path / "second").reused["hf"] == 30
    rows = mfhpc.open(tmp_path / "second").evaluations["hf"]
    np.testing.assert_allclose(study.inputs.to_physical(rows["u"].values[:30]), x, rtol=1e-3)


def test_the_report(tmp_path, capsys):
    file = make(tmp_path, "mfis")
    edit(file, "3 + 0.2 * gust", "5 + 4 * max(gust - 13.5, 0)")
    edit(file, "fails_above = 6.", "fails_above = 12.")
    edit(file, "fails_below = 2", "fails_below = -2")
    mfhpc.run(file, tmp_path / "out")
    assert cli(capsys, "report", tmp_path / "out")[0] == 0
    page = (tmp_path / "out" / "report.html").read_text()
    for part in (
        "Retaining wall",
        "yield stress",
        "fitted to 10 values from 7 to 13",
        "outside the data in 100 % of the failed runs",
        "above the largest value, 13",
        "12.5 or more or else -2 or less",
    ):
        assert part in page


def test_numpy_scalars_and_paths(tmp_path):
    make(tmp_path)
    write(tmp_path / "deck.txt", "{{gust + sum(z) + n}}")

    def study(whole, real, path, flag):
        inputs = {
            "z": {**NORMAL, "std": real(2), "size": whole(2)},
            "n": {"distribution": "discrete", "values": [whole(1), whole(2)]},
            "gust": {"distribution": "normal", "data": path(tmp_path / "wind.csv")},
        }
        models = {
            "hf": mfhpc.Model(
                command=[path("cat"), path("deck.txt")],
                templates=[path("deck.txt")],
                files=(path("wind.csv"),),
                directory=tmp_path,
                retries=whole(1),
                timeout=real(60),
                fails_above=real(12),
                cost=whole(1),
            ),
            "lf": mfhpc.Model(np.sum, vectorized=flag(False), cost=real(0.5)),
        }
        method = {"name": "bayes", "prior": [whole(1), whole(4)]}
        return mfhpc.Study(inputs, models, method, whole(5), whole(1), [("z[0]", "n", real(0.5))])

    plain = mfhpc.run(study(int, float, str, bool))
    assert mfhpc.run(study(np.int64, np.float32, Path, np.bool_)) == plain
