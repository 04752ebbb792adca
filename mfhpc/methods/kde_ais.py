"""Adaptive importance sampling from kernel densities that a Gaussian process shapes.

After Renganathan and Booth (arXiv:2603.20959). The weights are those of multiple importance
sampling: the inputs' density over the count-weighted mixture of all proposals so far.
"""

import math
from collections.abc import Awaitable
from dataclasses import dataclass

import numpy as np
from pydantic import Field

from mfhpc.arrays import Bools, Floats
from mfhpc.methods.base.adaptive import LF_SHARE, Adaptive, AdaptiveKeys, Round
from mfhpc.sampling.context import Context, Runs
from mfhpc.sampling.densities.balance import Balance, Sample
from mfhpc.sampling.densities.kde import Kde, Mixture, defensive, fit_to_logs
from mfhpc.sampling.estimate import ZERO_COUNT_BOUND, Estimate, add_variances, variance_of_sum
from mfhpc.sampling.surrogates.surrogate import Forecast, Inputs, columns, control, log_focus

_CHEAP_POINTS = 3000  # pilot points in a round, and as many again for the surrogate's estimate
_LEAST_CHEAP_POINTS = 250
_CHEAP_VALUES = 1_000_000


class KdeAisKeys(AdaptiveKeys):
    alpha: float = Field(0.85, gt=0, le=1)  # the power of the chance in a pilot point's weight


@dataclass
class Batch:
    runs: Awaitable[Runs]
    proposal: Mixture
    cheap: dict[str, Floats]
    forecasts: dict[Inputs, Forecast]
    guesses: Floats  # made before the runs: afterwards, the surrogate would simply agree
    others: Floats  # unevaluated draws from the proposal that the surrogate may see fail, ...
    their_guesses: Floats
    drawn: int  # ... out of so many


@dataclass
class Closed:
    batch: Batch
    runs: Runs
    evaluated: Sample
    others: Sample


