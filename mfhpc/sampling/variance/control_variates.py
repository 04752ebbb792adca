"""Failure indicators of LF models, as control variates for that of HF."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from mfhpc.arrays import Floats
from mfhpc.sampling.context import Context
from mfhpc.sampling.densities.gaussians import Gaussians
from mfhpc.sampling.estimate import Estimate, add_variances
from mfhpc.sampling.stream import Stream
from mfhpc.sampling.variance.allocation import nested_ratios, separate_ratios, separate_weights
from mfhpc.sampling.variance.failures import FailureLog
from mfhpc.sampling.variance.sums import Sum


class Nested:
    """Control variates on one sequence of points, along which the LF models get further than HF.

    Peherstorfer, Willcox and Gunzburger, "Optimal model management for multifidelity Monte Carlo
    estimation".
    """

    def __init__(
        self,
        context: Context,
        name: str,
        lf_models: Sequence[str],
        density: Gaussians,
        limit: float = 0.0,
    ) -> None:
        self._context, self._name = context, name
        self._errors_safe = context.limit_state("hf").errors_safe
        self.models = ["hf", *lf_models]  # those still in use
        self.logs = {m: FailureLog(Stream(context, name, m, density), limit) for m in self.models}
        self.sizes: dict[str, int] = {}  # the runs that have been collected
        self._rounds: list[dict[str, int]] = []

    def asked(self, model: str) -> int:
        return self.logs[model].asked

    async def extend(self, sizes: Mapping[str, int]) -> bool:
        """Start a round, if these sizes ask for anything. Models without one go out of use."""
        before = self._context.remaining
        self.models = list(sizes)
        await self._start(sizes)
        if started := self._context.remaining < before:
            self._rounds.append({model: self.asked(model) for model in sizes})
        return started

    async def _start(self, sizes: Mapping[str, int]) -> None:
        # HF comes last, so that round-off in the sizes cannot leave a run of it without partners.
        for model in reversed(self.models):
            most = [self.asked(model) + self._context.affordable(model)]
            if model == "hf":
                most += map(self.asked, self.models[1:])
            await self.logs[model].extend(min(sizes[model], *most))

    async def collect(self, lag: int) -> bool:
        """Wait for all but the last `lag` rounds. Return whether any have been collected."""
        if len(self._rounds) > lag:
            self.sizes = self._rounds[-1 - lag]
            for model in self.sizes:
                await self._wait(model)
        return bool(self.sizes)

    async def _wait(self, model: str) -> None:
        await self.logs[model].wait(self.sizes[model])

    def _table(self, models: Sequence[str], start: int, stop: int, errors_safe: bool) -> Floats:
        """Return weighted indicators: a column for each model, a row wherever any fails."""
        found = [self.logs[m].failures(start, stop, errors_safe and m == "hf") for m in models]
        if len(found) == 1:
            return found[0][1][:, None]
        samples = np.unique(np.concatenate([sample for sample, _ in found]))
        table = np.zeros((len(samples), len(models)))
        for column, (sample, weight) in enumerate(found):
            table[np.searchsorted(samples, sample), column] = weight
        return table

    def covariance(self, errors_safe: bool = False) -> Floats:
        """Return the covariance of the models' weighted indicators, on HF's samples.

        Each model is given half a failure of its own, for those unseen.
        """
        n = self.sizes["hf"]
        table = self._table(self.models, 0, n, errors_safe)
        mean = table.sum(axis=0) / n
        unseen = _typical_square(table) / 2 * np.eye(len(mean))
        return (table.T @ table + unseen) / n - np.outer(mean, mean)

    def correlations(self) -> Floats:
        covariance = self.covariance(self._errors_safe)
        return covariance[0] / np.sqrt(covariance[0, 0] * np.diag(covariance))

    def ratios(self, costs: Floats) -> Floats:
        return nested_ratios(self.correlations(), costs)

    def alphas(self, errors_safe: bool = False) -> dict[str, float]:
        """Return the weight of each control, by Kang's Eq. 40."""
        covariance = self.covariance(errors_safe)
        alphas = covariance[0, 1:] / np.diag(covariance)[1:]
        return dict(zip(self.models[1:], alphas.tolist(), strict=True))

    def steps(self) -> list[tuple[str, int, int]]:
        """Return each LF model, with the size of the model before it and its own."""
        order = sorted(self.models, key=self.sizes.__getitem__)
        return [(model, self.sizes[last], self.sizes[model]) for last, model in pairwise(order)]

    def _sums(self, alphas: Mapping[str, float], errors_safe: bool) -> list[Sum]:
        """Return the estimator as independent sums: over HF's samples and each further stretch."""
        steps, sums = [("hf", 0, self.sizes["hf"]), *self.steps()], []
        for i, (first, start, stop) in enumerate(steps):
            factors = [alphas.get(first, 1.0) / stop]
            factors += [alphas[model] * (1 / n - 1 / fewer) for model, fewer, n in steps[i + 1 :]]
            table = self._table([step[0] for step in steps[i:]], start, stop, errors_safe)
            sums.append(Sum.of(table @ factors, stop - start))
        return sums

    def total(
        self, alphas: Mapping[str, float], errors_safe: bool
    ) -> tuple[float, float, float, float]:
        """Return the estimate, its variance, the degrees of freedom and HF's share of variance."""
        sums, n = self._sums(alphas, errors_safe), self.sizes["hf"]
        # Models that have agreed so far would give a variance of 0. Allow for one disagreement.
        unseen = _typical_square(self._table(["hf"], 0, n, errors_safe)) / n**2
        parts = [(unseen, 2.0), *(part.variance() for part in sums)]
        variance, dof = add_variances(*parts)
        return sum(part.total for part in sums), variance, dof, (unseen + parts[1][0]) / variance

    def estimate(self, alphas: Mapping[str, float], errors_safe: bool = False) -> Estimate:
        """Return the estimate, or HF's own if the controls have no part or make it negative."""
        hf, n = self.logs["hf"], self.sizes["hf"]
        alone = hf.estimate(n, errors_safe)
        if all(self.sizes[model] == n or not alphas[model] for model in self.models[1:]):
            return alone
        p, variance, dof, of_hf = self.total(alphas, errors_safe)
        if alone.probability == 0:
            return with_probability(alone, p) if p > 0 else alone
        if p <= 0:
            return alone.with_diagnostics(negative_sum=p)
        estimate = Estimate.from_variance(p, variance, dof)
        shares = {"the runs of hf": of_hf, "the LF models' further runs": 1 - of_hf}
        return estimate.warn_if_few(hf.sum(n, errors_safe).effective_size).with_diagnostics(
            variance_share=shares
        )


