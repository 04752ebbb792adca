"""The covariance function of a Gaussian process, and its posterior given some observations."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import linalg
from scipy.linalg import blas, lapack

from mfhpc.arrays import Floats, Ints
from mfhpc.surrogates.gaussian_process.features import Covariates, Features

_CHUNK = 128  # Points are predicted so many at a time, which stay in the processor's cache.


class Embedded(NamedTuple):
    """Points as a covariance function sees them."""

    trend: Floats  # (point, regressor), each scaled by its prior standard deviation
    scaled: Floats  # (point, coordinate), each divided by its length scale

    def take(self, rows: Ints | slice) -> "Embedded":
        return Embedded(self.trend[rows], self.scaled[rows])

    def chunks(self) -> Iterator["Embedded"]:
        """Yield the points a few at a time. There is always at least one chunk."""
        return (self.take(slice(k, k + _CHUNK)) for k in range(0, len(self.trend) or 1, _CHUNK))


class Covariance(NamedTuple):
    """The sum of a trend, a linear, a quadratic and a Matern 5/2 kernel.

    The three kernels share one length scale for each coordinate, and any learnt directions.
    """

    features: Features
    blocks: Floats  # the prior variance of each block of the trend
    constant: float  # the same for a constant, and for each kernel
    matern: float
    linear: float
    quadratic: float
    scales: Floats  # one over the length scale of each coordinate
    directions: Floats  # (coordinate that is an input, learnt direction)

    def embed(self, points: Covariates) -> Embedded:
        blocks, coordinates = self.features.at(points)
        scaled = project(coordinates, self.scales, self.directions)
        blocks += [scaled, np.ones((len(scaled), 1))]  # The linear kernel is one more block.
        stds = np.sqrt([*self.blocks, self.linear, self.constant])
        trend = np.concatenate(blocks, axis=1)
        trend *= np.repeat(stds, [block.shape[1] for block in blocks])
        return Embedded(trend, scaled)

    def between(self, a: Embedded, b: Embedded) -> Floats:
        """Return the covariance matrix of two sets of points."""
        matrix = self.nonlinear(a, b)
        matrix += a.trend @ b.trend.T
        return matrix

    def nonlinear(self, a: Embedded, b: Embedded) -> Floats:
        """Return that matrix without the trend. It works in place, since this takes most time."""
        inner = a.scaled @ b.scaled.T
        r = distances(a.scaled, b.scaled, inner)
        matrix = r * (self.matern / 3)
        matrix += self.matern
        matrix *= r
        matrix += self.matern
        matrix *= np.exp(np.negative(r, out=r), out=r)
        inner *= inner
        inner *= self.quadratic
        matrix += inner
        return matrix

    def diagonal(self, points: Embedded) -> Floats:
        return self.matern + self.quadratic * _squares(points.scaled) ** 2 + _squares(points.trend)


def _squares(rows: Floats) -> Floats:
    return np.einsum("ij,ij->i", rows, rows)


def project(coordinates: Floats, scales: Floats, directions: Floats) -> Floats:
    return np.hstack([coordinates * scales, coordinates[:, : len(directions)] @ directions])


def distances(a: Floats, b: Floats, inner: Floats) -> Floats:
    """Return the distance between each row of `a` and each of `b`, given their inner products."""
    r = -2 * inner
    r += _squares(a)[:, None]
    r += _squares(b)
    return np.sqrt(np.abs(r, out=r), out=r)


def cholesky(matrix: Floats) -> Floats:
    """Return the lower factor. If round-off calls for it, raise the diagonal, in place."""
    smallest = np.abs(matrix.diagonal()).min() or 1.0
    for exponent in range(-10, 10):
        factor, failed = lapack.dpotrf(matrix, lower=True, clean=True)
        if not failed:
            return factor
        matrix.flat[:: len(matrix) + 1] += smallest * 10.0**exponent
    raise np.linalg.LinAlgError("a covariance matrix is far from positive definite")


class Posterior:
    """A Gaussian process that is conditioned on the observations `y`."""

    def __init__(
        self, covariance: Covariance, points: Covariates, y: Floats, noise: Floats, nugget: float
    ) -> None:
        """`noise` is the covariance of the observations' errors, and `nugget` that of a new one."""
        self._covariance, self._y, self.nugget = covariance, y, nugget
        self._noise, self._points = noise.diagonal().copy(), covariance.embed(points)
        factor = cholesky(covariance.between(self._points, self._points) + noise)
        self._alpha = linalg.cho_solve((factor, True), y, check_finite=False)
        self._whiten = np.asfortranarray(lapack.dtrtri(factor, lower=True)[0])
        self._precision = _squares(self._whiten.T)

    def mean(self, points: Covariates) -> Floats:
        return self._mean(self._covariance.embed(points))

    def _mean(self, here: Embedded) -> Floats:
        rest = [self._covariance.nonlinear(c, self._points) @ self._alpha for c in here.chunks()]
        return here.trend @ (self._alpha @ self._points.trend) + np.concatenate(rest)

    def _exactly(self, here: Embedded) -> Floats:
        """Return the mean and the standard deviation, as two rows."""
        found = []
        for chunk in here.chunks():
            between = self._covariance.between(chunk, self._points)
            mean = between @ self._alpha
            known = blas.dtrmm(1.0, self._whiten, between.T, lower=True, overwrite_b=True)
            variance = np.maximum(self._covariance.diagonal(chunk) - _squares(known.T), 0)
            found.append([mean, np.sqrt(variance + self.nugget)])
        return np.hstack(found)

    def predict(
        self, points: Covariates, limit: float = 0.0, reach: float = math.inf
    ) -> tuple[Floats, Floats]:
        """Return the mean and the standard deviation of a new observation.

        The second takes most of the time. So with a `reach`, the largest among the first points
        stands in for it wherever the mean is more than `reach` times that from `limit`.
        """
        here = self._covariance.embed(points)
        if reach < math.inf and len(points.u) > _CHUNK:
            first, of_first = self._exactly(next(here.chunks()))
            band = reach * of_first.max()
            if np.mean(np.abs(first - limit) < band) < 0.5:  # Otherwise this would save nothing.
                mean, std = self._mean(here), np.full(len(points.u), of_first.max())
                near = np.flatnonzero(np.abs(mean - limit) < band)
                std[near] = self._exactly(here.take(near))[1]
                return mean, std
        mean, std = self._exactly(here)
        return mean, std

    def leave_one_out(self) -> tuple[Floats, Floats]:
        """Predict each observation from all the others, by Rasmussen and Williams' Eq. 5.12."""
        variance = np.maximum(1 / self._precision - self._noise, 0) + self.nugget
        return self._y - self._alpha / self._precision, np.sqrt(variance)

    def gains_of_steps(self, order: Ints) -> Floats:
        """Return twice the log likelihood gained by an offset to the first k in this order."""
        steps = np.cumsum(self._whiten[:, order], axis=1)
        return np.cumsum(self._alpha[order]) ** 2 / _squares(steps.T)

    def variance_of_sum(self, points: Covariates, weights: Floats, inflation: float) -> float:
        """Return the variance of a weighted sum of the process over a random sample of points.

        It is the mean of two estimates: the posterior's, and a jackknife over the observations.
        """
        here = self._covariance.embed(points)
        known = self._whiten @ self._covariance.between(self._points, here)
        posterior = self._covariance.between(here, here) - known.T @ known
        # The diagonal would add the sample's own noise.
        own = max(float(weights @ posterior @ weights - weights**2 @ posterior.diagonal()), 0.0)
        changes = (self._whiten.T @ (known @ weights)) * self._alpha / self._precision
        return (own * inflation**2 + float(changes @ changes)) / 2

    def draw_errors(
        self, rng: np.random.Generator, points: Covariates, n: int, inflation: float
    ) -> Floats:
        """Draw errors of the mean, as (draw, point), with the variance of `variance_of_sum`.

        The posterior is drawn exactly at a few of the points, and the others follow from those.
        """
        covariance, here = self._covariance, self._covariance.embed(points)
        anchors = here.take(rng.permutation(len(points.u))[:_CHUNK])
        known = self._whiten @ covariance.between(self._points, anchors)
        prior = covariance.between(anchors, anchors)
        variances, axes = np.linalg.eigh(prior - known.T @ known)
        real = variances > 1e-14 * prior.trace()  # The others are round-off.
        normals = rng.standard_normal((np.count_nonzero(real), n))
        of_anchors = inflation * axes[:, real] / np.sqrt(variances[real]) @ normals
        misses = rng.standard_normal((len(self._y), n)) * (self._alpha / self._precision)[:, None]
        of_runs = self._whiten.T @ (self._whiten @ misses - known @ of_anchors)
        both = Embedded(*map(np.vstack, zip(anchors, self._points, strict=True)))
        factors = np.vstack([of_anchors, of_runs]) / math.sqrt(2)
        return np.vstack([covariance.between(chunk, both) @ factors for chunk in here.chunks()]).T
