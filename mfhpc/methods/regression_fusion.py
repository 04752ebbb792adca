"""Multiplicative fusion: a line through a few pairs of responses turns LF's into HF's.

Proppe, "Multifidelity reliability estimation", section 4.2. The paper runs HF at the samples with
the highest weights. Here it runs at the first ones, which are a random choice, so that the same
runs also give the unbiased estimate of `mfcvis`, whose interval bounds the line's bias.

In a hierarchy a line leads from each model to the next more expensive one, as the factors of Eq. 3
do. Lines alone would pass every model's bias on to HF. So each model's runs also correct what the
model below it predicts at their points, and only the bias of the line to HF remains.
"""

import math
from collections.abc import Sequence
from itertools import pairwise, takewhile
from typing import NamedTuple

import numpy as np

from mfhpc.arrays import Floats
from mfhpc.methods.base import choose_lf_models, guiding_model
from mfhpc.methods.mfcvis import Mfcvis, MfcvisKeys
from mfhpc.sampling.context import Context
from mfhpc.sampling.estimate import Estimate, add_variances
from mfhpc.sampling.variance.allocation import MOST_RATIO
from mfhpc.sampling.variance.control_variates import Nested
from mfhpc.sampling.variance.failures import Kept
from mfhpc.sampling.variance.sums import Sum
from mfhpc.wording.formats import format_probability

_NEAR = 0.85  # the share of the pairs that is fitted; the rest are far from LF's limit


class _RegressionLine(NamedTuple):
    """A least-squares line that predicts one model's g from a less expensive model's."""

    intercept: float
    slope: float
    r_squared: float
    x: Floats  # at which it was fitted
    variance: float  # about it

    def at(self, g: Floats) -> Floats:
        return self.intercept + self.slope * g

    def error(self, g: Floats) -> Floats:
        """Return the standard error of `at`."""
        return np.sqrt(self.variance / len(self.x) * (1 + (g - self.x.mean()) ** 2 / self.x.var()))


def _fit(low: Floats, high: Floats) -> _RegressionLine | None:
    """Fit a line from `low` to `high`, or return None if the pairs determine none.

    `high` is known at the first points of `low`.
    """
    usable = np.isfinite(high) & np.isfinite(low[: len(high)])
    x, y = low[: len(high)][usable], high[usable]
    near = np.argsort(np.abs(x), kind="stable")[: math.ceil(_NEAR * len(x))]
    x, y = x[near], y[near]
    if len(x) < 3 or np.ptp(x) == 0 or np.ptp(y) == 0:
        return None
    slope = float(np.cov(x, y)[0, 1] / x.var(ddof=1))
    intercept = float(y.mean() - slope * x.mean())
    scatter = float(np.square(y - intercept - slope * x).sum())
    return _RegressionLine(
        intercept, slope, 1 - scatter / float(len(y) * y.var()), x, scatter / (len(x) - 2)
    )


def _predicted(own: Kept, lines: Sequence[_RegressionLine], failed: Floats, shift: float) -> Floats:
    """Predict HF's weighted indicator, with the line to HF moved by `shift` standard errors.

    `lines` lead from this model to HF, and `failed` is HF's indicator where it has run.
    """
    broken = ~np.isfinite(own.g)
    g = np.where(broken, 0.0, own.g)
    for line in lines[:0:-1]:
        g = line.at(g)
    fails = lines[0].at(g) + shift * lines[0].error(g) <= 0
    # Where the model ended in an error, it predicts what hf did at such points.
    weights = (own.weight * broken)[: len(failed)]
    return own.weight * np.where(broken, weights @ failed / (weights.sum() or 1.0), fails)


def _terms(
    runs: Sequence[Kept], lines: Sequence[_RegressionLine], failed: Floats, shift: float
) -> Floats:
    """Return each point's part of the estimate. `runs` are by LF model, most expensive first."""
    each = [_predicted(own, lines[: k + 1], failed, shift) for k, own in enumerate(runs)]
    terms, first = np.zeros(len(each[-1])), each[0]
    terms[: len(first)] = first / len(first)
    for previous, own in pairwise(each):
        # With a control variate's weight, a poor model cannot add more variance than it saves.
        covariance = float(np.cov(first, own[: len(first)])[0, 1])
        spread = max(float(own.var()), float(own[: len(first)].var())) or math.inf
        alpha = min(max(covariance / spread, 0.0), 1.0)
        terms[: len(own)] += alpha * own / len(own)
        terms[: len(previous)] -= alpha * own[: len(previous)] / len(previous)
    return terms


class RegressionFusion(Mfcvis):
    biased = True

    def __init__(self, context: Context, keys: MfcvisKeys) -> None:
        chosen = keys.models or [guiding_model(keys.model, context.costs)]
        models = choose_lf_models(chosen, list(context.costs), "models")
        models.sort(key=context.costs.__getitem__, reverse=True)
        self.lf = models[0]
        update = {"models": models, "model": keys.model or self.lf}
        super().__init__(context, keys.model_copy(update=update))

    def _controls(self, name: str) -> Nested:
        return Nested(self.context, name, self.lf_models, self.search.density, limit=math.inf)

    def _ratios(self) -> Floats:
        """Return ratios that give all models the same share of the budget."""
        costs = self._costs()
        return np.clip(costs[0] / costs, 1, MOST_RATIO)

    def _expected_ratios(self) -> Floats:
        return self._ratios()

    def _regress(self, errors_safe: bool) -> Estimate | None:
        """Return the estimate that the lines give.

        Return None if there is no line, if it predicts no failure, or if it leaves out hf's errors.
        """
        logs, sizes = self.controls.logs, self.controls.sizes
        # This puts the most expensive first, but for round-off.
        models = sorted(self.lf_models, key=sizes.__getitem__)
        high, *runs = (logs[model].kept(0, sizes[model]) for model in ("hf", *models))
        if (~np.isfinite(high.g) & np.isfinite(runs[0].g[: len(high.g)])).any():
            return None
        fits = (_fit(low.g, previous.g) for previous, low in pairwise([high, *runs]))
        if not (lines := [line for line in takewhile(bool, fits) if line]):
            return None
        models, runs = models[: len(lines)], runs[: len(lines)]  # the rest have no way to hf
        failed = ((high.g <= 0) & ~(high.unsure & errors_safe)).astype(float)
        terms, lower, upper = (_terms(runs, lines, failed, shift) for shift in (0, 1, -1))
        if (p := float(terms.sum())) <= 0:
            return None
        # Points are alike as far as the same models have run at them.
        stretches = np.split(terms, [sizes[model] for model in models[:-1]])
        variance, dof = add_variances(*(Sum.of(part, len(part)).variance() for part in stretches))
        variance += float((upper - lower).sum() / 2) ** 2  # from the line's own uncertainty
        described = {
            model: {"slope": line.slope, "intercept": line.intercept, "r_squared": line.r_squared}
            for model, line in zip(models, lines, strict=True)
        }
        estimate = Estimate.from_variance(p, variance, dof)
        return estimate.with_diagnostics(**described[models[0]], lines=described)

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
                f"hold that of the same runs' unbiased estimate, "
                f"{format_probability(unbiased.probability)}.",
            )
        )

    def _explain(self, estimate: Estimate) -> Estimate:
        if (r_squared := estimate.diagnostics.get("r_squared")) is None:
            return estimate
        summary = f"A line through {self.lf} explains {100 * r_squared:.0f} % of hf's variance."
        if others := list(estimate.diagnostics["lines"])[1:]:
            summary += f" Further lines lead to {self.lf} from {', then '.join(reversed(others))}."
        return estimate.with_diagnostics(summary=summary)
