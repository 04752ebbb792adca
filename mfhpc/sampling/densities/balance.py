"""Weights for samples from several proposals, by the balance heuristic."""

import numpy as np

from mfhpc.arrays import Floats
from mfhpc.sampling.densities.kde import Mixture


class Sample:
    """Points that remember the proposals they have been weighed under."""

    def __init__(self, u: Floats) -> None:
        self.u, self.seen = u, 0
        self.log_total = np.full(len(u), -np.inf)


class Balance:
    def __init__(self) -> None:
        self._proposals: list[tuple[int, Mixture]] = []

    def add(self, count: int, proposal: Mixture) -> None:
        self._proposals.append((count, proposal))

    def weights(self, sample: Sample) -> Floats:
        """p / (the sum of count * proposal), so that a plain sum over all draws is an estimate."""
        for count, proposal in self._proposals[sample.seen :]:
            log_term = np.log(count) + proposal.log_ratio(sample.u)
            sample.log_total = np.logaddexp(sample.log_total, log_term)
        sample.seen = len(self._proposals)
        return np.exp(-sample.log_total)
