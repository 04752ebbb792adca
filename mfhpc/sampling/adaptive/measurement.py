"""Applies the estimator to a campaign as it stands, for each reading of its errors."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from mfhpc.arrays import Ints
from mfhpc.sampling import tuning
from mfhpc.sampling.adaptive import estimator
from mfhpc.sampling.adaptive.batches import Batches
from mfhpc.sampling.adaptive.pools import Pool
from mfhpc.sampling.adaptive.sample import weighted_sample
from mfhpc.sampling.context import Context
from mfhpc.sampling.estimate import Estimate
from mfhpc.sampling.readings import choose_reading
from mfhpc.sampling.surrogates.evidence import Evidence
from mfhpc.sampling.surrogates.surrogate import Goal, Reading, Surrogate
from mfhpc.sampling.weighted import WeightedSample, most_rows

_READINGS: list[Reading] = ["fail", "safe", "ignore"]


class Measured(NamedTuple):
    """An estimate, and what is behind it in the reading that is in use."""

    estimate: Estimate
    surrogate: Surrogate
    terms: estimator.Terms
    reading: Reading


@dataclass(frozen=True)
class Measurement:
    context: Context
    evidence: Evidence
    batches: Batches
    pool: Pool
    surrogate: Surrogate
    history: list[Surrogate]  # each that has been in use

    async def take(self, name: str, aimed: list[Reading], final: bool) -> Measured:
        """`aimed` are the readings at which the runs were aimed."""
        limit_state = self.context.limit_state("hf")
        reserve, found = await self.context.compute(name, lambda: self._terms(name, aimed, final))
        terms = {reading: estimator.Terms(*each) for reading, each in found.items()}
        estimate = self._estimate(terms["fail"], "fail")
        if len(terms) > 1:
            others = (self._estimate(terms[reading], reading) for reading in _READINGS[1:])
            estimate = choose_reading(limit_state.on_error, estimate, *others)
        reading: Reading = "safe" if limit_state.errors_safe and "safe" in terms else "fail"
        surrogate = self._surrogate_at(reserve) if reserve else self.surrogate
        assert surrogate is not None
        return Measured(estimate, surrogate, terms[reading], reading)

    def sample(self, measured: Measured, goals: list[Goal]) -> WeightedSample:
        context, (_, surrogate, terms, reading) = self.context, measured
        rng, (rows, checks) = context.rng("sample"), self._checks(surrogate)
        weights = estimator.final_weights(terms, checks, reading, context.questions.cases)
        most = min(tuning.ANSWER_POINTS, most_rows(context.dim))
        pool = self.pool.for_answers(rng, most, surrogate, goals)
        return weighted_sample(rng, surrogate, pool, most, self.evidence, rows, weights)

    def _checks(self, by: Surrogate) -> tuple[Ints, estimator.Checks]:
        """The runs that have weights, and their rows in the evidence."""
        evidence, (rows, weights) = self.evidence, self.batches.weighted(self.evidence)
        forecast = by.forecast(*evidence.take(rows, by.models), rows)
        failed, error = evidence.failed(by.limit_state)[rows], evidence.error[rows]
        return rows, estimator.Checks(weights, failed, error, forecast)

    def _terms(
        self, name: str, aimed: list[Reading], final: bool
    ) -> tuple[float, dict[Reading, estimator.Terms]]:
        """With the one of the reserves that was used, or 0 for the last surrogate."""
        evidence, own = self.evidence, self.context.questions.own
        readings = aimed[::-1] + _READINGS if evidence.error.any() else _READINGS[:1]
        readings = list(dict.fromkeys(readings))

        def measure(by: Surrogate, enough: float = math.inf) -> list[estimator.Terms]:
            rows, checks = self._checks(by)
            checks = checks._replace(weights=checks.weights * own(evidence.u[rows]))
            rng, before = self.context.rng(name), self._surrogate_at(tuning.LATE)
            samples = (sample.times(own(sample.u)) for sample in self.pool.samples(rng))
            return estimator.measure(rng, by, samples, checks, readings, enough, before)

        target = self.context.budget.target_cov
        enough = tuning.POOL_COV / math.sqrt(len(evidence)) if final else math.inf
        enough = min(enough, target / 3) if target else enough
        reserve, terms = 0.0, measure(self.surrogate, enough)
        # The last fit has had no runs aimed at it, so it may have gone astray unchecked.
        for share in tuning.RESERVES if final else ():
            if (older := self._surrogate_at(share)) is None:
                continue
            rough = measure(older)[0]  # its pool would grow as the last one's has
            rough = rough._replace(of_pool=min(rough.of_pool, terms[0].of_pool))
            if estimator.spread(terms[0]) > tuning.WORSE * estimator.spread(rough):
                reserve, terms = share, measure(older, enough)
        return reserve, dict(zip(readings, terms, strict=True))

    def _surrogate_at(self, share: float) -> Surrogate | None:
        """The first that knew this share of the campaign's runs, and the models now in use."""
        earlier, models = self.evidence.earlier, self.surrogate.models
        runs = earlier + share * (len(self.evidence) - earlier)
        return next((s for s in self.history if s.runs >= runs and s.models == models), None)

    def _estimate(self, terms: estimator.Terms, reading: Reading) -> Estimate:
        evidence, questions = self.evidence, self.context.questions
        failures = evidence.failures(self.surrogate.limit_state, errors_fail=reading == "fail")
        # That of plain Monte Carlo. Runs that seek failure are likelier to meet it, unless it lies
        # among ordinary points and nothing hints at it.
        bound = 1 - 0.05 ** (questions.cases / max(len(evidence) - evidence.earlier, 1))
        if failures == len(evidence):
            estimate = Estimate.all_failed(bound)
        elif failures and (combined := estimator.combine(terms)):
            estimate = combined
        elif failures and not questions.sweep:  # in a sweep, they may be another case's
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
