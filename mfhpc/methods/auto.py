"""The default method: a surrogate says where runs are worth most, and HF corrects it.

The first rounds only teach the surrogate. Each later round gives an unbiased estimate (see
`Cascade`), and these are averaged with weights that do not depend on their results.
"""

import math
from collections import Counter
from typing import NamedTuple

import numpy as np
from scipy import special

from mfhpc.methods.base.adaptive import LF_SHARE, Adaptive, AdaptiveKeys, Round
from mfhpc.sampling.adaptive.cascade import Cascade, RoundEstimate
from mfhpc.sampling.context import Context
from mfhpc.sampling.estimate import ZERO_COUNT_BOUND, Estimate

_POOL = 4000
_POOL_FOR_EACH_RUN = 16
_POOL_VALUES = 4_000_000
_RIPE = 1500  # HF runs' worth of cost, after which a later round is no better than an earlier one


class Closed(NamedTuple):
    """A round whose HF runs are in."""

    weight: float
    readings: tuple[RoundEstimate, RoundEstimate]  # with unsure runs read as failed, and as safe
    blind: float


class Auto(Adaptive[tuple[Cascade, float]]):
    def __init__(self, context: Context, keys: AdaptiveKeys) -> None:
        super().__init__(context, keys)
        self.learning_runs: int | None = None  # known once learning is over
        self.closed: list[Closed] = []
        self.dropped: list[str] = []
        self.sure_failures = 0
        self._doubts: dict[int, float] = {}  # by the number of cheap models known, over P

    def _still_learning(self) -> bool:
        if self.learning_runs is not None or self.progress() >= 0.6:
            return False
        enough = self.progress() >= 0.33 or self.n_q >= min(200 + 5 * self.context.dim, 600)
        adapted = self.rounds >= self.keys.lag + 2
        return not (enough and adapted and (self.evidence.g <= 0).any())

    async def design(self, round_: Round) -> tuple[Cascade, float]:
        learning = self._still_learning()
        if not learning and self.learning_runs is None:
            self.learning_runs = self.n_q
        name, before = f"round/{round_.number}", self.context.remaining
        if len(self.evidence):
            await self.guide.look_again()
        pool, counts = self.context.decide(f"{name}/split", self._split(round_, learning))
        self.dropped += [model for model in self.models if model not in counts]
        if len(counts) <= len(self.models):
            self.models, self._doubts = list(counts)[:-1], {}
        cascade = Cascade(self.context, self.evidence, self.guide, name, learning)
        await cascade.start(pool, counts)
        self.n_q += counts["hf"]
        self.cheap_calls += sum(counts.values()) - counts["hf"]
        self._note_doubts(cascade)
        spent = self.spent + before - self.context.remaining
        return cascade, 0.0 if learning else self._worth(spent) - self._worth(self.spent)

    def _worth(self, spent: float) -> float:
        """Rounds are weighted by the rise in this, so the weights' sum is fixed in advance."""
        runs = spent / self.context.costs["hf"]
        return min(runs, _RIPE) ** 2 / 2 + max(runs - _RIPE, 0) * _RIPE

    def _note_doubts(self, cascade: Cascade) -> None:
        expected = sum(stage.total for stage in cascade.stages.values())
        for inputs, stage in cascade.stages.items() if expected > 0 else ():
            doubt = stage.doubt / expected + 0.1  # the defensive runs are never free of it
            self._doubts[len(inputs)] = math.sqrt(doubt * self._doubts.get(len(inputs), doubt))

    def _ratios(self, learning: bool) -> dict[str, float]:
        """Each cheap model's runs for one HF run, by the variance it removes for its cost."""
        costs, last, ratios = self.context.costs, len(self.models), {}
        for known, model in enumerate(self.models):
            price = costs[model] / costs["hf"]
            ratios[model] = max(1.0, LF_SHARE / (1 - LF_SHARE) / last / price)
            if learning or not {known, known + 1, last} <= self._doubts.keys():
                continue
            removed = max(0.0, self._doubts[known] ** 2 - self._doubts[known + 1] ** 2)
            best = math.sqrt(removed / price) / self._doubts[last]
            ratios[model] = min(max(best, 1.0, 0.1 / price), 2 / price)
            if best < 1.3 and price > 0.05 and self.context.budget.r is None:
                del ratios[model]
        return ratios

    def _split(self, round_: Round, learning: bool) -> tuple[int, dict[str, int]]:
        """The size of the pool, and the runs of each model."""
        costs, ratios = self.context.costs, self._ratios(learning)
        ratios = {m: max(list(ratios.values())[i:]) for i, m in enumerate(ratios)}
        pair = costs["hf"] + sum(costs[model] for model in ratios)
        most = round_.runs(pair)
        n_q = round_.n_q or round_.max_cost / (
            costs["hf"] + sum(r * costs[m] for m, r in ratios.items())
        )
        pool = min(max(_POOL, _POOL_FOR_EACH_RUN * most), _POOL_VALUES // self.context.dim)
        pool = max(pool, 2 * most) if len(self.evidence) else most
        extra = {model: max(0.0, min(ratio * n_q, pool) - n_q) for model, ratio in ratios.items()}
        price = sum(calls * costs[model] for model, calls in extra.items())
        n_q = round_.runs(pair, aside=price)
        share = (
            min(1.0, max(0.0, round_.max_cost * (1 - 1e-12) - n_q * pair) / price) if price else 0.0
        )
        counts = {model: min(pool, n_q + int(share * calls)) for model, calls in extra.items()}
        if round_.cheap_calls is not None:
            counts = dict.fromkeys(self.models, n_q)
            counts[self.models[0]] += max(0, round_.cheap_calls - n_q * len(self.models))
        first = next(iter(counts.values()), 0)
        # A pool that the first model can nearly afford is cut to fit, which saves a surrogate.
        return first if first > max(pool / 3, n_q) else pool, {**counts, "hf": n_q}

    async def absorb(self, batch: tuple[Cascade, float]) -> None:
        cascade, weight = batch
        runs = await cascade.runs
        self.evidence.add(runs, cascade.cheap, cascade.forecasts)
        self.sure_failures += int(runs.surely_failed.sum())
        readings = cascade.tally(runs.failed), cascade.tally(runs.surely_failed)
        self.closed.append(Closed(weight, readings, cascade.last.blind))

    def may_stop(self) -> bool:
        return sum(closed.weight > 0 for closed in self.closed) >= 3

    def estimate(self) -> Estimate:
        failures = int((self.evidence.g <= 0).sum())
        rounds = [closed for closed in self.closed if closed.weight] or self.closed[-1:]
        weights = np.array([closed.weight or 1.0 for closed in rounds])
        weights /= weights.sum()
        estimate = self._combine(weights, [closed.readings[0] for closed in rounds], failures)
        if self.sure_failures < failures:
            tallies = [closed.readings[1] for closed in rounds]
            estimate = estimate.widened_to(self._combine(weights, tallies, self.sure_failures))
        parts: Counter[str] = Counter()
        for weight, closed in zip(weights, rounds, strict=True):
            parts.update({k: weight**2 * v for k, v in closed.readings[0].parts.items()})
        total = sum(parts.values()) or 1.0
        return estimate.with_diagnostics(
            summary=self._summary(),
            variance_share={stage: part / total for stage, part in parts.items()},
            learning_runs=self.learning_runs,
            failures=failures,
            round_estimates=[closed.readings[0].probability for closed in rounds],
        )

    def _combine(
        self, weights: np.ndarray, tallies: list[RoundEstimate], failures: int
    ) -> Estimate:
        # A region of this probability could have escaped every run, wherever it lay.
        blind = min(1.0, ZERO_COUNT_BOUND / sum(1 / closed.blind for closed in self.closed))
        if failures == 0:
            return Estimate.none_found(blind)
        if failures == len(self.evidence):
            return Estimate.all_failed(blind)
        values, variances, of_variances = np.array([tally[:3] for tally in tallies]).T
        p, variance = weights @ values, weights**2 @ variances
        dof = 2 * variance**2 / (weights**4 @ of_variances + 1e-300)
        # Rounds that disagree show that the earlier ones missed something.
        scatter = weights**2 @ (values - p) ** 2 / max(1 - weights @ weights, 1e-9)
        spare = 1 / (weights**4 @ variances**2 / (variance**2 + 1e-300) + 1e-300)
        disagree = len(values) > 2 and scatter > variance * special.chdtri(spare, 0.01) / spare
        if disagree:
            variance, dof = scatter, min(dof, len(values) - 1)
        if p <= 0:
            high = min(1.0, 2 * math.sqrt(variance) + p if variance > p * p else blind)
            warning = "hf was seen to fail, but too rarely for an estimate. Raise the budget."
            return Estimate(0.0, math.inf, (0.0, high), warnings=(warning,))
        estimate = Estimate.from_variance(p, variance, max(dof, 3)).warn_if_few(failures)
        if disagree and scatter > 4 * (weights**2 @ variances):
            return estimate.with_warnings(
                "The rounds disagree, as when a failure region is found late, so the interval "
                "was widened. A larger budget would settle it."
            )
        return estimate

    def _summary(self) -> str:
        guides = f"the inputs and {', '.join(self.models)}" if self.models else "the inputs alone"
        text = f"A surrogate on {guides} chose the runs of hf"
        if self.learning_runs is not None:
            text += f"; the first {self.learning_runs:,} taught it, and the rest corrected it"
        dropped = f" {', '.join(self.dropped)} was given up as not worth its cost."
        return f"{text}.{dropped if self.dropped else ''}"
