"""Importance sampling from a Gaussian mixture that a cross-entropy search on HF has found.

The single-level method of Proppe, "Multifidelity reliability estimation", section 4.
"""

from mfhpc.methods.base.guided import Guided
from mfhpc.methods.base.rounds import LEAST_RUNS
from mfhpc.sampling.search import SEARCH_SHARE, SearchKeys, least_search


class CrossEntropy(Guided):
    Keys = SearchKeys
    pins = ("n_q",)

    def _guides(self) -> list[str]:
        return ["hf"]

    def least_budget(self) -> float:
        least = least_search(self.context, self.keys) + LEAST_RUNS
        self.check_n_q(least)
        return (self.context.budget.n_q or least) * self.context.costs["hf"]

    def _allowance(self) -> int:
        least = 0 if self.tallies else least_search(self.context, self.keys)
        return max(min(int(SEARCH_SHARE * self._room()), self._room() - LEAST_RUNS), least)
