import pytest

from tests.simulators.moose.rod import solve_for, warnings
from tests.simulators.trials import needs_moose

pytestmark = needs_moose

# An insulated rod that starts at 10 and is heated at a rate of 1: T = 10 + t.
WARMING = {
    "Variables/T/initial_condition": 10,
    "BCs/inactive": "ends",
    "Kernels/storage": {"type": "TimeDerivative", "variable": "T"},
    "Executioner": {"type": "Transient", "num_steps": 2},
}
DOUBLE = {
    "AuxVariables/double/order": "FIRST",
    "AuxKernels/double": {
        "type": "ParsedAux",
        "variable": "double",
        "coupled_variables": "T",
        "expression": "2*T",
    },
    "Postprocessors/double": {
        "type": "NodalExtremeValue",
        "variable": "double",
        "execute_on": "initial timestep_end",
    },
}


def least(name):
    return {"postprocessor": name, "reduce": "min"}


def test_a_peak_includes_the_start_and_the_deck_runs_as_it_would(here):
    added = {
        "early": {"type": "PointValue", "variable": "T", "point": [0.5, 0, 0]},
        "margin": {"type": "ParsedPostprocessor", "expression": "20 - peak", "pp_names": "peak"},
        "rise": {"type": "ChangeOverTimePostprocessor", "postprocessor": "peak"},
    }
    ratio = "(peak - 10) / (peak - 10)"  # which has no value at the start
    added["ratio"] = {**added["margin"], "expression": ratio}
    added["early"]["execute_on"] = "initial timestep_end"
    parameters = {**WARMING, "Postprocessors": {**added, "active": ["peak", *added]}}
    peaks = [{"postprocessor": name, "reduce": "max"} for name in ("margin", "rise", "ratio")]
    # `rise` is 11 in the first step, since `peak` itself is still 0 at the start.
    values = solve_for(here, parameters, [least("peak"), least("early"), *peaks])
    assert values == pytest.approx([10, 10, 10, 11, 1])
    assert not warnings(here, parameters, peaks[0])


@pytest.mark.parametrize(("when", "expected"), [("timestep_end", 22), ("initial linear", 20)])
def test_what_is_not_computed_at_the_start_is_not_zero(here, when, expected):
    parameters = {**WARMING, **DOUBLE, "AuxKernels/double/execute_on": when}
    assert solve_for(here, parameters, [least("double")]) == pytest.approx([expected])
    told = warnings(here, parameters, least("double"))
    assert ("peak of double over time leaves out the start" in told) == (expected == 22)


def test_the_first_guess_of_a_steady_solve_is_no_start(here):
    parameters = {
        "Variables/T/initial_condition": -5,
        "Postprocessors/peak/execute_on": "initial linear",
    }
    assert solve_for(here, parameters, [least("peak")]) == pytest.approx([1 / 24])
