"""Applies the error policy: what runs of HF that ended in an error mean for the estimate."""

import math
from dataclasses import replace

from mfhpc.sampling.estimate import Estimate


def apply_error_policy(
    on_error: str, fail: Estimate, safe: Estimate, ignored: Estimate
) -> Estimate:
    """Return the estimate that `on_error` asks for, with each policy's P in its diagnostics.

    The arguments are the estimates in which errors are failures, are safe, and are missing at
    random.
    """
    chosen = {"fail": fail, "safe": safe, "ignore": ignored}.get(on_error) or fail.widened_to(safe)
    by_policy = {"fail": fail.probability, "safe": safe.probability, "ignore": ignored.probability}
    return chosen.with_diagnostics(readings=by_policy)


def reweighted(safe: Estimate, errors: int, runs: int) -> Estimate:
    """Return the estimate in which errors are missing at random, from that in which they are safe.

    If errors strike at random, they hide the same share of the failures as of all runs.
    """
    if errors >= runs:
        return Estimate.none_found(1.0)
    factor, of_factor = runs / (runs - errors), errors / (runs - errors) / runs
    p, (low, high) = safe.probability * factor, (end * factor for end in safe.interval)
    if p > 0:
        reach = 1.96 * math.sqrt(of_factor)
        low = p * math.exp(-math.hypot(math.log(p / low), reach)) if low else 0.0
        high = p * math.exp(math.hypot(math.log(high / p), reach))
    cov = math.sqrt(safe.cov**2 + of_factor)
    return replace(safe, probability=min(p, 1.0), cov=cov, interval=(min(low, 1.0), min(high, 1.0)))
