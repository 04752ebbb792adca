"""What a result says, in sentences that the terminal and other displays share."""

import math

from mfhpc.result import Result

STAGES = {
    "pool": "the pool of points",
    "hf": "the runs of hf",
    "surrogate": "the surrogate's own estimate",
    "p_l": "the LF failure probability P_L",
    "alpha": "the ratio alpha of HF to LF",
}


def format_interval(result: Result) -> str:
    low, high = result.interval
    return f"{format_probability(low)} to {format_probability(high)}"


def format_probability(p: float) -> str:
    return f"{p:.3g}" if p == 0 or p >= 0.01 else f"{p:.2e}"


def describe_answer(result: Result) -> list[str]:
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
    index = f" The reliability index is {result.reliability_index:.2f}." if p < 1 else ""
    found = f"The probability of failure{so_far} is {format_probability(p)}{odds}.{index}"
    trust = f"The 95 % interval is {format_interval(result)}"
    trust += (
        f", and the coefficient of variation {100 * result.cov:.2g} %." if result.cov < 1 else "."
    )
    if low == 0 or high > 4 * low:
        trust += " That gives an order of magnitude, no more."
    elif high > 1.6 * low:
        trust += " That is rough: four times the budget would about halve the interval."
    if result.warnings and result.status == "finished":
        trust += " Read the warnings before relying on it."
    return [found, trust]


def describe_method(result: Result) -> list[str]:
    """What the method learnt that bears on the answer."""
    diagnostics, sentences = result.diagnostics, []
    if diagnostics.get("summary"):
        sentences.append(diagnostics["summary"])
    if diagnostics.get("kappa") is not None:
        kappa = diagnostics["kappa"]
        sentences.append(f"LF also fails at {100 * kappa:.0f} % of the HF failures found (kappa).")
    shares = diagnostics.get("variance_share") or {}
    if result.probability > 0 and shares and None not in shares.values():
        parts = [f"{100 * s:.0f} % from {STAGES.get(stage, stage)}" for stage, s in shares.items()]
        sentences.append(f"Of the variance, {', '.join(parts)}.")
    return [" ".join(sentences)] if sentences else []


def describe_work(result: Result, total: float) -> str:
    runs = ", ".join(f"{calls:,} of {model}" for model, calls in result.calls.items()) or "none"
    text = f"Runs: {runs}. Spent {format_amount(result.spent)} of {format_amount(total)}."
    if reused := ", ".join(f"{n:,} of {model}" for model, n in result.reused.items() if n):
        text += f" Reused, and not charged: {reused}."
    if lost := sum(result.lost.values()):
        text += f" About {lost:,} more were cut short, and not charged."
    return text


def format_amount(amount: float) -> str:
    return f"{amount:,.0f}" if amount >= 1000 else f"{amount:.4g}"
