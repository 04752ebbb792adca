"""Langevin bi-fidelity importance sampling: P = Z * mean(I exp(l tanh g_L)).

Cheng and Doostan, "Langevin bi-fidelity importance sampling for failure probability estimation".
Equation numbers are theirs. Their chains start at one point, and need a long burn-in. These start
at points that are resampled from the draws for Z, so they follow the density from the start.
"""

import math
from collections.abc import Sequence
from typing import Literal

import numpy as np
from pydantic import Field

from mfhpc.arrays import Bools, Floats
from mfhpc.errors import StudyError
from mfhpc.methods.base.chains import CHAINS, ChainKeys, OnChains
from mfhpc.sampling.chains.demc import LEAST_CHAINS
from mfhpc.sampling.chains.langevin import Gradient, Langevin, calls_per_move, stride
from mfhpc.sampling.chains.paired import PairedChains
from mfhpc.sampling.chains.split import BudgetSplitter, Split
from mfhpc.sampling.context import Context, Runs
from mfhpc.sampling.densities.normaliser import Normaliser
from mfhpc.sampling.densities.tanh import LEAST_PAIRS, Effort, Tanh
from mfhpc.sampling.estimate import ZERO_COUNT_BOUND, Estimate, add_variances, effective_size
from mfhpc.sampling.fixed_split import require_at_least
from mfhpc.sampling.stream import Stream
from mfhpc.sampling.weighted import WeightedSample

_TUNING_FAILURES = 100
_LEAST_R = 4  # in moves
# The probe is a few HF runs near LF's limit, which show how steep the density may be.
_PROBE_SHARE, _MOST_PROBE_SHARE = 0.05, 0.1  # of the HF runs; the second if that gives too few
_MOST_PROBES = 48
_CANDIDATES = 10 * _TUNING_FAILURES  # LF's runs that are kept for it: those nearest to failing


class LBfIsKeys(ChainKeys):
    pilot: int = Field(0, ge=0)  # plain HF runs that choose the density, in place of the probe
    length_scale: float | None = Field(None, ge=0, le=50)
    scale: float | None = Field(None, gt=0)
    gradient: Literal["auto", "model", "differences", "none"] = "auto"


