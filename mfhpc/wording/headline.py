"""Puts into sentences the answer, how it was found and what it cost."""

import math
from collections.abc import Callable

from mfhpc.findings import Findings
from mfhpc.wording.formats import (
    format_amount,
    format_interval,
    format_number,
    format_percent,
    format_probability,
    name_workers,
)

_NARROW_INDEX = 0.03  # an interval that needs a third decimal
_ROUGH, _ONE_ORDER, _MANY_ORDERS = 1.6, 4, 100  # ratios of an interval's ends
_MOST_OF_P = 0.9
STAGES = {
    "pool": "the pool of points",
    "hf": "the runs of hf",
    "surrogate": "the surrogate's own estimate",
    "p_l": "the LF failure probability P_L",
    "alpha": "the ratio alpha of HF to LF",
}


def describe_answer(result: Findings) -> list[str]:
    """Say what was found, and how far to trust it."""
    p, high = result.probability, result.interval[1]
    if math.isnan(p):
        return ["There is no estimate yet."]
    so_far = "" if result.status == "finished" else " so far"
    if p == 0:
        bound = format_probability(high)
        return [
            f"No failure was found{so_far}. The probability of failure is likely below {bound}."
        ]
    odds = f" (about 1 in {float(f'{1 / p:.2g}'):,.0f})" if 1e-12 < p < 0.1 else ""
    found = f"The probability of failure{so_far} is {format_probability(p)}{odds}."
    trust = f"The 95 % interval is {format_interval(result.interval)}"
    if 0 < result.cov < 1:  # it is 0 when every run fails, which is no sign of precision
        trust += f", and the coefficient of variation {format_number(100 * result.cov, 2)} %"
    trust += f". {_judge_width(result)}".rstrip()
    if result.warnings and result.status == "finished":
        trust += " Read the warnings before relying on it."
    if p >= 1:
        return [found, trust]
    form = index_format(result)
    reach = format_interval(result.reliability_index_interval, form)
    return [found, trust, f"The reliability index is {form(result.reliability_index)} ({reach})."]


def index_format(result: Findings) -> Callable[[float], str]:
    """Return a formatter for the reliability index, with as many decimals as its interval needs."""
    least, most = result.reliability_index_interval
    return ("{:.3f}" if most - least < _NARROW_INDEX else "{:.2f}").format


def _judge_width(result: Findings) -> str:
    """Say what a wide interval means for the answer. Return "" for a narrow one."""
    low, high = result.interval
    if high <= _ROUGH * low:
        return ""
    if by_error_policy := result.diagnostics.get("readings"):
        safe, fail = by_error_policy["safe"], by_error_policy["fail"]
        if low <= safe and fail <= high and fail**2 * low >= safe**2 * high and fail > safe:
            # On a log scale, half of the width or more lies between the two policies' P.
            return "It is wide because of runs that ended in an error: more runs will not close it."
    if high > _MANY_ORDERS * low:
        return "That leaves even the order of magnitude open."
    if high > _ONE_ORDER * low:
        return "That gives an order of magnitude, no more."
    return "That is rough: four times the budget would about halve the interval."


def describe_notes(result: Findings) -> list[str]:
    """Say why further answers are missing, and what those that are given leave out."""
    if result.status != "finished":
        return ["Modes, curves and importance factors come when the campaign has finished."]
    notes = list(result.notes)
    if result.errors.get("hf") and (len(result.modes) > 1 or result.regions):
        notes.append(
            "A run that ends in an error has no outputs. Errors that lie where an output would "
            "fail can lower that mode's probability and skew its importance factors."
        )
    if result.importance and (share := _share_with_factors(result)) < _MOST_OF_P:
        notes.append(
            f"The importance factors speak for at most {format_percent(share)} of the probability. "
            "The runs give none for the other failures."
        )
    return notes


def _share_with_factors(result: Findings) -> float:
    """Return an upper bound on the share of the probability that the importance factors cover.

    A lone region lies within one mode, unless it is the region of the errors.
    """
    if result.regions:
        return sum(r["probability"] for r in result.regions if r["importance"]) / result.probability
    if result.errors.get("hf") or not result.modes:
        return 1.0
    return max(mode["probability"] for mode in result.modes.values()) / result.probability


def describe_method(result: Findings) -> list[str]:
    """Say what the method learnt that bears on the answer."""
    diagnostics, sentences = result.diagnostics, []
    if diagnostics.get("summary"):
        sentences.append(diagnostics["summary"])
    if diagnostics.get("kappa") is not None:
        kappa = diagnostics["kappa"]
        sentences.append(
            f"Of the HF failure probability found, {format_percent(kappa)} lies where LF fails too "
            "(kappa)."
        )
    shares = diagnostics.get("variance_share") or {}
    if result.probability > 0 and shares and None not in shares.values():
        parts = [f"{format_percent(s)} from {STAGES.get(key, key)}" for key, s in shares.items()]
        sentences.append(f"Of the variance, {', '.join(parts)}.")
    return [" ".join(sentences)] if sentences else []


def describe_work(result: Findings, total: float | None) -> str:
    """Say which runs were made and what they cost. `total` is the budget."""
    runs = ", ".join(f"{calls:,} of {model}" for model, calls in result.calls.items()) or "none"
    budget = "" if total is None else f" of {format_amount(total)}"
    text = f"Runs: {runs}. Spent {format_amount(result.spent)}{budget}."
    if reused := ", ".join(f"{n:,} of {model}" for model, n in result.reused.items() if n):
        text += f" Reused, and not charged: {reused}."
    if lost := sum(result.lost.values()):
        text += f" About {lost:,} more were cut short, and not charged."
    if result.set_aside:
        reason = next(iter(result.set_aside.values()))
        text += (
            f" Set aside, since runs that failed there worked elsewhere: "
            f"{name_workers(result.set_aside)} ({reason})."
        )
    return text
