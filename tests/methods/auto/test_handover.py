"""Subset simulation takes over from `auto` where no surrogate can predict hf."""

import zlib

import numpy as np
import pytest
from scipy import special

import mfhpc
from mfhpc.methods.auto.handover import skill
from tests.support import Unruly, study_of, vectorised

DIM = 130


def peak(x):
    return 4.2 - np.abs(x).max(axis=1)


def chance(dim):
    return 1 - (1 - 2 * special.ndtr(-4.2)) ** dim


def by_subset(result):
    return "subset simulation on hf" in result.diagnostics["summary"]


def holds(result, truth):
    return result.cov < 0.3 and abs(result.probability / truth - 1) < 4 * result.cov


@pytest.mark.parametrize(
    ("function", "dim", "verdict"),
    [
        (peak, 300, "subset"),
        (lambda x: x.sum(axis=1), 1000, "subset"),  # more slopes than runs
        (lambda x: np.exp(x.sum(axis=1)), 200, "surrogate"),
        (lambda x: x[:, :4].sum(axis=1), 1000, "surrogate"),
        (lambda x: np.sign(peak(x)), 300, "surrogate"),  # chains have no way down
        (lambda x: peak(x).round(1), 300, "subset"),
        (lambda x: np.column_stack([3 - x[:, 0], peak(x)]), 300, "subset"),
        (lambda x: np.column_stack([3 - x[:, 0], 9 + peak(x)]), 300, "surrogate"),
    ],
)
def test_plain_runs_tell_what_can_be_learnt(function, dim, verdict):
    for seed in range(5):
        u = np.random.default_rng(seed).standard_normal((160, dim))
        margins = function(u).reshape(160, -1)
        assert skill.judge(u, margins, margins * np.nan, 500, last=True) == verdict


def test_good_predictions_are_skill_enough():
    u = np.random.default_rng(0).standard_normal((100, 300))
    g = peak(u)[:, None]
    assert skill.judge(u, g, g + 0.1 * u[:, :1], 500, last=False) == "surrogate"


def test_it_resumes_extends_and_gives_further_answers(tmp_path):
    study = study_of(vectorised(peak), None, "auto", 3000, DIM)
    assert Unruly(0, pause_after=400).run(study, tmp_path).status == "paused"
    result = mfhpc.run(study, tmp_path)
    assert by_subset(result)
    assert holds(result, chance(DIM))
    assert result.curve
    assert result == mfhpc.run(study)
    more = mfhpc.run(study_of(vectorised(peak), None, "auto", 9000, DIM), tmp_path)
    assert more.calls["hf"] > 8900
    assert more.cov < result.cov


def test_in_fewer_inputs_the_rounds_have_their_chance_first():
    mixed = np.linalg.qr(np.random.default_rng(0).standard_normal((24, 24)))[0]
    model = vectorised(lambda x: peak(x @ mixed))
    result = mfhpc.run(study_of(model, None, "auto", {"total": 9000, "n_q": 8000}, 24))
    assert by_subset(result)
    assert holds(result, chance(24))
    assert 7900 < result.calls["hf"] <= 8000


def test_crashes_do_not_draw_the_chains_and_may_be_redone(tmp_path):
    repaired, out = tmp_path / "repaired", tmp_path / "out"

    def crashing(x):
        crashed = [zlib.crc32(row.tobytes()) % 20 == 0 and not repaired.exists() for row in x]
        return np.where(crashed, np.nan, peak(x))

    study = study_of(vectorised(crashing, give_up_after=0), None, "auto", 3000, DIM)
    result = mfhpc.run(study, out)
    assert by_subset(result)
    assert result.diagnostics["readings"]["ignore"] == pytest.approx(chance(DIM), rel=0.7)
    assert "--redo-errors" not in " ".join(result.warnings)
    repaired.touch()
    redone = mfhpc.run(study, out, redo_errors=True)
    assert 0 < redone.errors["hf"] < result.errors["hf"]
    assert redone.interval[0] < chance(DIM) < redone.interval[1]


@pytest.mark.parametrize("method", ["auto", "subset"])
def test_errors_that_the_chains_avoided_may_later_count_as_failures(method, tmp_path):
    def diverging(x):
        return np.where(peak(x) < -0.55, np.nan, peak(x) + 0.5)

    for on_error in ("safe", "fail"):
        model = vectorised(diverging, on_error=on_error, give_up_after=0)
        result = mfhpc.run(study_of(model, None, method, 3000, DIM), tmp_path)
    assert result.interval[1] > 2 * DIM * special.ndtr(-4.7)
    assert "kept away from errors" in " ".join(result.warnings)
