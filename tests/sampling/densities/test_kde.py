import numpy as np
import pytest
from scipy import special

from mfhpc.sampling.densities.kde import Kde, Mixture, defensive


@pytest.mark.parametrize("dim", [1, 4, 40])
def test_a_density_is_the_one_that_it_samples(dim):
    rng = np.random.default_rng(dim)
    points = rng.standard_normal((1000, dim))
    points[:, 0] = 4 + rng.exponential(0.25, 1000)
    kde = Kde.fit(rng, points, np.ones(1000), half=np.arange(1000) < 500)
    mixture = Mixture([(0.7, kde), *defensive(dim, 0.3)])
    u = mixture.sample(rng, 100_000)
    weights = np.exp(-mixture.log_ratio(u))
    assert weights.mean() == pytest.approx(1, abs=0.03)
    assert (weights * (u[:, 0] > 4)).mean() == pytest.approx(special.ndtr(-4), rel=0.03)
