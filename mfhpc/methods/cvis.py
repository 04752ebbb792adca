"""Control variates with importance sampling: P = P_L * alpha.

Chakroborty, Dhulipala and Shields, "Covariance-free bi-fidelity control variates importance
sampling for rare event reliability analysis". Equation numbers are theirs.
"""

import math
from typing import ClassVar, NamedTuple

import numpy as np
from pydantic import Field

from mfhpc.arrays import Bools, Floats
from mfhpc.methods.base.chains import ChainKeys, OnChains
from mfhpc.options import Options
from mfhpc.sampling.chains.demc import Population
from mfhpc.sampling.chains.paired import PairedChains
from mfhpc.sampling.chains.split import BudgetSplitter
from mfhpc.sampling.context import Context, Runs
from mfhpc.sampling.densities.logistic import Logistic
from mfhpc.sampling.estimate import ZERO_COUNT_BOUND, Estimate, add_variances, effective_size
from mfhpc.sampling.subset.simulation import SubsetSimulation, first_size
from mfhpc.sampling.weighted import WeightedSample


class CvisKeys(ChainKeys):
    samples_per_level: int | None = Field(None, ge=20)
    level_probability: float = Field(0.1, ge=0.01, le=0.5)
    beta: float | None = Field(None, ge=0)


class Ratio(NamedTuple):
    """The estimate of alpha = Q / Q_L, the ratio of HF's probability of failure to LF's."""

    value: float
    variance: float  # relative
    dof: float
    failures: float  # the effective number of independent ones


class Cvis(OnChains):
    Keys: ClassVar[type[Options]] = CvisKeys

    def __init__(self, context: Context, keys: CvisKeys) -> None:
        super().__init__(context, keys)
        self.splitter = BudgetSplitter(context, self.lf, keys, keys.samples_per_level)
        self.exploration = SubsetSimulation(context, "explore", self.lf, keys.level_probability)

    @property
    def explored(self) -> int:
        return self.exploration.calls

    async def _start(self, share: float = 1.0) -> PairedChains:
        context, exploration, keys = self.context, self.exploration, self.keys
        allowance = int(share * self.splitter.exploration_allowance())
        size = min(first_size(allowance, context.budget.target_cov), exploration.largest)
        await exploration.explore(allowance, keys.samples_per_level or size)
        if not exploration.found:
            exploration.move_limit(depth=1)
        pool, weights = exploration.pilot.pool()
        beta = Logistic.tuned(pool.g, weights, exploration.limit).beta
        beta = context.decide("beta", beta if keys.beta is None else keys.beta)
        self.density = Logistic(beta, exploration.limit)
        seeds = self.density.seeds(context.rng("seeds"), pool, weights, self.splitter.chains)

        def kernel(name: str, seeds: Runs) -> Population:
            return Population(context, name, self.lf, seeds, self.density.log_s)

        return PairedChains(context, self.lf, seeds, kernel)

    async def _refine(self, calls: int) -> None:
        if calls >= self.exploration.least_refinement:
            await self.exploration.refine(calls)

    def _variances(self) -> tuple[float, float]:
        assert self.pairs is not None
        p_l, alpha = self.exploration.total(), self._alpha(self.pairs.failed(self.errors_safe))
        if alpha.value == 0:
            return 0.0, 1.0
        of_p_l = p_l.variance / p_l.probability**2 * self.exploration.calls
        return of_p_l, alpha.variance * int(self.pairs.fresh.sum())

    def _weights(self) -> Floats:
        """Return 1 / S at each kept state: its importance weight, but for the constant C_S."""
        assert self.pairs is not None
        return np.exp(-self.density.log_s(self.pairs.lf))

    def _alpha(self, failed: Bools) -> Ratio:
        assert self.pairs is not None
        weights = self._weights()
        q, q_l = failed * weights, (self.pairs.lf <= self.density.limit) * weights  # Eqs. 27, 28
        if not (q.any() and q_l.any()):
            return Ratio(0.0, math.inf, 1.0, 0.0)
        # Unlike Eq. 37, this includes the covariance of Q and Q_L.
        variance, dof = self.pairs.variance(q / q.mean() - q_l / q_l.mean())
        # Models that have agreed so far would give a variance of 0. Allow for one disagreement.
        variance = max(variance, 1 / int(self.pairs.fresh.sum()) ** 2)
        failures = effective_size(np.bincount(self.pairs.batch, q))
        return Ratio(float(q.sum() / q_l.sum()), variance, dof, failures)

    def _product(self, alpha: Ratio) -> Estimate:
        """Return the estimate P_L * alpha, or an upper bound if alpha is 0."""
        assert self.pairs is not None
        p_l = self.exploration.total()
        if alpha.value == 0:
            states = int((self.pairs.fresh & (self.pairs.lf <= self.density.limit)).sum())
            high = self.exploration.estimate().interval[1]
            # The bound for independent states is doubled, because successive states are
            # correlated, and a weight 1 / S is up to 2 where LF fails.
            return Estimate.none_found(high * 2 * ZERO_COUNT_BOUND / max(states, 1))
        of_p_l = p_l.variance / p_l.probability**2
        variance, dof = add_variances((of_p_l, p_l.dof), (alpha.variance, alpha.dof))
        variance += of_p_l * alpha.variance  # Eq. 41
        p = p_l.probability * alpha.value
        estimate = Estimate.from_variance(p, variance * p**2, dof)
        return estimate.warn_if_few(min(alpha.failures, p_l.failures))

    def estimate(self) -> Estimate:
        assert self.pairs is not None
        pairs, p_l = self.pairs, self.exploration.total()
        alpha = self._alpha(pairs.failed(self.errors_safe))
        estimate = self.apply_on_error(
            lambda safe: self._product(self._alpha(pairs.failed(safe))), *pairs.errors
        )
        kappa = (
            pairs.kappa(self._weights(), self.density.limit, self.errors_safe)
            if alpha.value
            else None
        )
        of_p_l = p_l.variance / p_l.probability**2
        of_alpha = 1.0 if alpha.value == 0 else alpha.variance / (of_p_l + alpha.variance)
        return estimate.with_warnings(*self._warnings(self.density.limit, kappa)).with_diagnostics(
            p_l=p_l.probability,
            alpha=alpha.value,
            kappa=kappa,
            cov_p_l=math.sqrt(of_p_l),
            cov_alpha=math.sqrt(alpha.variance),
            variance_share={"p_l": 1 - of_alpha, "alpha": of_alpha},
            beta=self.density.beta,
            levels=self.exploration.describe_levels(),
        )

    def sample(self) -> WeightedSample | None:
        assert self.pairs is not None
        weights = self._weights()
        q_l = weights * (self.pairs.lf <= self.density.limit)
        if not q_l.any():
            return None
        return self.chains.sample(self.pairs, weights * self.exploration.total().probability, q_l)
