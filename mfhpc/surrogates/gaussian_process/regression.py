"""Fits a Gaussian process to the values of one margin."""

import math
from typing import Any, NamedTuple, Self

import numpy as np

from mfhpc.arrays import Bools, Floats, Ints
from mfhpc.surrogates.gaussian_process.features import Covariates, Features, Jump
from mfhpc.surrogates.gaussian_process.likelihood import Hyperparameters, Likelihood, earlier_gram
from mfhpc.surrogates.gaussian_process.posterior import Covariance, Posterior
from mfhpc.surrogates.gaussian_process.warps import Divisor, Warp, is_stepped, likeliest_divisor

_MOST_DIRECTIONS = 4
_RUNS_BESIDE_A_JUMP = 3  # A jump needs so many runs on each side.


class Observations(NamedTuple):
    """The runs that a regression is fitted to."""

    points: Covariates
    g: Floats
    earlier: Bools

    def take(self, rows: Ints | Bools) -> Self:
        return type(self)(self.points.take(rows), self.g[rows], self.earlier[rows])


class Regression(NamedTuple):
    """A process's hyperparameters, and how a margin is transformed for it."""

    features: Features
    warp: Warp
    theta: Floats  # See `Hyperparameters`.
    divisor: Divisor

    @classmethod
    def restore(cls, record: Any) -> Self:
        features, warp, theta, divisor = record
        return cls(Features.restore(features), Warp(*warp), theta, Divisor(*divisor))

    @property
    def rank(self) -> int:
        """The number of learnt directions."""
        return Hyperparameters.unpack(self.theta, self.features).directions.shape[1]

    def transform(self, points: Covariates, g: Floats) -> Floats:
        """Return the margins as the process sees them."""
        return self.warp.forward(g / self.divisor.at(points))

    def posterior(self, runs: Observations) -> Posterior:
        h = Hyperparameters.unpack(self.theta, self.features)
        covariance = Covariance(
            self.features, h.blocks, 1.0, h.matern, h.linear, h.quadratic, h.scales, h.directions
        )
        noise = h.earlier_trend * earlier_gram(runs.points, runs.earlier)
        noise += np.diag(h.nugget + h.earlier_noise * runs.earlier)
        return Posterior(covariance, runs.points, self.transform(*runs[:2]), noise, h.nugget)

    def with_jump_located(self, runs: Observations) -> Self:
        """Narrow the jump's interval, by putting each run in it on the side that fits better."""
        jump = self.features.jump
        if jump is None or not (within := jump.straddles(runs.points.u)).any():
            return self
        places = runs.points.u[:, jump.input]
        rows = np.flatnonzero(within)[np.argsort(places[within])]
        posterior, near = self.posterior(runs.take(~within)), runs.take(rows)
        seen = self.transform(near.points, near.g)
        misses = [np.abs(posterior.mean(p) - seen) for p in jump.to_both_sides(near.points)]
        below = int(np.argmin(np.cumsum([0, *np.sign(misses[0] - misses[1])])))
        low, high = [jump.low, *places[rows], jump.high][below : below + 2]
        return self._replace(features=self.features._replace(jump=Jump(jump.input, low, high)))


def fit_regression(
    runs: Observations, features: Features, variations: Floats, start: Regression | None = None
) -> Regression:
    """Fit a process. Then try a divisor and a jump, and keep each if it is clearly likelier.

    A jump that `start` has placed wrongly shows as another jump, which then takes its place.
    """
    known = features._replace(jump=start and start.features.jump)
    cost, model = fit_process(runs, known, Divisor(), start)
    if is_stepped(runs.g):
        return model
    if divisor := likeliest_divisor(runs.points, runs.g, variations):
        other, divided = fit_process(runs, known, divisor, start)
        cost, model = (other, divided) if other + 3 < cost else (cost, model)
    # The best of all places for a jump gains the first term by chance.
    needed = 2 * math.log(len(runs.g) * len(features.coordinates)) + 10
    if jump := likeliest_jump(model, runs, needed):
        other, jumping = fit_process(runs, features._replace(jump=jump), model.divisor)
        return jumping if cost - other > needed else model
    return model


def likeliest_jump(model: Regression, runs: Observations, gain: float) -> Jump | None:
    """Find the step along one input that raises twice the log likelihood most, beyond `gain`."""
    posterior, u, least, best = model.posterior(runs), runs.points.u, _RUNS_BESIDE_A_JUMP, None
    for j in model.features.coordinates if len(u) > 2 * least else ():
        order = np.argsort(u[:, j])
        gains = posterior.gains_of_steps(order)[least - 1 : -least]
        low, high = u[order, j][np.argmax(gains) + least - 1 :][:2]
        if gains.max() > gain and low < high:
            gain, best = float(gains.max()), Jump(int(j), float(low), float(high))
    return best


def fit_process(
    runs: Observations,
    features: Features,
    divisor: Divisor,
    start: Regression | None = None,
    learn_directions: bool = True,
) -> tuple[float, Regression]:
    """Return the negative log posterior and the model, with learnt directions if they pay.

    Directions can follow a kink or a ridge, but they have so many parameters that they can also fit
    noise. So they must gain what a corrected Akaike criterion asks.
    """
    (n, dim), units = runs.points.u.shape, divisor.at(runs.points)
    likelihood = Likelihood(features, runs.points, runs.g / units, runs.earlier)
    before = start.theta if start and start.divisor == divisor else None
    rank = directions_to_learn(n, dim) * (learn_directions and len(features.coordinates) == dim)
    ranks = sorted({0, rank})
    if start and before is not None and start.rank == rank:  # They have been shown to pay.
        ranks = [rank]
    fits = []
    for rank in ranks:
        cost, theta = likelihood.maximise(rank, before)
        fits.append((cost + rank * dim / (1 - rank * dim / n), theta))
        h = Hyperparameters.unpack(theta, features)
        if h.nugget < 1e-5 and h.matern < 1e-2:  # Nothing is left for directions to explain.
            break
    cost, theta = min(fits, key=lambda fit: fit[0])
    likelihood(theta)
    return cost + np.log(units).sum(), Regression(features, likelihood.warp, theta, divisor)


def directions_to_learn(runs: int, dim: int) -> int:
    """Return how many directions so many runs can pay for. They only help among more inputs."""
    return min(_MOST_DIRECTIONS, dim // 2 - 1, runs // (2 * dim + 10)) if dim > 3 else 0
