"""A Gaussian process on the inputs and the LF models' margins.

Its trend is linear in the LF models and in the physical inputs, and up to quadratic in each
normal one. A quadratic and a Matern 5/2 kernel take the rest. They share one length for each
coordinate, and perhaps a few learnt directions. It is written out because
scikit-learn's gradients take n^2 d memory, and it learns neither directions nor warps.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import linalg
from scipy.linalg import blas, lapack

from mfhpc.arrays import Floats, Ints
from mfhpc.sampling.surrogates.features import BLOCKS, Features, Points

_CHUNK = 128  # rows at a time, to stay in the cache
_FEW = 64
_ROUND_OFF = 1e-14


class Kernel(NamedTuple):
    features: Features
    variances: Floats  # of the trend's blocks; of the Matern, linear and quadratic parts; of 1
    scales: Floats  # one over the length, for each coordinate
    directions: Floats  # (coordinates that are inputs, learnt directions)

    def describe(self, points: Points) -> tuple[Floats, Floats]:
        """The trend's regressors, and the points as the other parts see them."""
        blocks, coordinates = self.features.at(points)
        seen = project(coordinates, self.scales, self.directions)
        ones = np.ones((len(seen), 1))
        of_blocks = [*self.variances[:BLOCKS], self.variances[BLOCKS + 1], self.variances[-1]]
        blocks = [*blocks, seen, ones]
        trend = np.concatenate(blocks, axis=1)
        trend *= np.repeat(np.sqrt(of_blocks), [block.shape[1] for block in blocks])
        return trend, seen

    def between(self, a: tuple[Floats, Floats], b: tuple[Floats, Floats]) -> Floats:
        """The covariance of two sets of described points."""
        matern, _, quadratic = self.variances[BLOCKS:-1]
        inner = a[1] @ b[1].T
        r = distances(a[1], b[1], inner)
        matrix = r * (matern / 3)
        matrix += matern
        matrix *= r
        matrix += matern
        matrix *= np.exp(np.negative(r, out=r), out=r)
        inner *= inner
        blas.daxpy(inner.ravel(), matrix.ravel(), a=quadratic)
        matrix += np.matmul(a[0], b[0].T, out=r)
        return matrix

    def diagonal(self, trend: Floats, seen: Floats) -> Floats:
        matern, _, quadratic = self.variances[BLOCKS:-1]
        inner = np.einsum("ij,ij->i", seen, seen)
        return matern + quadratic * inner**2 + np.einsum("ij,ij->i", trend, trend)


def project(coordinates: Floats, scales: Floats, directions: Floats) -> Floats:
    return np.hstack([coordinates * scales, coordinates[:, : len(directions)] @ directions])


def distances(a: Floats, b: Floats, inner: Floats) -> Floats:
    r = -2 * inner
    r += (a * a).sum(axis=1)[:, None]
    r += (b * b).sum(axis=1)
    return np.sqrt(np.abs(r, out=r), out=r)


def cholesky(matrix: Floats) -> Floats:
    """The lower factor. The diagonal is raised, in place, if round-off calls for that."""
    jitter = 1e-10 * (matrix.diagonal().min() or 1.0)
    while True:
        factor, failed = lapack.dpotrf(matrix, lower=True, clean=True)
        if not failed:
            return factor
        matrix.flat[:: len(matrix) + 1] += jitter
        jitter *= 10


