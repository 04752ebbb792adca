"""Holds the HF runs of each round, and weights them against the designs of all rounds."""

from collections.abc import Awaitable
from dataclasses import dataclass, field

import numpy as np

from mfhpc.arrays import Floats, Ints
from mfhpc.methods.auto.selection import RoundDesign
from mfhpc.sampling.context import Runs
from mfhpc.surrogates.data import Points, TrainingData
from mfhpc.surrogates.fallback import Predictor


@dataclass
class Batch:
    """One round's HF runs."""

    design: RoundDesign
    points: Points
    runs: Awaitable[Runs]
    rows: Ints  # of the data, once the runs are in
    # The design's intensity at each weighted run, as far as it has been worked out.
    intensities: Floats = field(default_factory=lambda: np.empty(0))


class Batches:
    def __init__(self) -> None:
        self.all: list[Batch] = []
        self._collected = 0
        self._first_weighted = 0

    def end_weights(self) -> None:
        """Let the runs so far only teach from now on.

        This follows when an LF model is given up, because their designs cannot be asked about runs
        at which that model was not run.
        """
        self._first_weighted = len(self.all)

    async def collect(self, data: TrainingData, lag: int) -> TrainingData:
        """Return the data with the runs of all batches but the last `lag`."""
        for batch in self.all[self._collected : max(len(self.all) - lag, 0)]:
            runs = await batch.runs
            data = data.plus(batch.points._replace(u=runs.u), runs.margins)
            self._collected += 1
        return data

    @property
    def weighted_rows(self) -> Ints:
        batches = self.all[self._first_weighted : self._collected]
        return np.concatenate([np.empty(0, int), *(batch.rows for batch in batches)])

    def late_predictor(self) -> Predictor | None:
        """Return the surrogate that designed the round four fifths of the way through."""
        batches = self.all[self._first_weighted : self._collected]
        return batches[len(batches) * 4 // 5].design.predictor if batches else None

    def weights(self, data: TrainingData) -> Floats:
        """Return weights with which a sum over the `weighted_rows` estimates a mean.

        This is the balance heuristic of Veach and Guibas, "Optimally combining sampling techniques
        for Monte Carlo rendering": one over the sum of all designs' intensities at the run.
        """
        rows = self.weighted_rows
        total = np.zeros(len(rows))
        for batch in self.all[self._first_weighted : self._collected]:
            if len(new := rows[len(batch.intensities) :]):
                found = batch.design.intensity(data.points.take(new), new)
                batch.intensities = np.append(batch.intensities, found)
            total += batch.intensities
        return 1 / total
