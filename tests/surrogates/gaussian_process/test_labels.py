import numpy as np
import pytest
from mfhpc.sampling.surrogates.cliffs import beyond_a_cliff
from mfhpc.sampling.surrogates.features import Points

U = 1.5 * np.random.default_rng(0).standard_normal((150, 4))
SMOOTH = 3 - U[:, 0] - 0.1 * U[:, 3] ** 2
BUCKLING = 3 - U[:, 1] - U[:, 2]


def found(g):
    return beyond_a_cliff(Points(U, U[:, :0], U[:, :0]), g)


@pytest.mark.parametrize("drop", [10, 1000])
def test_the_runs_beyond_a_cliff_are_found(drop):
    assert np.array_equal(found(SMOOTH - drop * (BUCKLING < 0)), BUCKLING < 0)


def test_a_jump_along_one_input_is_left_to_the_regression():
    assert not found(SMOOTH - 10 * (U[:, 1] > 2)).any()


@pytest.mark.parametrize(
    "g",
    [SMOOTH, 8 - np.exp(U[:, 0]), np.minimum(SMOOTH, 4 * BUCKLING), SMOOTH + np.sin(99 * U[:, 1])],
)
def test_curves_kinks_and_noise_are_no_cliffs(g):
    assert (g < 0).any() and not found(g).any()
