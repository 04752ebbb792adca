"""Divides the failures of one mode into regions that lie in different directions."""

import numpy as np

from mfhpc.arrays import Bools, Floats, Ints
from mfhpc.sampling.estimate import effective_size

LEAST_SHARE = 0.01  # of P, for a region
LEAST_SIZE = 8  # independent failures in one
_MOST_REGIONS = 8
# Cutting one normal cloud in two gives halves 1.6 apart, and 2.7 of their own spreads; a flat
# cloud gives 3.5. In standard normal space, no one region is much wider than the first.
_LEAST_DISTANCE, _LEAST_SEPARATION = 2.5, 3.8
_STARTS = (0.002, 0.02, 0.1, 0.3)  # shares of the probability, farthest from its mean direction
_ITERATIONS = 12
_MOST_FITTED = 2**21  # values


def find_regions(u: Floats, masses: Floats, groups: Ints) -> Ints:
    """Return the number of each failure's region, counting from 0."""
    labels, open_ = np.zeros(len(u), int), [0]
    while open_ and labels.max() + 1 < _MOST_REGIONS:
        rows = np.flatnonzero(labels == (label := open_.pop(0)))
        least = LEAST_SHARE * masses.sum()
        if (apart := _split(u[rows], masses[rows], groups[rows], least)) is not None:
            labels[rows[apart]] = new = labels.max() + 1
            open_ += [label, new]
    return labels


def _split(u: Floats, masses: Floats, groups: Ints, least: float) -> Bools | None:
    """Return which points form one of two distinct clusters, or None if there are no two.

    Two means are fitted to half of the groups, and must be far apart on the other half. Each
    cluster needs a mass of `least` or more.
    """
    fitted = np.flatnonzero((groups % 2 == 0) & (masses > 0))[: _MOST_FITTED // u.shape[1]]
    tested = (groups % 2 == 1) & (masses > 0)
    if min(len(fitted), tested.sum()) < LEAST_SIZE:
        return None
    points, weights = u[fitted], masses[fitted]
    order = np.argsort(points @ (weights @ points))
    best, found = _LEAST_SEPARATION, None
    for start in np.searchsorted(np.cumsum(weights[order]) / weights.sum(), _STARTS):
        if (centres := _two_means(points, weights, points[order[start]])) is None:
            continue
        axis = centres[1] - centres[0]
        along = (u - centres.mean(axis=0)) @ axis / np.linalg.norm(axis)
        sides = along > 0, along <= 0
        sizes = (effective_size(np.bincount(groups, masses * (s & tested))) for s in sides)
        if min(sizes) < LEAST_SIZE / 2 or min(masses @ side for side in sides) < least:
            continue
        parts = [(along[side & tested], masses[side & tested]) for side in sides]
        means = [np.average(x, weights=w) for x, w in parts]
        spreads = [
            np.average((x - m) ** 2, weights=w) for (x, w), m in zip(parts, means, strict=True)
        ]
        separation = (means[0] - means[1]) / np.sqrt(np.mean(spreads) + 1e-12)
        if means[0] - means[1] > _LEAST_DISTANCE and separation > best:
            best, found = separation, sides[0]
    return found


def _two_means(points: Floats, weights: Floats, start: Floats) -> Floats | None:
    """Return the two centres that weighted k-means finds, or None if a cluster is empty."""
    centres = np.array([weights @ points / weights.sum(), start])
    # In many inputs, a single point is far from all others. Its direction still tells.
    second = points @ (start - centres[0]) > (start @ centres[0] - centres[0] @ centres[0]) / 2
    for _ in range(_ITERATIONS):
        if second.all() or not second.any():
            return None
        centres = np.array([(weights * s) @ points / (weights @ s) for s in (~second, second)])
        before, second = second, (points - centres.mean(axis=0)) @ (centres[1] - centres[0]) > 0
        if (before == second).all():
            break
    return centres
