"""Approximate control variates on the logistic density: P = Q + alpha (Q_L - P_L).

Pham and Gorodetsky's ensemble estimator, in the form of section 5.1 of Chakroborty, Dhulipala and
Shields, "Covariance-free bi-fidelity control variates importance sampling for rare event
reliability analysis". Unlike theirs, alpha and the interval allow for the variance of C_S.
"""

import math

import numpy as np

from mfhpc.arrays import Bools, Floats
from mfhpc.methods.base.chains import CHAINS, OnChains
from mfhpc.methods.cvis import Cvis, CvisKeys
from mfhpc.sampling.chains.paired import PairedChains
from mfhpc.sampling.context import Context
from mfhpc.sampling.densities.normaliser import Normaliser
from mfhpc.sampling.estimate import Estimate, add_variances, effective_size
from mfhpc.sampling.weighted import WeightedSample


class EAcv(Cvis):
    def __init__(self, context: Context, keys: CvisKeys, controlled: bool = True) -> None:
        """Set up the estimator. Unless `controlled`, it is `mfis` on the logistic density."""
        super().__init__(context, keys)
        self.controlled = controlled
        self.constant = Normaliser(context, self.lf, lambda g: self.density.log_s(g))

    @property
    def explored(self) -> int:
        return self.exploration.calls + self.constant.terms.n

    async def _start(self, share: float = 0.5) -> PairedChains:
        """Explore and seed the chains. As in the paper, P_L and C_S get half of the calls each."""
        chains = await super()._start(share)
        await self.constant.refine(self.exploration.calls)
        return chains

    async def _refine(self, calls: int) -> None:
        before = self.explored
        if self.controlled:
            await super()._refine(calls // 2)
        if calls >= self.exploration.least_refinement:
            await self.constant.refine(calls - (self.explored - before))

    def _variances(self) -> tuple[float, float]:
        return OnChains._variances(self)

    def _constant_variance(self) -> tuple[float, float]:
        """Return the variance of C_S and its degrees of freedom.

        The variance has a floor, because S is at least 1/2 where LF fails, whether or not the plain
        runs have been there.
        """
        variance, dof = self.constant.variance()
        least = self.exploration.total().probability / 4 - self.constant.value**2
        return max(variance, least / self.constant.terms.n), dof

    def _best_alpha(self, q: Floats, q_l: Floats) -> float:
        """Return the control's weight by Eq. 14, from the terms of the unnormalised Q and Q_L."""
        assert self.pairs is not None
        c, of_c = self.constant.value, self._constant_variance()[0]
        of_l, plus, minus = (self.pairs.variance(terms)[0] for terms in (q_l, q + q_l, q - q_l))
        covariance = c**2 * (plus - minus) / 4 + q.mean() * q_l.mean() * of_c
        variance = c**2 * of_l + q_l.mean() ** 2 * of_c + self.exploration.total().variance
        return -float(covariance / variance) if variance > 0 else 0.0

    def _combine(self, failed: Bools, controlled: bool) -> Estimate:
        """Return the estimate of Eq. 13, without the control variate if that makes it negative."""
        assert self.pairs is not None
        pairs, p_l, c = self.pairs, self.exploration.total(), self.constant.value
        weights = self._weights()
        q, q_l = weights * failed, weights * (pairs.lf <= self.density.limit)
        if not q.any():
            return self._product(self._alpha(failed))  # the bound of CVIS
        alpha = self._best_alpha(q, q_l) if controlled else 0.0
        terms = q + alpha * q_l
        p = c * float(terms.mean()) - alpha * p_l.probability  # Eq. 13
        if p <= 0:
            return self._combine(failed, controlled=False).with_warnings(
                f"The control variate gave {p:.2g}, which is no probability, so it was left out."
            )
        (of_terms, dof), (of_c, dof_c) = pairs.variance(terms), self._constant_variance()
        # Models that have agreed so far would give a variance of 0. Allow for one disagreement.
        of_chains = max((c**2 + of_c) * of_terms, (p / int(pairs.fresh.sum())) ** 2)
        parts = {CHAINS: (of_chains, dof), "the constant C_S": (terms.mean() ** 2 * of_c, dof_c)}
        if controlled:
            parts["p_l"] = alpha**2 * p_l.variance, p_l.dof
        variance, dof = add_variances(*parts.values())
        sizes = effective_size(np.bincount(pairs.batch, q)), self.constant.terms.effective_size
        return (
            Estimate.from_variance(p, variance, dof)
            .warn_if_few(min(sizes[0], p_l.failures if controlled else sizes[1]))
            .with_diagnostics(
                alpha=alpha, variance_share={k: v / variance for k, (v, _) in parts.items()}
            )
        )

    def estimate(self) -> Estimate:
        assert self.pairs is not None
        pairs, limit = self.pairs, self.density.limit
        estimate = self.apply_on_error(
            lambda safe: self._combine(pairs.failed(safe), self.controlled), *pairs.errors
        )
        if (expected := self.exploration.total().probability * self.constant.terms.n) < 10:
            estimate = estimate.with_warnings(
                f"The density's constant comes from plain runs of {self.lf}, of which only about "
                f"{expected:.2g} should fail, so the estimate may be far too low. Use `cvis`, "
                "which needs no constant, or raise the budget."
            )
        kappa = self.pairs.kappa(self._weights(), limit, self.errors_safe)
        return estimate.with_warnings(*self._warnings(limit, kappa)).with_diagnostics(
            p_l=self.exploration.total().probability,
            c_s=self.constant.value,
            cov_c_s=math.sqrt(self._constant_variance()[0]) / self.constant.value,
            kappa=kappa,
            beta=self.density.beta,
        )

    def sample(self) -> WeightedSample | None:
        assert self.pairs is not None
        weights = self._weights()
        return self.chains.sample(self.pairs, weights * self.constant.value, np.ones(len(weights)))
