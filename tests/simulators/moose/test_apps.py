import numpy as np
import pytest

import mfhpc
from mfhpc.simulators import SimulationError
from tests.simulators.moose.rod import GRID, LINE, ROD, solve, solve_for, warnings
from tests.simulators.trials import needs, needs_moose
from tests.support import write

pytestmark = needs_moose

SUB = {"type": "FullSolveMultiApp", "input_files": "sub.i", "execute_on": "final"}
TWO = {**SUB, "positions": [0] * 6}
STUCK = {"sub:Executioner/nl_max_its": 0}
BACK = {
    "Postprocessors/got/type": "Receiver",
    "Transfers/back": {
        "type": "MultiAppPostprocessorTransfer",
        "from_multi_app": "sub",
        "from_postprocessor": "peak",
        "to_postprocessor": "got",
        "reduction_type": "maximum",
    },
}
TWO_STEPS = {"Executioner": {"type": "Transient", "num_steps": 2}}


@pytest.fixture(autouse=True)
def decks(here):
    write(here / "sub.i", ROD + GRID)
    inner = "[MultiApps/inner]\n type = FullSolveMultiApp\n input_files = ../sub.i\n"
    write(here / "parts/middle.i", f"{ROD}{GRID}{inner} execute_on = final\n[]\n")


@pytest.mark.parametrize(
    ("parameters", "name"),
    [
        ({"MultiApps/sub": {**SUB, "cli_args": "Outputs/console=false"}, **STUCK}, "sub0"),
        ({"MultiApps/sub": {**SUB, "ignore_solve_not_converge": True}, **STUCK, **BACK}, "sub0"),
        (
            {
                "MultiApps/sub": {**SUB, "input_files": "parts/middle.i"},
                "sub:inner:Executioner/nl_max_its": 0,
            },
            "sub0_inner0",
        ),
    ],
)
def test_a_failed_sub_application_fails_the_run(here, parameters, name):
    with pytest.raises(SimulationError, match=f"sub-application {name} said: Aborting"):
        solve(here, parameters)


@needs("mpiexec", "install an MPI, such as PyPI's mpich")
def test_it_does_on_any_rank(here):
    with pytest.raises(SimulationError, match="sub-application sub1"):
        solve(here, {"MultiApps/sub": TWO, "sub1:Executioner/nl_max_its": 0}, ranks=2)


def test_a_failure_that_is_allowed_and_that_nothing_reads(here):
    parameters = {"MultiApps/sub": {**SUB, "ignore_solve_not_converge": True}, **STUCK}
    assert solve(here, parameters) == pytest.approx([1 / 24])
    assert not warnings(here, parameters, {"postprocessor": "peak"})
    assert "goes on when sub" in warnings(here, parameters | BACK, {"postprocessor": "got"})


def test_outputs_of_instances_and_of_nested_applications(here):
    parameters = {"MultiApps/sub": {**SUB, "input_files": "sub.i parts/middle.i"}, **BACK}
    parameters |= {"MultiApps/sub/positions": [0] * 6, "sub0:k": 2, "sub1:k": 4, "sub1:inner:k": 5}
    parameters |= {"sub0:VectorPostprocessors/line": LINE}
    outputs = [{"postprocessor": "Peak", "app": app} for app in ("sub0", "sub1", "sub1:inner")]
    outputs += [{"vector_postprocessor": "line", "column": "T", "reduce": "max", "app": "sub0"}]
    values = solve_for(here, parameters, [*outputs, {"postprocessor": "got"}])
    assert values == pytest.approx(1 / (8 * np.array([2, 4, 5, 2, 2])))


def test_which_instance_is_meant_must_be_said(here):
    with pytest.raises(SimulationError, match=r"several instances\n.*from: sub0, sub1\."):
        solve_for(here, {"MultiApps/sub": TWO}, [{"postprocessor": "peak", "app": "sub"}])


def test_a_sub_application_with_steps_of_its_own(here):
    cycling = {
        **SUB,
        "type": "TransientMultiApp",
        "execute_on": "timestep_end",
        "sub_cycling": True,
    }
    late = {"type": "NodalExtremeValue", "variable": "T", "execute_on": "final"}
    parameters = {"MultiApps/sub": cycling, **TWO_STEPS, "sub:Postprocessors/late": late}
    parameters |= {"sub:Executioner": {"type": "Transient", "dt": 0.5}}
    parameters |= {"sub:Kernels/heating/function": "3-abs(t-0.5)", "sub:Outputs/file_base": "own"}
    outputs = [{"postprocessor": "peak", "reduce": "max"}, {"postprocessor": "late"}]
    values = solve_for(here, parameters, [{**output, "app": "sub"} for output in outputs])
    assert values == pytest.approx([3 / 8, 1.5 / 8])


def test_a_peak_over_many_full_solves_is_refused(here):
    parameters = {"MultiApps/sub": {**SUB, "execute_on": "timestep_end"}, **TWO_STEPS}
    with pytest.raises(mfhpc.StudyError, match="only the last of the many solves of sub"):
        solve(here, parameters, output={"postprocessor": "peak", "app": "sub", "reduce": "max"})


def test_an_error_in_a_sub_application_is_told(here):
    with pytest.raises(
        SimulationError, match=r"(?s)stopped: Output.*mean 'peak'.*application sub0"
    ):
        solve(here, {"MultiApps/sub": SUB}, output={"postprocessor": "peek", "app": "sub"})


def test_a_sub_application_that_is_read_must_reach_its_end(here):
    stop = {"type": "Terminator", "expression": "peak > 0"}
    parameters = {"MultiApps/sub": SUB, "sub:UserObjects/stop": stop}
    parameters["sub:Executioner"] = TWO_STEPS["Executioner"]
    with pytest.raises(SimulationError, match=r"sub-application got to time 1.*not to step 2"):
        solve(here, parameters, output={"postprocessor": "peak", "app": "sub"})
