"""A second kind of surrogate, which shows that the protocol is all that `auto` needs."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from mfhpc.surrogates.data import Points
from mfhpc.surrogates.protocol import FAILURE


@dataclass(frozen=True)
class LinearSurrogate:
    """Fits a plane to each margin by least squares. It expects no errors."""

    prior: object
    settings: object
    data: object = None
    slopes: object = None

    def _columns(self, points):
        lf = [np.nan_to_num(points.lf[model]) for model in self.prior.lf_models]
        return np.column_stack([np.ones(len(points.u)), self.prior.questions.seen(points.u), *lf])

    def fit(self, data, refit):
        worked = ~data.error
        return np.linalg.lstsq(self._columns(data.points)[worked], data.margins[worked])[0]

    def updated(self, data, record):
        return replace(self, data=data, slopes=record)

    def margins(self, points):
        return self._columns(points) @ self.slopes

    def latents(self, points):
        return self.margins(points)

    def predict(self, points, rows=None, reach=np.inf):
        known, here = self._columns(self.data.points)[~self.data.error], self._columns(points)
        residuals = self.data.margins - self.margins(self.data.points)
        scatter = np.sqrt(np.nansum(residuals**2, axis=0) / max(len(known) - here.shape[1], 1))
        root = here @ np.linalg.pinv(known)
        mean, leverage = self.margins(points), np.square(root).sum(axis=1, keepdims=True)
        if rows is not None:
            own = np.vstack([np.nan_to_num(residuals), 0 * scatter])[
                np.minimum(rows, len(residuals))
            ]
            mean -= own * leverage / np.maximum(1 - leverage, 1e-9)
        std = (scatter + 1e-9) * np.sqrt(1 + leverage)
        return LinearPrediction(self.prior, points.u, mean, std, root, scatter)

    def failure_modes(self, event):
        def g(mode):
            return lambda u: self.margins(Points(u))[:, mode].max(axis=1)

        return [] if self.data is None else list(map(g, self.prior.limit_state.cut_sets))


@dataclass(frozen=True)
class LinearPrediction:
    prior: object
    u: object
    mean: object
    std: object
    root: object  # The errors of the mean are this matrix times those of the runs.
    scatter: object

    def margins(self):
        return self.mean

    def _z(self, event):
        levels = event.level * (np.arange(self.mean.shape[1]) == event.margin)
        return (levels - self.mean) / self.std

    def probability(self, event=FAILURE, inflation=1.0):
        p = self.prior.limit_state.probability(special.ndtr(self._z(event) / inflation))
        return p * (self.prior.questions.case(self.u) == event.case)

    def error_probability(self):
        return np.zeros(len(self.u))

    def little_known(self, event):
        return np.zeros(len(self.u))

    def variance_of_sum(self, rng, weights, event):
        slopes = weights[:, None] * np.exp(-(self._z(event) ** 2) / 2) / self.std / 2.507
        return float(np.square(self.root.T @ slopes * self.scatter).sum())

    def draw(self, rng, n):
        return self.mean + self.std * rng.standard_normal((n, *self.mean.shape))