class KdeAis(Adaptive[Batch]):
    Keys = KdeAisKeys

    def __init__(self, context: Context, keys: KdeAisKeys) -> None:
        super().__init__(context, keys)
        self.balance = Balance()
        self.closed: list[Closed] = []
        self._estimate = Estimate(math.nan, math.inf, (0.0, 1.0))

    def _split(self, round_: Round) -> tuple[int, int]:
        """HF runs, and cheap points for each of their two uses. Leaves out models too dear."""
        costs, wanted = self.context.costs, max(_CHEAP_POINTS, 4 * self.n_q // max(self.rounds, 1))
        wanted = max(_LEAST_CHEAP_POINTS, min(wanted, _CHEAP_VALUES // self.context.dim))
        while self.models and len(self.evidence):
            spare = LF_SHARE * round_.max_cost
            if round_.n_q:
                spare = round_.max_cost * (1 - 1e-12) - round_.n_q * self.pair_cost
            points = spare / 2 / sum(costs[model] for model in self.models)
            if round_.cheap_calls is not None:
                points = wanted = (round_.cheap_calls // len(self.models) - (round_.n_q or 0)) // 2
            if points >= _LEAST_CHEAP_POINTS:
                wanted = min(wanted, int(points))
                break
            self.models, wanted = self.models[:-1], max(wanted, _LEAST_CHEAP_POINTS)
        points = wanted if len(self.evidence) else 0
        return round_.runs(self.pair_cost, 2 * points * (self.pair_cost - costs["hf"])), points

    async def _run_cheap(self, name: str, u: Floats) -> tuple[Floats, dict[str, Floats]]:
        steps = {model: self.context.evaluate(f"{name}/{model}", model, u) for model in self.models}
        done = {model: await step for model, step in steps.items()}
        self.cheap_calls += len(u) * len(done)
        return next((runs.u for runs in done.values()), u), {m: runs.g for m, runs in done.items()}

    def _forecast(self, u: Floats, cheap: dict[str, Floats]) -> tuple[Forecast, Floats]:
        surrogate = self.evidence.surrogate(tuple(cheap))
        forecast = surrogate.forecast(u, columns(cheap, tuple(cheap), np.arange(len(u))))
        return forecast, surrogate.score(forecast.z)

    async def _proposal(self, name: str, points: int) -> Mixture:
        context, guide = self.context, self.guide
        await guide.look_again()
        await self.evidence.refit(tuple(self.models))
        # Pilot points from the inputs' own density would hold no failure when P is small.
        rng, source = context.rng(f"{name}/pilots"), guide.proposal()
        u, cheap = await self._run_cheap(f"{name}/pilots", source.sample(rng, points))

        def shape() -> Kde:
            log_chance = log_focus(self._forecast(u, cheap)[1])
            return fit_to_logs(rng, u, self.keys.alpha * log_chance - source.log_ratio(u))

        guide.fitted = Kde(*await context.compute(f"{name}/density", shape))
        eta = 0.7 / math.sqrt(self.rounds + 1)
        return Mixture([(1 - eta, guide.fitted), *defensive(context.dim, eta)])

    async def design(self, round_: Round) -> Batch:
        context, name = self.context, f"batch/{round_.number}"
        n, points = self._split(round_)
        proposal = await self._proposal(name, points) if points else self.guide.proposal()
        u, cheap = await self._run_cheap(name, proposal.sample(context.rng(name), n + points))
        forecasts = {}
        guesses: Floats = np.zeros(n)

        def predict() -> tuple[Floats, Floats, Floats]:
            forecast, score = self._forecast(u, cheap)
            return forecast.z[:n], forecast.g[:n], control(score)

        if points:
            z, g, guesses = await context.compute(f"{name}/forecast", predict)
            forecasts[tuple(cheap)] = Forecast(z, g)
        runs, others = context.evaluate(f"{name}/hf", "hf", u[:n]), n + np.flatnonzero(guesses[n:])
        self.n_q += n
        own = {model: g[:n] for model, g in cheap.items()}
        return Batch(
            runs, proposal, own, forecasts, guesses[:n], u[others], guesses[others], points
        )

    async def absorb(self, batch: Batch) -> None:
        runs = await batch.runs
        self.evidence.add(runs, batch.cheap, batch.forecasts)
        self.balance.add(len(runs), batch.proposal)
        self.closed.append(Closed(batch, runs, Sample(runs.u), Sample(batch.others)))
        sums = await self.context.compute(f"estimate/{len(self.closed)}", self._sums)
        plain, fused, safe = (self._to_estimate(*each) for each in sums)
        estimate = (
            fused.widened_to(safe) if any(c.runs.unsure.any() for c in self.closed) else fused
        )
        of_hf, of_surrogate = sums[1][1:3]
        share = of_hf / (of_hf + of_surrogate) if of_hf + of_surrogate else 1.0
        trend = f" with {', '.join(self.models)} as its trend" if self.models else ""
        self._estimate = estimate.with_diagnostics(
            summary=f"A Gaussian process{trend} shaped {len(self.closed)} batches. Without its "
            f"help in the estimate, the same runs give {plain.probability:.3g}.",
            plain_estimate=plain.probability,
            plain_cov=plain.cov,
            multifidelity_estimate=fused.probability,
            variance_share={"surrogate": 1 - share, "hf": share},
        )

    def _sums(self) -> list[list[float]]:
        """For the plain estimate, the multifidelity one, and that with unsure runs safe."""
        failed = [closed.runs.failed for closed in self.closed]
        errors_safe = [closed.runs.surely_failed for closed in self.closed]
        weights = np.concatenate([self.balance.weights(closed.evaluated) for closed in self.closed])
        of_failures = weights[np.concatenate(failed)]
        # Where weights dwarf the failures', an early surrogate's guesses would be mere noise.
        cap = 10 * float(np.median(of_failures)) if len(of_failures) else 0.0
        return [self._sum(failed, 0.0), self._sum(failed, cap), self._sum(errors_safe, cap)]

    def _sum(self, failed: list[Bools], cap: float) -> list[float]:
        total, terms, of_surrogate, blind = 0.0, [], 0.0, 0.0
        for closed, its_failed in zip(self.closed, failed, strict=True):
            batch, w = closed.batch, self.balance.weights(closed.evaluated)
            terms.append(w * (its_failed - batch.guesses * (w < cap)))
            blind = max(blind, w.max())
            if batch.drawn and cap:
                w = self.balance.weights(closed.others)
                guessed = w * batch.their_guesses * (w < cap) * len(its_failed) / batch.drawn
                total += guessed.sum()
                of_surrogate += max(0.0, guessed @ guessed - guessed.sum() ** 2 / batch.drawn)
        of_hf, dof = variance_of_sum(np.concatenate(terms))
        failures = sum(int(each.sum()) for each in failed)
        return [total + sum(t.sum() for t in terms), of_hf, of_surrogate, dof, failures, blind]

    def _to_estimate(
        self, p: float, of_hf: float, of_surrogate: float, dof: float, failures: float, blind: float
    ) -> Estimate:
        if failures == 0 or p <= 0:
            return Estimate.none_found(ZERO_COUNT_BOUND * blind)
        if failures == len(self.evidence):
            return Estimate.all_failed(ZERO_COUNT_BOUND * blind)
        variance, dof = add_variances((of_hf, max(dof, 3)), (of_surrogate, math.inf))
        return Estimate.from_variance(p, variance, dof).warn_if_few(failures)

    def may_stop(self) -> bool:
        return len(self.closed) >= self.keys.lag + 3 and (self.evidence.g <= 0).sum() >= 20

    def estimate(self) -> Estimate:
        return self._estimate
