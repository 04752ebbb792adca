"""Chooses how many runs each model gets in an estimator with control variates. Model 0 is HF."""

import numpy as np

from mfhpc.arrays import Floats, Ints

MOST_RATIO = 1000.0  # runs of an LF model for each of HF; more would gain next to nothing


def nested_ratios(correlations: Floats, costs: Floats) -> Floats:
    """Return the runs of each model for one of HF, by Kang's Eq. 41, or 0 if it is not worth it.

    At a given cost, the deviation is the sum of sqrt(s_i (rho_i^2 - rho_i+1^2)) over the models
    in use, in the order of Eq. 38. So the best choice is a shortest path, and that meets Eq. 39.
    """
    order = np.append(0, 1 + np.argsort(-np.abs(correlations[1:]), kind="stable"))
    squares = np.concatenate([[1], np.minimum(correlations[order[1:]] ** 2, 1 - 1e-9), [0]])
    k = len(order)
    length, successor = np.zeros(k + 1), np.zeros(k, int)
    for i in reversed(range(k)):
        gaps = squares[i] - squares[i + 1 :]
        ways = np.sqrt(costs[order[i]] * gaps) + length[i + 1 :]
        successor[i] = k - np.argmin(ways[::-1])  # of equal ways, that with the fewest models
        length[i] = ways.min()
    runs, i = np.zeros(k), 0
    while i < k:
        runs[order[i]] = np.sqrt((squares[i] - squares[successor[i]]) / costs[order[i]])
        i = successor[i]
    return np.minimum(runs / runs[0], MOST_RATIO)


def separate_weights(covariance: Floats, extra: Floats) -> Floats:
    """Return the best weights for controls with `extra` own samples for each shared one."""
    own = np.diag(np.diag(covariance)[1:] / np.maximum(extra, 1e-12))
    return np.linalg.solve(covariance[1:, 1:] + own, covariance[1:, 0])


def separate_ratios(covariance: Floats, costs: Floats) -> Floats:
    """Return ratios as `nested_ratios` does, where each LF model's further samples are its own.

    There is no closed form. The best weights for given sizes and the best sizes for given
    weights are found in turn, and the model that does least is left out, until none is left.
    """
    deviations = np.sqrt(np.diag(covariance))
    best, least = np.eye(len(costs))[0], deviations[0] * np.sqrt(costs[0])
    used = np.arange(len(costs))
    while len(used) > 1:
        part, lf_models, shared = covariance[np.ix_(used, used)], used[1:], costs[used].sum()
        extra = np.ones(len(lf_models))
        for _ in range(20):
            weights = np.append(1, -separate_weights(part, extra))
            residual = np.sqrt(weights @ part @ weights)
            effects = np.abs(weights[1:]) * deviations[lf_models]
            extra = np.minimum(effects / residual * np.sqrt(shared / costs[lf_models]), MOST_RATIO)
        deviation = residual * np.sqrt(shared) + effects @ np.sqrt(costs[lf_models])
        if deviation < least:
            best, least = np.zeros(len(costs)), deviation
            best[used] = 1 + np.append(0, extra)
        used = np.delete(used, 1 + np.argmin(effects))
    return best


def fill(ratios: Floats, costs: Floats, done: Ints, max_cost: float, most: float = np.inf) -> Ints:
    """Return sizes that cost at most `max_cost`, undo nothing, and are else a multiple of `ratios`.

    The multiple is at most `most`.
    """
    free = ratios > 0
    while free.any():
        left = max_cost - costs[~free] @ done[~free]
        multiple = min(float(left / (costs[free] @ ratios[free])), most)
        ahead = free & (done > multiple * ratios)
        if not ahead.any():
            return np.where(free, np.floor(multiple * ratios + 1e-9), done).astype(int)
        free &= ~ahead
    return done
