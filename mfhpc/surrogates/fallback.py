"""Predicts from the inputs alone wherever an LF model has ended in an error."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from mfhpc.arrays import Bools, Floats, Ints
from mfhpc.surrogates.data import Points
from mfhpc.surrogates.protocol import FAILURE, FailureEvent, Prediction, Surrogate


@dataclass(frozen=True)
class Predictor:
    """A surrogate, with another that needs no LF run to stand in for it."""

    surrogate: Surrogate
    fallback: Surrogate

    def __call__(
        self, points: Points, rows: Ints | None = None, reach: float = np.inf
    ) -> Prediction:
        """Do what `Surrogate.predict` does."""
        prediction = self.surrogate.predict(points, rows, reach)
        if not (lacking := points.lacks(self.surrogate.prior.lf_models)).any():
            return prediction
        rows = None if rows is None else rows[lacking]
        return _Patched(
            prediction, self.fallback.predict(points.take(lacking), rows, reach), lacking
        )


@dataclass(frozen=True)
class _Patched:
    """A prediction in which `patch` replaces the points that are marked in `where`."""

    whole: Prediction
    patch: Prediction
    where: Bools

    def _merge(self, ask: Callable[[Prediction], Floats]) -> Any:
        values = ask(self.whole).copy()
        values[self.where] = ask(self.patch)
        return values

    def margins(self) -> Floats:
        return self._merge(lambda each: each.margins())

    def probability(self, event: FailureEvent = FAILURE, inflation: float = 1.0) -> Floats:
        return self._merge(lambda each: each.probability(event, inflation))

    def error_probability(self) -> Floats:
        return self._merge(lambda each: each.error_probability())

    def little_known(self, event: FailureEvent) -> Floats:
        return self._merge(lambda each: each.little_known(event))

    def variance_of_sum(
        self, rng: np.random.Generator, weights: Floats, event: FailureEvent
    ) -> float:
        of_patch = self.patch.variance_of_sum(rng, weights[self.where], event)
        return of_patch + self.whole.variance_of_sum(rng, weights * ~self.where, event)

    def draw(self, rng: np.random.Generator, n: int) -> Floats:
        return self._merge(lambda each: each.draw(rng, n).swapaxes(0, 1)).swapaxes(0, 1)
