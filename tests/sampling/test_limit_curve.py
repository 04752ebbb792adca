import numpy as np
import pytest
from scipy import special

from mfhpc.limit_state import Limit, LimitState
from mfhpc.sampling.estimate import Estimate
from mfhpc.sampling.limit_curve import LimitCurve
from mfhpc.sampling.questions import Questions
from mfhpc.sampling.weighted import WeightedSample


def test_a_run_that_its_control_variate_cancels_does_not_move_a_quantile():
    n = 20_000
    g = np.append(2 + special.ndtri((np.arange(n) + 0.5) / n), [-0.33, -0.33])
    weights, groups = np.append(np.full(n, 1 / n), [0.004, -0.004]), np.minimum(np.arange(n + 2), n)
    sample = WeightedSample(
        g[:, None], g[None, :, None], weights, np.arange(n + 2) == n, groups, n + 1
    )
    estimate = Estimate.from_count(int((g[:n] <= 0).sum()), n)
    levels = LimitCurve(sample, Questions(), LimitState({"g": Limit()}), estimate)
    for p in (0.008, 0.012):
        level, low, high = levels.level(p)
        assert level == pytest.approx(2 + special.ndtri(p), abs=0.005)
        assert low < level < high
