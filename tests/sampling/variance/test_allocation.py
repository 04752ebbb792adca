from itertools import combinations

import numpy as np
import pytest
from scipy import optimize

from mfhpc.sampling.variance.allocation import (
    fill,
    nested_ratios,
    separate_ratios,
    separate_weights,
)


def nested_variance(rho, costs, ratios):
    """Kang's Eq. 26 with the best weights, for a budget of 1."""
    used = np.flatnonzero(ratios)
    used = used[np.argsort(ratios[used], kind="stable")]
    n = ratios[used] / (costs @ ratios)
    return 1 / n[0] + np.diff(1 / n) @ rho[used[1:]] ** 2


@pytest.mark.parametrize("seed", range(8))
def test_no_other_choice_of_models_does_better(seed):
    rng = np.random.default_rng(seed)
    rho = np.append(1, np.sort(rng.uniform(0.3, 0.99, 4))[::-1])
    costs = np.append(1, 10 ** rng.uniform(-3, 0, 4))
    variances = []
    for used in ([0, *rest] for k in range(5) for rest in combinations(range(1, 5), k)):
        ratios = np.zeros(5)
        ratios[used] = np.sqrt(-np.diff(np.append(rho[used] ** 2, 0)) / costs[used])
        if (np.diff(ratios[used]) > 0).all():  # Eq. 39
            variances.append(nested_variance(rho, costs, ratios))
    assert nested_variance(rho, costs, nested_ratios(rho, costs)) == pytest.approx(min(variances))


def test_separate_samples_get_the_sizes_that_an_optimiser_finds():
    mixing = np.array([[1, 1, 0.3, 0], [1, 0, 0, 0.1], [0, 1, 0, 0.1], [0, 0, 0.01, 1]])
    covariance, costs = mixing @ mixing.T, np.array([1, 0.01, 0.003, 0.3])
    part = covariance[:3, :3]

    def variance(log_extra):
        extra = np.exp(log_extra)
        cost = costs[:3] @ (1 + np.append(0, extra))
        return cost * (part[0, 0] - part[0, 1:] @ separate_weights(part, extra))

    extra = np.exp(optimize.minimize(variance, [1, 1]).x)
    assert separate_ratios(covariance, costs) == pytest.approx([1, *(1 + extra), 0], rel=0.01)


def test_filling_undoes_nothing_and_keeps_within_the_budget():
    sizes = fill(np.array([1, 10, 2.0]), np.array([1, 0.1, 1]), np.array([0, 0, 60]), 100)
    assert sizes.tolist() == [20, 200, 60]
