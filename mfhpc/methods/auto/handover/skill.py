"""Judges from plain runs of HF whether a surrogate will be able to predict it."""

import math
from typing import Literal

import numpy as np
from scipy import special, stats

from mfhpc.arrays import Floats

Verdict = Literal["surrogate", "subset", "open"]  # which of the two should go on
_SKILL = 0.5  # A surrogate that explains less of HF's variance does worse than subset simulation.


def judge(u: Floats, margins: Floats, predictions: Floats, runs: float, last: bool) -> Verdict:
    """Decide whether each margin that may come near its limit can be learnt from so many `runs`.

    The `predictions` were made before each run, or are NaN. The `last` verdict is never open.
    """
    valid = np.isfinite(margins).all(axis=1)
    if valid.mean() < 0.5:
        return "surrogate"  # Chains would have nothing to follow.
    u, margins, predictions = u[valid], margins[valid], predictions[valid]
    # A margin's distance to its limit is counted in steps from its median to its 5 % quantile.
    low, median = np.quantile(margins, [0.05, 0.5], axis=0)
    distances = np.maximum(median / np.maximum(median - low, 1e-9 * np.abs(median) + 1e-300), 1.0)
    near = np.flatnonzero(distances <= 2 * distances.min())
    verdicts = {_judge_one(u, margins[:, i], predictions[:, i], runs, last) for i in near}
    return "subset" if "subset" in verdicts else "open" if "open" in verdicts else "surrogate"


def _judge_one(u: Floats, g: Floats, predictions: Floats, runs: float, last: bool) -> Verdict:
    if np.unique(g, return_counts=True)[1].max() > len(g) / 3:
        return "surrogate"  # Chains would find no way down from such a plateau.
    y, (n, dim) = _normal_scores(g), u.shape
    if max(_share_predicted(y, predictions), _share_of_few_slopes(u, y)) > _SKILL:
        return "surrogate"
    if runs < 1.3 * dim:  # So few cannot learn a plane in all inputs, and then use it.
        return "subset"
    share, error = _share_of_plane(u, y), math.sqrt(2 * dim) / n
    if not last and abs(share - _SKILL) < error:
        return "open"
    return "surrogate" if share > _SKILL else "subset"


def _normal_scores(values: Floats) -> Floats:
    """Return normal scores of unit variance, which neither a warp nor an outlier changes."""
    scores = special.ndtri((stats.rankdata(values) - 0.5) / len(values))
    return (scores - scores.mean()) / (scores.std() or 1.0)


def _share_predicted(y: Floats, predictions: Floats) -> float:
    """Return the share of the variance that the surrogate predicted, less its standard error."""
    made = np.isfinite(predictions)
    if (n := int(made.sum())) < 16:
        return 0.0
    r = float(_normal_scores(y[made]) @ _normal_scores(predictions[made])) / n
    return max(r - (1 - r * r) / math.sqrt(n), 0.0) ** 2


def _share_of_few_slopes(u: Floats, y: Floats) -> float:
    """Return the share of the variance that forward selection of significant inputs explains."""
    (n, dim), rest = u.shape, y
    chance = special.ndtri(0.1 / dim) ** 2 / n  # One time in five, some idle input exceeds this.
    columns = (u - u.mean(axis=0)) / u.std(axis=0)
    while rest.var() >= 1 - _SKILL:
        slopes = rest @ columns / n
        best = int(np.argmax(np.abs(slopes)))
        if slopes[best] ** 2 < chance * rest.var():
            break
        rest = rest - slopes[best] * columns[:, best]
    return 1 - float(rest.var())


def _share_of_plane(u: Floats, y: Floats) -> float:
    """Estimate the share of the variance that a plane explains, even from fewer runs than inputs.

    Each run's y u estimates the slopes, so the product of two runs' estimates their square.
    """
    n, terms = len(y), y[:, None] * u
    return float(np.square(terms.sum(axis=0)).sum() - np.square(terms).sum()) / (n * (n - 1))
