"""Whole case folders, the reading of outputs, and what the logs say."""

import pytest

import mfhpc
from mfhpc.simulators import SimulationError
from mfhpc.study.description import describe
from tests.simulators.trials import listing, simulate
from tests.support import NORMAL, cli, write


def shell(directory, script, **keys):
    return simulate(directory, {"a": 2}, command=["sh", "-c", script], **keys)[0]


@pytest.mark.parametrize(
    "keys",
    [
        {"templates": ["case"]},
        {"templates": ["case/0/load"], "files": ["case"]},
        {"templates": ["case/0/*"], "files": ["*"]},
    ],
)
def test_a_case_runs_in_its_copy(tmp_path, keys):
    write(tmp_path / "case/0/load", "{{a}}\n")
    write(tmp_path / "mesh/factor", "10\n" * 400_000)
    (tmp_path / "case/mesh").symlink_to(tmp_path / "mesh")
    (tmp_path / "case/loop").symlink_to(tmp_path / "case")
    (tmp_path / "case/empty").mkdir()
    script = "cd ${0%/*}; cat 0/load >> mesh/factor; tail -2 mesh/factor > empty/out"
    write(tmp_path / "case/Allrun", f"#!/bin/sh\n{script}\n", executable=True)
    before, output = listing(tmp_path), {"file": "case/*/out", "column": 1, "reduce": "mean"}
    assert simulate(tmp_path, {"a": 2}, command=["case/Allrun"], output=output, **keys) == [6]
    assert listing(tmp_path) == before


def test_a_template_within_a_folder_from_outside_the_study(tmp_path):
    write(tmp_path / "case/0/U", "{{a}}\n")
    (tmp_path / "study").mkdir()
    keys = {"files": ["../case"], "templates": ["../case/0/U"]}
    assert shell(tmp_path / "study", "cmp U case/0/U && cat U", **keys) == 2


@pytest.mark.parametrize("key", ["files", "templates"])
def test_old_results_and_logs_do_not_pass_for_new_ones(tmp_path, key):
    write(tmp_path / "case/post/0/Drift.out", "7\n")
    write(tmp_path / "case/log.solver", "End\n")
    for file in ("case/post/0/drift.out", "case/post/*/Drift.out", "**/Drift.out"):
        with pytest.raises(SimulationError, match="did not write"):
            shell(tmp_path, "true", output={"file": file}, **{key: ["case"]})
    assert shell(tmp_path, "test ! -e case/log.solver && echo 1", **{key: ["case"]}) == 1


def test_a_command_may_fetch_its_files_itself(tmp_path):
    write(tmp_path / "mesh", "5\n")
    assert shell(tmp_path, "ln -s {{study_dir}}/mesh . && cat mesh", files=["mesh"]) == 5


@pytest.mark.parametrize(
    "script",
    [
        'ln -s "$(dirname "$0")/data" .',
        'mkdir data; cp "${0%/*}"/data/k data',
        'mkdir -p data; cat "$(dirname "$0")/data/k" >> data/k',
        "cd data; cp k j; cd ..",  # it does not go to the study, and so needs the copy
    ],
)
def test_a_script_may_fetch_its_files_itself(tmp_path, script):
    write(tmp_path / "data/k", "5\n")
    write(tmp_path / "other", "2\n")
    total = "cat data/k other | awk '{s += $1} END {print s}'"
    write(tmp_path / "total", total)
    write(tmp_path / "go", f"#!/bin/sh\nset -e\n{script}\nsh total\n", executable=True)
    keys = {"command": ["./go"], "files": ["data/k", "other"], "templates": ["total"]}
    assert simulate(tmp_path, {"a": 2}, **keys) == [7]


def test_an_error_tells_of_a_file_that_was_left_out(tmp_path):
    write(tmp_path / "mesh", "5\n")
    with pytest.raises(SimulationError, match="mesh is not put into the run folder"):
        shell(tmp_path, "mkdir out; ls {{study_dir}}; cat mesh", files=["mesh"])


