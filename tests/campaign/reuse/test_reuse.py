import shutil

import numpy as np
import pytest
from scipy import special

import mfhpc
from mfhpc.campaign.check import describe_campaign
from mfhpc.campaign.requests import Requests
from tests.support import NORMAL, Unruly, answer, cli, vectorised


def stress(x):
    return 100 + 10 * x[:, 0] + 5 * x[:, 1]


def truth(limit, std=1.0):
    return special.ndtr(-(limit - 100) / np.hypot(10 * std, 5))


def study(reuse=(), limit=135, hf=stress, budget=20, method="auto", inputs=None, **models):
    inputs = inputs or {"load": NORMAL, "wear": NORMAL}
    models = {"hf": vectorised(hf, fails_above=limit), **models}
    return mfhpc.Study(inputs, models, method, budget, seed=2, reuse=reuse)


def assert_close(result, p):
    assert result.probability == pytest.approx(p, rel=4 * result.cov)
    assert result.cov < 0.06


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture(scope="module")
def first(tmp_path_factory):
    folder = tmp_path_factory.mktemp("first")
    low = vectorised(lambda x: stress(x) - 3, 0.1, fails_above=120)
    mfhpc.run(study(limit=120, budget=100, method="mfmc", lf=low), folder)
    return folder


def table(tmp_path, scale=1.0, header="load,wear,response", row="{},{},{}"):
    x = np.random.default_rng(0).standard_normal((40, 2))
    rows = (row.format(*point, g) for point, g in zip(x, scale * stress(x), strict=True))
    (tmp_path / "doe.csv").write_text("\n".join([header, *rows]))
    return [tmp_path / "doe.csv"]


@pytest.mark.parametrize("method", ["auto", "kde-ais"])
def test_another_limit_and_distribution_start_from_a_campaigns_runs(
    first, method, tmp_path, capsys
):
    before, source = contents(first), shutil.copytree(first, tmp_path / "source")
    new = study([source], method=method, inputs={"load": {**NORMAL, "std": 1.2}, "wear": NORMAL})
    result = mfhpc.run(new, tmp_path / "new")
    assert_close(result, truth(135, 1.2))
    assert result.reused == {"hf": mfhpc.open(first).result.calls["hf"]}
    assert result.calls == {"hf": 20}
    assert [*contents(source).values()] == [
        before[first / p.relative_to(source)] for p in contents(source)
    ]

    assert Unruly(0, pause_after=8).run(new, tmp_path / "paused").status == "paused"
    shutil.rmtree(source)
    assert answer(mfhpc.run(new, tmp_path / "paused")) == answer(result)
    assert cli(capsys, "report", tmp_path / "new")[0] == 0
    assert "Reused" in cli(capsys, "status", tmp_path / "new")[1]


def test_a_source_with_the_same_seed_has_none_of_its_points_run_again(tmp_path):
    mfhpc.run(study(), tmp_path / "first")
    mfhpc.run(study([tmp_path / "first"], limit=130), tmp_path / "second")
    x = mfhpc.open(tmp_path / "second").evaluations["hf"]["x"].values
    assert len(np.unique(x, axis=0)) == len(x) == 40


def test_an_export_is_such_a_file_and_a_point_counts_once(first, tmp_path, capsys):
    cli(capsys, "export", first, tmp_path / "runs.csv")
    low = vectorised(lambda x: stress(x) - 3, 0.1, fails_above=130)
    for sources in ([tmp_path / "runs.csv"], [first, tmp_path / "runs.csv"]):
        result = mfhpc.run(study(sources, lf=low))
        assert result.reused == mfhpc.open(first).result.calls
        assert result.spent <= 20


def test_a_model_is_known_by_what_it_computes(first):
    finer = study([first], hf=lambda x: stress(x) + 1, coarse=vectorised(stress, 0.1))
    assert mfhpc.run(finer).reused == {"hf": 0, "coarse": mfhpc.open(first).result.calls["hf"]}