class LBfIs(OnChains):
    Keys = LBfIsKeys

    def __init__(self, context: Context, keys: LBfIsKeys) -> None:
        super().__init__(context, keys)
        self.gradient = self._choose_gradient()
        move_calls = calls_per_move(self.gradient, context.dim)
        self.splitter = BudgetSplitter(context, self.lf, keys, move_calls=move_calls)
        self.tuning = Stream(context, "tuning", self.lf)
        self.z = Normaliser(context, self.lf, lambda g: self.density.log_factor(g))
        self._notes: list[str] = []
        self._probes = 0

    @classmethod
    def check_models(cls, keys: LBfIsKeys, models: Sequence[str]) -> None:
        super().check_models(keys, models)
        if keys.pilot and keys.length_scale is not None:
            raise StudyError("serves to choose length_scale. Keep one of the two.", "pilot")

    @classmethod
    def steered_by(cls, keys: LBfIsKeys, model: str, step: str) -> bool:
        """Exempt the probe from the steps that steer, since what it decides is on record."""
        return step != "probe" and super().steered_by(keys, model, step)

    def _choose_gradient(self) -> Gradient:
        context, chosen = self.context, self.keys.gradient
        if chosen == "model" and not context.has_gradient(self.lf):
            problem = f'{self.lf} has no gradient. Give it one, or choose "differences".'
            raise StudyError(problem, "method.gradient")
        if chosen != "auto":
            return chosen
        if context.has_gradient(self.lf):
            return "model"
        affordable = context.dim * context.costs[self.lf] <= context.costs["hf"] / 10
        allowed = (context.budget.r or math.inf) >= _LEAST_R * (1 + context.dim)
        return "differences" if affordable and allowed and context.dim <= 50 else "none"

    def least_budget(self) -> float:
        budget, pilot, costs = self.context.budget, self.keys.pilot, self.context.costs
        for key, most in (("n_q", budget.n_q), ("n_e", budget.n_e)):
            if most is not None and 2 * pilot > most:
                raise StudyError(f"would take most of {key}. Lower it.", "method.pilot")
        move_calls = calls_per_move(self.gradient, self.context.dim)
        if budget.r is None:
            lf_calls = (self.keys.chains or LEAST_CHAINS) * move_calls + 2 * pilot
            hf_calls = 0 if budget.n_q else pilot
            return super().least_budget() + lf_calls * costs[self.lf] + hf_calls * costs["hf"]
        require_at_least(budget, "r", _LEAST_R * move_calls)
        with_pilot = 0 if budget.n_q else 2 * pilot * (costs["hf"] + budget.r * costs[self.lf])
        return max(super().least_budget(), with_pilot)

    @property
    def explored(self) -> int:
        return self.tuning.asked + self.z.terms.n

    def _done(self) -> Split:
        return Split(self.explored, self.chains.hf_calls + self.keys.pilot + self._probes)

    async def _start(self) -> PairedChains:
        context, chains, keys = self.context, self.splitter.chains, self.keys
        context.report("choosing the length scale")
        planned = self.splitter.split(context.remaining)
        effort = Effort(*planned, stride(context.dim, self.splitter.thin))
        pilot, piloted = Stream(context, "tuning", "hf"), list[Floats]()
        await pilot.extend(keys.pilot, lambda runs: piloted.append(runs.g))
        allowance = max(self.splitter.exploration_allowance(), 2 * keys.pilot)
        g, nearest = await self._sample(max(allowance // 3, keys.pilot))
        await pilot.drain(keys.pilot, lambda runs: piloted.append(runs.g))
        high, left = np.concatenate([np.empty(0), *piloted]), allowance - len(g)
        self.density = first = Tanh(*await context.compute("density", lambda: self._tune(g, high)))
        if keys.pilot and not (high <= 0).any():
            self._notes.append(f"No run of the pilot failed, so {self.lf} chose the length scale.")
        elif context.revision > 1 and context.decide("fits", self._may_fit()):
            if keys.pilot:
                await self._fit(g, g[: len(high)], high, effort)
            else:
                await self._probe(g, nearest, self._count_probes(effort.n_q, left), effort)
        # The drift of a steep density would throw a chain far off, and so keep it where it is.
        guide = self.density._replace(scale=max(self.density.scale, first.scale))
        # Z has draws of its own, enough for few chains to share a seed.
        failures = max(int((g <= self.density.limit).sum()), 1)
        wanted = len(g) * max(2, 5 * chains / failures)
        seeds = await self.z.resample(min(int(wanted), left), chains)

        def kernel(name: str, seeds: Runs) -> Langevin:
            return Langevin(context, name, self.lf, seeds, self.density, guide, self.gradient)

        return PairedChains(context, self.lf, seeds, kernel)

    async def _sample(self, most: int) -> tuple[Floats, Runs]:
        """Run LF at enough points to see its failures, but at no more than `most`.

        Return g at all the points, and the runs with the least g, in order.
        """
        parts: list[Floats] = []
        nearest: list[Runs] = []

        def keep(runs: Runs) -> None:
            parts.append(runs.g)
            both = Runs.join([*nearest, runs])
            nearest[:] = [both.take(np.argsort(both.g, kind="stable")[:_CANDIDATES])]

        size = max(self.keys.pilot, 500)
        while True:
            await self.tuning.drain(min(size, most), keep)
            g = np.concatenate(parts)
            if size >= most or np.count_nonzero(g <= 0) >= _TUNING_FAILURES:
                return g, nearest[0]
            size *= 2

    def _tune(self, g: Floats, pilot: Floats) -> Tanh:
        """Return the first density, from LF's g. `pilot` is HF's g at the first of its points."""
        density, failed = Tanh.scaled(g), pilot <= 0
        density = density._replace(scale=self.keys.scale or density.scale)
        if self.keys.length_scale is not None:
            return density._replace(length=self.keys.length_scale)
        return density.tuned(g, failed if failed.any() else g <= density.limit)

    def _may_fit(self) -> bool:
        """Return whether HF may set the scale. A steep density would not reach other limits."""
        keys, questions = self.keys, self.context.questions
        without_hf = "pilot" in keys.model_fields_set and not keys.pilot
        given = keys.scale is not None or keys.length_scale is not None
        return not (without_hf or given or questions.levels or questions.probabilities)

    def _count_probes(self, n_q: int, lf_calls: int) -> int:
        """Return the number of HF runs for the probe, given that Z may yet take `lf_calls`."""
        left = self.context.remaining - self.splitter.price(Split(lf_calls, 0))
        most = _MOST_PROBE_SHARE * min(n_q, left / self.splitter.price(Split(0, 1)))
        return int(min(max(_PROBE_SHARE * n_q, LEAST_PAIRS), most, _MOST_PROBES))

    async def _probe(self, g: Floats, nearest: Runs, probes: int, effort: Effort) -> None:
        """Run HF where the density bends, and fit the density to that."""
        density = self.density
        near = np.count_nonzero(nearest.g <= density.limit + density.scale)
        # A fifth of those fail. Squares put about half of the probe among them.
        ranks = np.unique((near * np.square((np.arange(probes) + 0.5) / probes)).astype(int))
        ranks = self.context.decide("probe/ranks", ranks)
        if density.limit or len(ranks) < LEAST_PAIRS:
            return
        low, self._probes = nearest.take(ranks), len(ranks)
        high = await self.context.evaluate("probe", "hf", low.u)
        await self._fit(g, low.g, high.g, effort)

    async def _fit(self, g: Floats, low: Floats, high: Floats, effort: Effort) -> None:
        fitted = self.context.compute("fit", lambda: self.density.fitted(g, low, high, effort))
        self.density = Tanh(*await fitted)

    async def _refine(self, calls: int) -> None:
        await self.z.refine(calls)

    def _weights(self) -> Floats:
        """Return each kept state's importance weight, but for the constant Z."""
        assert self.pairs is not None
        return np.exp(-self.density.log_factor(self.pairs.lf))

    def _product(self, failed: Bools) -> Estimate:
        """Return Z times the weighted mean of `failed`, or an upper bound if nothing failed."""
        assert self.pairs is not None
        pairs, z, terms = self.pairs, self.z.value, self._weights() * failed
        if not terms.any():
            # Where LF fails, a weight is at most Z. The bound for independent states is doubled,
            # because successive states are correlated.
            return Estimate.none_found(2 * ZERO_COUNT_BOUND * z / int(pairs.fresh.sum()))
        (of_mean, dof), (of_z, dof_z) = pairs.variance(terms / terms.mean()), self.z.variance()
        of_mean, of_z = max(of_mean, 1 / int(pairs.fresh.sum()) ** 2), of_z / z**2
        variance, dof = add_variances((of_mean * (1 + of_z), dof), (of_z, dof_z))  # Eq. 2.9
        p = z * float(terms.mean())  # Eq. 2.7
        failures = effective_size(np.bincount(pairs.batch, terms))
        shares = {CHAINS: 1 - of_z / variance, "the constant Z": of_z / variance}
        estimate = Estimate.from_variance(p, variance * p**2, dof).with_diagnostics(
            variance_share=shares
        )
        return estimate.warn_if_few(min(failures, self.z.terms.effective_size))

    def estimate(self) -> Estimate:
        assert self.pairs is not None
        pairs, density = self.pairs, self.density
        estimate = self.apply_on_error(
            lambda safe: self._product(pairs.failed(safe)), *pairs.errors
        )
        kappa = pairs.kappa(self._weights(), density.limit, self.errors_safe)
        return estimate.with_warnings(
            *self._notes, *self._warnings(density.limit, kappa)
        ).with_diagnostics(
            length_scale=density.length,
            scale=density.scale,
            z=self.z.value,
            kappa=kappa,
            gradient=self.gradient,
        )

    def sample(self) -> WeightedSample | None:
        assert self.pairs is not None
        weights = self._weights()
        return self.chains.sample(self.pairs, weights * self.z.value, np.ones(len(weights)))
