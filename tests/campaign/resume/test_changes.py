import shutil
import sys
import time

import numpy as np
import pytest
from scipy import stats

import mfhpc
from mfhpc.study.inputs.joint import Inputs
from tests.support import NORMAL, Campaign, Unruly, answer, cli, study_of, vectorised, write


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
        ("study.toml", "std = 1 }\nb", "std = 2 }\nb", "inputs.a.std was 1 and is now 2"),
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
    cheap = (moved / "cheap.py").read_text().replace("2.4 - ", "  2.4   -")
    (moved / "cheap.py").write_text(f'"""LF."""\n{cheap}\ndef other(): ...  # new', "utf-16")
    log = (moved / "calls.log").read_text()
    assert mfhpc.run(moved / "study.toml", moved / "campaign") == finished[1]
    assert (moved / "calls.log").read_text() == log


def shifted(limit):
    return vectorised(lambda x: limit - x[:, 0])


def test_a_changed_function_is_refused(tmp_path):
    mfhpc.run(study_of(shifted(1)), tmp_path)
    for other in (shifted(2), vectorised(lambda x: 1 - x[:, 1])):
        with pytest.raises(mfhpc.StudyError, match=r"models\.hf\.python: <lambda> has changed"):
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


def test_an_edit_can_be_vouched_for_and_check_says_what_run_would_do(finished, moved, capsys):
    study = moved / "study.toml"
    assert "give the stored result" in cli(capsys, "check", study)[1]
    (moved / "solver").write_text((moved / "solver").read_text() + "# a remark\n")
    study.write_text(study.read_text().replace("total = 70", "total = 90"))
    told = cli(capsys, "check", study)[1]
    assert all(words in told for words in ("refuse", "--accept-changes", 'reuse = ["campaign"]'))
    assert "go on to the new budget" in cli(capsys, "check", study, "--accept-changes")[1]

    result = mfhpc.run(study, moved / "campaign", accept_changes=True)
    assert result.spent > finished[1].spent
    assert any("the file solver has changed" in warning for warning in result.warnings)
    assert mfhpc.run(study, moved / "campaign") == result
    cli(capsys, "report", moved / "campaign")
    assert "--accept-changes" in (moved / "campaign/report.html").read_text()


def test_another_question_cannot_be_vouched_for(moved):
    study = moved / "study.toml"
    study.write_text(study.read_text().replace("cost = 1", "cost = 1\nfails_above = 2"))
    with pytest.raises(mfhpc.StudyError, match="reuse = "):
        mfhpc.run(study, moved / "campaign", accept_changes=True)


@pytest.mark.parametrize(
    "keys",
    [
        {"python": "driver.py:g"},
        {"command": ["{{study_dir}}/run.sh", "{{x[0]}}"]},
        {"command": [sys.executable, "{{study_dir}}/driver.py", "{{x[0]}}"]},
        {"command": ["env", "PYTHONPATH={{study_dir}}", sys.executable, "-B", "-m", "driver"]},
    ],
    ids=["function", "shell", "script", "module"],
)
def test_a_module_that_a_model_imports_is_part_of_it(tmp_path, keys):
    physics = write(tmp_path / "lib/physics.py", "K = 1.0\n")
    script = "import sys\nfrom lib.physics import K\ndef g(x):\n    return K - x[0]\n"
    write(tmp_path / "driver.py", f"{script}if __name__ == '__main__':\n    print(K)\n")
    write(tmp_path / "run.sh", f'#!/bin/sh\n{sys.executable} -B "$(dirname $0)/driver.py"\n', True)

    def run(out="out"):
        model = mfhpc.Model(directory=tmp_path, cost=1, **keys)
        mfhpc.run(study_of(model, budget=1), tmp_path / out)
        return float(mfhpc.open(tmp_path / out).evaluations["hf"]["response"][0])

    before = run()
    physics.write_text("K = 1.0  # stiffness\n")
    run()
    physics.write_text("K = 2.00\n")  # Python's own cache goes by a file's size and second
    with pytest.raises(mfhpc.StudyError, match=r"physics\.py has changed"):
        run()
    assert run("new") == pytest.approx(before + 1)


def test_the_data_of_a_histogram_is_part_of_the_study(tmp_path):
    def study(counts):
        distribution = stats.rv_histogram((np.array(counts), np.arange(4.0)))
        return mfhpc.Study({"x": distribution}, {"hf": shifted(2)}, "mc", 10)

    for _ in range(2):
        mfhpc.run(study([1, 2, 3]), tmp_path)
    with pytest.raises(mfhpc.StudyError, match=r"inputs\.x: the data"):
        mfhpc.run(study([1, 2, 4]), tmp_path)


def test_two_distributions_of_one_class_are_not_merged():
    class shifted_gen(stats.rv_continuous):
        def _cdf(self, x):
            return stats.norm.cdf(x - self.b_shift)

        def _ppf(self, p):
            return stats.norm.ppf(p) + self.b_shift

    distributions = [shifted_gen(name="norm")() for _ in range(2)]
    distributions[0].dist.b_shift, distributions[1].dist.b_shift = 0, 5
    inputs = Inputs({"a": distributions[0], "b": distributions[1], "c": NORMAL})
    np.testing.assert_allclose(inputs.to_physical(np.zeros((1, 3))), [[0, 5, 0]], atol=1e-9)


def test_state_that_the_code_does_not_show_is_no_change(tmp_path):
    settings, history = {"limit": 1.0}, []

    def record(log, x):
        log.append(len(x))

    def logged(x):
        record(history, x)
        return settings["limit"] - x[:, 0]

    for budget in (10, 20, 30):
        mfhpc.run(study_of(vectorised(logged), budget=budget), tmp_path)
    assert sum(history) == 30
    settings["limit"] = 2.0
    with pytest.raises(mfhpc.StudyError, match=r"in its use of .*`settings`"):
        mfhpc.run(study_of(vectorised(logged), budget=40), tmp_path)


def test_runs_that_measured_a_cost_serve_a_raised_budget(tmp_path):
    points = []

    def slow(x):
        points.append(x.tobytes())
        time.sleep(0.005)
        return 1 - x[0]

    with pytest.raises(mfhpc.StudyError, match="too small"):
        mfhpc.run(study_of(mfhpc.Model(slow), budget=0.001), tmp_path)
    result = mfhpc.run(study_of(mfhpc.Model(slow), budget=0.3), tmp_path)
    assert len(points) == len(set(points)) == result.calls["hf"]


def test_annotations_and_an_unused_class_are_no_change(tmp_path):
    file = write(tmp_path / "model.py", "def g(x):\n    return 1 - x[0]\n")

    def run():
        model = mfhpc.Model("model.py:g", directory=tmp_path, cost=1)
        return mfhpc.run(study_of(model, budget=5), tmp_path / "out")

    before = run()
    file.write_text("class Plot: ...\ndef g(x: list) -> float:\n    return 1 - x[0]\n")
    assert run() == before


def test_a_new_file_in_a_models_folder_is_named(tmp_path):
    write(tmp_path / "case/dead.load", "1")
    model = vectorised(lambda x: 1 - x[:, 0], directory=tmp_path, files=["case"])
    mfhpc.run(study_of(model, budget=20), tmp_path / "out")
    write(tmp_path / "case/snow.load", "2")
    for budget in (20, 30):
        result = mfhpc.run(study_of(model, budget=budget), tmp_path / "out")
        assert sum("gained the file case/snow.load" in told for told in result.warnings) == 1
