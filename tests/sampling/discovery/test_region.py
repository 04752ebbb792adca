import numpy as np
import pytest
from scipy import special, stats

from mfhpc.sampling.discovery.region import Region


@pytest.mark.parametrize("dim", [1, 3, 200])
def test_a_plane_has_the_normal_tail(dim):
    u = np.random.default_rng(0).standard_normal((dim + 4, dim))
    region = Region.fit(u, 7 - 2 * u.sum(axis=1) / np.sqrt(dim))
    assert region.probability == pytest.approx(special.ndtr(-3.5), rel=0.02)
    assert region.sized(1e-9).probability == pytest.approx(1e-9, rel=0.05)
    assert len(np.unique(region.draw(np.random.default_rng(0), 300), axis=0)) == 300


@pytest.mark.parametrize("sign", [1, -1])
def test_the_inside_or_outside_of_a_ball_is_fitted_measured_and_sampled(sign):
    rng, (distance, square) = np.random.default_rng(0), (4, 4) if sign > 0 else (1, 30)
    centre, u = distance * np.array([0, 0.6, 0, 0.8]), 2 * rng.standard_normal((30, 4))
    region = Region.fit(u, sign * (np.square(u - centre).sum(axis=1) - square))
    distribution = stats.ncx2(4, distance**2)
    chance = distribution.cdf if sign > 0 else distribution.sf
    assert region.probability == pytest.approx(chance(square), rel=0.03)
    drawn = region.draw(rng, 500)
    assert region.holds(drawn).mean() > 0.99
    shares = chance(np.square(drawn - centre).sum(axis=1)) / chance(square)
    assert stats.kstest(shares, "uniform").pvalue > 0.01