def test_a_campaign_is_no_part_of_the_case_beside_it(tmp_path):
    write(tmp_path / "load", "{{a}}\n")

    def study():
        model = mfhpc.Model(
            command=["cat", "load"], directory=tmp_path, templates=["."], files=["*"]
        )
        return mfhpc.Study({"a": NORMAL}, {"hf": model}, "mc", 10)

    write(tmp_path / "campaign/results.zarr/zarr.json", "{}")
    assert list(describe(study())["models"]["hf"]["files"]) == ["load"]


@pytest.mark.parametrize(
    ("reduce", "value"), [("last", 2), ("max", 4), ("min", -9), ("max_abs", 9), ("mean", -1)]
)
def test_reductions(tmp_path, reduce, value):
    script = "printf 't,u\\n1,4\\n2,-9\\n3,2\\n'; echo '{\"u\": [4, -9, 2]}' > out.json"
    outputs = {
        "name": {"column": "u", "fails_above": 1},
        "number": {"column": 2},
        "pattern": {"pattern": r"\d,(\S+)"},
        "key": {"file": "out.json", "key": "u.-1" if reduce == "last" else "u"},
    }
    outputs = {name: {**output, "reduce": reduce} for name, output in outputs.items()}
    assert (
        simulate(tmp_path, {"a": 1}, command=["sh", "-c", script], outputs=outputs) == [value] * 4
    )


def test_the_default_reduction_is_no_change_to_a_stored_campaign(tmp_path):
    def stored(**output):
        model = mfhpc.Model(command=["true"], directory=tmp_path, output={"column": 1, **output})
        study = mfhpc.Study({"a": NORMAL}, {"hf": model}, "mc", 10)
        return describe(study)["models"]["hf"]["outputs"]["response"].get("reduce")

    assert (stored(), stored(reduce="last"), stored(reduce="max")) == (None, None, "max")


def test_a_peak_does_not_pass_over_nan(tmp_path):
    with pytest.raises(SimulationError, match="NaN"):
        shell(tmp_path, "printf '1\\nnan\\n2\\n'", output={"column": 1, "reduce": "max"})


def test_a_wildcard_must_find_one_output_file(tmp_path):
    with pytest.raises(SimulationError, match="several files match"):
        shell(tmp_path, "echo 1 > a.out; echo 2 > b.out", output={"file": "*.out"})


@pytest.mark.parametrize("to", ["", ">&2", "> log.simpleFoam", "> JOB.F06"])
def test_success_and_failure(tmp_path, to):
    keys = {"success": "^End$", "failure": ["FATAL", "diverged"]}
    assert shell(tmp_path, f"echo End {to}; echo 1", **keys) == 1
    with pytest.raises(SimulationError, match="nothing in the log matches `success`"):
        shell(tmp_path, f"echo Ending {to}; echo 1", **keys)
    with pytest.raises(SimulationError, match="says: it diverged at 3"):
        shell(tmp_path, f"printf 'it diverged at 3\\nEnd\\n' {to}; echo 1", **keys)


@pytest.mark.parametrize(
    ("keys", "told"),
    [
        ({"output": {"column": 0}}, "counts from 1"),
        ({"output": {"column": 1.5}}, "counts from 1"),
        ({"output": {"reduce": "max"}}, "output.reduce: needs `column`"),
        ({"failure": "("}, "failure: is no regular expression"),
        ({"success": ""}, "success: must be a regular expression"),
    ],
)
def test_bad_keys(tmp_path, keys, told):
    with pytest.raises(mfhpc.StudyError, match=told):
        shell(tmp_path, "true", **keys)


def test_check_warns_of_a_template_that_is_only_copied(tmp_path, capsys):
    cli(capsys, "init", "command", tmp_path)
    study = tmp_path / "study.toml"
    write(tmp_path / "more.txt", "{{force}}\n")
    study.write_text(study.read_text().replace("cost = 1", 'cost = 1\nfiles = ["*"]'))
    status, out, _ = cli(capsys, "check", study)
    assert (status, out.count("Warning")) == (0, 1)
    assert "more.txt has placeholders, but is only copied" in out
