"""The probability of failure as one limit moves, and the limit for a given probability."""

from functools import cached_property

import numpy as np

from mfhpc.arrays import Bools, Floats
from mfhpc.limit_state import LimitState
from mfhpc.sampling.estimate import Estimate
from mfhpc.sampling.questions import Questions
from mfhpc.sampling.totals import Totals
from mfhpc.sampling.weighted import WeightedSample


def level_of(levels: Floats, weights: Floats, probabilities: Floats) -> Floats:
    """Return the weighted quantiles of `levels`."""
    return _inverted(*_cumulated(levels, weights), probabilities)


def _cumulated(levels: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Return the distinct levels in order, and the sum of the weights up to each.

    The sum never falls, even where weights are negative.
    """
    order = np.argsort(levels, kind="stable")
    ordered, sums = levels[order], np.cumsum(weights[order])
    last = np.append(ordered[1:] != ordered[:-1], True)[: len(ordered)]  # of those that are tied
    return ordered[last], np.maximum.accumulate(sums[last])


def _inverted(levels: Floats, reached: Floats, probabilities: Floats) -> Floats:
    return levels[np.minimum(np.searchsorted(reached, probabilities), len(levels) - 1)]


class LimitCurve:
    """P against the level of one margin, from a sample under one error policy.

    A level of 0 is the study's own limit.
    """

    def __init__(
        self,
        sample: WeightedSample,
        questions: Questions,
        limit_state: LimitState,
        estimate: Estimate,
    ) -> None:
        if limit_state.on_error == "ignore" and (each := estimate.diagnostics.get("readings")):
            sample = sample.times(each["ignore"] / each["safe"] if each["safe"] else 1)
        self.sample, self.questions = sample.times(questions.cases), questions
        self.errors_fail, self.cases = not limit_state.errors_safe, questions.case(sample.u)
        self.critical = limit_state.critical_levels(
            sample.margins, questions.margin, self.errors_fail
        )
        self.totals = Totals(self.sample, self.event(0.0), estimate)

    def event(self, level: float, case: int = 0) -> Bools:
        """Return which draws and rows of this case fail if the limit is at `level`."""
        return (self.critical <= level) & (self.cases == case)

    def probability(self, level: float, case: int = 0) -> Estimate | None:
        return self.totals.probability(self.event(level, case))

    @cached_property
    def _curve(self) -> tuple[Floats, Floats]:
        """The sample's own curve, over all draws: levels in order, and P up to each."""
        own = (self.cases == 0) & (self.sample.weights != 0)
        levels, draws = self.critical[:, own].ravel(), len(self.critical)
        return _cumulated(levels, np.tile(self.sample.weights[own] / draws, draws))

    def rough_levels(self, probabilities: Floats) -> Floats:
        """Return the levels at which the sample's own curve reaches these probabilities.

        They are infinite where no limit of this margin gives that probability.
        """
        if not len(self._curve[0]):
            return np.full(len(probabilities), np.inf)
        return _inverted(*self._curve, probabilities)

    def level(self, probability: float) -> tuple[float, float, float] | None:
        """Return the level for this probability and the ends of its interval, or None.

        The ends are found by inverting the band of the curve.

        Woodruff, "Confidence intervals for medians and other position measures".
        """
        rough = float(self.rough_levels(np.array([probability]))[0])
        if not np.isfinite(rough) or (near := self.probability(rough)) is None:
            return None
        low, high = near.interval
        factors = np.array([1, near.probability / high, near.probability / max(low, 1e-300)])
        wanted = factors * probability**2 / near.probability
        found = self.rough_levels(wanted)
        return (found[0], found[1], found[2]) if np.isfinite(found[0]) else None

    def worst_cov(self) -> float:
        """Return the largest cov among the nonzero probabilities that the questions ask for."""
        questions = self.questions
        levels = [*questions.levels, *self.rough_levels(np.array(questions.probabilities))]
        asked = [self.probability(level) for level in levels]
        asked += [self.probability(0.0, case) for case in range(1, questions.cases)]
        return max((estimate.cov for estimate in asked if estimate), default=0.0)
