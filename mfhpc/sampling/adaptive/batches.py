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
        batches = self.all[self.first_weighted : self.read]
        rows = np.concatenate([np.empty(0, int), *(batch.rows for batch in batches)])
        total = np.zeros(len(rows))
        for batch in batches:
            known = self._intensities.get(key := (self.first_weighted, int(batch.rows[0])), total[:0])
            if len(new := rows[len(known) :]):
                found = batch.design.intensity(*evidence.take(new, list(batches[-1].cheap)), new)
                known = self._intensities[key] = np.concatenate([known, found])
            total += known
        return rows, 1 / total
