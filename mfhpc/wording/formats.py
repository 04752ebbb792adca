"""Formats numbers, so that each kind is written in the same way everywhere."""

import math
import re
from collections import Counter
from collections.abc import Callable, Collection, Sequence

Interval = Sequence[float | None]  # JSON has null for an end that is infinite
DIGITS = 4
INPUT_DIGITS = 5  # a tolerance is often a thousandth of its dimension
_TYPED_DIGITS = 10
_PLAIN_FROM, PLAIN_BELOW = 1e-3, 1e6  # other sizes get an exponent


def format_probability(p: float) -> str:
    if p in (0, 1):
        return f"{p:g}"
    # What is nearly certain must not be rounded to certain.
    nines = math.ceil(-math.log10(1 - p)) if 0.999 < p < 1 else 0
    return f"{p:.{max(2, nines)}e}"


def format_number(value: float | None, digits: int = DIGITS) -> str:
    """Format a number to `digits` significant digits, with an exponent if it is large or small."""
    if value is None or math.isnan(value):
        return "unknown"
    if value == 0 or math.isinf(value):
        return f"{value + 0.0:g}"
    if not _PLAIN_FROM <= abs(value) < PLAIN_BELOW:
        # With two decimals at least, like a probability.
        return re.sub(r"(\.\d\d\d*?)0*e", r"\1e", f"{value:.{digits - 1}e}")
    decimals = max(0, digits - 1 - math.floor(math.log10(abs(value))))
    return _trimmed(f"{value:,.{decimals}f}")


def _trimmed(text: str) -> str:
    return text.rstrip("0").rstrip(".") if "." in text else text


def format_typed(value: float) -> str:
    """Format a number with all the digits that a person would have typed."""
    return format_number(value, _TYPED_DIGITS)


def format_amount(amount: float) -> str:
    """Format a cost or a budget, without decimals from 1,000 up."""
    return f"{amount:,.0f}" if amount >= 1000 else format_number(amount)


def format_percent(share: float) -> str:
    if 0 < share < 0.005 or 0.995 <= share < 1:
        return "<1 %" if share < 0.5 else ">99 %"
    return f"{100 * share:.0f} %"


def ends(interval: Interval) -> tuple[float, float]:
    """Return an interval's ends, with an infinite one in place of None."""
    low, high = interval
    return -math.inf if low is None else low, math.inf if high is None else high


def format_interval(interval: Interval, form: Callable[[float], str] = format_probability) -> str:
    low, high = ends(interval)
    if math.isinf(low):
        return "unknown" if math.isinf(high) else f"below {form(high)}"
    return f"above {form(low)}" if math.isinf(high) else f"{form(low)} to {form(high)}"


def digits_within(value: float, interval: Interval) -> int:
    """Return how many digits `value` needs for the ends of its interval to be told apart."""
    low, high = ends(interval)
    if not (value and 0 < high - low < math.inf):
        return DIGITS
    return min(max(DIGITS, math.ceil(math.log10(abs(value) / (high - low))) + 2), _TYPED_DIGITS)


def count(number: int, noun: str) -> str:
    """Write a number with its noun, as in "1 run" or "2 runs"."""
    return f"{number:,} {noun}{'s' * (number != 1)}"


def name_workers(workers: Collection[str]) -> str:
    """Count the workers on each node, in words, since nodes are what a site's staff can repair."""
    nodes = Counter(worker.rpartition(":")[0] for worker in workers)
    return ", ".join(f"{n} worker{'s' * (n > 1)} on {node}" for node, n in sorted(nodes.items()))
