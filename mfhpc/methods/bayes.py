"""Monte Carlo on the HF model, with a beta posterior for the probability.

Kang, "Multifidelity rare event simulation", section 2.2.1.
"""

import math
from dataclasses import replace

from scipy import special

from mfhpc.methods.mc import MonteCarlo, MonteCarloKeys
from mfhpc.sampling.estimate import Estimate
from mfhpc.sampling.prior import PRIORS, PriorKey


class BayesKeys(MonteCarloKeys):
    prior: PriorKey = PRIORS["maximum-entropy"]


class Bayes(MonteCarlo):
    Keys = BayesKeys
    biased = True

    def _from_count(self, failures: int) -> Estimate:
        """Return the posterior mean and credible interval, which reaches 0 or 1 if the data do."""
        prior, n = self.keys.prior, self.stream.seen
        a, b = failures + prior.failures, n - failures + prior.runs - prior.failures  # Eq. 11
        if a == 0 or b == 0:  # Haldane's posterior is improper until both outcomes have shown
            return Estimate.from_count(failures, n)
        p, cov = prior.mean(failures, n), math.sqrt(b / (a * (a + b + 1)))
        low, high = special.betaincinv(a, b, [0.025, 0.975]).tolist()
        if failures == 0:
            return replace(Estimate.none_found(max(high, p)), probability=p, cov=cov)
        return Estimate(p, cov, (min(low, p), max(high, p) if failures < n else 1.0))

    def estimate(self) -> Estimate:
        estimate = super().estimate().with_warnings(*self.keys.prior.warnings(self.stream.seen))
        return estimate.with_diagnostics(summary="The interval is a credible interval.")
