import subprocess

import numpy as np
import pytest

import mfhpc
from mfhpc.simulators import SimulationError, Status
from mfhpc.simulators.moose.deck import MooseDeck
from tests.simulators.moose.rod import GRID, NO_CONVERGENCE, ROD, solve
from tests.simulators.trials import listing, needs, needs_moose
from tests.support import cli, write

pytestmark = needs_moose

TRANSIENT = {"Executioner/type": "Transient", "Executioner/end_time": "${fparse 2 / 3}"}
QUIET = {"type": "Console", "output_screen": False}


def terminator(expression, mode):
    keys = {"type": "Terminator", "expression": expression, "fail_mode": mode}
    return {"UserObjects": {"stop": keys}, "Postprocessors/dt/type": "TimestepSize"}


def study(here, parameters, budget=2, **keys):
    model = mfhpc.Model(
        directory=here,
        parameters={"k": "{{k}}", **parameters},
        **{"moose": "rod.i", "output": {"postprocessor": "peak"}, "cost": 1, **keys},
        fails_above=1,
    )
    inputs = {"k": {"distribution": "uniform", "lower": 1, "upper": 2}}
    return mfhpc.Study(inputs, {"hf": model}, "mc", budget)


def test_all_digits_go_in_and_come_out(here):
    echo = {"Postprocessors/echo": {"type": "ConstantPostprocessor", "value": "{{k}}"}}
    mfhpc.run(study(here, echo, output={"postprocessor": "echo"}), here / "out")
    rows = mfhpc.open(here / "out").evaluations["hf"]
    np.testing.assert_array_equal(rows["response"], rows["x"][:, 0])


@needs("mpiexec", "install an MPI, such as PyPI's mpich")
def test_two_ranks(here):
    assert solve(here, ranks=2, keep="all") == pytest.approx([1 / 24], rel=1e-6)
    assert "Num Processors:          2" in (here / "runs/ok/run/stdout.log").read_text()


def test_two_threads(here):
    assert solve(here, threads=2, keep="all") == pytest.approx([1 / 24])
    assert "Num Threads:             2" in (here / "runs/ok/run/stdout.log").read_text()


def test_a_solve_that_does_not_converge_is_recorded_with_its_reason(here):
    iterations = {"Executioner/nl_max_its": "${fparse if(k > 1.5, 0, 9)}"}
    result = mfhpc.run(study(here, iterations, budget=4), here / "out")
    rows = mfhpc.open(here / "out").evaluations["hf"]
    np.testing.assert_array_equal(rows["status"] == Status.CRASHED, rows["x"][:, 0] > 1.5)
    assert 0 < result.errors["hf"] < 4
    assert rows["reason"].attrs["names"] == [
        "MOOSE exited with status 0, but said: Aborting as solve did not converge"
    ]


@pytest.mark.parametrize(
    ("parameters", "told"),
    [
        ({**NO_CONVERGENCE, "Outputs": {"execute_on": "final", "console": False}}, "not converge"),
        (
            {**NO_CONVERGENCE, "Outputs": {"console": False, "quiet": QUIET}},
            "did not converge\nIt finished no solve",
        ),
        (
            {**TRANSIENT, **NO_CONVERGENCE, "Executioner/abort_on_solve_fail": True},
            "status 0, but said: Aborting as",
        ),
        ({**TRANSIENT, **NO_CONVERGENCE}, "MOOSE stopped: Solve failed and timestep already"),
    ],
)
def test_other_ways_not_to_converge(here, parameters, told):
    with pytest.raises(SimulationError, match=told):
        solve(here, parameters)


def test_a_transient_run_that_cuts_its_step_counts(here):
    parameters = {**TRANSIENT, **terminator("dt > 0.4", "SOFT"), "Outputs/execute_on": "final"}
    assert solve(here, parameters, keep="all") == pytest.approx([1 / 24])
    assert "Aborting as solve did not converge" in (here / "runs/ok/run/stdout.log").read_text()


@pytest.mark.parametrize(
    ("key", "value", "goal"),
    [("end_time", 2, "time 2"), ("end_time", "{{k}}", "time 3"), ("num_steps", 4, "step 4")],
)
def test_a_transient_run_must_reach_its_end(here, key, value, goal):
    parameters = {"Executioner": {"type": "Transient", key: value}}
    parameters |= terminator("peak > 0", "HARD")
    with pytest.raises(SimulationError, match=rf"before its final time\n.*time 1,.*not to {goal}"):
        solve(here, parameters)
    assert solve(here, parameters, may_end_early=True) == pytest.approx([1 / 24])


@pytest.mark.parametrize("end", [{"num_steps": 2}, {"steady_state_detection": True}])
def test_a_transient_run_may_end_as_its_executioner_says(here, end):
    parameters = {"Executioner": {"type": "Transient", "end_time": 100, **end}}
    assert solve(here, parameters) == pytest.approx([1 / 24])


