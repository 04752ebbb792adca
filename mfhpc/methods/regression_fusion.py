"""Multiplicative fusion: a line through a few pairs of responses turns LF's into HF's.

Proppe, "Multifidelity reliability estimation", section 4.2. The paper runs HF at the samples with
the highest weights. Here it runs at the first ones, which are a random choice, so that the same
runs also give the unbiased estimate of `mfcvis`, whose interval bounds the line's bias.
"""

import math
from collections.abc import Sequence

import numpy as np

from mfhpc.arrays import Floats
from mfhpc.methods.base import guiding_model
from mfhpc.methods.mfcvis import Mfcvis, MfcvisKeys
from mfhpc.sampling.context import Context
from mfhpc.sampling.densities.cross_entropy import SearchKeys
from mfhpc.sampling.estimate import Estimate
from mfhpc.sampling.variance.allocation import MOST_RATIO
from mfhpc.sampling.variance.control_variates import Nested
from mfhpc.sampling.variance.sums import Sum

_NEAR = 0.85  # the share of the pairs that is fitted; the rest are far from LF's limit


class RegressionFusionKeys(SearchKeys):
    model: str | None = None


class RegressionFusion(Mfcvis):
    Keys = RegressionFusionKeys
    biased = True

    def __init__(self, context: Context, keys: RegressionFusionKeys) -> None:
        self.lf = guiding_model(keys.model, context.costs)
        super().__init__(context, MfcvisKeys(**keys.model_dump(), models=[self.lf]))

    @classmethod
    def check_models(cls, keys: RegressionFusionKeys, models: Sequence[str]) -> None:
        guiding_model(keys.model, dict.fromkeys(models, 0.0))

    def _controls(self, name: str) -> Nested:
        return Nested(self.context, name, self.cheap, self.search.density, limit=math.inf)

    def _ratios(self) -> Floats:
        """Both models get the same share of the budget."""
        hf, lf = self._costs()
        return np.array([1.0, min(max(hf / lf, 1), MOST_RATIO)])

    def _regress(self, errors_safe: bool) -> Estimate | None:
        """None if there is no line, if it predicts no failure, or if it leaves out hf's errors."""
        logs, n, size = self.controls.logs, *self.controls.sizes.values()
        high, low = logs["hf"].kept(0, n), logs[self.lf].kept(0, size)
        usable = np.isfinite(high.g) & np.isfinite(low.g[:n])
        x, y = low.g[:n][usable], high.g[usable]
        near = np.argsort(np.abs(x), kind="stable")[: math.ceil(_NEAR * len(x))]
        x, y = x[near], y[near]
        if (~np.isfinite(high.g) & np.isfinite(low.g[:n])).any():
            return None
        if len(x) < 3 or np.ptp(x) == 0 or np.ptp(y) == 0:
            return None
        slope = float(np.cov(x, y)[0, 1] / x.var(ddof=1))
        intercept = float(y.mean() - slope * x.mean())
        scatter = float(np.square(y - intercept - slope * x).sum())
        # Where LF ended in an error, it predicts what hf did at such points.
        broken, failed = ~np.isfinite(low.g), (high.g <= 0) & ~(high.unsure & errors_safe)
        if_broken = failed[broken[:n]].mean() if broken[:n].any() else 0.0
        g = np.where(broken, 0.0, low.g)
        line = intercept + slope * g
        error = np.sqrt(scatter / (len(x) - 2) / len(x) * (1 + (g - x.mean()) ** 2 / x.var()))
        terms, lower, upper = (
            Sum.of(low.weight * np.where(broken, if_broken, line + shift <= 0), size)
            for shift in (0, error, -error)
        )
        if terms.total == 0:
            return None
        variance, dof = terms.variance(1 / size)
        variance += ((upper.mean - lower.mean) / 2) ** 2  # from the line's own uncertainty
        r_squared = 1 - scatter / float(len(y) * y.var())
        return Estimate.from_variance(terms.mean, variance, dof).with_diagnostics(
            slope=slope, intercept=intercept, r_squared=r_squared
        )

    def _estimate(self, errors_safe: bool) -> Estimate:
        unbiased = super()._estimate(errors_safe)
        estimate = self._regress(errors_safe) if unbiased.probability else None
        if estimate is None:
            return unbiased.with_warnings(
                f"No line from {self.lf} to hf predicts failures, or hf's errors if it had any. So "
                "this is not the regression's estimate, but that of `mfcvis`."
            )
        return (
            estimate.widened_to(unbiased)
            .with_diagnostics(unbiased=unbiased.probability)
            .with_warnings(
                *unbiased.warnings,
                f"The estimate is biased by design: a line through {self.lf}'s response stands in "
                "for hf. Its coefficient of variation leaves that out. The interval is widened to "
                f"hold that of the same runs' unbiased estimate, {unbiased.probability:.3g}.",
            )
        )

    def _explain(self, estimate: Estimate) -> Estimate:
        if (r_squared := estimate.diagnostics.get("r_squared")) is None:
            return estimate
        summary = f"A line through {self.lf} explains {100 * r_squared:.0f} % of hf's variance."
        return estimate.with_diagnostics(summary=summary)
