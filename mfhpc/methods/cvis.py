"""Control variates with importance sampling: P = P_L * alpha.

Chakroborty, Dhulipala and Shields, "Covariance-free bi-fidelity control variates importance
sampling for rare event reliability analysis". Equation numbers are theirs.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from pydantic import Field

from mfhpc.arrays import Bools
from mfhpc.methods.base import Method, Plan, cheap_model
from mfhpc.options import Options
from mfhpc.sampling.context import Context
from mfhpc.sampling.demc import LEAST_CHAINS
from mfhpc.sampling.estimate import UNSEEN, Estimate, add_variances, effective_size
from mfhpc.sampling.logistic import Logistic
from mfhpc.sampling.paired_chains import PairedChains, Pairs, Quota
from mfhpc.sampling.split import Split, Splitter
from mfhpc.sampling.subset import SubsetSimulation, first_size

_GROWTH = 0.5  # a round spends this share of what has been spent, ...
_LARGEST_ROUND = 0.1  # ... or this share of the whole


class CvisKeys(Options):
    model: str | None = None
    samples_per_level: int | None = Field(None, ge=20)
    level_probability: float = Field(0.1, ge=0.01, le=0.5)
    chains: int | None = Field(None, ge=LEAST_CHAINS)
    chain_length: int | None = Field(None, ge=1)
    thin: int | None = Field(None, ge=1)
    beta: float | None = Field(None, ge=0)


class Ratio(NamedTuple):
    """alpha = Q / Q_L"""

    value: float
    variance: float  # relative
    dof: float
    failures: float  # the effective number of independent ones


class Cvis(Method):
    Keys = CvisKeys
    pins = ("n_e", "n_q", "r")

    def __init__(self, context: Context, keys: CvisKeys) -> None:
        super().__init__(context, keys)
        self.lf = cheap_model(keys.model, list(context.costs))
        self.splitter = Splitter(context, self.lf, keys)
        self.exploration = SubsetSimulation(context, "explore", self.lf, keys.level_probability)
        self.pairs: Pairs | None = None
        self.started = False

    @classmethod
    def check_models(cls, keys: CvisKeys, models: Sequence[str]) -> None:
        cheap_model(keys.model, models)

    def least_budget(self) -> float:
        return self.splitter.least_budget()

    def plan(self) -> Plan:
        split = self.splitter.split(self.context.remaining)
        calls = {"hf": split.n_q, self.lf: split.n_e + round(split.n_q * self.splitter.lf_per_hf)}
        return Plan(calls, self.splitter.chains, widen="chains", n_e=split.n_e)

    async def advance(self) -> Estimate:
        if not self.started:
            await self._start()
        # HF runs are awaited one round late, so that a straggler does not idle the workers.
        while True:
            met = self.pairs is not None and self.context.budget.met_by(self.estimate().cov)
            busy = not met and await self._round()
            self.pairs = await self.chains.collect(lag=1 if busy else 0)
            if self.pairs is not None:
                self.context.report("importance sampling", self.estimate())
            if not busy and (not met or self.context.budget.met_by(self.estimate().cov)):
                estimate = self.estimate()
                return estimate.warning(*self.splitter.missed_pins(self._done(), met))

    async def _start(self) -> None:
        """Explore with LF, tune the density on what was found, and seed the chains in it."""
        context, exploration, keys = self.context, self.exploration, self.keys
        allowance = self.splitter.exploration_allowance()
        size = min(first_size(allowance, context.budget.target_cov), exploration.largest)
        await exploration.explore(allowance, keys.samples_per_level or size)
        if not exploration.found:
            exploration.settle_for(depth=1)
        pool, weights = exploration.scout.pool()
        beta = Logistic.tuned(pool.g, weights, exploration.limit).beta
        beta = context.decide("beta", beta if keys.beta is None else keys.beta)
        self.density = Logistic(beta, exploration.limit)
        seeds = self.density.seeds(context.rng("seeds"), pool, weights, self.splitter.chains)
        self.chains = PairedChains(context, self.lf, self.density, seeds)
        self.started = True
        context.report("importance sampling")

    def _done(self) -> Split:
        return Split(self.exploration.calls, self.chains.hf_calls)

    async def _round(self) -> bool:
        """Move toward the best split of the whole budget (section 3.3). False if nothing can."""
        context, splitter, chains = self.context, self.splitter, self.chains
        done, before = self._done(), context.remaining
        splitter.observe(done, chains.lf_calls, chains.length)
        spent = splitter.price(done)
        best = Split(
            *context.decide(
                f"split/{chains.rounds}", splitter.split(spent + before, *self._noise())
            )
        )
        step = min(_GROWTH * spent, _LARGEST_ROUND * splitter.price(best))
        if self.pairs is not None and (target := context.budget.target_cov):
            step = min(step, spent * max(min(self.estimate().cov / target, 9) ** 2 - 1, 0.1) / 2)
        step = max(step, 2 * splitter.price(Split(0, chains.size)))
        share = min(1.0, step / max(splitter.price(best) - spent, step))
        for part in (share, 1.0):
            n_e, n_q = (math.ceil(part * (b - d)) for b, d in zip(best, done, strict=True))
            if self.pairs is None and n_q:  # until alpha is seen, its need is not known
                n_e, n_q = 0, min(best.n_q - done.n_q, max(n_q, 2 * chains.size))
            reserve = (best.n_e - done.n_e) * context.costs[self.lf]
            quota = Quota(context.remaining - reserve, n_q, splitter.chain_allowance(best))
            await chains.extend(quota, splitter.thin, self.keys.chain_length or math.inf)
            n_e = min(n_e, context.affordable(self.lf))
            if n_e >= self.exploration.least_refinement:
                await self.exploration.refine(n_e)
            if context.remaining < before:
                return True
        return False

    def _noise(self) -> tuple[float, float]:
        """Each factor's relative variance times the calls behind it."""
        if self.pairs is None:
            return 1.0, 0.0
        p_l, alpha = self.exploration.total(), self._alpha(self.pairs.hf <= 0)
        if alpha.value == 0:
            return 0.0, 1.0
        of_p_l = p_l.variance / p_l.probability**2 * self.exploration.calls
        return of_p_l, alpha.variance * int(self.pairs.fresh.sum())

    def _alpha(self, failed: Bools) -> Ratio:
        assert self.pairs is not None
        weights = np.exp(-self.density.log_s(self.pairs.lf))
        q, q_l = failed * weights, (self.pairs.lf <= self.density.limit) * weights  # Eqs. 27, 28
        if not (q.any() and q_l.any()):
            return Ratio(0.0, math.inf, 1.0, 0.0)
        # Unlike Eq. 37, this includes the covariance of Q and Q_L.
        variance, dof = self.pairs.variance(q / q.mean() - q_l / q_l.mean())
        # Models that have always agreed may still differ at the next state.
        variance = max(variance, 1 / int(self.pairs.fresh.sum()) ** 2)
        failures = effective_size(np.bincount(self.pairs.batch, q))
        return Ratio(float(q.sum() / q_l.sum()), variance, dof, failures)

    def _product(self, alpha: Ratio) -> Estimate:
        assert self.pairs is not None
        p_l = self.exploration.total()
        if alpha.value == 0:
            states = int((self.pairs.fresh & (self.pairs.lf <= self.density.limit)).sum())
            high = self.exploration.estimate().interval[1]
            # Twice, because successive states are alike and S is 1/2 at LF's limit.
            return Estimate.none_found(high * 2 * UNSEEN / max(states, 1))
        of_p_l = p_l.variance / p_l.probability**2
        variance, dof = add_variances((of_p_l, p_l.dof), (alpha.variance, alpha.dof))
        variance += of_p_l * alpha.variance  # Eq. 41
        p = p_l.probability * alpha.value
        estimate = Estimate.from_variance(p, variance * p**2, dof)
        return estimate.resting_on(min(alpha.failures, p_l.failures))

    def estimate(self) -> Estimate:
        assert self.pairs is not None
        pairs, p_l = self.pairs, self.exploration.total()
        failed, lf_failed = pairs.hf <= 0, pairs.lf <= self.density.limit
        alpha = self._alpha(failed)
        estimate = self._product(alpha).holding(self._product(self._alpha(failed & ~pairs.unsure)))
        kappa = (
            self._alpha(failed & lf_failed).value / alpha.value if alpha.value else None
        )  # Eq. 46
        of_p_l = p_l.variance / p_l.probability**2
        of_alpha = 1.0 if alpha.value == 0 else alpha.variance / (of_p_l + alpha.variance)
        estimate = estimate.warning(*self._warnings(kappa)).noting(
            p_l=p_l.probability,
            alpha=alpha.value,
            kappa=kappa,
            cov_p_l=math.sqrt(of_p_l),
            cov_alpha=math.sqrt(alpha.variance),
            variance_share={"p_l": 1 - of_alpha, "alpha": of_alpha},
            beta=self.density.beta,
            levels=self.exploration.describe_levels(),
            chains=self.chains.size,
            thin=self.splitter.thin,
            states=len(pairs.hf),
            acceptance=self.chains.acceptance,
        )
        return replace(estimate, n_e=self.exploration.calls)

    def _warnings(self, kappa: float | None) -> list[str]:
        warnings = []
        if self.density.limit:
            warnings.append(
                f"{self.lf} was never seen to fail, so its limit was moved by "
                f"{self.density.limit:.3g}. Give it a limit near which hf fails."
            )
        if kappa is None:
            warnings.append(f"The bound holds only where {self.lf} points to failure.")
        elif kappa < 0.5:
            warnings.append(
                f"kappa is {kappa:.2f}: {self.lf} misses most of hf's failures, so the interval "
                f"may be too narrow and the estimate too low. Make {self.lf}'s limit more cautious."
            )
        return warnings
