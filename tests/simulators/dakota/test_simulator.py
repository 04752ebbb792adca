import re
import sys

import numpy as np
import pytest

import mfhpc
from mfhpc.simulators import Run, SimulationError
from mfhpc.simulators.dakota import read_results
from tests.simulators.trials import listing, simulate
from tests.support import NORMAL, cli, write

X = {"load": 0.1 + 0.2, "z": [-1, 2]}


@pytest.fixture
def here(tmp_path):
    return tmp_path / "my study"


def drive(here, script, **keys):
    write(here / "driver", f"#!/bin/sh\n{script}\n", executable=True)
    return simulate(here, X, **{"dakota_driver": ["./driver"], **keys})


def parameters(here, **keys):
    fixed = {"variables": {"cells": 64, "mode": "fine"}, "analysis_components": ["a b"]}
    drive(here, 'echo 1 > "$2"', keep="all", **fixed, **keys)
    lines = (here / "runs/ok/run/params.in").read_text().splitlines()
    return [" ".join(line.split()) for line in lines]


def test_the_standard_parameters_file(here):
    lines = parameters(here)
    assert re.fullmatch(r"[1-9]\d* eval_id", lines.pop(-2))
    assert lines == [
        "5 variables",
        "3.0000000000000004e-01 load",
        "-1.0000000000000000e+00 z_1",
        "2.0000000000000000e+00 z_2",
        "64 cells",
        "fine mode",
        "1 functions",
        "1 ASV_1:response_fn_1",
        "3 derivative_variables",
        "1 DVV_1:load",
        "2 DVV_2:z_1",
        "3 DVV_3:z_2",
        "1 analysis_components",
        "a b AC_1:./driver",
        "0 metadata",
    ]


def test_the_aprepro_parameters_file(here):
    lines = parameters(here, format="aprepro", responses=["drift"])
    assert lines[:2] == ["{ DAKOTA_VARS = 5 }", "{ load = 3.0000000000000004e-01 }"]
    assert lines[5:8] == ['{ mode = "fine" }', "{ DAKOTA_FNS = 1 }", "{ ASV_1:drift = 1 }"]


def test_a_driver_finds_what_dakota_would_give_it(here):
    write(here / "helper", "#!/bin/sh\ncat deck.template data/factor\n", executable=True)
    write(here / "deck.template", "7 {load}\n")
    write(here / "data/factor", "8\n")
    script = """
        test "$*" = "-v in.txt out.txt" && test "$DAKOTA_PARAMETERS_FILE" = in.txt || exit 1
        helper | cut -c1 > "$DAKOTA_RESULTS_FILE"
        echo spoilt > deck.template; touch data/new
        """
    write(here / "true", f"#!/bin/sh\n{script}", executable=True)  # not the one on the PATH
    before = listing(here)
    keys = {"parameters_file": "in.txt", "results_file": "out.txt", "responses": ["a", "b"]}
    keys |= {"files": ["deck.template", "data"], "output": {"response": "B"}}
    assert simulate(here, X, dakota_driver="true -v", **keys) == [8]
    assert listing(here) == before


def test_a_campaign_with_a_driver_that_sometimes_fails(here):
    driver = """
        import sys
        a = float(open(sys.argv[1]).readlines()[1].split()[0])
        open(sys.argv[2], "w").write("FAIL" if a < -1 else f"{-a!r} failure_load\\n{a!r} drift")
        """
    write(here / "driver.py", driver)

    def run():
        outputs = {"drift": {"fails_above": 0.5}, "failure_load": {}}
        command = [sys.executable, "-S", "driver.py"]
        model = mfhpc.Model(dakota_driver=command, directory=here, outputs=outputs, cost=1)
        return mfhpc.run(mfhpc.Study({"a": NORMAL}, {"hf": model}, "mc", 16), here / "out")

    result, rows = run(), mfhpc.open(here / "out").evaluations["hf"]
    a = rows["x"].values[:, 0]
    np.testing.assert_array_equal(rows["outputs"][a >= -1], np.transpose([a, -a])[a >= -1])
    assert result.errors["hf"] == (a < -1).sum() > 0
    assert rows["reason"].attrs["names"] == ["the driver reported a failed run"]
    write(here / "driver.py", driver + "pass")
    with pytest.raises(mfhpc.StudyError, match=r"driver\.py has changed"):
        run()


