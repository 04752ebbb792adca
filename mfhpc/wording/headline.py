"""The answer, how it was found and what it cost, in sentences."""

import math
from typing import TYPE_CHECKING

from mfhpc.wording.formats import (
    format_amount,
    format_interval,
    format_percent,
    format_probability,
    name_workers,
)

if TYPE_CHECKING:
    from mfhpc.result import Result

_NARROW_INDEX = 0.03  # an interval that needs a third decimal
STAGES = {
    "pool": "the pool of points",
    "hf": "the runs of hf",
    "surrogate": "the surrogate's own estimate",
    "p_l": "the LF failure probability P_L",
    "alpha": "the ratio alpha of HF to LF",
}


def describe_answer(result: "Result") -> list[str]:
    """What was found, and how far to trust it."""
    p, (low, high) = result.probability, result.interval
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
    trust += (
        f", and the coefficient of variation {100 * result.cov:.2g} %." if result.cov < 1 else "."
    )
    if low == 0 or high > 4 * low:
        trust += " That gives an order of magnitude, no more."
    elif high > 1.6 * low:
        trust += " That is rough: four times the budget would about halve the interval."
    if result.warnings and result.status == "finished":
        trust += " Read the warnings before relying on it."
    if p >= 1:
        return [found, trust]
    least, most = result.reliability_index_interval
    form = ("{:.3f}" if most - least < _NARROW_INDEX else "{:.2f}").format
    index, reach = form(result.reliability_index), format_interval((least, most), form)
    return [found, trust, f"The reliability index is {index} ({reach})."]


def describe_notes(result: "Result") -> list[str]:
    """Why further answers are missing."""
    if result.status == "finished":
        return result.notes
    return ["Modes, curves and importance factors come when the campaign has finished."]


def describe_method(result: "Result") -> list[str]:
    """What the method learnt that bears on the answer."""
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


def describe_work(result: "Result", total: float | None) -> str:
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
