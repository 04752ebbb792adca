from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special

from mfhpc.methods.auto.pools.base import WeightedPoints
from mfhpc.methods.auto.selection import RoundDesign, choose, criterion_shares, systematic_sample
from mfhpc.methods.auto.settings import Settings
from mfhpc.sampling.densities.kde import Kde, Mixture
from mfhpc.surrogates.data import Points
from mfhpc.surrogates.protocol import FAILURE


@given(st.integers(0, 999), st.integers(1, 199), st.floats(0.1, 100))
def test_every_point_keeps_a_chance(seed, n, spread):
    rng = np.random.default_rng(seed)
    weights, z = np.exp(rng.normal(-9, 6, 200)), rng.normal(spread, spread, 200)
    prediction = SimpleNamespace(
        probability=lambda event, inflation=1: special.ndtr(-z / inflation),
        little_known=lambda event: 0 * z,
    )
    shares = criterion_shares(Settings(), [FAILURE], seeking=False, surplus=seed % 2 * 0.8)
    pool = WeightedPoints(Points(np.zeros((200, 1))), weights)
    factors, _ = choose(rng, n, pool, lambda _: 1 / weights, prediction, [FAILURE], shares)
    exploratory = Mixture([(1.0, Kde.widened(1, 1.0))]), 0
    design = RoundDesign(
        factors, lambda _: 1 / weights, lambda *_: prediction, [FAILURE], *exploratory
    )
    inclusion = weights * design.intensity(pool.points, np.arange(200))
    assert inclusion.sum() == pytest.approx(n)
    assert inclusion.min() > 0.15 * n / 200
    assert len(set(systematic_sample(rng, inclusion, n))) == n


def test_points_are_drawn_as_often_as_is_claimed():
    rng, inclusion = np.random.default_rng(0), np.array([1, 0.05, 0.45, 0.7, 0.3, 0.5])
    counts = np.bincount(
        np.concatenate([systematic_sample(rng, inclusion, 3) for _ in range(4000)])
    )
    np.testing.assert_allclose(counts / 4000, inclusion, atol=0.025)