class Separate(Nested):
    """Control variates in which each LF model has points of its own, beyond HF's samples.

    ACV-IS of Gorodetsky, Geraci, Eldred and Jakeman, "A generalized approximate control variate
    framework for multifidelity uncertainty quantification".
    """

    def __init__(
        self, context: Context, name: str, lf_models: Sequence[str], density: Gaussians
    ) -> None:
        super().__init__(context, name, lf_models, density)
        self._own = {
            m: FailureLog(Stream(context, f"{name}/own/{m}", m, density)) for m in lf_models
        }

    def asked(self, model: str) -> int:
        return self.logs[model].asked + (self._own[model].asked if model != "hf" else 0)

    async def _start(self, sizes: Mapping[str, int]) -> None:
        shared = min(sizes["hf"], self.asked("hf") + self._context.affordable(*self.models))
        for model in self.models:
            await self.logs[model].extend(shared)
        for model in self.models[1:]:
            most = self._own[model].asked + self._context.affordable(model)
            await self._own[model].extend(min(sizes[model] - shared, most))

    async def _wait(self, model: str) -> None:
        await self.logs[model].wait(self.sizes["hf"])
        if model != "hf":
            await self._own[model].wait(self.sizes[model] - self.sizes["hf"])

    def ratios(self, costs: Floats) -> Floats:
        return separate_ratios(self.covariance(self._errors_safe), costs)

    def alphas(self, errors_safe: bool = False) -> dict[str, float]:
        extra = np.array([self.sizes[model] / self.sizes["hf"] - 1 for model in self.models[1:]])
        alphas = separate_weights(self.covariance(errors_safe), extra) * (extra > 0)
        return dict(zip(self.models[1:], alphas.tolist(), strict=True))

    def _sums(self, alphas: Mapping[str, float], errors_safe: bool) -> list[Sum]:
        n = self.sizes["hf"]
        factors = np.array([1, *(-alphas[model] for model in self.models[1:])]) / n
        sums = [Sum.of(self._table(self.models, 0, n, errors_safe) @ factors, n)]
        for model in self.models[1:]:
            if own := self.sizes[model] - n:
                sums.append(Sum.of(self._own[model].failures(0, own)[1] * alphas[model] / own, own))
        return sums


def _typical_square(table: Floats) -> float:
    """Return the mean square weight of a failure."""
    return float(np.square(table.max(axis=1)).mean()) if len(table) else 1.0


def with_probability(estimate: Estimate, p: float) -> Estimate:
    """Return the estimate with another value, and with the interval widened to hold it."""
    p = min(p, 1.0)
    cov = estimate.cov * estimate.probability / p if estimate.probability else estimate.cov
    return replace(estimate, probability=p, cov=cov).widened_to(Estimate(p, 0.0, (p, p)))