class GaussianProcess:
    """`errors` is the covariance of the observations' errors. `nugget` is that of a new one."""

    def __init__(
        self, kernel: Kernel, points: Points, y: Floats, errors: Floats, nugget: float
    ) -> None:
        self._kernel, self._y, self.nugget = kernel, y, nugget
        self._noise, self._described = errors.diagonal().copy(), kernel.describe(points)
        factor = cholesky(kernel.between(self._described, self._described) + errors)
        self._alpha = linalg.cho_solve((factor, True), y, check_finite=False)
        self._whiten = np.asfortranarray(lapack.dtrtri(factor, lower=True)[0])
        self._precision = np.einsum("ij,ij->j", self._whiten, self._whiten)

    def predict(
        self, points: Points, limit: float = 0.0, reach: float = math.inf
    ) -> tuple[Floats, Floats]:
        """The mean and standard deviation of a new observation.

        The second takes most of the time. Where the mean is more than `reach` times that from
        `limit`, an upper bound from the first few observations may stand in for it.
        """
        trend, seen = self._kernel.describe(points)
        mean = np.empty(len(trend))
        variance = self._kernel.diagonal(trend, seen)
        for start in range(0, len(trend), _CHUNK):
            rows = np.arange(start, min(start + _CHUNK, len(trend)))
            covariance = self._kernel.between((trend[rows], seen[rows]), self._described)
            mean[rows] = covariance @ self._alpha
            if reach < math.inf:
                known = covariance[:, :_FEW] @ self._whiten[:_FEW, :_FEW].T
                bound = np.maximum(variance[rows] - np.einsum("ij,ij->i", known, known), 0)
                far = np.abs(mean[rows] - limit) > reach * np.sqrt(bound + self.nugget)
                variance[rows[far]], rows, covariance = bound[far], rows[~far], covariance[~far]
            if len(rows):
                known = blas.dtrmm(1.0, self._whiten, covariance.T, lower=True, overwrite_b=True)
                variance[rows] -= np.einsum("ij,ij->j", known, known)
        return mean, np.sqrt(np.maximum(variance, 0) + self.nugget)

    def leave_one_out(self) -> tuple[Floats, Floats]:
        """`predict` at each of its own points, from all the others.

        Rasmussen and Williams, "Gaussian processes for machine learning", Eq. 5.12.
        """
        variance = np.maximum(1 / self._precision - self._noise, 0) + self.nugget
        return self._y - self._alpha / self._precision, np.sqrt(variance)

    def gains_of_steps(self, order: Ints) -> Floats:
        """Twice the log likelihood that is gained by an offset to the first k observations."""
        steps = np.cumsum(self._whiten[:, order], axis=1)
        return np.cumsum(self._alpha[order]) ** 2 / np.einsum("ij,ij->j", steps, steps)

    def variances_of_sum(self, points: Points, weights: Floats) -> tuple[float, float]:
        """Of a weighted sum of the process over a sample of points: its own, and a jackknife."""
        described = self._kernel.describe(points)
        known = self._whiten @ self._kernel.between(self._described, described)
        posterior = self._kernel.between(described, described) - known.T @ known
        # The diagonal would add the sample's own noise.
        own = weights @ posterior @ weights - weights**2 @ posterior.diagonal()
        changes = (self._whiten.T @ (known @ weights)) * self._alpha / self._precision
        return max(float(own), 0.0), float(changes @ changes)

    def draw_errors(
        self, rng: np.random.Generator, points: Points, anchors: Points, n: int, stretch: float
    ) -> Floats:
        """(draw, point): errors of the mean, half by the posterior and half by a jackknife."""
        anchored = self._kernel.describe(anchors)
        known = self._whiten @ self._kernel.between(self._described, anchored)
        prior = self._kernel.between(anchored, anchored)
        variances, axes = np.linalg.eigh(prior - known.T @ known)
        real = variances > _ROUND_OFF * prior.trace()
        normals = rng.standard_normal((np.count_nonzero(real), n))
        of_anchors = stretch * axes[:, real] / np.sqrt(variances[real]) @ normals
        misses = rng.standard_normal((len(self._y), n)) * (self._alpha / self._precision)[:, None]
        of_runs = self._whiten.T @ (self._whiten @ misses - known @ of_anchors)
        trend, seen = self._kernel.describe(points)
        errors = np.empty((n, len(trend)))
        for start in range(0, len(trend), _CHUNK):
            rows = slice(start, start + _CHUNK)
            here = trend[rows], seen[rows]
            errors[:, rows] = (self._kernel.between(here, anchored) @ of_anchors).T
            errors[:, rows] += (self._kernel.between(here, self._described) @ of_runs).T
        return errors / math.sqrt(2)
