"""Turns the means and standard deviations of the processes into margins and probabilities."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from mfhpc.arrays import Floats, Ints
from mfhpc.limit_state import LimitState
from mfhpc.surrogates.data import TrainingData
from mfhpc.surrogates.gaussian_process.components import Component
from mfhpc.surrogates.gaussian_process.features import Covariates, Jump
from mfhpc.surrogates.gaussian_process.posterior import Posterior
from mfhpc.surrogates.gaussian_process.regression import Observations, Regression
from mfhpc.surrogates.gaussian_process.warps import is_stepped, on_steps
from mfhpc.surrogates.protocol import FAILURE, FailureEvent
from mfhpc.surrogates.settings import SurrogateSettings

_BOUNDARY_POINTS = 200  # So many points stand for the limit surface in a variance.
_FEW_LABELS = 20  # A region with fewer labelled runs is little known.


class Process:
    """A component that is conditioned on its runs. Values are distances from its limit."""

    def __init__(self, component: Component, points: Covariates, data: TrainingData) -> None:
        self.component, model = component, component.model
        self._g = data.margins[component.rows, component.margin]
        self._labelled_g = data.margins[component.labelled, component.margin]
        self.posterior: Posterior | None = None
        if isinstance(model, Regression):
            runs = Observations(points, self._g, component.rows < data.earlier)
            self.posterior = model.posterior(runs)
        elif model is not None:
            self.posterior = model.posterior(points)

    def predict(
        self, points: Covariates, rows: Ints | None = None, reach: float = np.inf
    ) -> tuple[Floats, Floats]:
        """Return the mean and the standard deviation. See `Posterior.predict` for `reach`."""
        component, n = self.component, len(points.u)
        if self.posterior is None or component.model is None:
            return np.full(n, -component.limit), np.ones(n)
        mean, std = self.posterior.predict(points, component.limit, reach * component.inflation)
        if (jump := component.model.features.jump) and (gap := jump.straddles(points.u)).any():
            mean[gap], std[gap] = _across(jump, self.posterior, points.take(gap), component.limit)
        if rows is not None and (held := np.isin(rows, component.rows)).any():
            places = np.searchsorted(component.rows, rows[held])
            mean[held], std[held] = (each[places] for each in self.posterior.leave_one_out())
        return mean - component.limit, std * component.inflation

    def mean(self, points: Covariates) -> Floats:
        """Return about the mean of `predict`, in less time."""
        mean = self.posterior.mean(points) if self.posterior else np.zeros(len(points.u))
        return mean - self.component.limit

    def distance_of(self, level: float, points: Covariates) -> Floats | float:
        """Return the distance from the limit at which the margin is at this level."""
        if not isinstance(model := self.component.model, Regression):
            return 0.0
        return model.transform(points, np.array(level)) - model.transform(points, np.array(0.0))

    def overwrite(self, margins: Floats, distances: Floats, points: Covariates) -> None:
        """Put into `margins`, as (..., point, margin), what these distances mean."""
        kind, margin, _, model, limit, *_ = self.component
        if isinstance(model, Regression):
            values = model.warp.backward(distances + limit)
            if is_stepped(self._g):
                margins[..., margin] = on_steps(values, self._g)
            else:  # The value at the limit is 0 but for round-off.
                values -= model.warp.backward(np.array(limit))
                margins[..., margin] = values * model.divisor.at(points)
        elif kind == "value":
            margins[..., margin] = distances
        elif kind == "error":
            margins[distances <= 0] = np.nan
        else:
            margins[distances <= 0, margin] = np.quantile(self._labelled_g, 0.5, method="lower")


def margins_at(processes: list[Process], distances: Floats, points: Covariates) -> Floats:
    """Return the margins if the processes lie at these distances, as (..., point, process)."""
    width = sum(process.component.kind == "value" for process in processes)
    margins = np.empty((*distances.shape[:-1], width))
    for i, process in enumerate(processes):
        process.overwrite(margins, distances[..., i], points)
    return margins


def _across(
    jump: Jump, posterior: Posterior, points: Covariates, limit: float
) -> tuple[Floats, Floats]:
    """Return a mean and a standard deviation at points that may lie on either side of a jump."""
    (low, of_low), (high, of_high) = map(posterior.predict, jump.to_both_sides(points))
    above = (1 + jump.side(points.u)[:, 0]) / 2  # the probability of lying above the jump
    mean, std = low + above * (high - low), of_low + above * (of_high - of_low)
    # Where the side decides the outcome, the probability of failure is that of the failing side.
    decides, half = (low <= limit) != (high <= limit), np.abs(high - low) / 2
    safe = special.ndtri(np.clip(np.where(high > low, above, 1 - above), 0.01, 0.99))
    return np.where(decides, limit + half * safe, mean), np.where(decides, half + std, std)


@dataclass(frozen=True, eq=False)
class GaussianPrediction:
    """A `Prediction` that takes the processes to be independent."""

    processes: list[Process]
    limit_state: LimitState
    settings: SurrogateSettings
    covariates: list[Covariates]  # as each process sees the points
    cases: Ints  # of a sweep
    mean: Floats  # (point, process): the distance to the process's limit
    std: Floats
    joint: bool  # False if each point was predicted without a run of its own

    def _distances(self, event: FailureEvent) -> Floats:
        """Return `mean`, measured from the limit of this event."""
        mean = self.mean.copy()
        if event.level:
            process = self.processes[event.margin]
            mean[:, event.margin] -= process.distance_of(event.level, self.covariates[0])
        return mean

    @cached_property
    def _trusted(self) -> Floats:
        """The standard deviations beyond which each normal tail is shortened.

        A tiny probability near the origin would otherwise outweigh a rare failure region.
        """
        scatter = [p.posterior.nugget if p.posterior else 0 for p in self.processes]
        inflations = np.array([process.component.inflation for process in self.processes])
        low, high = self.settings.trusted_sigmas
        return low + (high - low) * np.minimum(scatter * (inflations / self.std) ** 2, 1)

    def _below_limits(self, distances: Floats, inflation: float = 1.0) -> Floats:
        """Return the probability of each process's event, as (point, process)."""
        z = np.clip(distances / (inflation * self.std), -40, 40)
        z += np.sign(z) * np.maximum(np.abs(z) - self._trusted, 0) ** 2
        return special.ndtr(-z)

    def _failure(self, below: Floats, event: FailureEvent) -> Floats:
        """Return the probability of failure, from those of the processes' events."""
        each, error = below[:, : len(self.limit_state.sides)].copy(), np.zeros(len(below))
        for process, p in zip(self.processes, below.T, strict=True):
            kind, margin, *_ = process.component
            if kind == "error":
                error = p
            elif kind != "value":
                each[:, margin] = (1 - p) * each[:, margin] + p * (kind == "failed")
        failure = self.limit_state.probability(each)
        if event.errors != "ignore":
            failure = (1 - error) * failure + error * (event.errors == "fail")
        return np.clip(failure, 0, 1) * (self.cases == event.case)

    def probability(self, event: FailureEvent = FAILURE, inflation: float = 1.0) -> Floats:
        return self._failure(self._below_limits(self._distances(event), inflation), event)

    def error_probability(self) -> Floats:
        is_error = [process.component.kind == "error" for process in self.processes]
        return self._below_limits(self.mean)[:, is_error].sum(axis=1)

    def little_known(self, event: FailureEvent) -> Floats:
        components = (process.component for process in self.processes)
        new = [c.is_failure_region(event) and len(c.labelled) < _FEW_LABELS for c in components]
        if not any(new):
            return np.zeros(len(self.mean))
        return self._below_limits(self.mean)[:, new].max(axis=1)

    def margins(self) -> Floats:
        return margins_at(self.processes, self.mean, self.covariates[0])

    def variance_of_sum(
        self, rng: np.random.Generator, weights: Floats, event: FailureEvent
    ) -> float:
        """To first order, the sum is a weighted sum of each process along the limit surface."""
        distances, variance = self._distances(event), 0.0
        below, step = self._below_limits(distances), self.std / 4
        shifted = self._below_limits(distances - step), self._below_limits(distances + step)
        for i, process in enumerate(self.processes):
            own = np.arange(len(self.processes)) == i
            high, low = (self._failure(np.where(own, each, below), event) for each in shifted)
            slopes = weights * (high - low) / (2 * step[:, i])
            if process.posterior is None or not (size := np.abs(slopes).sum()):
                continue
            marks = (rng.random() + np.arange(_BOUNDARY_POINTS)) / _BOUNDARY_POINTS
            rows = np.searchsorted(np.cumsum(np.abs(slopes))[:-1] / size, marks)
            variance += process.posterior.variance_of_sum(
                self.covariates[i].take(rows),
                np.sign(slopes[rows]) * size / len(rows),
                process.component.inflation,
            )
        return variance

    def draw(self, rng: np.random.Generator, n: int) -> Floats:
        if self.joint:
            normals = np.stack(
                [self._joint_normals(rng, n, i) for i in range(self.std.shape[1])], 2
            )
        else:  # Each point takes one draw from each of n equally likely strata.
            strata = rng.permuted(np.indices((n, *self.mean.shape))[0], axis=0)
            normals = special.ndtri((strata + rng.random(strata.shape)) / n)
        # This inverts the shortening of the tails in `_below_limits`.
        tails = np.nonzero(np.abs(normals) > self._trusted)
        beyond = np.abs(normals[tails]) - self._trusted[tails[1:]]
        normals[tails] -= np.sign(normals[tails]) * (beyond + 0.5 - np.sqrt(beyond + 0.25))
        return margins_at(self.processes, self.mean + self.std * normals, self.covariates[0])

    def _joint_normals(self, rng: np.random.Generator, n: int, i: int) -> Floats:
        """Draw standard normal values that are alike at points where one process's errors are."""
        process, normals = self.processes[i], rng.standard_normal((n, len(self.mean)))
        if process.posterior is None or not len(self.mean):
            return normals
        inflation = process.component.inflation
        shared = process.posterior.draw_errors(rng, self.covariates[i], n, inflation)
        shared -= shared.mean(axis=0)
        spread = shared.std(axis=0)
        scale = np.maximum(self.std[:, i], spread)
        return shared / scale + normals * np.sqrt(1 - (spread / scale) ** 2)
