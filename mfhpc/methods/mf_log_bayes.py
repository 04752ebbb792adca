"""`mf-bayes` on the logarithms of the posterior means, so that the estimate is positive.

Kang, "Multifidelity rare event simulation", section 2.2.3.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

from mfhpc.errors import StudyError
from mfhpc.methods.mf_bayes import MfBayes, MfBayesKeys
from mfhpc.sampling.estimate import Estimate
from mfhpc.sampling.variance.control_variates import with_probability


class MfLogBayes(MfBayes):
    @classmethod
    def check_models(cls, keys: MfBayesKeys, models: Sequence[str]) -> None:
        super().check_models(keys, models)
        if not keys.prior.failures:
            problem = "cannot be Haldane's here: a count of 0 has no logarithm. Choose another."
            raise StudyError(problem, "prior")

    def _with_prior(self, plain: Estimate, errors_safe: bool) -> Estimate:
        alphas, steps = self._alphas(errors_safe), self.controls.steps()
        log_p = math.log(self._mean("hf", self.controls.sizes["hf"], errors_safe))
        for model, fewer, n in steps:
            log_p += alphas[model] * math.log(self._mean(model, n) / self._mean(model, fewer))
        p = math.exp(min(log_p, 0))
        if "variance_share" not in plain.diagnostics:  # the controls had no part in it
            return with_probability(plain, p)
        # To first order it is the sum of Eq. 15 with these weights.
        linear = {model: alphas[model] * p / self._mean(model, n) for model, _, n in steps}
        _, variance, *_ = self.controls.total(linear, errors_safe)
        return replace(with_probability(plain, p), cov=math.sqrt(variance) / p)
