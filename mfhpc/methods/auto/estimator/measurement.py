"""Applies the estimator to a campaign as it stands, under each policy for its errors."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, get_args

import numpy as np

from mfhpc.arrays import Floats
from mfhpc.methods.auto.estimator.batches import Batches
from mfhpc.methods.auto.estimator.shrinkage import combine, shrinkage, surprise_cap
from mfhpc.methods.auto.estimator.terms import HeldOutRuns, Terms, first_terms, refined
from mfhpc.methods.auto.events import Aim
from mfhpc.methods.auto.pools.base import Pool, WeightedPoints
from mfhpc.methods.auto.settings import Settings
from mfhpc.sampling.context import Context
from mfhpc.sampling.error_policy import apply_error_policy
from mfhpc.sampling.estimate import Estimate
from mfhpc.sampling.weighted import WeightedSample, most_rows, thin
from mfhpc.surrogates.data import TrainingData
from mfhpc.surrogates.fallback import Predictor
from mfhpc.surrogates.protocol import ErrorPolicy, FailureEvent, Prediction

_ASTRAY = 3.0  # An earlier surrogate replaces one whose estimate is so many times less sure.
_POOL_VARIANCE = 0.08  # The pool is large enough if it adds this share to the runs' variance.


class Measured(NamedTuple):
    """An estimate, with its terms under the error policy that it rests on, and its surrogate."""

    estimate: Estimate
    terms: Terms
    event: FailureEvent
    predictor: Predictor


@dataclass(frozen=True)
class Measurement:
    context: Context
    settings: Settings
    data: TrainingData
    batches: Batches
    pool: Pool
    predictor: Predictor

    async def take(self, name: str, aimed: ErrorPolicy, final: bool) -> Measured:
        """Estimate P. The pool grows until it is precise under the policy that is `aimed` at."""
        limit_state = self.context.limit_state("hf")
        policies: list[ErrorPolicy] = (
            [aimed, *get_args(ErrorPolicy)] if self.data.error.any() else ["fail"]
        )
        # The record names its policies, since redoing errors may leave none in the data.
        is_last, records = await self.context.compute(
            name, lambda: self._terms(name, list(dict.fromkeys(policies)), final)
        )
        terms = {policy: Terms(*record) for policy, record in records.items()}
        estimate = self._estimate(terms["fail"], errors_fail=True)
        if len(terms) > 1:
            safe, ignored = (self._estimate(terms[p], False) for p in get_args(ErrorPolicy)[1:])
            estimate = apply_error_policy(limit_state.on_error, estimate, safe, ignored)
        policy: ErrorPolicy = "safe" if limit_state.errors_safe and len(terms) > 1 else "fail"
        used = self.predictor if is_last else self.batches.late_predictor() or self.predictor
        return Measured(estimate, terms[policy], FailureEvent(policy), used)

    def _held_out(self, predictor: Predictor) -> HeldOutRuns:
        data, rows = self.data, self.batches.weighted_rows
        failed = self.context.limit_state("hf").failed(data.margins[rows])
        prediction = predictor(data.points.take(rows), rows)
        return HeldOutRuns(self.batches.weights(data), failed, data.error[rows], prediction)

    def _terms(
        self, name: str, policies: Sequence[ErrorPolicy], final: bool
    ) -> tuple[bool, dict[ErrorPolicy, Terms]]:
        """Return whether the last surrogate was used, and the terms under each policy."""
        rng, own = self.context.rng(name), self.context.questions.own
        events, surprise_below = list(map(FailureEvent, policies)), self.settings.surprise_below
        samples = (s._replace(weights=s.weights * own(s.points.u)) for s in self.pool.samples(rng))
        first, earlier = next(samples), self.batches.late_predictor() if final else None
        before = earlier(first.points) if earlier else None
        own_runs = own(self.data.points.u[self.batches.weighted_rows])

        def terms_of(predictor: Predictor, at_pool: Prediction) -> list[Terms]:
            runs = self._held_out(predictor)
            runs = runs._replace(weights=runs.weights * own_runs)
            return [
                first_terms(rng, first, at_pool, before, runs, e, surprise_below) for e in events
            ]

        used, terms = self.predictor, terms_of(self.predictor, self.predictor(first.points))
        # No runs were aimed at the last surrogate, so it may have gone astray unchecked.
        if earlier and before:
            earlier_terms = terms_of(earlier, before)
            if self._spread(terms[0]) > _ASTRAY * self._spread(earlier_terms[0]):
                used, terms = earlier, earlier_terms
        size = first.cost / 2  # Its random points count half as much as the later Sobol points.
        terms = refined(terms, events, used, size, samples, self._enough(terms[0], final))
        return used is self.predictor, dict(zip(policies, terms, strict=True))

    def _spread(self, terms: Terms) -> float:
        """Return the estimate's standard deviation, had the pool been as large as it need be."""
        floor = self.settings.pool_cov * terms.total / math.sqrt(len(self.data))
        estimate = combine(terms._replace(var_pool=floor**2), self.settings.largest_cov)
        return estimate.cov * estimate.probability if estimate else math.inf

    def _enough(self, terms: Terms, final: bool) -> float:
        """Return the variance at which the pool need not grow further."""
        cov = self.settings.pool_cov / math.sqrt(len(self.data)) if final else math.inf
        if target := self.context.budget.target_cov:
            cov = min(cov, target / 3)
        if cov == math.inf:
            return cov
        return max((cov * terms.total) ** 2, _POOL_VARIANCE * shrinkage(terms)[1])

    def _estimate(self, terms: Terms, errors_fail: bool) -> Estimate:
        data, questions = self.data, self.context.questions
        failures = int(self.context.limit_state("hf").failed(data.margins, errors_fail).sum())
        # This is the bound of plain Monte Carlo. Runs that seek failure are likelier to meet it,
        # unless it lies among ordinary points and nothing hints at it.
        bound = 1 - 0.05 ** (questions.cases / max(len(data) - data.earlier, 1))
        if failures == len(data):
            estimate = Estimate.all_failed(bound)
        elif failures and (combined := combine(terms, self.settings.largest_cov)):
            estimate = combined
        elif failures and not questions.sweep:  # In a sweep, they may be another case's.
            warning = "hf was seen to fail, but too rarely for an estimate. Raise the budget."
            estimate = Estimate(0.0, math.inf, (0.0, bound), warnings=(warning,))
        else:
            estimate = Estimate.none_found(bound).with_warnings(
                "Most runs looked far out. If failure may lie among ordinary inputs, with no sign "
                "in the response nearby, only method mc gives a sure bound."
            )
        plain, variance = terms.plain
        return estimate.with_diagnostics(
            failures=failures,
            surprises=len(terms.surprises),
            plain_estimate=plain,
            plain_cov=math.sqrt(variance) / plain if plain else math.inf,
        )

    def sample(self, measured: Measured, asked: Sequence[FailureEvent]) -> WeightedSample:
        """Return S + gamma C as a weighted sample, from which the further answers follow."""
        rng = self.context.rng("sample")
        most = min(self.settings.answer_points, most_rows(self.context.dim))
        predictor = measured.predictor
        pool = self.pool.for_answers(rng, most, predictor, Aim([*asked, measured.event]))
        from_pool = self._pool_rows(rng, predictor, pool, most)
        return WeightedSample.join([from_pool, self._run_rows(rng, measured)])

    def _pool_rows(
        self, rng: np.random.Generator, predictor: Predictor, pool: WeightedPoints, most: int
    ) -> WeightedSample:
        """Return at most so many of the pool's points, with draws of the surrogate's margins."""
        groups = np.arange(len(pool.weights)) if pool.groups is None else pool.groups
        size, questions = int(groups.max(initial=0)) + 1, self.context.questions
        if len(groups) > most:
            margins = predictor(pool.points, reach=0).margins()
            cases = questions.case(pool.points.u)[:, None]
            by_case = [np.where(cases == k, margins, np.inf) for k in range(questions.cases)]
            rows, factors = thin(rng, pool.weights, np.hstack(by_case), most)
            pool, groups = pool.take(rows, factors), groups[rows]
        draws = predictor(pool.points).draw(rng, self.settings.draws)
        is_run = np.zeros(len(groups), bool)
        return WeightedSample(pool.points.u, draws, pool.weights, is_run, groups, size)

    def _run_rows(self, rng: np.random.Generator, measured: Measured) -> WeightedSample:
        """Return each run with its margins, and each weighted one again with its prediction.

        The second has the negative of the first's weight. The other runs have no weight.
        """
        data, rows = self.data, self.batches.weighted_rows
        held_out = self._held_out(measured.predictor)
        n, draws, weights = len(data), self.settings.draws, np.zeros(len(self.data))
        weights[rows] = self._final_weights(measured, held_out)
        seen = np.broadcast_to(data.margins, (draws, *data.margins.shape))
        return WeightedSample(
            np.concatenate([data.points.u, data.points.u[rows]]),
            np.concatenate([seen, held_out.prediction.draw(rng, draws)], axis=1),
            np.concatenate([weights, -weights[rows]]),
            np.arange(n + len(rows)) < n,
            np.concatenate([np.arange(n), rows]),
            n,
        )

    def _final_weights(self, measured: Measured, held_out: HeldOutRuns) -> Floats:
        """Return the weights that the runs have in the estimate, each in its case of a sweep."""
        _, terms, event, _ = measured
        cases, outcomes = self.context.questions.cases, held_out.under(event)[1]
        p = sum(held_out.prediction.probability(event._replace(case=k)) for k in range(cases))
        surprise = (outcomes == 1) & (p < self.settings.surprise_below)
        cut = np.minimum(held_out.weights, surprise_cap(terms) / cases)
        return np.where(surprise, cut, shrinkage(terms)[0] * held_out.weights)
