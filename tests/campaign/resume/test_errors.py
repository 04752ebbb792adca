"""Errors can be redone, or read another way, at any time."""

import zlib

import numpy as np
import pytest
from scipy import special

import mfhpc
from mfhpc import methods
from mfhpc.store.tables import Tables
from tests.support import Unruly, study_of, vectorised

TRUTH = special.ndtr(-1.9)
every_method = pytest.mark.parametrize("method", methods.METHODS)


class Solver:
    """One run in ten crashes, wherever it lies, until a file says that it is repaired."""

    def __init__(self, folder):
        self.repaired, self.points = folder / "repaired", []

    def __call__(self, x):
        self.points.extend(row.tobytes() for row in x)
        crashed = [zlib.crc32(row.tobytes()) % 10 == 0 and not self.repaired.exists() for row in x]
        return np.where(crashed, np.nan, 1.9 - x[:, 0])


def study(solver, method, budget=400, **keys):
    low = vectorised(lambda x: 1.8 - x[:, 0], 0.05)
    return study_of(vectorised(solver, give_up_after=0, **keys), low, method, budget)


def holds(result, truth):
    low, high = result.interval
    return high < 6 * truth and abs(result.probability - truth) <= high - low


@pytest.mark.parametrize("method", [name for name in methods.METHODS if name != "subset"])
def test_redoing_repeats_just_the_errors(method, tmp_path):
    solver, out = Solver(tmp_path), tmp_path / "out"
    before = mfhpc.run(study(solver, method), out)
    made = set(solver.points)
    solver.repaired.touch()
    solver.points.clear()
    after = mfhpc.run(study(solver, method), out, redo_errors=True)
    assert made >= set(solver.points)
    assert len(solver.points) == before.errors["hf"] - after.errors["hf"] > 0
    assert after.errors["hf"] == 0 or method in ("cross-entropy", "telescoping")  # in a search
    assert after.calls["hf"] == before.calls["hf"]
    assert after.spent == pytest.approx(before.spent, rel=0.01)
    assert holds(after, TRUTH)
    assert np.count_nonzero(mfhpc.open(out).evaluations["hf"]["status"]) == after.errors["hf"]


def test_subset_simulation_says_why_it_cannot(tmp_path):
    solver = Solver(tmp_path)
    before = mfhpc.run(study(solver, "subset"), tmp_path / "out")
    with pytest.raises(mfhpc.StudyError, match="chose its later points"):
        mfhpc.run(study(solver, "subset"), tmp_path / "out", redo_errors=True)
    assert mfhpc.open(tmp_path / "out").result == before


@pytest.mark.parametrize("method", ["mc", "cvis", "mfis", "auto"])
def test_a_target_that_only_the_errors_met_is_pursued_again(method, tmp_path):
    solver, budget = Solver(tmp_path), {"total": 4000, "target_cov": 0.15}
    mfhpc.run(study(solver, method, budget), tmp_path / "out")
    solver.repaired.touch()
    result = mfhpc.run(study(solver, method, budget), tmp_path / "out", redo_errors=True)
    assert result.cov <= 0.15
    assert holds(result, TRUTH)
    assert len(set(solver.points)) == result.calls["hf"]


def test_a_redo_that_is_cut_short_goes_on(tmp_path, monkeypatch):
    solver, out = Solver(tmp_path), tmp_path / "out"
    mfhpc.run(study(solver, "mc"), out)
    solver.repaired.touch()
    backend = Unruly(0, pause_after=5)
    assert backend.run(study(solver, "mc"), out, redo_errors=True).status == "paused"
    with monkeypatch.context() as patch:  # as if killed before the journal was folded
        patch.setattr(Tables, "fold", lambda *_, **__: pytest.fail("killed"))
        with pytest.raises(pytest.fail.Exception):
            mfhpc.run(study(solver, "mc"), out)
    assert not mfhpc.open(out).evaluations["hf"]["status"].any()
    assert mfhpc.run(study(solver, "mc"), out) == mfhpc.run(study(solver, "mc"))


@every_method
def test_on_error_may_change_at_any_time(method, tmp_path):
    solver, out = Solver(tmp_path), tmp_path / "out"
    safe = mfhpc.run(study(solver, method, 800, on_error="safe"), out)
    made = len(solver.points)
    assert holds(safe, 0.9 * TRUTH)
    ignored = mfhpc.run(study(solver, method, 800, on_error="ignore"), out)
    assert ignored.probability == pytest.approx(safe.probability / 0.9, rel=0.08)
    assert ignored.probability > safe.probability
    bound = mfhpc.run(study(solver, method, 800), out)
    assert bound.interval[0] < safe.interval[1] < bound.probability
    assert "rests on errors" in " ".join(bound.warnings)
    assert made <= len(set(solver.points)) == len(solver.points) <= made + 1  # what was left over


def test_a_redo_is_not_advised_where_it_would_be_refused(tmp_path):
    low = vectorised(Solver(tmp_path), 0.05, give_up_after=0)
    guided = study_of(vectorised(lambda x: 2 - x[:, 0]), low, "cvis", 100)
    warnings = " ".join(mfhpc.run(guided, tmp_path / "out").warnings)
    assert "runs of lf ended in an error" in warnings
    assert "--redo-errors" not in warnings
    with pytest.raises(mfhpc.StudyError, match=r"reuse = \[\.\.\.\]\.$"):
        mfhpc.run(guided, tmp_path / "out", redo_errors=True)
