import numpy as np
import pytest
from scipy import stats

from mfhpc.sampling.estimate import Estimate, variance_of_sum


@pytest.mark.parametrize(("failures", "n"), [(0, 50), (3, 1000), (50, 50)])
def test_counts_get_the_exact_interval(failures, n):
    exact = stats.binomtest(failures, n).proportion_ci()
    assert Estimate.from_count(failures, n).interval == pytest.approx(exact)


def test_intervals_for_skewed_sums_cover():
    rng = np.random.default_rng(0)
    covered = 0
    for _ in range(1000):
        terms = rng.lognormal(-0.5, 1, 100) * (rng.random(100) < 0.3) / 3000
        low, high = Estimate.from_variance(terms.sum(), *variance_of_sum(terms)).interval
        covered += low <= 0.01 <= high
    assert 930 <= covered <= 990
