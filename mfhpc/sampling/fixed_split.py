"""Works out what the budget's fixed n_e, n_q and r imply, and whether they can be met."""

import math
from collections.abc import Mapping

from mfhpc.budget import Budget
from mfhpc.errors import StudyError

_ROUND_OFF = 1e-12  # must not cost a run where the total buys a whole number of them
_TOLERANCE = 0.1  # how far from a fixed value a campaign may end without a warning


def fixed_hf_runs(budget: Budget, hf_cost: float, lf_cost: float) -> int | None:
    """Return n_q, or else the HF runs that the total buys if each comes with r runs of LF.

    Return None if neither is fixed.
    """
    if budget.n_q or budget.r is None:
        return budget.n_q
    return int(budget.total / (hf_cost + budget.r * lf_cost) * (1 + _ROUND_OFF))


def require_at_least(budget: Budget, key: str, least: float) -> None:
    """Raise `StudyError` if the budget fixes `key` at less than the method can work with."""
    value = getattr(budget, key)
    if value is not None and value < least:
        raise too_small(key, least)


def too_small(key: str, least: float) -> StudyError:
    """Return the error that asks for `key` to be `least` or more."""
    calls = "HF" if key == "n_q" else "LF"
    problem = f"is too small: it leaves too few {calls} calls for this method."
    return StudyError(f"{problem} Give {math.ceil(least)} or more.", f"budget.{key}")


def missed_fixed_values(budget: Budget, calls: Mapping[str, int], n_e: int | None) -> list[str]:
    """Return a warning for each fixed value that the finished campaign did not meet."""
    lf_calls = sum(calls.values()) - calls["hf"]
    achieved = {"n_e": n_e or 0, "n_q": calls["hf"], "r": lf_calls / max(calls["hf"], 1)}
    return [
        f"{key} came to {achieved[key]:.6g}, not the {getattr(budget, key):g} that was asked "
        "for: the budget, the other fixed values and the course of the sampling did not allow it."
        for key in budget.fixed
        if abs(achieved[key] / getattr(budget, key) - 1) > _TOLERANCE
    ]
