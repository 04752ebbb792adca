"""The HF runs of each round, and their weights against the designs of all rounds."""

from collections.abc import Awaitable
from typing import NamedTuple

import numpy as np

from mfhpc.arrays import Floats, Ints
from mfhpc.sampling.adaptive.selection import Design
from mfhpc.sampling.context import Runs
from mfhpc.sampling.surrogates.evidence import Evidence


class Batch(NamedTuple):
    design: Design
    runs: Awaitable[Runs]
    cheap: dict[str, Floats]
    rows: Ints  # of the evidence, once the runs are in


class Batches:
    def __init__(self) -> None:
        self.all: list[Batch] = []
        self.read = 0  # how many of them are in the evidence
        # A design cannot be asked about runs at which its LF models were not run. So giving up
        # a model ends the weights of the batches before, which from then on only teach.
        self.first_weighted = 0
        self._intensities: dict[tuple[int, int], Floats] = {}

    async def collect(self, evidence: Evidence, lag: int) -> Evidence:
        """With the runs of all batches but the last `lag`."""
        while self.read < len(self.all) - lag:
            batch = self.all[self.read]
            runs = await batch.runs
            evidence, self.read = evidence.plus(runs.u, runs.margins, batch.cheap), self.read + 1
        return evidence

    def weighted(self, evidence: Evidence) -> tuple[Ints, Floats]:
        """Rows of the evidence, and weights with which a sum over them estimates a mean.

        The balance heuristic of Veach and Guibas, "Optimally combining sampling techniques for
        Monte Carlo rendering": one over the sum of all designs' intensities at the run.
        """
        numbers = range(self.first_weighted, self.read)
        rows = [self.all[j].rows for j in numbers]
        weights = [1 / sum(self._intensity(evidence, k, j) for k in numbers) for j in numbers]
        return np.concatenate([np.empty(0, int), *rows]), np.concatenate([np.empty(0), *weights])

    def _intensity(self, evidence: Evidence, design: int, batch: int) -> Floats:
        if (design, batch) not in self._intensities:
            _, _, cheap, rows = self.all[batch]
            found = self.all[design].design.intensity(evidence.u[rows], cheap, rows)
            self._intensities[design, batch] = found
        return self._intensities[design, batch]