@pytest.mark.parametrize(
    ("script", "told"),
    [
        ('echo 1 > "$2"; exit 255', "status 255"),
        ('echo 1 > "$2"; kill -SEGV $$', "ended by a signal"),
        ('echo 1 > "$2"; exit 139', "status 139"),
        ("no-such-solver", "status 127\nAnd the solver did not write results.out"),
    ],
)
def test_the_exits_that_fail_a_run(here, script, told):
    with pytest.raises(SimulationError, match=told):
        drive(here, script)


def test_check_tells_what_dakota_would_pass_over(here, capsys):
    script = """printf '3 f\\n7 c1\\n' > "results.out.$(echo "$1" | cut -c 11-)"; false"""
    write(here / "templatedir/driver", script, executable=True)  # and it names no interpreter
    study = """
        inputs.a = { distribution = "normal", mean = 0, std = 1 }
        budget.total = 100
        method.name = "mc"
        [models.hf]
        dakota_driver = "driver"
        files = ["templatedir/*"]
        responses = ["mass", "stress"]
        output.response = "stress"
        cost = 1
        """
    status, out, _ = cli(capsys, "check", write(here / "study.toml", study))
    assert status == 0
    for words in ("response = 7 ", "status 1, which is ignored", "file_tag", "labelled 'c1'"):
        assert words in out


def test_other_labels_need_the_order_of_the_responses(here):
    outputs = {"stress": {"fails_above": 1}, "mass": {}}
    with pytest.raises(SimulationError, match=r"no response 'stress'\n.*List in `responses`"):
        drive(here, 'echo 3 f 7 c1 > "$2"', outputs=outputs)


def test_tagged_files(here):
    script = """
        n=$(awk '$2 == "eval_id" {print $1}' "$DAKOTA_PARAMETERS_FILE")
        test "$*" = "--in=params.in.$n params.in.$n results.out.$n" && echo 5 > "results.out.$n"
        """
    assert drive(here, script, file_tag=True, dakota_driver="driver --in={PARAMETERS}") == [5]


@pytest.mark.parametrize("name", ["Results.out", "results.out."])
def test_a_stale_results_file_is_never_read(here, name):
    write(here / name, "0\n")
    with pytest.raises(SimulationError, match=r"did not write results\.out"):
        drive(here, "", files=[name])


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
@pytest.mark.parametrize(
    "text",
    [
        "0.001\n2\n",
        "  1.0D-3   2  ",
        "2 Stress\r\n1e-3 DRIFT\r\n",
        "0.001 drift\n2 stress\n[ 1 2 ]\n[[ 1 2\n 3 4 ]]\n",
        "# by the driver\n9 mass\n0.001 drift\n2 stress\n",
        "0.001 f\n2 f\n",
        "0.001 1st_storey\n2 stress\n",
    ],
)
def test_results(tmp_path, text, encoding):
    (tmp_path / "out").write_text(text, encoding, newline="")
    assert read_results(tmp_path / "out", ["drift", "stress"]) == [0.001, 2]


@pytest.mark.parametrize(
    ("text", "told"),
    [
        (" Failed to mesh", "reported a failed run"),
        ("", "has 0 values, not 2"),
        ("1 2 3", "has 3 values, not 2"),
        ("1 drift\n stress", "not a number"),
        ("1\n0,5\n2", "not a number"),
        ("1 stres\n2 drift", "Did you mean 'stres'"),
        ("1\n2\nFAIL\n", "reported a failed run"),
        ("1\n2.5 E-03", "not a number"),
        ("1 [ 2", "bracket in out is not closed"),
    ],
)
def test_doubtful_results_are_an_error(tmp_path, text, told):
    with pytest.raises(SimulationError, match=told):
        read_results(write(tmp_path / "out", text), ["drift", "stress"])


@pytest.mark.parametrize(
    ("keys", "told"),
    [
        ({"responses": ["a", "b"]}, "output: must say which `response`.*a, b"),
        ({"responses": ["drift"], "output": {"response": "drfit"}}, "Did you mean 'drift'"),
        ({"results_file": "../out"}, "must lie in the run folder"),
        ({"variables": {"load": 1}}, "'load' is also an input"),
    ],
)
def test_bad_keys(here, keys, told):
    with pytest.raises(mfhpc.StudyError, match=told):
        drive(here, "", **keys)


def test_the_last_of_a_repeated_label_is_read_with_a_warning(tmp_path):
    write(tmp_path / "results.out", "1 drift\n3 drift\n")
    model = mfhpc.Model(dakota_driver=["true"], responses=["drift"], directory=tmp_path)
    solver, run = model.simulator({}), Run(np.empty(0), folder=tmp_path)
    assert solver.read(run) == [3]
    assert "several values of 'drift'" in solver.warnings(run)[0]
