import numpy as np
import pytest

from mfhpc.sampling.densities.gaussians import fit
from mfhpc.sampling.estimate import variance_of_sum
from mfhpc.sampling.variance.sums import Sum


def fitted(dim, *centres):
    rng = np.random.default_rng(0)
    u = rng.standard_normal((600, dim))
    u[:, 0] = 0.3 * u[:, 0] + np.resize(centres, 600)
    return fit(rng, u, np.ones(600))


@pytest.mark.parametrize("dim", [1, 3, 60])
def test_the_weights_are_those_of_the_draws(dim):
    other = fit(
        np.random.default_rng(1), np.random.default_rng(2).normal(0.3, 1, (99, dim)), np.ones(99)
    )
    density = fitted(dim, 2).mixed(other).with_defensive(0.3)
    u = density.draw(np.random.default_rng(3), 60_000)
    weights = density.weights(u)
    assert weights.max() <= density.largest_weight
    assert weights.mean() == pytest.approx(1, abs=0.04)
    assert (weights * (u[:, 0] > 2)).mean() == pytest.approx(0.02275, rel=0.03)


def test_draws_do_not_depend_on_how_many_go_at_a_time():
    density, rng = fitted(3, -3, 3).with_defensive(0.3), np.random.default_rng(0)
    parts = np.concatenate([density.draw(rng, n) for n in (3, 17)])
    np.testing.assert_allclose(parts, density.draw(np.random.default_rng(0), 20))


def test_it_finds_two_modes_and_one_direction_in_many():
    assert sorted(fitted(2, -3, 3).means[:, 0]) == pytest.approx([-3, 3], abs=0.1)
    assert abs(fitted(1000, 2).basis[0, 0]) > 0.99


def test_a_sum_needs_neither_its_terms_nor_their_zeros():
    terms = np.random.default_rng(0).lognormal(size=50)
    kept = Sum.of(terms[:20], 100).plus(terms[20:], 100)
    assert kept.variance() == pytest.approx(variance_of_sum(np.append(terms, np.zeros(150))))
