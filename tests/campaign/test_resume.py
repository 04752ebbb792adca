import shutil

import numpy as np
import pytest

import mfhpc
from mfhpc.study.inputs import Inputs
from tests.support import Campaign, Unruly, answer, study_of, vectorised


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    campaign = Campaign(tmp_path_factory.mktemp("finished"), seconds=0, budget=70)
    return campaign.folder, mfhpc.run(campaign.study, campaign.out)


@pytest.fixture
def moved(finished, tmp_path):
    return shutil.copytree(finished[0], tmp_path / "moved")


@pytest.mark.parametrize(
    ("file", "old", "new", "told"),
    [
        ("study.toml", "seed = 3", "seed = 4", "seed was 3 and is now 4"),
        ("study.toml", "std = 1 }\nb", "std = 2 }\nb", "inputs.a.scale was 1.0 and is now 2.0"),
        ("study.toml", "cost = 0.01", "cost = 0.005", "models.lf.cost was 0.01"),
        ("study.toml", "cost = 1", "cost = 1\nfails_above = 2", "models.hf.fails_above was added"),
        ("study.toml", '"cvis"', '"mc"', "method.name was 'cvis' and is now 'mc'"),
        ("study.toml", '"cvis"', '"cvis"\nthin = 2', "method.thin was added"),
        ("study.toml", "total = 70", "total = 69", "can only be raised"),
        ("cheap.py", "2.4", "2.5", "models.lf: the file cheap.py has changed"),
        ("solver", "2.6", "2.7", "models.hf: the file solver has changed"),
    ],
)
def test_a_changed_study_is_refused_with_what_changed(finished, moved, file, old, new, told):
    original = (moved / file).read_text()
    (moved / file).write_text(original.replace(old, new))
    with pytest.raises(mfhpc.StudyError, match=told):
        mfhpc.run(moved / "study.toml", moved / "campaign")
    assert mfhpc.open(moved / "campaign").result == finished[1]


def test_what_does_not_decide_the_answer_may_change(finished, moved):
    text = (moved / "study.toml").read_text().replace("cost = 1", 'COST = 1.0\ntimeout = "1h"')
    (moved / "study.toml").write_text("# a note\n" + text, newline="\r\n")
    (moved / "cheap.py").write_text((moved / "cheap.py").read_text(), encoding="utf-16")
    log = (moved / "calls.log").read_text()
    assert mfhpc.run(moved / "study.toml", moved / "campaign") == finished[1]
    assert (moved / "calls.log").read_text() == log


def shifted(limit):
    return vectorised(lambda x: limit - x[:, 0])


def test_a_changed_function_is_refused(tmp_path):
    mfhpc.run(study_of(shifted(1)), tmp_path)
    for other in (shifted(2), vectorised(lambda x: 1 - x[:, 1])):
        with pytest.raises(mfhpc.StudyError, match=r"models\.hf\.python was"):
            mfhpc.run(study_of(other), tmp_path)


def test_an_extended_monte_carlo_equals_a_longer_one(tmp_path):
    mfhpc.run(study_of(shifted(1), budget=333), tmp_path)
    longer = study_of(shifted(1), budget=1000)
    assert mfhpc.run(longer, tmp_path) == mfhpc.run(longer)


def test_it_does_not_matter_when_the_budget_is_raised(tmp_path):
    def study(budget):
        return study_of(shifted(2), vectorised(lambda x: 1.8 - x[:, 0], 0.05), "cvis", budget)

    Unruly(0, pause_after=20).run(study(200), tmp_path / "early")
    mfhpc.run(study(200), tmp_path / "late")
    early, late = (mfhpc.run(study(400), tmp_path / name) for name in ("early", "late"))
    assert answer(early) == answer(late)


def test_round_off_on_another_machine_repeats_no_run(tmp_path, monkeypatch):
    study = study_of(shifted(2), method="subset", budget=2000)
    first, second = Unruly(0, pause_after=900), Unruly(1)
    first.run(study, tmp_path)
    exact, root = Inputs.to_physical, np.sqrt
    monkeypatch.setattr(Inputs, "to_physical", lambda self, u: np.nextafter(exact(self, u), 9))
    monkeypatch.setattr(np, "sqrt", lambda value: np.nextafter(root(value), 0))
    assert second.run(study, tmp_path).calls["hf"] == (first.ran + second.ran).total()


def test_a_folder_with_other_peoples_files_is_left_alone(tmp_path):
    (tmp_path / "runs").mkdir()
    with pytest.raises(mfhpc.StudyError, match="holds 'runs' but no campaign"):
        mfhpc.run(study_of(shifted(1)), tmp_path)