def test_any_postprocessor_is_read_whatever_the_deck_prints(here):
    parameters = {
        "Executioner": {"type": "Transient", "num_steps": 5},
        "Kernels/heating/function": "t*(5.5-t)",
        "Postprocessors/peak/outputs": "none",
        "Postprocessors/late": {
            "type": "NodalExtremeValue",
            "variable": "T",
            "execute_on": "final",
        },
        "Outputs": {"time_step_interval": 4, "hide": "late", "append_date": True, "active": ""},
    }
    outputs = {way: {"postprocessor": "PEAK", "reduce": way} for way in ("last", "max", "min")}
    outputs["late"] = {"postprocessor": "late", "fails_above": 1}
    expected = np.array([2.5, 7.5, 2.5, 2.5]) / 24
    assert solve(here, parameters, outputs=outputs) == pytest.approx(expected)
    outputs["late"]["reduce"] = "min"
    with pytest.raises(mfhpc.StudyError, match="needs a value at each step"):
        solve(here, parameters, outputs=outputs)


def test_a_value_that_is_not_finite_is_an_error(here):
    bad = {"Postprocessors/bad": {"type": "ScalePostprocessor", "value": "big"}}
    bad["Postprocessors/bad"]["scaling_factor"] = 1e300
    bad["Postprocessors/big"] = {"type": "ConstantPostprocessor", "value": 1e300}
    with pytest.raises(SimulationError, match="NaN or infinity"):
        solve(here, bad, output={"postprocessor": "bad"})


def test_meshes_and_includes_are_found_and_count_as_files(here, tmp_path):
    mesh = write(tmp_path / "meshes/grid.i", GRID).with_name("rod-8.e")
    command = ["moose-opt", "-i", "grid.i", "--mesh-only", mesh.name]
    subprocess.run(command, cwd=mesh.parent, check=True, capture_output=True)
    write(here / "decks/parts/physics.i", ROD)
    deck = """
        cells = 4
        !include parts/physics.i
        [Mesh/read]
          type = FileMeshGenerator
          file = ../../meshes/rod-${cells}.e
        []
        [Outputs]
          exodus = true
          [table]
            type = CSV
            file_base = 'HERE/table'
          []
        []
        """
    text = write(here / "decks/my main.i", deck.replace("HERE", str(here))).read_text()
    (here / "decks/my main.i").write_text(text, encoding="utf-16", newline="\r\n")
    before = listing(here) | listing(mesh.parent)

    def run():
        return mfhpc.run(study(here, {"cells": 8}, moose="decks/my main.i"), tmp_path / "out")

    assert run().errors["hf"] == 0
    rows = mfhpc.open(tmp_path / "out").evaluations["hf"]
    np.testing.assert_allclose(rows["response"], 1 / (8 * rows["x"][:, 0]))
    assert listing(here) | listing(mesh.parent) == before
    override = {"cells": 8, "Mesh/read/file": "../../meshes/rod-${cells}.e"}
    assert solve(here, override, moose="decks/my main.i") == pytest.approx([1 / 24])
    for file in (mesh, here / "decks/parts/physics.i"):
        file.write_bytes(before[file] + b"#")
        with pytest.raises(mfhpc.StudyError, match=f"{file.name} has changed"):
            run()
        file.write_bytes(before[file])


def test_a_sub_application_runs_from_its_own_folder(here):
    write(here / "sub/inner.i", ROD + "!include grid.i\n[Outputs]\n csv = true\n[]\n")
    write(here / "sub/grid.i", GRID)
    sub = {"MultiApps/inner": {"type": "FullSolveMultiApp", "input_files": "sub/inner.i"}}
    assert solve(here, sub) == pytest.approx([1 / 24])
    assert len(listing(here / "sub")) == 2


def test_a_stale_output_is_never_read(here):
    names = ["mfhpc_final.csv", "mfhpc_steps.csv"]
    for name in names:
        write(here / name, "time,peak\n1,0\n")
    with pytest.raises(SimulationError, match="finished no solve"):
        solve(here, arguments=["--mesh-only"], files=names)


@pytest.mark.parametrize(
    ("parameter", "postprocessor", "told"),
    [
        ("kk", "peak", ["unused parameter 'kk'", "Did you mean 'k'"]),
        ("Mesh/grid/xn", "peak", ["unused parameter 'Mesh/grid/xn'", "type, dim, nx"]),
        ("Mesh/gird/nx", "peak", ["missing required parameter", "Did you mean 'grid'"]),
        ("k", "peek", ["do not exist", "Did you mean 'peak'"]),
    ],
)
def test_check_names_what_exists(here, capsys, parameter, postprocessor, told):
    file = write(
        here / "study.toml",
        f"""
        inputs.k = {{ distribution = "constant", value = 2 }}
        inputs.a = {{ distribution = "normal", mean = 0, std = 1 }}
        budget.total = 100
        method.name = "mc"
        [models.hf]
        moose = "rod.i"
        parameters."{parameter}" = "{{{{k:.0f}}}}"
        output.postprocessor = "{postprocessor}"
        """,
    )
    status, _, err = cli(capsys, "check", file)
    assert status == 2
    assert all(words in err for words in told), err
    assert "Stack frames" not in err
    assert ("Its folder is" in err) == (parameter == "k")  # the others need no trial run


