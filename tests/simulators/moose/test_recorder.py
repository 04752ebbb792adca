import numpy as np
import pytest

import mfhpc
from mfhpc.simulators import SimulationError
from tests.simulators.moose.rod import GRID, LINE, ROD, solve, solve_for, warnings
from tests.simulators.trials import needs, needs_moose
from tests.support import write

pytestmark = needs_moose

# -k T'' = T / e on eight cells, whose greatest e is known.
EIGENVALUE = (2 + np.cos(np.pi / 8)) / (3 * 6 * 8**2 * (1 - np.cos(np.pi / 8)))
POWER = {
    "Kernels": {"inactive": "heating", "source": {"type": "MassEigenKernel", "variable": "T"}},
    "Postprocessors/e": {
        "type": "ElementIntegralVariablePostprocessor",
        "variable": "T",
        "execute_on": "linear",
    },
    "Executioner": {"type": "InversePowerMethod", "bx_norm": "e", "solve_type": "PJFNK"},
    "Executioner/nl_abs_tol": 1e-7,
}


def along(reduce, column="T"):
    return {"vector_postprocessor": "line", "column": column, "reduce": reduce}


def test_a_vector_is_read_at_the_end_of_the_run(here):
    parameters = {"VectorPostprocessors/line": {**LINE, "outputs": "none"}}
    parameters |= {"Executioner": {"type": "Transient", "num_steps": 2}}
    parameters |= {"Kernels/heating/function": "3-t"}
    values = solve_for(here, parameters, [along("max"), along("min", "X"), along("last", "x")])
    assert values == pytest.approx([1 / 24, 0.25, 1])


@needs("mpiexec", "install an MPI, such as PyPI's mpich")
def test_a_vector_that_is_spread_over_ranks(here):
    nodes = {"type": "NodalValueSampler", "variable": "T", "sort_by": "x"}
    parameters = {"VectorPostprocessors/line": {**nodes, "parallel_type": "distributed"}}
    assert solve_for(here, parameters, [along("min", "x"), along("max", "x")], ranks=2) == [0, 1]


def test_a_vector_needs_its_own_keys(here):
    parameters = {"VectorPostprocessors/line": LINE}
    with pytest.raises(mfhpc.StudyError, match='Write `vector_postprocessor = "line"`'):
        solve(here, parameters, output={"postprocessor": "line"})
    with pytest.raises(SimulationError, match=r"needs a `column`.*\nChoose from: T, id, x"):
        solve(here, parameters, output={"vector_postprocessor": "line"})


@pytest.mark.parametrize(
    ("executioner", "cut_short"),
    [
        ({"Chebyshev_acceleration_on": False}, {"max_power_iterations": 2}),
        ({"type": "NonlinearEigen", "free_power_iterations": 2}, {"nl_max_its": 0}),
    ],
)
def test_power_methods(here, executioner, cut_short):
    parameters = POWER | {f"Executioner/{key}": value for key, value in executioner.items()}
    values = solve_for(here, parameters, [{"postprocessor": "e"}])
    assert values == pytest.approx([EIGENVALUE], rel=1e-4)
    parameters |= {f"Executioner/{key}": value for key, value in cut_short.items()}
    with pytest.raises(SimulationError, match="did not converge on an eigenvalue"):
        solve_for(here, parameters, [{"postprocessor": "e"}])


def test_the_eigenvalue_executioner(here):
    mass = {"type": "CoefReaction", "variable": "T", "coefficient": -1}
    parameters = {
        "Kernels": {"inactive": "heating", "mass": {**mass, "extra_vector_tags": "eigen"}},
        "BCs/eigen": {"type": "EigenDirichletBC", "variable": "T", "boundary": "left right"},
        "VectorPostprocessors/line/type": "Eigenvalues",
        "Executioner/type": "Eigenvalue",
    }
    values = solve_for(here, parameters, [along("min", "eigen_values_real")])
    assert values == pytest.approx([1 / EIGENVALUE], rel=1e-4)


def test_a_postprocessor_that_never_runs_is_refused(here):
    never = {"Postprocessors/peak/execute_on": "none"}
    with pytest.raises(mfhpc.StudyError, match="never computes it"):
        warnings(here, never, {"postprocessor": "peak"})
    given = never | {"Postprocessors/peak/type": "Receiver"}
    assert not warnings(here, given, {"postprocessor": "peak"})


@pytest.mark.parametrize(("name", "when"), [("peak", "timestep_begin"), ("twice", "none")])
def test_a_value_from_before_the_solve_is_warned_of(here, name, when):
    twice = "[Postprocessors/twice]\ntype = ScalePostprocessor\nvalue = peak\n[]\n"
    write(here / "rod.i", ROD + GRID + twice)
    early, output = {"Postprocessors/peak/execute_on": when}, {"postprocessor": name}
    assert f"[Postprocessors/peak] runs only on '{when}'" in warnings(here, early, output)
    assert not warnings(here, {}, output)
