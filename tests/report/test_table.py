import csv

import numpy as np
import pytest

import mfhpc
from mfhpc.report import table
from tests.report.samples import HOSTILE, MESSAGE
from tests.support import cli


def test_every_row_comes_back_to_the_last_bit(awkward, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("mfhpc.store.tables.Tables.chunk_rows", lambda self, model: 100)
    monkeypatch.setattr(table, "_CELLS", 500)
    assert cli(capsys, "export", awkward, tmp_path / "runs.csv")[0] == 0
    with (tmp_path / "runs.csv").open(encoding="utf-8", newline="") as file:
        reader = csv.DictReader(file)
        rows = list(reader)
    inputs, outputs = reader.fieldnames[4:8], reader.fieldnames[8:10]
    assert (inputs[:3], outputs) == ([HOSTILE, "'=1+1", "input.g"], ["'@peak", "sag"])

    def numbers(model, columns):
        own = (row for row in rows if row["model"] == model)
        return np.array([[float(row[column] or "nan") for column in columns] for row in own])

    evaluations = mfhpc.open(awkward).evaluations
    for model, data in evaluations.items():
        np.testing.assert_array_equal(numbers(model, inputs), data["x"])
        np.testing.assert_array_equal(numbers(model, ["g"])[:, 0], data["g"])
    np.testing.assert_array_equal(numbers("hf", outputs), evaluations["hf"]["outputs"])
    assert np.isnan(numbers("lf", outputs)).all()
    assert {(row["status"], MESSAGE in row["reason"]) for row in rows} == {
        ("ok", False),
        ("crashed", True),
    }


@pytest.mark.parametrize("cell", ["=A1", "+A1", "-A1", "@A1", " =A1", "\tA1", "\rA1"])
def test_formulas_stay_text(cell):
    assert table.as_text(cell) == f"'{cell}"


def test_a_solvers_message_is_guarded_too(awkward, tmp_path):
    campaign = mfhpc.open(awkward)
    campaign.snapshot.history.names["reason"][0] = "=SUM(A1)"
    table.write_table(campaign, tmp_path / "runs.csv")
    assert ',"\'=SUM(A1)"' in (tmp_path / "runs.csv").read_text()


@pytest.mark.parametrize(("name", "fix"), [("study.toml", "runs.csv"), ("no/a.csv", "Make it")])
def test_a_bad_name_overwrites_nothing(cvis, tmp_path, capsys, name, fix):
    (tmp_path / "study.toml").write_text("seed = 1")
    status, _, err = cli(capsys, "export", cvis, tmp_path / name)
    assert status == 2 and fix in err
    assert [file.read_text() for file in tmp_path.iterdir()] == ["seed = 1"]


def test_an_interrupted_export_leaves_the_old_file(cvis, tmp_path, monkeypatch, capsys):
    def interrupt(values):
        raise KeyboardInterrupt

    (tmp_path / "runs.csv").write_text("old")
    monkeypatch.setattr(table, "_cells", interrupt)
    assert cli(capsys, "export", cvis, tmp_path / "runs.csv")[0] == 1
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]
