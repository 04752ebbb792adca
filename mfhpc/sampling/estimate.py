"""A probability with its 95 % interval, and the ways to get one."""

import math
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
from scipy import special

from mfhpc.arrays import Floats, Ints
from mfhpc.wording.formats import count, format_probability

# With no event in n independent trials, the 95 % interval ends near this many events.
ZERO_COUNT_BOUND = 3.69


@dataclass(frozen=True)
class Estimate:
    """A probability with its coefficient of variation, 95 % interval, diagnostics and warnings."""

    probability: float
    cov: float
    interval: tuple[float, float]
    diagnostics: dict[str, Any] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    n_e: int | None = None  # LF exploration calls, where not all LF calls were such

    @classmethod
    def from_count(cls, failures: int, n: int) -> Self:
        """Estimate from independent trials, with the exact interval of Clopper and Pearson."""
        p = failures / n
        low = special.betaincinv(failures, n - failures + 1, 0.025) if failures else 0.0
        high = special.betaincinv(failures + 1, n - failures, 0.975) if failures < n else 1.0
        if failures == 0:
            return cls.none_found(float(high))
        return cls(p, math.sqrt((1 - p) / failures), (float(low), float(high)))

    @classmethod
    def from_variance(cls, p: float, variance: float, dof: float = math.inf) -> Self:
        """Put an interval about an unbiased p > 0 whose variance has `dof` degrees of freedom.

        The interval is lognormal: a run that came out low also tends to think itself precise.
        """
        cov = math.sqrt(max(variance, 0.0)) / p
        sigma = math.sqrt(math.log1p(cov**2))
        reach = min(sigma * float(special.stdtrit(min(max(dof, 1.0), 1e9), 0.975)), 700)
        centre = p * math.exp(sigma**2 / 2)
        low, high = min(centre * math.exp(-reach), p), centre * math.exp(reach)
        return cls(min(p, 1.0), cov, (min(low, 1.0), min(high, 1.0)))

    @classmethod
    def none_found(cls, bound: float) -> Self:
        """Return P = 0, with this upper bound and a warning that no failure was found."""
        bound = min(bound, 1.0)
        warning = (
            "No failure was found, so there is only an upper bound: about "
            f"{format_probability(bound)}. Check the limit, or raise the budget."
        )
        return cls(0.0, math.inf, (0.0, bound), warnings=(warning,))

    @classmethod
    def all_failed(cls, bound: float) -> Self:
        """Return P = 1. `bound` is the probability of a safe region that all runs could miss."""
        return cls(1.0, 0.0, (max(0.0, 1 - bound), 1.0))

    def widened_to(self, other: Self) -> Self:
        """Widen the interval to hold that of `other`, such as another error policy's estimate."""
        lows, highs = zip(self.interval, other.interval, strict=True)
        return replace(self, interval=(min(lows), max(highs)))

    def raised_by(self, probability: float) -> Self:
        """Raise the interval's upper end by a probability that the runs have left out."""
        low, high = self.interval
        return replace(self, interval=(low, min(high + probability, 1.0)))

    def lacking(self, probability: float) -> Self:
        """Raise the upper end for a missed region, and note that for the further answers."""
        return self.raised_by(probability).with_diagnostics(missed=probability)

    def with_diagnostics(self, **diagnostics: Any) -> Self:
        return replace(self, diagnostics=self.diagnostics | diagnostics)

    def with_warnings(self, *sentences: str) -> Self:
        return replace(self, warnings=(*self.warnings, *sentences))

    def warn_if_few(self, failures: float) -> Self:
        """Add a warning if the estimate rests on too few failures to trust its interval."""
        if not 0 < failures < 10:
            return self
        return self.with_warnings(
            f"The estimate rests on only about {count(round(failures), 'independent failure')}, "
            "so its interval is itself uncertain. Raise the budget."
        )


def effective_size(weights: Floats | Ints) -> float:
    """Return Kish's effective number of terms in a sum."""
    scale = np.abs(weights).max(initial=0.0)
    return (
        float(np.abs(weights / scale).sum() ** 2 / np.square(weights / scale).sum()) if scale else 0
    )


def variance_of_sum(terms: Floats) -> tuple[float, float]:
    """Return the variance of a sum of independent, like terms, and its degrees of freedom.

    When a few terms dominate, the variance is known less well than their number suggests;
    Satterthwaite's rule on the squared deviations measures that.
    """
    n = len(terms)
    if n < 2:
        return float(np.square(terms).sum()), 1.0
    squares = np.square(terms - terms.mean())
    variance = float(squares.sum()) * n / (n - 1)
    if variance == 0:
        return 0.0, n - 1.0
    spread = float(np.square((squares - squares.mean()) / variance).sum())
    return variance, min(n - 1.0, 2 / spread) if spread else n - 1.0


def add_variances(*parts: tuple[float, float]) -> tuple[float, float]:
    """Add independent (variance, degrees of freedom) pairs, by Welch's rule."""
    total = sum(variance for variance, _ in parts)
    spread = sum((variance / total) ** 2 / dof for variance, dof in parts) if total else 0.0
    return total, 1 / spread if spread else math.inf
