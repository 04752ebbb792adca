"""Multifidelity Monte Carlo with each frequency replaced by a posterior mean.

Kang, "Multifidelity rare event simulation", section 2.2.2.
"""

from typing import ClassVar

from mfhpc.methods.mfmc import Mfmc, MfmcKeys
from mfhpc.options import Options
from mfhpc.sampling.estimate import Estimate
from mfhpc.sampling.prior import PRIORS, PriorKey
from mfhpc.sampling.variance.control_variates import with_probability


class MfBayesKeys(MfmcKeys):
    prior: PriorKey = PRIORS["maximum-entropy"]


class MfBayes(Mfmc):
    Keys: ClassVar[type[Options]] = MfBayesKeys
    biased = True

    def _mean(self, model: str, n: int, errors_safe: bool = False) -> float:
        """Return the posterior mean of a model's probability of failure, from its first n runs."""
        return self.keys.prior.mean(self.controls.logs[model].sum(n, errors_safe).total, n)

    def _with_prior(self, plain: Estimate, errors_safe: bool) -> Estimate:
        """Return the estimate of Eq. 15.

        There is no joint posterior, so the interval is that of `plain`, widened.
        """
        alphas = self._alphas(errors_safe)
        p = alone = self._mean("hf", self.controls.sizes["hf"], errors_safe)
        for model, fewer, n in self.controls.steps():
            p += alphas[model] * (self._mean(model, n) - self._mean(model, fewer))
        if p > 0:
            return with_probability(plain, p)
        if alone == 0:
            return plain
        return with_probability(plain, alone).with_warnings(
            f"The multifidelity sum came to {p:.2g}, which is no probability, so this is the "
            "posterior mean of hf alone. `mf-log-bayes` is always positive."
        )

    def _estimate(self, errors_safe: bool) -> Estimate:
        estimate = self._with_prior(
            self.controls.estimate(self._alphas(errors_safe), errors_safe), errors_safe
        )
        return estimate.with_warnings(*self.keys.prior.warnings(self.controls.sizes["hf"]))
