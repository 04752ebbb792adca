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
from mfhpc.sampling.chains.langevin import Gradient, Langevin, calls_per_move
from mfhpc.sampling.chains.paired import PairedChains
from mfhpc.sampling.chains.split import Split, Splitter
from mfhpc.sampling.context import Context, Runs
from mfhpc.sampling.densities.normaliser import Normaliser
from mfhpc.sampling.densities.tanh import Tanh
from mfhpc.sampling.estimate import ZERO_COUNT_BOUND, Estimate, add_variances, effective_size
from mfhpc.sampling.pins import require_at_least
from mfhpc.sampling.stream import Stream
from mfhpc.sampling.weighted import WeightedSample

_TUNING_FAILURES = 100
_LEAST_R = 4  # in moves


class LBfIsKeys(ChainKeys):
    pilot: int = Field(0, ge=0)  # HF runs that choose l; without any, LF chooses it
    length_scale: float | None = Field(None, ge=0, le=50)
    scale: float | None = Field(None, gt=0)
    gradient: Literal["auto", "model", "differences", "none"] = "auto"


class LBfIs(OnChains):
    Keys = LBfIsKeys

    def __init__(self, context: Context, keys: LBfIsKeys) -> None:
        super().__init__(context, keys)
        self.gradient = self._choose_gradient()
        move_calls = calls_per_move(self.gradient, context.dim)
        self.splitter = Splitter(context, self.lf, keys, move_calls=move_calls)
        self.tuning = Stream(context, "tuning", self.lf)
        self.z = Normaliser(context, self.lf, lambda g: self.density.log_factor(g))
        self._notes: list[str] = []

    @classmethod
    def check_models(cls, keys: LBfIsKeys, models: Sequence[str]) -> None:
        super().check_models(keys, models)
        if keys.pilot and keys.length_scale is not None:
            raise StudyError("serves to choose length_scale. Keep one of the two.", "pilot")

    def _choose_gradient(self) -> Gradient:
        context, chosen = self.context, self.keys.gradient
        if chosen == "model" and not context.has_gradient(self.lf):
            problem = f'{self.lf} has no gradient. Give it one, or choose "differences".'
            raise StudyError(problem, "method.gradient")
        if chosen != "auto":
            return chosen
        if context.has_gradient(self.lf):
            return "model"
        cheap = context.dim * context.costs[self.lf] <= context.costs["hf"] / 10
        allowed = (context.budget.r or math.inf) >= _LEAST_R * (1 + context.dim)
        return "differences" if cheap and allowed and context.dim <= 50 else "none"

    def least_budget(self) -> float:
        budget, pilot, costs = self.context.budget, self.keys.pilot, self.context.costs
        for pin, most in (("n_q", budget.n_q), ("n_e", budget.n_e)):
            if most is not None and 2 * pilot > most:
                raise StudyError(f"would take most of {pin}. Lower it.", "method.pilot")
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
        return Split(self.explored, self.chains.hf_calls + self.keys.pilot)

    async def _start(self) -> PairedChains:
        context, chains = self.context, self.splitter.chains
        context.report("choosing the length scale")
        pilot, failed = Stream(context, "tuning", "hf"), [np.empty(0, bool)]
        await pilot.extend(self.keys.pilot, lambda runs: failed.append(runs.failed))
        allowance = max(self.splitter.exploration_allowance(), 2 * self.keys.pilot)
        g = await self._sample(max(allowance // 3, self.keys.pilot))
        await pilot.drain(self.keys.pilot, lambda runs: failed.append(runs.failed))
        tuned = context.compute("density", lambda: self._tune(g, np.concatenate(failed)))
        self.density = Tanh(*await tuned)
        if self.keys.pilot and not np.concatenate(failed).any():
            self._notes.append(f"No run of the pilot failed, so {self.lf} chose the length scale.")
        # Z has draws of its own, enough for few chains to share a seed.
        failures = max(int((g <= self.density.limit).sum()), 1)
        wanted = len(g) * max(2, 5 * chains / failures)
        seeds = await self.z.resample(min(int(wanted), allowance - len(g)), chains)

        def kernel(name: str, seeds: Runs) -> Langevin:
            return Langevin(context, name, self.lf, seeds, self.density, self.gradient)

        return PairedChains(context, self.lf, seeds, kernel)

    async def _sample(self, most: int) -> Floats:
        """LF's g, at enough points to see its failures."""
        parts: list[Floats] = []
        size = max(self.keys.pilot, 500)
        while True:
            await self.tuning.drain(min(size, most), lambda runs: parts.append(runs.g))
            g = np.concatenate(parts)
            if size >= most or np.count_nonzero(g <= 0) >= _TUNING_FAILURES:
                return g
            size *= 2

    def _tune(self, g: Floats, pilot_failed: Bools) -> Tanh:
        density = Tanh.scaled(g)
        density = density._replace(scale=self.keys.scale or density.scale)
        if self.keys.length_scale is not None:
            return density._replace(length=self.keys.length_scale)
        return density.tuned(g, pilot_failed if pilot_failed.any() else g <= density.limit)

    async def _refine(self, calls: int) -> None:
        await self.z.refine(calls)

    def _weights(self) -> Floats:
        assert self.pairs is not None
        return np.exp(-self.density.log_factor(self.pairs.lf))

    def _product(self, failed: Bools) -> Estimate:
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
        estimate = self.read_errors(lambda safe: self._product(pairs.failed(safe)), *pairs.errors)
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
