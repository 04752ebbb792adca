"""The limit state's several views of failure agree with each other."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from mfhpc.limit_state import Limit, LimitState

LIMITS = {"a": Limit(fails_above=2), "b": Limit(), "c": Limit(fails_below=-1, fails_above=1)}
either = pytest.mark.parametrize("fails_when", ["any", "all"])


@either
@given(outputs=arrays(float, (20, 3), elements=st.floats(-4, 4)), level=st.floats(-1, 1))
def test_failure_is_what_the_limits_say(fails_when, outputs, level):
    limit_state, join = LimitState(LIMITS, fails_when), {"any": np.any, "all": np.all}[fails_when]
    margins, (a, _, c) = limit_state.margins(outputs), outputs.T
    assert np.array_equal(limit_state(outputs) <= 0, join([a >= 2, np.abs(c) >= 1], axis=0))
    assert np.array_equal(limit_state.failed(margins), limit_state(outputs) <= 0)
    moved = join([margins[:, 0] <= level, np.abs(c) >= 1], axis=0)
    assert np.array_equal(limit_state.critical_levels(margins, 0) <= level, moved)


@either
def test_the_probability_is_that_of_all_states_that_fail(fails_when):
    limit_state = LimitState(LIMITS, fails_when)
    p = np.array([1e-13, 3e-12, 2e-13])[: len(limit_state.sides)]
    states = np.array(list(itertools.product([-1.0, 1.0], repeat=len(p))))
    exact = np.where(states < 0, p, 1 - p).prod(axis=1) @ limit_state.failed(states)
    assert limit_state.probability(p) == pytest.approx(exact, rel=1e-9, abs=0)


@either
@pytest.mark.parametrize("errors_fail", [False, True])
def test_an_error_counts_as_it_is_asked_to(fails_when, errors_fail):
    limit_state = LimitState(LIMITS, fails_when)
    margins = limit_state.margins(np.full((1, 3), np.nan))
    assert limit_state.failed(margins, errors_fail) == errors_fail
    assert (limit_state.critical_levels(margins, 0, errors_fail) <= 0) == errors_fail
