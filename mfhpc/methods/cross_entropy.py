"""Importance sampling from a Gaussian mixture that a cross-entropy search on HF has found.

The single-level method of Proppe, "Multifidelity reliability estimation", section 4.
"""

from mfhpc.methods.base.importance import ImportanceSampling
from mfhpc.methods.base.rounds import LEAST_RUNS
from mfhpc.sampling.densities.cross_entropy import SEARCH_SHARE, SearchKeys, least_search
from mfhpc.sampling.fixed_split import require_at_least


class CrossEntropy(ImportanceSampling):
    Keys = SearchKeys
    can_fix = ("n_q",)

    def _guides(self) -> list[str]:
        return ["hf"]

    def least_budget(self) -> float:
        least = least_search(self.context, self.keys) + LEAST_RUNS
        require_at_least(self.context.budget, "n_q", least)
        return (self.context.budget.n_q or least) * self.context.costs["hf"]

    def _allowance(self) -> int:
        least = 0 if self.logs else least_search(self.context, self.keys)
        return max(min(int(SEARCH_SHARE * self._room()), self._room() - LEAST_RUNS), least)
