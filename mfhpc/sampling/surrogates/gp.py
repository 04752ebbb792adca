"""A Gaussian process for HF's g, given the inputs and the cheap models' g.

Its trend is linear in the cheap models and up to quadratic in each input. A Matern kernel takes
the rest, with one length for each coordinate and a few learnt directions besides. It is written
out because scikit-learn's gradients take n^2 d memory, and it learns neither directions nor warps.
"""

import math
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import linalg, optimize
from scipy.linalg import blas, lapack

from mfhpc.arrays import Floats
from mfhpc.sampling.surrogates.features import (
    BLOCKS,
    MOST_COORDINATES,
    Features,
    Warp,
    candidate_warps,
    main_direction,
)

_DIRECTIONS = 4
_LEAST_DIM_FOR_DIRECTIONS = 8
_CHUNK = 256  # rows at a time, to stay in the cache


class Parameters(NamedTuple):
    features: Features
    warp: Warp
    # Logs of the variances (trend blocks, kernel, nugget), logs of inverse lengths, directions.
    theta: Floats

    @classmethod
    def restore(cls, record: Any) -> Self:
        return cls(Features(*record[0]), Warp(*record[1]), record[2])


def _unpack(theta: Floats, points: Floats, inputs: int) -> tuple[Floats, Floats]:
    """The variances, and the points as the kernel sees them."""
    logs = BLOCKS + 2 + points.shape[1]
    scales, directions = np.exp(theta[:logs]), theta[logs:].reshape(inputs, -1)
    seen = np.hstack([points * scales[BLOCKS + 2 :], points[:, :inputs] @ directions])
    return scales[: BLOCKS + 2], seen


def _distances(a: Floats, b: Floats) -> Floats:
    r = a @ (-2 * b.T)
    r += (a * a).sum(axis=1)[:, None]
    r += (b * b).sum(axis=1)
    return np.sqrt(np.abs(r, out=r), out=r)


def _cholesky(matrix: Floats, nugget: float) -> Floats:
    while True:
        matrix.flat[:: len(matrix) + 1] += nugget
        factor, failed = lapack.dpotrf(matrix, lower=True, clean=True)
        if not failed:
            return factor
        nugget *= 10


class _Likelihood:
    """The negative log likelihood, at the best warp and the best overall scale."""

    def __init__(self, features: Features, u: Floats, cheap: Floats, g: Floats) -> None:
        trend, self.points = features.at(u, cheap)
        self._inputs = len(features.coordinates)
        self._grams = np.array([block @ block.T for block in trend]).reshape(BLOCKS, -1)
        self._warps = candidate_warps(g)
        self._y = np.array([warp.forward(g) for warp in self._warps]).T
        self._log_jacobians = np.array([warp.log_jacobian(g) for warp in self._warps])
        self._log_jacobians[0] += 2  # the identity, unless another is clearly better

    def __call__(self, theta: Floats) -> tuple[float, Floats]:
        n, width = self.points.shape
        variances, seen = _unpack(theta, self.points, self._inputs)
        r = _distances(seen, seen)
        decay = np.exp(-r)
        slope = (1 + r) * decay
        kernel = slope + r * r * decay / 3
        matrix = (variances[:BLOCKS] @ self._grams).reshape(n, n) + variances[-2] * kernel + 1
        factor = _cholesky(matrix, variances[-1])
        log_determinant = 2 * np.log(factor.diagonal()).sum()
        inverse = lapack.dpotri(factor, lower=True, overwrite_c=True)[0]
        inverse = inverse + inverse.T
        inverse.flat[:: n + 1] /= 2

        alphas = inverse @ self._y
        scales = np.einsum("ij,ij->j", alphas, self._y) / n + 1e-12
        misfits = n / 2 * np.log(scales) - self._log_jacobians
        best = int(np.argmin(misfits))
        self.warp = self._warps[best]._replace(std=self._warps[best].std * math.sqrt(scales[best]))

        pull = (inverse - np.outer(alphas[:, best], alphas[:, best] / scales[best])) / 2
        by_variance = [*(self._grams @ pull.ravel()), np.vdot(pull, kernel), pull.trace()]
        pull *= slope
        by_point = 2 / 3 * variances[-2] * (pull @ seen - pull.sum(axis=1)[:, None] * seen)
        by_length = (by_point[:, :width] * seen[:, :width]).sum(axis=0)
        by_direction = self.points[:, : self._inputs].T @ by_point[:, width:]
        gradient = np.concatenate([by_variance * variances, by_length, by_direction.ravel()])
        return misfits[best] + log_determinant / 2, gradient


