"""Measures how alike two models' responses are at the same points.

The six measures of Proppe, "Multifidelity reliability estimation", section 2. Four measure the
dependence between the responses, and two the distance between their distributions.
"""

import math

import numpy as np

from mfhpc.arrays import Floats

DEPENDENCE = ("pearson", "spearman", "kendall", "schweizer_wolff")  # the higher the better
DISTANCE = ("kolmogorov_smirnov", "kullback_leibler")  # the lower the better
_GRID = 200


def measure(high: Floats, low: Floats) -> dict[str, float]:
    """Return the six measures by name, from HF's and LF's responses."""
    from scipy import stats  # slow to import

    ranks = stats.rankdata([high, low], axis=1)
    dependence = [0.0] * len(DEPENDENCE)
    if np.ptp(high) and np.ptp(low):
        dependence = [
            np.corrcoef(high, low)[0, 1],
            np.corrcoef(ranks)[0, 1],
            stats.kendalltau(high, low).statistic,
            _schweizer_wolff(ranks),
        ]
    distance = _kolmogorov_smirnov(high, low), _kullback_leibler(high, low)
    return dict(zip(DEPENDENCE + DISTANCE, map(float, (*dependence, *distance)), strict=True))


def _schweizer_wolff(ranks: Floats) -> float:
    """Return 12 times the integral of |C(u, v) - u v|, for the empirical copula C."""
    n = ranks.shape[1]
    m = min(n, _GRID)
    counts = np.histogram2d(ranks[0] - 0.5, ranks[1] - 0.5, m, [(0, n), (0, n)])[0]
    copula = counts.cumsum(axis=0).cumsum(axis=1) / n
    return 12 * float(np.abs(copula - np.outer(copula[:, -1], copula[-1])).sum()) / (m**2 - 1)


def _kolmogorov_smirnov(high: Floats, low: Floats) -> float:
    both = np.append(high, low)
    below = [np.searchsorted(np.sort(g), both, "right") for g in (high, low)]
    return float(np.abs(below[0] - below[1]).max()) / len(high)


def _kullback_leibler(high: Floats, low: Floats) -> float:
    """Return the divergence of HF from LF, on bins that share both samples equally.

    Half a point is added to each bin, so that none is empty.
    """
    bins = 2 + round(math.sqrt(len(high)) / 2)
    edges = np.quantile(np.append(high, low), np.arange(1, bins) / bins)
    p, q = (np.bincount(np.searchsorted(edges, g), minlength=bins) + 0.5 for g in (high, low))
    return float(p @ np.log(p / q) / p.sum())