def test_rows_that_the_distributions_cannot_give_are_counted(tmp_path):
    result = mfhpc.run(
        study(table(tmp_path), inputs={"load": {**NORMAL, "lower": 0}, "wear": NORMAL})
    )
    kept = np.count_nonzero(np.random.default_rng(0).standard_normal((40, 2))[:, 0] > 0)
    assert result.reused == {"hf": kept}
    assert (
        f"{40 - kept} have a value of load that its distribution cannot give" in result.warnings[-1]
    )
    assert_close(result, 2 * truth(135))


def test_wrong_units_are_caught_and_a_corrected_file_is_taken(tmp_path):
    with pytest.raises(mfhpc.StudyError, match=r"doe\.csv do not agree.*units"):
        mfhpc.run(study(table(tmp_path, scale=1e6)), tmp_path / "out")
    assert_close(mfhpc.run(study(table(tmp_path)), tmp_path / "out"), truth(135))


def test_a_changed_model_is_checked(first, tmp_path):
    assert mfhpc.run(study([first], hf=lambda x: 1 * stress(x))).reused["hf"]
    changed = study([first], hf=lambda x: stress(x) + 2, budget=40)
    with pytest.raises(mfhpc.StudyError, match="do not agree"):
        mfhpc.run(changed, tmp_path)
    result = mfhpc.run(changed, tmp_path, accept_changes=True)
    assert any("--accept-changes" in warning for warning in result.warnings)
    assert_close(result, truth(133))


def test_a_method_that_cannot_use_earlier_runs_says_so(first):
    with pytest.raises(mfhpc.StudyError, match="subset cannot use earlier runs"):
        study([first], method="subset")


def test_a_source_that_is_missing_or_lacks_a_column_leaves_no_campaign(tmp_path):
    for sources, words in (
        (["nowhere"], "does not exist"),
        (table(tmp_path, header="load,ware,response"), "no column named wear. Did you mean 'ware'"),
    ):
        with pytest.raises(mfhpc.StudyError, match=words):
            mfhpc.run(study(sources), tmp_path / "out")
        assert not (tmp_path / "out/results.zarr").exists()


def test_runs_that_failed_their_check_are_not_trusted_at_second_hand(tmp_path):
    with pytest.raises(mfhpc.StudyError, match="do not agree"):
        mfhpc.run(study(table(tmp_path, scale=1e3)), tmp_path / "refused")
    with pytest.raises(mfhpc.StudyError, match=r"do not agree.*it took them from .*doe\.csv"):
        mfhpc.run(study([tmp_path / "refused"]))


def test_a_files_rounding_passes_at_second_hand(tmp_path):
    first = mfhpc.run(study(table(tmp_path, row="{:.3f},{:.3f},{:.1f}"), budget=8), tmp_path / "a")
    edited = study([tmp_path / "a"], hf=lambda x: 1 * stress(x), budget=10)
    assert mfhpc.run(edited).reused["hf"] >= 40 + first.calls["hf"] - 2


def test_every_row_of_a_file_is_used_or_counted(tmp_path):
    rows = ["hf,Converged"] * 3 + ["hf,diverged"] * 2 + ["fine,ok"] * 4
    lines = [f"{i / 9},0,{100 + i},{row}" for i, row in enumerate(rows)]
    (tmp_path / "doe.csv").write_text("\n".join(["load,wear,response,model,status", *lines]))
    told = " ".join(describe_campaign(study([tmp_path / "doe.csv"]), tmp_path / "out", Requests()))
    for words in ("reuse 3 runs", "6 of 9", "4 are of 'fine'", "2 have the status 'diverged'"):
        assert words in told


def test_a_file_that_is_edited_after_its_runs_were_copied_is_named(tmp_path):
    (file,), out = table(tmp_path), tmp_path / "out"
    before = mfhpc.run(study([file], budget=8), out)
    table(tmp_path, scale=1.01)
    respelled = study([out / ".." / file.name], budget=8)
    assert "doe.csv has changed since" in mfhpc.run(respelled, out).warnings[-1]
    table(tmp_path)
    assert mfhpc.run(respelled, out) == before
