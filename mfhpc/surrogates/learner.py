"""Keeps a surrogate up to date, and records its errors on runs that it had not seen."""

import itertools

import numpy as np

from mfhpc.arrays import Floats
from mfhpc.sampling.context import Context
from mfhpc.surrogates.data import TrainingData
from mfhpc.surrogates.protocol import Surrogate
from mfhpc.surrogates.settings import SurrogateSettings

_LEAST_ERRORS = 10  # Fewer say too little about a surrogate.


class Learner:
    def __init__(
        self, context: Context, settings: SurrogateSettings, name: str, untrained: Surrogate
    ) -> None:
        self._context, self._settings, self._name = context, settings, name
        self.surrogate = untrained
        # For each run and margin: the run's value less the prediction from before the run.
        self.errors: Floats = np.empty((0, len(untrained.prior.limit_state.sides)))
        self._updates = itertools.count()
        self._fitted_at = 0  # The number of runs at the last fit of the hyperparameters.

    @property
    def runs(self) -> int:
        """The number of runs that it has learnt from."""
        return len(self.errors)

    async def update(self, data: TrainingData, final: bool = False) -> bool:
        """Learn from the new runs in `data`. Return whether hyperparameters were fitted anew."""
        new, before = len(data) - data.earlier, self._fitted_at - data.earlier
        # Beside earlier runs, the first few new ones change too little to pay for a fit.
        due = new >= self._settings.growth_to_refit(self._fitted_at) * before + min(data.earlier, 6)
        refit = due or not self.runs or (final and new > before)
        errors, record = await self._context.compute(
            f"{self._name}/{next(self._updates)}",
            lambda: (self._test(data), self.surrogate.fit(data, refit)),
        )
        self.errors = np.vstack([self.errors, errors])
        self.surrogate = self.surrogate.updated(data, record)
        self._fitted_at = len(data) if refit else self._fitted_at
        return refit

    def _test(self, data: TrainingData) -> Floats:
        rows = slice(self.runs, None)
        if not self.runs:
            return np.full(data.margins.shape, np.nan)
        expected = self.surrogate.margins(data.points.take(rows))
        with np.errstate(invalid="ignore"):  # A margin may be infinite.
            return data.margins[rows] - expected

    def recent_error(self) -> Floats:
        """Return each margin's typical error on the later half of the runs, or NaN if too early."""
        errors = np.abs(self.errors[np.isfinite(self.errors).all(axis=1)])
        if len(errors) < _LEAST_ERRORS:
            return np.full(errors.shape[1], np.nan)
        return np.quantile(errors[-max(len(errors) // 2, _LEAST_ERRORS) :], 0.8, axis=0)
