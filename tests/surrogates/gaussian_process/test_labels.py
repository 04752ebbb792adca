import numpy as np
import pytest

from mfhpc.surrogates.gaussian_process.features import Covariates
from mfhpc.surrogates.gaussian_process.labels import beyond_a_cliff, coded_values
from mfhpc.surrogates.gaussian_process.regression import Observations
from mfhpc.surrogates.settings import SurrogateSettings

U = 1.5 * np.random.default_rng(0).standard_normal((150, 4))
SMOOTH = 3 - U[:, 0] - 0.1 * U[:, 3] ** 2
BUCKLING = 3 - U[:, 1] - U[:, 2]


def found(g):
    runs = Observations(Covariates(U, U[:, :0], U[:, :0]), g, np.zeros(len(g), bool))
    return beyond_a_cliff(runs, SurrogateSettings())


@pytest.mark.parametrize("drop", [10, 1000])
def test_the_runs_beyond_a_cliff_are_found(drop):
    assert np.array_equal(found(SMOOTH - drop * (BUCKLING < 0)), BUCKLING < 0)


@pytest.mark.parametrize("value", [0.3, -0.1])
def test_one_run_that_lands_near_the_limit_does_not_hide_a_cliff(value):
    buckled = BUCKLING < 1  # The exception needs six other runs that show the cliff.
    g = SMOOTH - 7 * buckled
    g[np.argmax(np.where(buckled, SMOOTH, -np.inf))] = value
    assert np.array_equal(found(g), buckled)


@pytest.mark.parametrize(
    "g",
    [SMOOTH, 8 - np.exp(U[:, 0]), np.minimum(SMOOTH, 4 * BUCKLING), SMOOTH + np.sin(99 * U[:, 1])],
)
def test_curves_kinks_and_noise_are_no_cliffs(g):
    assert (g < 0).any() and not found(g).any()


def test_a_response_that_runs_away_beyond_its_limit_has_no_cliff():
    smooth = 5 - U[:, 0] ** 2
    g = np.where(smooth < 0, 20 * smooth - 2, smooth)
    assert (g < 0).sum() > 10 and not found(g).any()


@pytest.mark.parametrize(
    ("g", "marked"),
    [
        ([3, 2, 1, -999, -999, -999], [3, 4, 5]),
        ([3, 2, 1, -0.5, 4e12, -np.inf], [4, 5]),
        ([1, 1, 1, -1, -1, -1], [0, 1, 2, 3, 4, 5]),
        ([3, 2, 2, 2, 1, np.nan], []),
        ([0, 1, 2, 3] * 3, []),
    ],
)
def test_coded_values(g, marked):
    assert np.flatnonzero(coded_values(np.array(g, float))).tolist() == marked
