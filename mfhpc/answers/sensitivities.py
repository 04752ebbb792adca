"""Finds dP/d(parameter), for each parameter of each random input."""

from typing import Any

import numpy as np

from mfhpc.arrays import Floats
from mfhpc.sampling.totals import Totals
from mfhpc.study.inputs.joint import Inputs
from mfhpc.study.inputs.scores import scores

# The failures near an end of a support stand in for those on it. They are this share of all
# failures, but lie within this much probability of the end.
_NEAR_SHARE, _WIDEST = 0.35, 0.15
_LEAST_INNER = 0.05  # of those, in the innermost third; with fewer, failure does not reach the end


def sensitivities(inputs: Inputs, totals: Totals) -> dict[str, dict[str, Any]]:
    """Return each derivative of P with its interval, by input and then by parameter."""
    rows = totals.failed.any(axis=0)
    masses = np.maximum(totals.masses(totals.failed)[rows], 0)
    keys, columns = [], []
    for score in scores(inputs, totals.sample.u[rows, : inputs.dim]):
        keys.append((score.name, score.parameter))
        flows = [(flow * _at_end(depth, masses)).sum(axis=1) for depth, flow in score.ends]
        columns.append(score.values + sum(flows))
    if not keys:
        return {}
    total, found = totals.total(totals.failed, np.column_stack(columns)), dict[str, Any]()
    for (name, parameter), value, reach in zip(keys, total.value, total.reach, strict=True):
        interval = value - reach, value + reach
        found.setdefault(name, {})[parameter] = {"value": value, "interval": interval}
    return found


def _at_end(depth: Floats, masses: Floats) -> Floats:
    """Return a kernel whose sum over the failures estimates the chance of failure at depth 0.

    It is that of a local linear fit, so it has no bias where that chance changes linearly.
    """
    every = np.broadcast_to(masses[:, None], depth.shape)
    reach = np.quantile(depth, _NEAR_SHARE, weights=every, method="inverted_cdf")
    width = min(float(reach), _WIDEST) or _WIDEST
    near = depth / width
    if every[near < 1 / 3].sum() <= _LEAST_INNER * every[near < 1].sum():
        return np.zeros(depth.shape)
    return np.where(near < 1, (4 - 6 * near) / width, 0)
