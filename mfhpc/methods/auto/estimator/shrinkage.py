"""Combines the terms into P = S + gamma C + surprises, with a variance. See docs/auto.md."""

import math

import numpy as np

from mfhpc.methods.auto.estimator.terms import Terms
from mfhpc.sampling.estimate import Estimate, add_variances

_BIAS = 0.05  # The surrogate's relative bias is taken to be this times (B / S)^2.
_SIGNIFICANT = 2.0  # C counts as a bias where its square is above so many times its variance.
_TERMS_TO_TRUST = 20  # With so many terms, the correction's own variance begins to be believed.
_NOTABLE = 0.03  # Surprises that make up less of P than this are not worth a warning.


def shrinkage(terms: Terms) -> tuple[float, float]:
    """Return the factor gamma of the correction, and the variance that is due to the HF runs."""
    var_surrogate = terms.var_surrogate
    # A few terms cannot show that the correction is surer than the surrogate. Many can.
    floor = var_surrogate / (1 + (terms.effective_terms / _TERMS_TO_TRUST) ** 2)
    var_correction = max(terms.var_correction, floor)
    squared_bias = (_BIAS * terms.ambiguous**2 / (terms.total or 1.0)) ** 2
    squared_bias += max(0.0, var_surrogate - var_correction)
    squared_bias += max(0.0, terms.correction**2 - _SIGNIFICANT * var_correction)
    if not terms.runs:
        return 0.0, var_surrogate + squared_bias
    gamma = squared_bias / (squared_bias + var_correction) if squared_bias else 0.0
    return gamma, (1 - gamma) * min(var_surrogate, var_correction) + gamma * var_correction


def surprise_cap(terms: Terms) -> float:
    """Return the most that one surprise may add to P.

    Importance weights have a heavy tail, so the largest surprise alone may be far above the mean.
    """
    second, largest = np.sort([0, 0, *terms.surprises])[-2:]
    return max(second, math.sqrt(terms.total * max(terms.total, largest)) / 2) or math.inf


def combine(terms: Terms, largest_cov: float) -> Estimate | None:
    """Return the estimate, or None if neither the surrogate nor the runs give any probability."""
    gamma, var_runs = shrinkage(terms)
    found = np.minimum(terms.surprises, surprise_cap(terms))
    p = terms.total + gamma * terms.correction + float(found.sum())
    # Where the correction outweighs S, the runs alone give P. Its variance stays that large.
    if p <= 0 and (p := terms.plain[0]) <= 0:
        return None
    parts = {
        "pool": (terms.var_pool, terms.dof),
        # The few runs that the surrogate was unsure of are all that this variance rests on.
        "hf": (var_runs, max(terms.effective_terms / 3, 5)),
        "late finds": (float(found @ found), 3),
    }
    variance, dof = add_variances(*parts.values())
    if is_late := terms.late > max(2 * math.sqrt(variance), _NOTABLE * p):
        parts["late finds"] = float(found @ found) + (terms.late / 2) ** 2, 3
        variance, dof = add_variances(*parts.values())
    estimate = Estimate.from_variance(p, variance, max(dof, 3))
    if is_late or sum(terms.surprises) > _NOTABLE * p:
        highest = min(p + sum(terms.surprises), 1.0)
        estimate = estimate.widened_to(Estimate(highest, 0.0, (highest, highest))).with_warnings(
            "A failure region was found late, and is known only roughly, so the interval was "
            "widened. There may be others. A larger budget would settle it."
        )
    if estimate.cov > largest_cov:
        estimate = estimate.widened_to(Estimate.from_variance(p, 1.5 * variance, 3)).with_warnings(
            f"A coefficient of variation of {100 * estimate.cov:.0f} % is too large to be trusted, "
            "so the interval was widened. Raise the budget."
        )
    shares = {n: v / (variance or 1.0) for n, (v, _) in parts.items() if v or n != "late finds"}
    return estimate.with_diagnostics(variance_share=shares)
