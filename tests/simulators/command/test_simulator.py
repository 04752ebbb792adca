import numpy as np
import pytest

import mfhpc
from mfhpc.simulators import Status
from mfhpc.simulators.command import Command
from mfhpc.simulators.process import folders
from tests.support import NORMAL, cli, processes_under, write


@pytest.fixture
def here(tmp_path):
    return tmp_path / "it's a $tudy; (really)"


def run(here, script, arguments=("{{a}}",), budget=6, **keys):
    write(here / "solver", f"#!/bin/sh\n{script}\n", executable=True)
    model = mfhpc.Model(command=["./solver", *arguments], directory=here, cost=1, **keys)
    study = mfhpc.Study({"a": NORMAL, "z": {**NORMAL, "size": 2}}, {"hf": model}, "mc", budget)
    result = mfhpc.run(study, here / "out")
    return result, mfhpc.open(here / "out").evaluations["hf"]


def test_numbers_arrive_whole_and_no_shell_sees_them(here):
    script = 'test "$1" = \'$(false) *\' && test -z "$(ls mine)" && touch mine && echo "$3"'
    _, rows = run(here, script, ["$(false) *", "{{z}}"])
    np.testing.assert_array_equal(rows["response"], rows["x"].sel(input="z[1]"))
    assert not (here / "out/runs").exists()


def test_templates_and_several_outputs(here):
    write(here / "deck/in.txt", "a;z\n{{ A }};{{z[0]:.3f}}\n")
    outputs = {
        "first": {"file": "out.csv", "column": "a", "fails_above": 0.5},
        "second": {"pattern": r"z is (\S+)", "fails_below": -0.5},
    }
    script = "cp deck/in.txt out.csv; echo z is $(tail -1 out.csv | cut -d';' -f2)"
    result, rows = run(here, script, budget=30, templates=["deck/in.txt"], outputs=outputs)
    x = rows["x"].values
    np.testing.assert_array_equal(rows["outputs"].sel(output="first"), x[:, 0])
    np.testing.assert_array_equal(rows["outputs"].sel(output="second"), x[:, 1].round(3))
    assert result.probability == np.mean((x[:, 0] >= 0.5) | (x[:, 1] <= -0.5))


def test_an_unknown_placeholder_is_refused(here):
    write(here / "in.txt", "{{zz}}")
    with pytest.raises(
        mfhpc.StudyError, match=r"templates: in in\.txt, \{\{zz\}\}.*Did you mean 'z'"
    ):
        run(here, "", templates=["in.txt"])


NEGATIVE_FAILS = 'case $1 in -*) echo "pivot is zero" >&2; exit 4;; esac; echo 1'


@pytest.mark.parametrize("keep", ["failed", "all", "none"])
def test_which_folders_are_kept(here, keep):
    result, rows = run(here, NEGATIVE_FAILS, budget=12, keep=keep)
    errors = int((rows["x"].values[:, 0] < 0).sum())
    failed, ok = (list(here.glob(f"out/runs/{name}/*")) for name in ("failed", "ok"))
    assert result.errors["hf"] == errors > 0
    assert (len(failed), len(ok)) == {"failed": (errors, 0), "all": (errors, 12 - errors)}.get(
        keep, (0, 0)
    )
    assert all((folder / "stderr.log").read_text() == "pivot is zero\n" for folder in failed)
    assert rows["reason"].attrs["names"] == ["the solver exited with status 4"]


def test_failed_folders_are_bounded_in_number(here, monkeypatch):
    monkeypatch.setattr(folders, "MAX_FAILED_FOLDERS", 2)
    assert run(here, NEGATIVE_FAILS, budget=12)[0].errors["hf"] > 2
    assert len(list(here.glob("out/runs/failed/*"))) == 2


def test_a_timeout_kills_the_whole_process_tree(here):
    script = (
        "case $1 in -*) (setsid sleep 600 &); env -i sleep 600 & trap '' TERM; sleep 600;; esac"
    )
    _, rows = run(here, f"{script}; echo 1", timeout=1, budget=4)
    assert set(rows["status"].values) == {Status.OK, Status.TIMEOUT}
    assert not processes_under(here)


def test_a_solver_that_kills_its_parent_every_time_is_an_error(here):
    _, rows = run(here, "case $1 in -*) kill -9 $PPID; sleep 600;; esac; echo 1", budget=4)
    assert set(rows["status"].values) == {Status.OK, Status.KILLED}
    assert not processes_under(here)


def test_a_broken_solver_is_shown_in_its_own_words(tmp_path, capsys):
    study = write(
        tmp_path / "study.toml",
        """
        inputs.a = { distribution = "normal", mean = 0, std = 1 }
        models.hf = { command = ["sh", "-c", "echo 'mesh.e: no such file' >&2; exit 1"], cost = 1 }
        method.name = "mc"
        budget.total = 1000
        """,
    )
    status, _, err = cli(capsys, "run", study, "--backend", "serial")
    assert status == 1
    assert "first 5 runs of model hf all failed" in err
    assert "mesh.e: no such file" in err
    status, _, err = cli(capsys, "check", study)
    assert status == 2
    assert "mesh.e: no such file" in err


def test_check_lists_the_columns_that_exist(tmp_path, capsys):
    cli(capsys, "init", "command", tmp_path)
    study = tmp_path / "study.toml"
    study.write_text(study.read_text().replace('"stress"', '"stres"'))
    status, _, err = cli(capsys, "check", study)
    assert status == 2
    assert "Did you mean 'stress'? Choose from: area, stress." in err


def test_an_attempt_whose_folder_is_taken_away_is_repeated(here, monkeypatch):
    """As happens when the worker of a cancelled job lingers beside its successor."""
    prepare, taken = Command.prepare, []

    def losing_the_folder(self, run):
        if not taken:
            taken.append(run.folder.rmdir())
        return prepare(self, run)

    monkeypatch.setattr(Command, "prepare", losing_the_folder)
    result, _ = run(here, "echo 1")
    assert (result.errors["hf"], result.lost["hf"]) == (0, 1)