def fit(u: Floats, cheap: Floats, g: Floats, start: Parameters | None = None) -> Parameters:
    """The most probable parameters, under weak priors."""
    features = Features.of(u, cheap, g)
    likelihood = _Likelihood(features, u, cheap, g)
    (n, dim), width = u.shape, likelihood.points.shape[1]
    learn = _LEAST_DIM_FOR_DIRECTIONS <= dim <= MOST_COORDINATES
    rank = min(_DIRECTIONS, n // (2 * dim)) if learn else 0
    # Responses with many ties are steps, which only a nugget can absorb.
    least_nugget = math.log(1e-6 if len(np.unique(g)) > n / 2 else 0.05)
    length, entries = -0.3 - math.log(width) / 2, dim * rank
    prior = np.array([*[-2.0] * BLOCKS, -1, -7, *[length] * width, *[0] * entries])
    leeway = np.array([*[5.0] * BLOCKS, 3, 5, *[1.5] * width, *[0.3 / math.sqrt(dim)] * entries])
    lower = np.array([*[-14.0] * (BLOCKS + 1), least_nugget, *[-7] * width, *[-3] * entries])
    upper = np.array([*[5.0] * BLOCKS, 0, 3, *[2.5] * width, *[3] * entries])

    warm = start is not None and len(start.theta) == len(prior)
    theta = start.theta if start and warm else prior.copy()
    if rank and not warm:
        # Zero is a saddle, so all directions start a little way off it.
        directions = np.sin(np.outer(np.arange(1, dim + 1), np.arange(1, rank + 1)) ** 2) / 10
        directions = directions / math.sqrt(dim)
        directions[:, 0] = main_direction(u, g) / 4
        theta[-entries:] = directions.ravel()
    unit = np.minimum(leeway, 1.0)  # the optimiser works best on variables of like size

    def cost(scaled: Floats) -> tuple[float, Floats]:
        value, gradient = likelihood(scaled * unit)
        off = (scaled * unit - prior) / leeway
        return (value + off @ off / 2) / n, (gradient + off / leeway) * unit / n

    best = optimize.minimize(
        cost,
        np.clip(theta, lower, upper) / unit,
        jac=True,
        method="L-BFGS-B",
        bounds=optimize.Bounds(lower / unit, upper / unit),
        options={"maxfun": (20 if warm else 40) * (3 if rank else 1), "gtol": 1e-3, "ftol": 1e-5},
    ).x
    likelihood(best * unit)
    return Parameters(features, likelihood.warp, best * unit)


class GaussianProcess:
    """Margins are in warped units, and are 0 at the limit."""

    def __init__(self, parameters: Parameters, u: Floats, cheap: Floats, g: Floats) -> None:
        self._features, self._warp, self._theta = parameters
        *self._weights, self._amplitude, self._nugget = np.exp(self._theta[: BLOCKS + 2])
        self._trend, self._points = self._describe(u, cheap)
        factor = _cholesky(self._covariance(self._trend, self._points), self._nugget)
        self._alpha = linalg.cho_solve((factor, True), self._warp.forward(g), check_finite=False)
        self._whiten = np.asfortranarray(lapack.dtrtri(factor, lower=True)[0])
        self._limit = float(self._warp.forward(np.zeros(1))[0])

    def _describe(self, u: Floats, cheap: Floats) -> tuple[Floats, Floats]:
        blocks, points = self._features.at(u, cheap)
        trend = [block * math.sqrt(w) for block, w in zip(blocks, self._weights, strict=True)]
        seen = _unpack(self._theta, points, len(self._features.coordinates))[1]
        return np.hstack([*trend, np.ones((len(u), 1))]), seen

    def _covariance(self, trend: Floats, points: Floats) -> Floats:
        r = _distances(points, self._points)
        kernel = np.exp(-r)
        kernel *= (r * (self._amplitude / 3) + self._amplitude) * r + self._amplitude
        kernel += trend @ self._trend.T
        return kernel

    def predict(self, u: Floats, cheap: Floats) -> tuple[Floats, Floats]:
        """The margin's mean and standard deviation."""
        trend, points = self._describe(u, cheap)
        mean, variance = np.empty(len(u)), self._amplitude + np.einsum("ij,ij->i", trend, trend)
        for start in range(0, len(u), _CHUNK):
            rows = slice(start, start + _CHUNK)
            covariance = self._covariance(trend[rows], points[rows])
            mean[rows] = covariance @ self._alpha
            known = blas.dtrmm(1.0, self._whiten, covariance.T, lower=True, overwrite_b=True)
            variance[rows] -= np.einsum("ij,ij->j", known, known)
        return mean - self._limit, np.sqrt(np.maximum(variance, 0) + self._nugget)

    def predict_g(self, margin: Floats) -> Floats:
        """The g that a margin stands for."""
        return self._warp.backward(margin + self._limit)