@pytest.mark.parametrize(
    ("keys", "told"),
    [
        ({"moose": "none.i"}, r"moose: .*none\.i cannot be read"),
        ({"executable": "none-opt"}, "executable: 'none-opt' is neither on the PATH"),
        ({"arguments": ["-w"]}, "would hide a mistyped parameter"),
        ({"parameters": {"k": "{{kk}}"}}, "parameters: .*Did you mean 'k'"),
        ({"output": {}}, "output.postprocessor: is missing"),
        ({"output": {"postprocessor": "peak", "column": "T"}}, "column: cannot go with"),
        ({"output": {"vector_postprocessor": "peak"}}, "peak is a single number"),
        ({"output": {"postprocessor": "peak", "app": "sub"}}, "output.app: there is no 'sub'"),
        ({"moose": []}, "moose: .*at least 1"),
    ],
)
def test_bad_keys(here, keys, told):
    with pytest.raises(mfhpc.StudyError, match=told):
        solve(here, **keys)


def test_a_file_that_a_parameter_names_counts(here):
    table = write(here / "tables/heat.csv", "0,2\n1,2\n")
    function = {"type": "PiecewiseLinear", "format": "columns"}
    parameters = {"Functions/f": {**function, "data_file": "{{study_dir}}/tables/heat.csv"}}
    parameters |= {"Kernels/heating/function": "f", "Functions/f/axis": "x"}
    assert table in study(here, parameters).simulators["hf"].files()
    assert solve(here, parameters) == pytest.approx([2 / 24])


def test_which_files_a_deck_needs(tmp_path):
    for name in ("a.csv", "b.csv", "m_1.e", "m_2.e", "old.e", "noted.e", "cp/0001.rd"):
        write(tmp_path / name, "")
    deck = """
        # file = noted.e
        [Functions][f] data_files = 'a.csv '
                                    "b.csv" [][]
        [Mesh] file = m_${fparse 1 + ${n}}.e []
        [Problem] restart_file_base = cp/LATEST []
        [Outputs] file_base = old.e []
        """
    _, others = MooseDeck(write(tmp_path / "deck.i", deck), {}).needs()
    assert {path.name for path in others} == {"a.csv", "b.csv", "m_1.e", "m_2.e", "cp"}


def test_later_input_files_override_earlier_ones(here):
    write(here / "my runs/hot.i", "[Kernels/heating]\n value = 2\n[]\n")
    assert solve(here, moose=["rod.i", "my runs/hot.i"]) == pytest.approx([2 / 24])


def test_a_lone_input_file_is_described_as_it_was_given(here):
    assert study(here, {}).simulators["hf"].describe()["moose"] == "rod.i"


def test_a_numbered_checkpoint(here):
    two_steps = ["Executioner/type=Transient", "Executioner/num_steps=2", "Kernels/heating/value=2"]
    command = ["moose-opt", "-i", "rod.i", *two_steps, "Outputs/checkpoint=true"]
    subprocess.run(command, cwd=here, check=True, capture_output=True)
    parameters = {"Problem/restart_file_base": "rod_out_cp/0002"}
    parameters |= {"Executioner": {"type": "Transient", "num_steps": 1}}
    needed = study(here, parameters).simulators["hf"].files()
    assert not any("0001" in str(path.relative_to(here)) for path in needed)
    peak = {"postprocessor": "peak", "reduce": "max"}  # which is the checkpoint's
    assert solve(here, parameters, output=peak) == pytest.approx([2 / 8])


def test_steps_of_less_than_a_picosecond(here):
    tiny = {"dt": 1e-16, "dtmin": 1e-20, "timestep_tolerance": 1e-25, "num_steps": 4}
    parameters = {"Executioner": {"type": "Transient", **tiny}}
    parameters["Kernels/heating/function"] = "1e16*t*(5-2e16*t)"
    output = {"postprocessor": "peak", "reduce": "max"}
    assert solve(here, parameters, output=output) == pytest.approx([3 / 24])


def test_a_console_that_writes_only_to_a_file(here):
    parameters = {"Executioner": {"type": "Transient", "end_time": "${fparse 99 + 1}"}}
    parameters["Executioner"]["steady_state_detection"] = True
    parameters["Outputs"] = {"console": {**QUIET, "output_file": True}, "active": "console"}
    assert solve(here, parameters) == pytest.approx([1 / 24])


def test_a_deck_keeps_its_code_page_and_finds_its_files(here):
    deck = f"# Länge\n{ROD}!include Maße.i\n".encode("cp1252")
    (here / "rod.i").write_bytes(deck)
    write(here / "Maße.i", GRID)
    assert solve(here, keep="all") == [pytest.approx(1 / 24)]
    assert next(here.glob("runs/ok/*/rod.i")).read_bytes() == deck
