import numpy as np
import pytest
from scipy import special

from mfhpc.sampling.densities.kde import Kde, Mixture
from mfhpc.sampling.discovery.exploratory import exploratory_density


@pytest.mark.parametrize("dim", [1, 4, 40])
@pytest.mark.parametrize("draw", [Mixture.sample, Mixture.sobol_sample])
def test_a_density_is_the_one_that_it_samples(dim, draw):
    rng = np.random.default_rng(dim)
    points = rng.standard_normal((1000, dim))
    points[:, 0] = 4 + rng.exponential(0.25, 1000)
    kde = Kde.fit(rng, points, np.ones(1000), half=np.arange(1000) < 500)
    mixture = Mixture([(0.5, kde), *exploratory_density(dim, kde, []).parts(0.5)])
    u = draw(mixture, rng, 2**17)
    weights = np.exp(-mixture.log_ratio(u))
    assert weights.mean() == pytest.approx(1, abs=0.03)
    assert (weights * (u[:, 0] > 4)).mean() == pytest.approx(special.ndtr(-4), rel=0.03)
