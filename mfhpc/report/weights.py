"""Weights that turn the stored failures into a sample of the inputs given failure.

Methods draw from densities that are not stored. So the density of the runs is estimated from
nearest neighbours, in the few directions in which it departs from the inputs' own.
"""

import math

import numpy as np
from scipy.spatial import KDTree

from mfhpc.arrays import Floats

_MANY_INPUTS = 20  # from here on, the inputs that do not matter show how large the noise is
_MOST_COLUMNS = 30
_MOST_DIRECTIONS = 3


def failure_weights(failures: Floats, runs: Floats, g: Floats) -> Floats:
    """`runs` is a fair sample of all runs, and `g` is theirs. Points are in standard normals."""
    even = np.full(len(failures), 1 / len(failures))
    if failures.shape[1] >= _MANY_INPUTS:
        moved = displacement(failures, even)
        columns = np.argsort(-moved)[: min(np.count_nonzero(moved), _MOST_COLUMNS)]
        if not len(columns):
            return even
        failures, runs = failures[:, columns], runs[:, columns]
    basis = _directions(failures, runs, g)
    points, neighbours = failures @ basis, min(max(round(math.sqrt(len(runs)) / 2), 4), 50)
    radius = KDTree(runs @ basis).query(points, [min(neighbours + 1, len(runs))])[0][:, 0]
    logs = basis.shape[1] * np.log(radius + 1e-12) - (points**2).sum(axis=1) / 2
    weights = np.exp(logs - logs.max())
    # Clipped, so that no handful of runs decides the picture.
    weights = np.minimum(weights, np.quantile(weights, 1 - 1 / math.sqrt(len(weights))))
    return weights / weights.sum()


def _directions(failures: Floats, runs: Floats, g: Floats) -> Floats:
    """Orthonormal columns: where the failures lie, and where g falls."""
    moments, vectors = np.linalg.eigh(failures.T @ failures / len(failures))
    leading = vectors[:, -min(max(int((moments > 1.5).sum()), 1), _MOST_DIRECTIONS) :]
    # A cheap model leads the runs a little astray, and the slope of g tells which way.
    ranks = np.argsort(np.argsort(g))
    slope = np.linalg.lstsq(runs - runs.mean(axis=0), ranks - ranks.mean())[0]
    return np.linalg.qr(np.column_stack([leading, slope]))[0]


def displacement(points: Floats, weights: Floats) -> Floats:
    """For each standard normal: its mean squared, plus any variance beyond 1.

    On a linear limit state this is proportional to the importance factor. The variance counts
    for an input that leads to failure in both of its tails. What lies within the noise is 0.
    """
    mean = weights @ points
    excess = weights @ (points - mean) ** 2 - 1
    noise, sigmas = math.sqrt(weights @ weights), 2.0
    if len(mean) >= _MANY_INPUTS:
        # States of a chain are alike, so the noise can be far above what their number suggests.
        noise = max(noise, 1.48 * float(np.median(np.abs(mean - np.median(mean)))))
        sigmas = math.sqrt(2 * math.log(len(mean))) + 0.5
    shifted, wide = np.abs(mean) > sigmas * noise, excess > 3 * sigmas * noise
    return np.where(shifted, mean**2, 0.0) + np.where(wide, excess, 0.0)
