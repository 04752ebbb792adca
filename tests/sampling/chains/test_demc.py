import numpy as np
import pytest
from scipy import stats

from mfhpc.sampling.chains.demc import propose


@pytest.mark.parametrize("dim", [1, 3, 30])
def test_the_moves_leave_the_standard_normal_distribution_unchanged(dim):
    rng = np.random.default_rng(dim)
    u, others = rng.standard_normal((3000, dim)), 1.5 * rng.standard_normal((12, dim))
    start = u.copy()
    for _ in range(60):
        proposal, log_ratio = propose(rng, u, others)
        accept = np.log(rng.random(len(u))) < log_ratio
        u[accept] = proposal[accept]
    assert stats.kstest((u**2).sum(axis=1), stats.chi2(dim).cdf).pvalue > 1e-3
    assert abs(np.corrcoef(u[:, 0], start[:, 0])[0, 1]) < 0.1
