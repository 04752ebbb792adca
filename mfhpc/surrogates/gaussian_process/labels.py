"""Finds the runs whose margin says on which side of the limit they lie, but not how far.

A process that was fitted to such values would swing wildly, and expect failure where there is
none. So these runs are kept out of the regression, and get a classifier.
"""

import numpy as np

from mfhpc.arrays import Bools, Floats
from mfhpc.surrogates.gaussian_process.features import Features
from mfhpc.surrogates.gaussian_process.regression import Observations, fit_process
from mfhpc.surrogates.gaussian_process.warps import Divisor, is_stepped
from mfhpc.surrogates.settings import SurrogateSettings

_DROP = 3.0  # A run is beyond a cliff if it is so many times the largest error below the fit.
_RUNS_FOR_AN_EXCEPTION = 6


def coded_values(g: Floats) -> Bools:
    """Mark absurd values such as 1e30, and a plateau at either end, such as a verdict gives."""
    valid = ~np.isnan(g)
    if not valid.any():
        return valid
    typical = np.quantile(np.abs(g[valid]), 0.25, method="lower")
    coded = np.abs(g) > min(1e6 * (typical or np.inf), 1e100)
    values, counts = np.unique(g[valid & ~coded], return_counts=True)
    tied = counts >= 3
    if len(values) and np.count_nonzero(tied) < 4:  # More ties than that are steps.
        coded |= np.isin(g, values[[0, -1]][tied[[0, -1]]])
    return coded


def beyond_a_cliff(runs: Observations, settings: SurrogateSettings) -> Bools:
    """Mark the runs that lie far below a smooth fit to the safe runs, as after buckling."""
    g, u = runs.g, runs.points.u
    (n, dim), safe, none = u.shape, g > 0, np.zeros(len(g), bool)
    if safe.sum() < dim + 8 or is_stepped(g):
        return none
    clear = 0.25 * float(np.median(g[safe]))  # A run that is further from the limit is clear of it.
    # A plane is quick to fit, and rules out a cliff in most responses.
    columns = np.column_stack([np.ones(n), u])
    plane = columns @ np.linalg.lstsq(columns[safe], g[safe])[0]
    far = (plane - g > _DROP * np.std((plane - g)[safe])) & (plane > clear) & (g < -clear)
    if not far.any():
        return none
    # A run that falls from a large margin may stay safe, or fail only just. A few of those are let
    # pass. A steep slope also looks like a cliff at first, but the runs that it attracts are many.
    suspects = min(far.sum() // _RUNS_FOR_AN_EXCEPTION, safe.sum() // 10)
    above = safe.copy()  # These are the runs that are known to lie above the cliff.
    above[np.argsort(np.where(safe, g - plane, np.inf))[:suspects]] = False
    expected = _expected_from(above, runs, settings)
    dropped = expected - g > max(_DROP * np.abs(expected - g)[above].max(), clear)
    # Only runs that should have been clearly safe show a cliff. Others may show a poor fit.
    telling = (expected > clear) & (dropped | ~safe)
    sudden = telling & dropped & (g < -clear)
    allowed = sudden.sum() // _RUNS_FOR_AN_EXCEPTION
    return dropped if sudden.any() and (telling & ~sudden).sum() <= allowed else none


def _expected_from(known: Bools, runs: Observations, settings: SurrogateSettings) -> Floats:
    """Predict each run's margin from the other `known` runs, by the inputs alone."""
    (n, dim), rows = runs.points.u.shape, np.flatnonzero(known)
    rows = rows[:: (len(rows) - 1) // (settings.training_runs(dim, n) // 2) + 1]
    points = runs.points._replace(lf=runs.points.lf[:, :0])
    safe = Observations(points, runs.g, np.zeros(n, bool)).take(rows)
    features = Features.choose(safe.points, safe.g, np.empty((dim, 0)), settings)
    model = fit_process(safe, features, Divisor(), learn_directions=False)[1]
    posterior = model.posterior(safe)
    expected = posterior.mean(points)
    expected[rows] = posterior.leave_one_out()[0]
    return model.warp.backward(expected)
