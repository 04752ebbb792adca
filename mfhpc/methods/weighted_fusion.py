"""One importance density for each LF model, and a weighted sum of HF's estimates from them.

Kramer, Marques, Peherstorfer, Villa and Willcox, "Multifidelity probability estimation via fusion
of estimators", as in Proppe, "Multifidelity reliability estimation", section 4.1.
"""

from collections.abc import Sequence

import numpy as np
from pydantic import Field

from mfhpc.arrays import Floats
from mfhpc.methods.base import choose_lf_models
from mfhpc.methods.base.importance import ImportanceSampling
from mfhpc.sampling.densities.cross_entropy import SearchKeys
from mfhpc.sampling.estimate import ZERO_COUNT_BOUND, Estimate, add_variances, effective_size
from mfhpc.sampling.stream import Stream
from mfhpc.sampling.variance.failures import FailureLog
from mfhpc.sampling.variance.sums import Sum


class WeightedFusionKeys(SearchKeys):
    models: list[str] | None = Field(None, min_length=1)


class WeightedFusion(ImportanceSampling):
    Keys = WeightedFusionKeys

    @classmethod
    def check_models(cls, keys: WeightedFusionKeys, models: Sequence[str]) -> None:
        choose_lf_models(keys.models, models, "models")

    def _guides(self) -> list[str]:
        return choose_lf_models(self.keys.models, list(self.context.costs), "models")

    def _failure_log(self, stream: Stream) -> FailureLog:
        """Return a log that keeps each failure's weight under every density."""
        return FailureLog(
            stream, weigh=lambda u: np.column_stack([q.weights(u) for q in self.densities])
        )

    def _shares(self, sizes: list[int], failures: Floats) -> Floats:
        """Return weights inverse to the estimators' variances, each judged on all the failures.

        On its own samples alone, a density that misses part of the region would look precise.
        """
        pooled = 1 / ((1 / failures) @ sizes)  # each failure's part of P
        p = pooled.sum()
        precisions = sizes / np.maximum(pooled @ failures - p**2, p**2 / 100)
        return precisions / precisions.sum()

    def _estimate(self, sizes: list[int], errors_safe: bool) -> Estimate:
        failures = [t.failures(0, n, errors_safe)[1] for t, n in zip(self.logs, sizes, strict=True)]
        if all(density.is_nominal for density in self.densities):
            return Estimate.from_count(sum(map(len, failures)), sum(sizes))
        if not any(map(len, failures)):
            nominal = sum(n / q.largest_weight for n, q in zip(sizes, self.densities, strict=True))
            return Estimate.none_found(ZERO_COUNT_BOUND / nominal)
        shares = self._shares(sizes, np.concatenate(failures))
        terms = [shares[j] / n * failures[j][:, j] for j, n in enumerate(sizes)]
        sums = list(map(Sum.of, terms, sizes))
        variance, dof = add_variances(*(part.variance() for part in sums))
        estimate = Estimate.from_variance(sum(part.total for part in sums), variance, dof)
        weights = dict(zip(self._guides(), shares.tolist(), strict=True))
        parts = ", ".join(f"{model} {100 * share:.0f} %" for model, share in weights.items())
        return estimate.warn_if_few(effective_size(np.concatenate(terms))).with_diagnostics(
            weights=weights, summary=f"The weights of the models' densities are: {parts}."
        )
